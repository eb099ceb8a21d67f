"""The random changes that an environment makes to states: their forms, sizes and draws."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from tsa_gym import checks
from tsa_gym.arrays import Array, Batched
from tsa_gym.matrices import dense
from tsa_gym.pickling import PicklesFunctions
from tsa_gym.problem import Problem


@dataclass(frozen=True, eq=False)
class ProcessNoise(PicklesFunctions):
    """Step n adds √dt·sizes·(ξ·shapes), where ξ is `count` standard normal draws.

    `sizes` is a number, one for each entry, or (states, controls, t) → (k, d). `shapes` is (r, d),
    or None where each entry has a draw of its own; an entry whose fixed size is zero has none.
    """

    given: Any  # `ControlEnv`'s `process_noise`
    sizes: float | Array | Batched
    shapes: Array | None
    state_dim: int
    dt: float
    sample: float | Array  # the sizes; a function's at a few probes, by which it is compared

    @classmethod
    def of(cls, problem: Problem, given: Any) -> Self:
        """The noise that `given` means on this problem."""
        sizes, shapes = _read(problem, given)
        sample = _probed(problem, sizes) if callable(sizes) else sizes
        return cls(given, sizes, shapes, problem.state_dim, problem.dt, sample)

    @property
    def additive(self) -> bool:
        """Whether the noise is the same at every state, control and time."""
        return not callable(self.sizes)

    @property
    def count(self) -> int:
        """The standard normal draws that a step takes; 0 with no noise."""
        if isinstance(self.sizes, np.ndarray) and self.shapes is None:
            return int(np.count_nonzero(self.sizes))
        if isinstance(self.sizes, float) and not self.sizes:
            return 0
        return self.state_dim if self.shapes is None else len(self.shapes)

    def kicks(self, states: Array, controls: Array, n: int, draws: Array) -> Array:
        """What step n adds, (k, d), for (k, count) `draws`; the states are those before it."""
        sizes, root = self.sizes, math.sqrt(self.dt)
        if callable(sizes):
            given = sizes(states.copy(), controls.copy(), n * self.dt)
            sizes = checks.borrowed("process_noise", given, states.shape)
        elif not draws.shape[1]:
            return np.zeros((len(draws), self.state_dim))
        elif self.shapes is None and draws.shape[1] < self.state_dim:
            drawn, draws = draws, np.zeros((len(draws), self.state_dim))
            draws[:, np.flatnonzero(sizes)] = drawn
        return mixed(sizes * root, draws, self.shapes)

    @property
    def typical_size(self) -> float:
        """About the most that an entry near the start is disturbed, per √time."""
        peak = 1.0 if self.shapes is None else np.abs(self.shapes).max()
        return float(peak * np.abs(self.sample).max())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ProcessNoise):
            return NotImplemented
        if (self.state_dim, self.dt, self.count) != (other.state_dim, other.dt, other.count):
            return False
        pairs: Any = (self.sample, other.sample), (self.shapes, other.shapes)
        return not self.count or all(np.array_equal(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return hash((self.state_dim, self.dt, self.count))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def _read(problem: Problem, given: Any) -> tuple[float | Array | Batched, Array | None]:
    """The sizes and the shapes."""
    size, modes = problem.state_dim, None if problem.grid is None else problem.grid.modes
    if callable(given):
        return given, modes
    if not (sparse.issparse(given) or isinstance(given, list | tuple | np.ndarray)):
        return checks.non_negative("process_noise", given), modes
    matrix = checks.finite_array("process_noise", dense(given) if sparse.issparse(given) else given)
    if matrix.ndim < 2 or matrix.size == 1:
        return noise_sizes("process_noise", matrix, size, "entry"), modes
    if matrix.ndim != 2 or len(matrix) != size:
        raise ValueError(
            f"process_noise has shape {matrix.shape}. Give a number, ({size},) sizes, a "
            f"({size}, r) matrix with a shape in each column, or (states, controls, t) → sizes."
        )
    shapes = np.ascontiguousarray(matrix.T[matrix.any(axis=0)])
    shapes.flags.writeable = False
    return (1.0, shapes) if len(shapes) else (0.0, modes)


def _probed(problem: Problem, function: Batched) -> Array:
    """The sizes at the start and where a few controls lead from it, early and late."""
    controls = problem.sample_controls()
    starts = np.tile(problem.initial_state, (len(controls), 1))
    with np.errstate(all="ignore"):
        after = problem.guarded().next_states(starts, controls, 0)
        states = np.vstack([starts, np.where(np.isfinite(after), after, starts)])
        controls = np.vstack([controls, controls[::-1]])
        times = problem.dt * np.unique(np.linspace(0, problem.n_steps - 1, 8).astype(int))
        found = (function(states.copy(), controls.copy(), t) for t in times.tolist())
        sizes = np.array([checks.returned("process_noise", each, states.shape) for each in found])
    return np.where(np.isfinite(sizes), sizes, 0.0)


def noise_sizes(name: str, given: Any, count: int, each: str) -> float | Array:
    """A number, or `count` of them that are not all the same."""
    if not isinstance(given, list | tuple | np.ndarray):
        return checks.non_negative(name, given)
    sizes = checks.vector(name, given)
    if len(sizes) not in (1, count):
        raise ValueError(
            f"{name} has {len(sizes)} sizes. Give one number, or {count}: one for each {each}."
        )
    checks.non_negative(name, float(sizes.min()))
    sizes.flags.writeable = False
    return sizes if np.ptp(sizes) else float(sizes[0])


def mixed(sizes: float | Array, draws: Array, shapes: Array | None) -> Array:
    """Each row of draws as a mix of the shapes, if there are any, scaled entry by entry."""
    if shapes is None:
        return sizes * draws
    return (sizes * draws) @ shapes if isinstance(sizes, float) else sizes * (draws @ shapes)
