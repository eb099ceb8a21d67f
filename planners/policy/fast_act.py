"""All of `act` in a few microseconds, for a linear problem's state that is already covered.

The general route, through `Pilot`, takes about fifteen times as long.
"""

import numpy as np

from planners.core.compiled import kernel
from planners.feedback.minimise import box_minimisers
from planners.planning.plan import MOST_CHANGE, Plan
from planners.policy.episodes import Episode
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array


class FastAct:
    """Maps a float32 observation to its action, or to None if the general route must answer.

    It serves the next step of one `episode`, which it moves on. If the plan is the `usual` one, it
    also begins the next episode once that one is over.
    """

    def __init__(self, plan: Plan, actions: ActionMap, episode: Episode, usual: bool) -> None:
        assert plan.basis is not None and plan.terms is not None
        self.plan, self.episode, n_steps = plan, episode, plan.model.n_steps
        self._restart = n_steps if usual else n_steps + 1
        frame, path, space, terms = plan.frame, plan.path, plan.space, plan.terms
        unit = actions.unit
        self._inputs, self._shape = len(unit), (plan.basis.shape[1] + 1,)
        self._arguments = (
            np.array([n_steps, path.start, plan.expires, plan.radius, plan.rounding]),
            frame.coordinates.T @ plan.basis,
            path.states @ frame.coordinates,
            (path.controls - actions.centre) / unit,
            np.array([frame.span / unit, actions.least_action, actions.most_action]),
            np.stack(space.room(path.controls, frame.span), axis=1),
            *map(
                np.ascontiguousarray,
                (terms.control_gradient, terms.control_hessian, terms.coupling),
            ),
        )

    def __call__(self, obs: Array) -> Array | None:
        if obs.dtype != np.float32 or obs.shape != self._shape:
            return None
        action, obs, episode = np.empty(self._inputs, np.float32), obs.copy(), self.episode
        n = (episode.n + 1) % self._restart
        if not _act(obs, n, action, *self._arguments):
            return None
        episode.n, episode.state, episode.control = n, obs[:-1], None
        return action


@kernel
def _act(
    obs: Array,
    n: int,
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
    if not (obs[-1] >= 0 and n == np.rint(obs[-1] * n_steps) and start <= n < expires):
        return False
    level = int(n - start)
    deviation, squared = np.empty(len(projector)), 0.0
    for i in range(len(projector)):
        total = 0.0
        for k in range(len(obs) - 1):
            total += projector[i, k] * obs[k]
        deviation[i] = total - planned_states[level, i]
        squared += deviation[i] ** 2
    if not squared <= (limits[4] if n == 0 else radius) ** 2:  # NaN fails this too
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
