"""The time and memory that `tsa-gym solve` takes on large finite-element models."""

import argparse
import math
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import io, sparse

from tsa_gym.extras import require

COMMAND = [sys.executable, "-c", "import tsa_gym_command as c; raise SystemExit(c.main())", "solve"]
OPTIONS = "--initial-state 1 --dt 10 --horizon 500 --bounds -1 1 --output-cost"


def save_plate(path: Path, unknowns: int) -> None:
    """A steel plate, cooled through seven parts of its edge, with six thermometers.

    Linear triangles on an uneven mesh give E·ẏ = Ay + Bu.
    """
    fem, forms = require("skfem", "dev"), require("skfem.models.poisson", "dev")
    side = 0.1 * np.sin(np.linspace(0, np.pi / 2, round(math.sqrt(unknowns)))) ** 1.5
    mesh, element = fem.MeshTri.init_tensor(side, side), fem.ElementTriP1()
    basis, edge = fem.Basis(mesh, element), fem.FacetBasis(mesh, element)
    angles = np.arctan2(mesh.p[1] - 0.05, mesh.p[0] - 0.05)
    parts = np.eye(7)[(7 * (angles / (2 * np.pi) % 1)).astype(int) % 7]
    transfer = 2e-4 * forms.mass.assemble(edge)
    places = np.array([[0.05, 0.01, 0.09, 0.03, 0.07, 0.05], [0.05, 0.02, 0.02, 0.09, 0.08, 0.01]])
    matrices = {
        "E": forms.mass.assemble(basis),
        "A": -6e-6 * forms.laplace.assemble(basis) - transfer,
        "B": sparse.csc_array(transfer @ parts),
        "C": sparse.csc_array(basis.probes(places)),
    }
    io.savemat(path, matrices, do_compression=True)


def measure(model: Path, options: str, folder: Path) -> tuple[str, float, float, float]:
    """What the command printed, its wall and processor seconds, and its peak memory in MB."""
    command = [*COMMAND, str(model), *shlex.split(options), "--out", str(folder), "--force"]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"tsa-gym solve failed on {model}.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return printed, time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    """Print a Markdown table. Each row is the whole command, from start-up to written files."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", type=Path, help="model files to measure as well")
    parser.add_argument("--unknowns", type=int, nargs="*", default=[5_000, 50_000], metavar="N")
    parser.add_argument("--options", default=OPTIONS, help="for solve; default: %(default)s")
    parser.add_argument("--repeats", type=int, default=3, help="the median run is reported")
    args = parser.parse_args()
    print("| Model | Unknowns | Cost | Exact optimum | Seconds | Processor seconds | Peak MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        save_plate(folder / "warm.mat", 400)
        measure(folder / "warm.mat", OPTIONS, folder)  # compiles the kernels, if none are cached
        models = [(path.name, path) for path in args.models]
        for unknowns in args.unknowns:
            save_plate(path := folder / f"{unknowns}.mat", unknowns)
            models.append(("plate", path))
        for name, path in models:
            runs = [measure(path, args.options, folder) for _ in range(args.repeats)]
            printed, wall, processor, memory = sorted(runs, key=lambda run: run[1])[len(runs) // 2]
            (cost, optimum), *_ = re.findall(r"Cost (\S+\d)(?: \(\D*?([-\d]\S*)\))?", printed)
            print(
                f"| {name} | {int(printed.split()[0]):,} | {cost} | {optimum or 'not proven'} "
                f"| {wall:.1f} | {processor:.1f} | {memory:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
