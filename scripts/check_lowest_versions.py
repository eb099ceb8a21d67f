"""Install the lowest version of every dependency that pyproject.toml allows, and run the tests.

Any other arguments go to pytest. PyTorch's lowest version is a download of several GB.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]


def lowest_versions(pyproject: str) -> list[str]:
    """Every requirement, of the extras too, pinned to its floor."""
    project = tomllib.loads(pyproject)["project"]
    pins = []
    for group in project["dependencies"], *project["optional-dependencies"].values():
        for requirement in group:
            if requirement.startswith(f"{project['name']}["):
                continue
            if not (floor := re.match(r"([\w.\[\]-]+)>=([\w.]+)", requirement)):
                raise ValueError(f"{requirement} has no floor. Write it as name>=version.")
            pins.append(f"{floor[1]}=={floor[2]}")
    return pins


def main(argv: Sequence[str] | None = None) -> int:
    """The status is pip's if it fails, or else pytest's."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--venv", type=Path, metavar="DIR", help="keep the installation here")
    args, for_pytest = parser.parse_known_args(argv)
    pins = lowest_versions((ROOT / "pyproject.toml").read_text("utf-8"))
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.venv or Path(scratch)).absolute()
        python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        if not python.exists():
            venv.create(folder, with_pip=True)
        # Two versions of Numba would keep overwriting each other's kernels beside the source.
        settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        install = ["pip", "install", "--quiet", "--no-compile", "--editable", ".", *pins]
        for command in install, ["pytest", *for_pytest]:
            if status := subprocess.call([python, "-m", *command], cwd=ROOT, env=settings):
                return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
