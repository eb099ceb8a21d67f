"""The tree structure algorithm as Saluzzi, Alla and Falcone published it."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from planners.core.compiled import planning
from planners.core.errors import InfeasibleError, PlanWarning, TreeTooLargeError
from planners.core.model import Model
from planners.core.subspace import reachable_model
from planners.tree.budget import fit
from planners.tree.grow import SHRINK, Graph, grow
from planners.tree.path import charges, optimal_path
from planners.tree.sweep import sweep_back
from tsa_gym import checks
from tsa_gym.actions import control_grid
from tsa_gym.arrays import Array
from tsa_gym.guard import dropped_errors
from tsa_gym.problem import Problem

MEMORY_LIMIT = 1.2e9
_MAX_MEMORY_PER_TREE = 2**31 * 8  # keeps node and hash indices within int32
_SUBSPACE_ERROR = 1e-6  # of the tolerance
_ROUNDING = 1e-12  # of a state or a cost: differences below it are no more than rounding
_FAR_APART = 0.1  # of the cost; the paper's tolerances on heat miss by up to 0.062


class _Grown(NamedTuple):
    """A graph of `model`'s states, which are coordinates in `basis` if there is one."""

    model: Model
    basis: Array | None
    graph: Graph


@dataclass(frozen=True, eq=False)
class Tree:
    """A solved tree. Merging lets `value` fall below what any policy really costs.

    `cost` is what `optimal_controls` do cost. They stop early if `until` ends the episode.
    """

    optimal_controls: Array = field(repr=False)  # (N, m)
    optimal_states: Array = field(repr=False)  # (N + 1, d)
    optimal_values: Array = field(repr=False)  # (N + 1,)
    tolerance: float
    _graph: Graph = field(repr=False)
    _values: list[Array] = field(repr=False)
    _basis: Array | None = field(repr=False)
    _charges: Array = field(repr=False, default_factory=lambda: np.full(1, np.nan))

    @property
    def value(self) -> float:
        """V₀."""
        return float(self.optimal_values[0])

    @property
    def cost(self) -> float:
        """What the problem charges for `optimal_controls`."""
        return float(self._charges.sum())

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
    max_nodes: int | None = None,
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
    - `max_nodes`: find the tolerance at which the tree has nearly this many nodes, and no more.
      A `tolerance` is then the finest that is tried.
    - `memory_limit`: in bytes; past it, `TreeTooLargeError`.
    - `progress`: show a progress bar.

    It warns if merging has put the tree's `value` more than a tenth away from its `cost`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"solve takes a Problem, got {type(problem).__name__}. "
            "For an environment, pass env.unwrapped.problem."
        )
    settings = TreeSettings(problem, controls, tolerance, norm, share_levels, memory_limit)
    problem.require_sound(("rows", "repeats", *["autonomous"] * settings.shared))
    if max_nodes is not None:
        fewest = 1 if settings.shared else problem.n_steps + 1
        max_nodes = checks.count("max_nodes", max_nodes, least=fewest)
    if problem.terminal_equality is not None:
        warnings.warn(
            "solve ignores terminal_equality, which a finite set of paths will not meet. State a "
            "tolerance as terminal_constraint, or use TSAPlanner.",
            PlanWarning,
            stacklevel=2,
        )
    with planning():
        tree = settings.solve(problem.initial_state, range(problem.n_steps), progress, max_nodes)
    if _is_misleading(tree):
        warnings.warn(
            f"The tree's value is {tree.value:.6g}, but its controls really cost {tree.cost:.6g}: "
            f"merging within {tree.tolerance:.3g} is too coarse for this problem. "
            f"{'Lower tolerance, or pass' if max_nodes is None else 'Raise'} max_nodes.",
            PlanWarning,
            stacklevel=2,
        )
    return tree


