"""The paper's tables and figures, beside the published numbers: `tsa-gym reproduce`."""

import sys

from tsa_gym_command import main

if __name__ == "__main__":
    raise SystemExit(main(["reproduce", *sys.argv[1:]]))
