"""Planners and RL agents on the same episodes: `tsa-gym compare`."""

import sys

from tsa_gym_command import main

if __name__ == "__main__":
    raise SystemExit(main(["compare", *sys.argv[1:]]))
