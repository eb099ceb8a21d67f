"""The tree structure algorithm as Saluzzi, Alla and Falcone published it."""

import copy
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from planners.core.compiled import planning
from planners.core.errors import PlanWarning
from planners.core.model import Model
from planners.core.subspace import reachable_model
from planners.tree.grow import Graph, grow
from planners.tree.sweep import optimal_path, sweep_back
from tsa_gym import checks
from tsa_gym.actions import control_grid
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem

MEMORY_LIMIT = 1.2e9
_MAX_MEMORY_PER_TREE = 2**31 * 8  # keeps node and hash indices within int32
_SUBSPACE_ERROR = 1e-6  # of the tolerance


@dataclass(frozen=True, eq=False)
class Tree:
    """A solved tree. Merging lets `value` fall below what any policy really costs."""

    optimal_controls: Array = field(repr=False)  # (N, m)
    optimal_states: Array = field(repr=False)  # (N + 1, d)
    optimal_values: Array = field(repr=False)  # (N + 1,)
    tolerance: float
    _graph: Graph = field(repr=False)
    _values: list[Array] = field(repr=False)
    _basis: Array | None = field(repr=False)

    @property
    def value(self) -> float:
        """V₀."""
        return float(self.optimal_values[0])

    @property
    def level_sizes(self) -> list[int]:
        """The number of nodes born at each level."""
        return [len(nodes) for nodes in self._graph.nodes]

    @property
    def n_nodes(self) -> int:
        """The number of nodes in all."""
        return sum(self.level_sizes)

    def level(self, n: int, most: int | None = None) -> tuple[Array, Array]:
        """Level n's states and their values; an even sample if there are more than `most`."""
        states, values = self._graph.states(n), self._values[n]
        if most is not None and len(states) > most:
            sample = np.linspace(0, len(states) - 1, most).astype(int)
            states, values = states[sample], values[sample]
        return (states.copy() if self._basis is None else states @ self._basis), values.copy()


def solve(
    problem: Problem,
    controls: Any = None,
    tolerance: float | None = None,
    norm: str = "euclidean",
    share_levels: bool | None = None,
    *,
    memory_limit: float = MEMORY_LIMIT,
    progress: bool = False,
) -> Tree:
    """Grow the tree of states that `problem` reaches, merge close ones, and sweep values back.

    - `controls`: a count per input, or an (M, m) array. By default the problem's `control_set`,
      or else the bounds and their midpoint.
    - `tolerance`: a child this close to a kept node merges into it; 0 merges identical nodes only.
      By default (the state's size)·(dt/T)^(p + 1), where p is the problem's `order`.
    - `norm`: `"euclidean"`, or `"l2"` for the grid-weighted norm.
    - `share_levels`: let children merge into earlier levels. By default, if `autonomous`.
    - `memory_limit`: in bytes; past it, `TreeTooLargeError`.
    - `progress`: show a progress bar.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"solve takes a Problem, got {type(problem).__name__}. "
            "For an environment, pass env.unwrapped.problem."
        )
    settings = TreeSettings(problem, controls, tolerance, norm, share_levels, memory_limit)
    if problem.terminal_equality is not None:
        warnings.warn(
            "solve ignores terminal_equality, which a finite set of paths will not meet. State a "
            "tolerance as terminal_constraint, or use TSAPlanner.",
            PlanWarning,
            stacklevel=2,
        )
    with planning():
        return settings.solve(problem.initial_state, range(problem.n_steps), progress)


class TreeSettings:
    """`solve`'s arguments, checked, with their defaults filled in."""

    def __init__(
        self,
        problem: Problem,
        controls: Any,
        tolerance: float | None,
        norm: str,
        share_levels: bool | None,
        memory_limit: float,
    ) -> None:
        if problem.until is not None:
            raise ValueError("The tree grows to the horizon, so it cannot take until.")
        self.problem = problem
        self.controls = finite_controls(problem, controls)
        weighted = checks.choice("norm", norm, ("euclidean", "l2")) == "l2"
        self.norm_factor = np.sqrt(problem.grid.weight) if weighted and problem.grid else 1.0
        if tolerance is None:
            size = np.linalg.norm(problem.initial_state) or problem.state_scale
            tolerance = self.norm_factor * size / problem.n_steps ** (problem.order + 1)
        self.tolerance = checks.non_negative("tolerance", tolerance)
        if share_levels and not problem.autonomous:
            raise ValueError(
                "share_levels=True is wrong for a time-dependent problem. Pass share_levels=False, "
                "or autonomous=True to the Problem if none of its functions depends on t."
            )
        self.shared = problem.autonomous if share_levels is None else bool(share_levels)
        self.memory_limit = min(checks.positive("memory_limit", memory_limit), _MAX_MEMORY_PER_TREE)

    def solve(self, state: Array, steps: range, progress: bool = False) -> Tree:
        """The tree from `state` over the given steps."""
        radius = self.tolerance / self.norm_factor
        model: Model = self.problem
        if self.problem.terminal_equality is not None:  # no finite set of paths could meet it
            model = copy.copy(self.problem)
            vars(model)["terminal_equality"] = None
        basis = None
        # Under a constraint even a tiny error would cut the states that lie on its boundary.
        if self.problem.is_linear_quadratic and not self.problem.is_constrained and radius > 0:
            reduced = reachable_model(self.problem, state, len(steps), _SUBSPACE_ERROR * radius)
            if reduced is not None:
                model, basis, state = reduced, reduced.basis, reduced.basis @ state
        graph = grow(
            model, state, steps, self.controls, radius, self.shared, self.memory_limit, progress
        )
        values = sweep_back(model, graph)
        controls, states, along = optimal_path(model, graph, values)
        states = states if basis is None else states @ basis
        return Tree(controls, states, along, self.tolerance, graph, values, basis)


def finite_controls(problem: Problem, controls: Any) -> Array:
    """The (M, m) controls that a count or an array stands for, all of them admissible."""
    low, high = problem.control_bounds
    allowed = problem.control_set
    if controls is None or controls is allowed:
        return control_grid("controls", 3, *problem.working_bounds) if allowed is None else allowed
    if np.ndim(controls) == 0:
        rows = control_grid("controls", controls, *problem.working_bounds)
    else:
        rows = checks.control_rows("controls", controls, problem.control_dim)
    slack = 1e-9 * np.ptp(problem.working_bounds, axis=0)
    if ((rows < low - slack) | (rows > high + slack)).any():
        raise ValueError(f"controls must lie within the bounds, {low} to {high}.")
    if allowed is not None:
        require_members(rows, allowed)
    return rows


def require_members(rows: Array, allowed: Array) -> None:
    """Refuse controls that are not in a finite set."""
    slack = 1e-9 * np.ptp(allowed, axis=0)
    if not all((np.abs(allowed - row) <= slack).all(axis=1).any() for row in rows):
        raise ValueError("controls must come from the finite set of allowed controls; omit it.")
