"""A plate of 50,000 points on a mesh, beside the same on a regular grid. Needs scikit-fem.

Both get the same finite-element matrices, so the ratios show what the mesh itself costs. The last
column is for five-point differences, whose matrices are sparser.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.models.poisson import laplace, mass

from planners import LQRPlanner, rollout
from tsa_gym import ControlEnv, Grid, Problem
from tsa_gym.pdes.stencils import laplacian

SENSORS = [[0.3, 0.3], [0.7, 0.4], [0.5, 0.8]]
STAGES = "making the environment", "a noisy episode", "LQG's first action"


def plates(side: int) -> dict[str, Callable[[], ControlEnv]]:
    """What makes each environment, from matrices that are already assembled."""
    edge = np.linspace(0, 1, side + 2)
    mesh = skfem.MeshTri.init_tensor(edge, edge)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    E, K = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
    x, z = basis.doflocs[:, free]
    second, identity = laplacian(side, edge[1]), sparse.eye_array(side**2) * edge[1] ** 2

    def make(grid: Callable[[], Grid], E: Any, A: Any) -> ControlEnv:
        problem = Problem.linear_quadratic(
            E=E, A=0.05 * A, B=E @ np.column_stack([x > 0.5, z > 0.5]), Q=E, R=0.01, grid=grid(),
            initial_state=np.sin(np.pi * x) * np.sin(np.pi * z),
            dt=0.1, horizon=2.0, control_bounds=(-1, 1),
        )  # fmt: skip
        return ControlEnv(problem, sensors=SENSORS, process_noise=0.1, sensor_noise=0.01)

    square = partial(Grid.square, side)
    return {
        "mesh": partial(make, partial(Grid.mesh, mesh.p.T, mesh.t.T, free), E, -K),
        "grid": partial(make, square, E, -K),
        "differences": partial(make, square, identity, identity @ sparse.kronsum(second, second)),
    }


def seconds(make: Callable[[], ControlEnv]) -> np.ndarray:
    """The CPU time of each stage."""
    marks = [time.process_time()]
    env = make()
    marks.append(time.process_time())
    rollout(env, lambda obs: np.zeros(2), seed=0)
    marks.append(time.process_time())
    LQRPlanner(env).act(env.reset(seed=0)[0])
    return np.diff([*marks, time.process_time()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=224, help="free points along each side")
    makers = plates(parser.parse_args().side)
    rounds = [[seconds(make) for make in makers.values()] for _ in range(2)]
    print("| Stage | Mesh, s | Grid, s | Ratio | Ratio to differences |\n|---|--:|--:|--:|--:|")
    for stage, (ours, grid, plain) in zip(STAGES, np.min(rounds, axis=0).T, strict=True):
        print(f"| {stage} | {ours:.2f} | {grid:.2f} | {ours / grid:.2f} | {ours / plain:.2f} |")
    tracemalloc.start()
    seconds(makers["mesh"])
    print(f"\nNumPy's peak on the mesh: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