def _is_misleading(tree: Tree) -> bool:
    """Sizes are added up, since charges of both signs may cancel, or all be zero."""
    others = np.abs(tree._values[1])
    floor = _ROUNDING * others.max(where=np.isfinite(others), initial=0.0)
    allowed = _FAR_APART * np.abs(tree._charges).sum() + floor
    return not np.isfinite(tree.cost) or abs(tree.cost - tree.value) > allowed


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
        self.problem = problem
        self.controls = finite_controls(problem, controls)
        weighted = checks.choice("norm", norm, ("euclidean", "l2")) == "l2"
        self.norm_factor = np.sqrt(problem.grid.weight) if weighted and problem.grid else 1.0
        if weighted and problem.grid is None:
            warnings.warn(
                "norm='l2' is weighted by the problem's grid, and it has none, so distances are "
                "Euclidean. Give the Problem a grid, or drop norm.",
                stacklevel=3,
            )
        size = np.linalg.norm(problem.initial_state) or problem.state_scale
        self._size = float(self.norm_factor * size)
        default = self._size / problem.n_steps ** (problem.order + 1)
        self.tolerance = checks.non_negative(
            "tolerance", default if tolerance is None else tolerance
        )
        self._finest = max(_ROUNDING * self._size, 0.0 if tolerance is None else self.tolerance)
        if share_levels and not problem.autonomous:
            raise ValueError(
                "share_levels=True is wrong for a time-dependent problem. Pass share_levels=False, "
                "or autonomous=True to the Problem if none of its functions depends on t."
            )
        self.shared = problem.autonomous if share_levels is None else bool(share_levels)
        self.memory_limit = min(checks.positive("memory_limit", memory_limit), _MAX_MEMORY_PER_TREE)

    def solve(
        self, state: Array, steps: range, progress: bool = False, max_nodes: int | None = None
    ) -> Tree:
        """The tree from `state` over the given steps."""
        problem = self.problem.guarded()
        if problem.terminal_equality is not None:  # no finite set of paths could meet it
            problem = problem._but(terminal_equality=None)

        def grown(tolerance: float) -> tuple[_Grown, int]:
            found = self._grow(problem, state, steps, tolerance, progress, max_nodes or np.inf)
            return found, sum(map(len, found.graph.nodes))

        if max_nodes is None:
            (model, basis, graph), tolerance = grown(self.tolerance)[0], self.tolerance
        else:
            (model, basis, graph), tolerance = fit(grown, max_nodes, self._size, self._finest)
        values = sweep_back(model, graph)
        try:
            controls, states, along = optimal_path(model, graph, values)
        except ValueError as error:
            if not (errors := dropped_errors(problem)):
                raise
            self.problem.advance(state[None], self.controls[:1], steps.start)  # the true start's
            cause = "Every branch was dropped." if isinstance(error, InfeasibleError) else error
            raise ValueError(f"{cause}{errors}") from None
        states = states if basis is None else states @ basis
        paid = charges(problem, state, steps.start, controls)
        return Tree(controls, states, along, tolerance, graph, values, basis, paid)

    def _grow(
        self,
        problem: Problem,
        state: Array,
        steps: range,
        tolerance: float,
        progress: bool,
        max_nodes: float,
    ) -> _Grown:
        radius, basis = tolerance / self.norm_factor, None
        model: Model = problem
        # Even a tiny error would misjudge the states on the edge of a constraint or of a goal.
        has_edges = self.problem.is_constrained or problem.until is not None
        if self.problem.is_linear_quadratic and not has_edges and radius > 0:
            reduced = reachable_model(self.problem, state, len(steps), _SUBSPACE_ERROR * radius)
            if reduced is not None:
                model, basis, state = reduced, reduced.basis, reduced.basis @ state
        settings = self.controls, radius, self.shared, self.memory_limit, progress
        try:
            return _Grown(model, basis, grow(model, state, steps, *settings, max_nodes=max_nodes))
        except TreeTooLargeError:
            raise
        except MemoryError:
            raise TreeTooLargeError(f"Memory ran out before memory_limit. {SHRINK}") from None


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
