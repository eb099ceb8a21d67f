"""All of `act` in one compiled call, for a linear problem's state that its plan covers."""

import numpy as np

from planners.core.compiled import kernel
from planners.feedback.minimise import linear_control
from planners.planning.plan import MOST_CHANGE, ON_PATH, Plan
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array


class FastAct:
    """Maps a float32 observation to its action, or to None if the general route must answer."""

    def __init__(self, plan: Plan, actions: ActionMap, n_steps: int) -> None:
        assert plan.basis is not None and plan.compiled is not None
        self.plan = plan
        frame, path, space = plan.frame, plan.path, actions.space
        unit = actions.unit
        self._inputs, self._shape = len(unit), (plan.basis.shape[1] + 1,)
        self._arguments = (
            np.array([n_steps, path.start, plan.expires, plan.radius]),
            frame.coordinates.T @ plan.basis,
            path.states @ frame.coordinates,
            (path.controls - actions.centre) / unit,
            np.array([frame.span / unit, space.low, space.high]),  # type: ignore[union-attr]
            *plan.compiled,
        )

    def __call__(self, obs: Array) -> Array | None:
        if obs.dtype != np.float32 or obs.shape != self._shape:
            return None
        action = np.empty(self._inputs, np.float32)
        return action if _act(obs.copy(), action, *self._arguments) else None


@kernel
def _act(
    obs: Array,
    action: Array,
    limits: Array,
    projector: Array,
    planned_states: Array,
    planned_actions: Array,
    scaling: Array,
    *compiled: Array,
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
    change = linear_control(deviation, level, True, *compiled)
    for a in range(len(action)):
        if not abs(change[a]) <= MOST_CHANGE:
            return False
    if squared > ON_PATH**2:
        change = linear_control(deviation, level, False, *compiled)
    for a in range(len(action)):
        scaled = planned_actions[level, a] + scaling[0, a] * change[a]
        action[a] = min(max(scaled, scaling[1, a]), scaling[2, a])
    return True
