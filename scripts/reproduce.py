"""The paper's tables and figures, beside the published numbers: `tsa-gym reproduce`."""

import argparse

from planners.cli import reproduce as command

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=command.__doc__)
    command.add_arguments(parser)
    raise SystemExit(command.run(parser.parse_args()))
