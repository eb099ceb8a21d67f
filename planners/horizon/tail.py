"""What the steps after a `lookahead` window will cost, as a convex quadratic in its last state.

The problem is expanded about one point, as it is at the window's end. Its Riccati map is doubled,
so any number of steps takes a few dozen products. The state has a last entry of one, which
carries the drift and the cost's slope.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame, ScaledModel
from planners.core.model import Model, Wrapped, all_pairs, altered
from planners.core.path import Path, held
from planners.polish.expansion import Site, expand
from planners.polish.riccati import RiccatiMap
from planners.search.trees import Trees
from tsa_gym.arrays import Array

_REACH = 0.03  # of differences, in the frame: so long that a kink looks like a bend
_FLAT = 1e-6  # of the cost's largest derivative: a curvature that is only rounding
_MOST_FITTED = 64  # members of a finite set: ample for two terms an input
_RUNAWAY = 1e6  # a mode that the feedback lets grow this much would leave the rest no digits


@dataclass(frozen=True, eq=False)
class Tail:
    """V(y) = zᵀ·weights·z/2, where z = ((y − centre)·coordinates, 1)."""

    centre: Array  # (d,)
    coordinates: Array  # (d, r)
    weights: Array  # (r + 1, r + 1)

    def __call__(self, states: Array) -> Array:
        points = self._points(states)
        return np.einsum("ij,ij->i", points @ self.weights, points) / 2

    def gradient(self, states: Array) -> Array:
        """∂V/∂y."""
        return self._points(states) @ self.weights[:, :-1] @ self.coordinates.T

    def charged(self, model: Model) -> Any:
        """The model with this as its terminal cost."""
        changes: dict[str, Any] = {"final_cost": self, "final_gradient": self.gradient}
        if model.matrices is not None:
            bend = self.coordinates @ self.weights[:-1, :-1] @ self.coordinates.T
            changes["matrices"] = model.matrices._replace(final_weights=bend / 2)
        return altered(model, **changes)

    def _points(self, states: Array) -> Array:
        return np.column_stack([(states - self.centre) @ self.coordinates, np.ones(len(states))])


def charged_trees(trees: Trees, guesses: list[Path]) -> Trees:
    """The trees, with the value of the rest charged at their end if it is not the horizon."""
    scaled = trees.scaled
    if trees.steps.stop >= scaled.model.n_steps:
        return trees
    tail = tail_after(scaled, next((g for g in guesses if g.cost < np.inf), trees.still))
    return (
        replace(trees, scaled=replace(scaled, model=tail.charged(scaled.model))) if tail else trees
    )


def uncharged(model: Model, path: Path, trees: Trees) -> Path:
    """A path of `charged_trees`, with the costs that the model itself gives it."""
    if trees.scaled.model is model:
        return path
    return replace(path, costs=np.append(path.costs[:-1], model.final_cost(path.states[-1:])))


def tail_after(scaled: ScaledModel, path: Path) -> Tail | None:
    """The value of the steps after the path's, as seen from the cheapest point of the path.

    None where a quadratic can say nothing: if the cost is not convex there, or `until` may end the
    episode at any time.
    """
    model, stop = scaled.model, path.steps.stop
    if stop >= model.n_steps or model.until is not None:
        return None
    level = int(np.nan_to_num(path.costs[:-1], nan=np.inf).argmin())
    state, control, frame = path.states[level], path.controls[level], scaled.around(path)
    space = scaled.space.relaxed
    if not scaled.space.relaxable:
        assert scaled.space.members is not None
        model = _Fitted(model, scaled.space.members, space)
    room = _REACH * frame.span * space.movable
    control = np.clip(control, space.low + room, space.high - room)
    found = _expanded(model, space, held(model, state, range(stop, stop + 1), control), frame)
    if found is None:
        return None
    weights = _swept(*found, model.n_steps - stop)
    # What no state changes is left out, or over many steps it would swamp the window's own cost.
    weights[-1, -1] = 0.0
    weights[-1, -1] = -2 * Tail(state, frame.coordinates, weights)(path.states).min()
    return Tail(state, frame.coordinates, weights)


class _Fitted(Wrapped):
    """A model between the members of its finite set, where its functions need not be defined.

    The step is affine in the control and the cost a parabola in each input, by least squares.
    A `Blend` would need an input for each member, and has no curvature for a Riccati map to use.
    """

    def __init__(self, model: Model, members: Array, space: ControlSpace) -> None:
        super().__init__(model)
        self._space = space
        self._members = members[np.random.default_rng(0).permutation(len(members))[:_MOST_FITTED]]
        self._bent = [len(np.unique(values)) > 2 for values in self._members.T]

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = self._model.advance(*all_pairs(states, self._members), n)
        shape = len(states), len(self._members), -1
        line, parabola = (self._weights(controls, bent)[:, None] for bent in ([], self._bent))
        return (line @ after.reshape(shape))[:, 0], (parabola @ costs.reshape(shape))[:, 0, 0]

    def _weights(self, controls: Array, bent: list[bool]) -> Array:
        """(k, members): what each member counts for at each control."""
        inputs = (np.vstack([controls, self._members]) - self._space.low) / self._space.half_range
        terms = np.column_stack([np.ones(len(inputs)), inputs, inputs[:, bent] ** 2])
        return terms[: len(controls)] @ np.linalg.pinv(terms[len(controls) :])


def _swept(step: RiccatiMap, weights: Array, count: int) -> Array:
    """The weights so many steps earlier, or as many as can be told."""
    while count:
        doubled = step.doubled()
        runaway = not np.abs(doubled.A[:-1, :-1]).max() < _RUNAWAY
        if count % 2 or runaway:
            weights = step(weights)
        step, count = doubled, 0 if runaway else count // 2
    return weights


def _expanded(
    model: Model, space: ControlSpace, point: Path, frame: Frame
) -> tuple[RiccatiMap, Array] | None:
    """One step's map and the terminal weights, about a path of one step that stands still."""
    after, cost = model.advance(point.states[:1], point.controls, point.start)
    costs = np.append(cost, model.final_cost(point.states[1:]))
    point = Path(point.start, point.states, point.controls, costs, np.zeros(1), point.discount)
    ((slopes, bends),) = expand(model, space, [Site(point, frame)], _REACH)
    assert bends is not None
    rank, drift = len(frame.directions), (after[0] - point.states[0]) @ frame.coordinates
    running, final = _bordered(bends.cost[0], slopes.cost[0]), _bordered(bends.final, slopes.final)
    if running is None or final is None or not np.isfinite(drift.sum() + slopes.step.sum()):
        return None
    own, inputs = np.r_[:rank, -1], np.arange(rank, len(running) - 1)
    flow = np.eye(rank + 1, len(running), len(inputs))
    flow[:rank] = np.column_stack([slopes.step[0], drift])
    flow *= model.step_discount**0.5
    # The bounds are not seen, so an input is made dear enough that its own slope keeps within them.
    least = np.abs(running[inputs, -1]) * frame.span / (2 * space.half_range)
    least = np.maximum(least, _FLAT * (np.abs(running).max() or np.abs(final).max() or 1.0))
    running[inputs, inputs] = np.maximum(running[inputs, inputs], least)
    inverse = np.linalg.pinv(running[np.ix_(inputs, inputs)], hermitian=True)
    B, cross = flow[:, inputs], running[np.ix_(inputs, own)]
    H = running[np.ix_(own, own)] - cross.T @ inverse @ cross
    return RiccatiMap(flow[:, own] - B @ inverse @ cross, B @ inverse @ B.T, H), final


def _bordered(hessian: Array, gradient: Array) -> Array | None:
    """A convex quadratic as one matrix, for arguments with a last entry of one."""
    matrix = np.block([[hessian, gradient[:, None]], [gradient, 0.0]])
    if not np.isfinite(matrix).all():
        return None
    bends, axes = np.linalg.eigh(hessian)
    if bends[0] < -_REACH * np.abs(matrix).max():  # more than differences so long can invent
        return None
    matrix[:-1, :-1] = axes * np.maximum(bends, 0.0) @ axes.T
    return matrix
