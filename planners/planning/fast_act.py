"""All of `act` in a few microseconds, for a linear problem's state that is already covered."""

from typing import Any

import numpy as np

from planners.core.compiled import kernel
from planners.core.linear import LinearModel
from planners.feedback.minimise import box_minimisers
from planners.feedback.value_tree import ValueTree
from planners.planning.plan import MOST_CHANGE, ON_PATH, Plan
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array


class FastAct:
    """Maps a float32 observation to its action, or to None if the general route must answer."""

    def __init__(self, plan: Plan, actions: ActionMap, n_steps: int) -> None:
        assert plan.basis is not None and plan.terms is not None
        self.plan = plan
        frame, path, space, terms, unit = (
            plan.frame,
            plan.path,
            plan.space,
            plan.terms,
            actions.unit,
        )
        self._inputs, self._shape = len(unit), (plan.basis.shape[1] + 1,)
        self._arguments = (
            np.array([n_steps, path.start, plan.expires, plan.radius]),
            frame.coordinates.T @ plan.basis,
            path.states @ frame.coordinates,
            (path.controls - actions.centre) / unit,
            np.array([frame.span / unit, actions.least_action, actions.most_action]),
            (np.array([space.low, space.high]) - path.controls[:, None]) / frame.span,
            *map(
                np.ascontiguousarray,
                (terms.control_gradient, terms.control_hessian, terms.coupling),
            ),
        )

    def __call__(self, obs: Array) -> Array | None:
        if obs.dtype != np.float32 or obs.shape != self._shape:
            return None
        action = np.empty(self._inputs, np.float32)
        return action if _act(obs.copy(), action, *self._arguments) else None


class FastTreeAct:
    """`FastAct` for a tree over a finite set, in a linear model with no reference to track.

    Every control's child, in the next level's coordinates, is one product with the state.
    """

    def __init__(self, tree: ValueTree) -> None:
        model, members = tree.model, tree.space.members
        assert isinstance(model, LinearModel) and members is not None
        self.tree, self._basis, rank = tree, model.basis, len(model.basis)
        self._shape = (model.basis.shape[1] + 1,)
        self._cross = 2 * model.weights[:rank, rank:] @ members.T
        self._own = model.step_cost(np.zeros((len(members), rank)), members, 0)
        charts = [level.chart for level in tree.levels[1:]]
        self._moves = [(model.F.T @ chart.axes, chart(members @ model.G.T)) for chart in charts]

    def __call__(self, obs: Array) -> Any:
        if obs.dtype != np.float32 or obs.shape != self._shape or not 0 <= obs[-1] <= 1:
            return None
        tree, state = self.tree, self._basis.dot(obs[:-1])
        n = round(float(obs[-1]) * tree.model.n_steps)
        if not tree.covers(state, n):
            return None
        drift, pushes = self._moves[n - tree.start]
        to_go = tree.levels[n + 1 - tree.start].surface(state.dot(drift) + pushes)
        return (state.dot(self._cross) + self._own + tree.model.step_discount * to_go).argmin()


@kernel
def _act(
    obs: Array,
    action: Array,
    limits: Array,
    projector: Array,
    planned_states: Array,
    planned_actions: Array,
    scaling: Array,
    room: Array,
    control_gradient: Array,
    control_hessian: Array,
    coupling: Array,
) -> bool:
    n_steps, start, expires, radius = limits[0], limits[1], limits[2], limits[3]
    n = np.rint(obs[-1] * n_steps)
    if not (obs[-1] >= 0 and start <= n < expires):
        return False
    level = int(n - start)
    deviation, squared = np.empty(len(projector)), 0.0
    for i in range(len(projector)):
        total = 0.0
        for k in range(len(obs) - 1):
            total += projector[i, k] * obs[k]
        deviation[i] = total - planned_states[level, i]
        squared += deviation[i] ** 2
    if not squared <= (ON_PATH if n == 0 else radius) ** 2:  # NaN fails this too
        return False
    slope = np.empty((1, len(action)))
    for a in range(len(action)):
        slope[0, a] = control_gradient[level, a]
        for j in range(len(deviation)):
            slope[0, a] += coupling[level, a, j] * deviation[j]
    change = box_minimisers(control_hessian[level], slope, room[level, 0], room[level, 1])[0]
    for a in range(len(action)):
        if not abs(change[a]) <= MOST_CHANGE:
            return False
        scaled = planned_actions[level, a] + scaling[0, a] * change[a]
        action[a] = min(max(scaled, scaling[1, a]), scaling[2, a])
    return True
