"""The environments, planners and scenarios: `tsa-gym list`."""

import sys

from tsa_gym_command import main

if __name__ == "__main__":
    raise SystemExit(main(["list", *sys.argv[1:]]))
