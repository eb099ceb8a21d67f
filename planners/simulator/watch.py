"""Compare the real episode with what the copy foretold, and stop if they keep differing."""

import warnings
from collections import deque
from typing import Any

import numpy as np
from scipy import optimize

from planners.adapters.layers import OuterActions
from planners.core.errors import PlanWarning
from planners.simulator.actions import as_actions
from planners.simulator.plan import SimulatorPlan
from planners.simulator.state.anatomy import name_of
from planners.simulator.state.codec import close, numbers_in
from planners.simulator.state.rehearsal import kept
from tsa_gym.arrays import Array

_RECENT, _MOST_MISSES = 10, 5  # steps
_SAMPLES = 32  # of the noise, to tell whether a step is random


def departures(plan: SimulatorPlan, n: int) -> list[str]:
    """The variables in which the environment, about to take step n, is not as planned."""
    layout, path = plan.model.layout, plan.path
    row = layout.read(plan.model.twin.still.real, n, np.zeros(layout.size))
    return [name_of(a) for a in layout.disagreements(path.states[n - path.start], row)]


class Watch:
    """Counts the recent real steps that a copy got wrong, although they were not random."""

    def __init__(self, actions: OuterActions) -> None:
        self._warned = False
        self._actions, self._suspects = actions, list(actions.suspects)
        self._misses: deque[bool] = deque(maxlen=_RECENT)

    def check(self, plan: SimulatorPlan, n: int, obs: Any) -> None:
        """Judge the step that has led to n. `obs` is None if a wrapper may have changed it."""
        wrong = departures(plan, n)
        foretold = plan.rehearsal.outcomes[n - 1 - plan.rehearsal.start :][:1]
        if not wrong and obs is not None and foretold and not _alike(obs, foretold[0].obs):
            wrong, in_state = ["the observation"], False
        else:
            in_state = True
        if wrong and _is_random(plan, n - 1, in_state):
            self._actions.doubt(
                "The environment is random, so the planner cannot check its actions"
            )
            return
        self._misses.append(bool(wrong))
        if wrong and sum(self._misses) >= _MOST_MISSES:
            if self._suspects or not (in_state and _by_another_action(plan, n)):
                raise ValueError(self._complaint(plan, wrong))
            self._misses.clear()
            if not self._warned:
                self._warned = True
                warnings.warn(
                    "The environment keeps moving as it would under other actions than the "
                    "planner's. If you change them on purpose, pass check=False. If not, the "
                    "planner's copy responds to actions differently, and its plans are wrong.",
                    PlanWarning,
                    stacklevel=4,
                )
        elif wrong:
            self._actions.doubt("The state is not where the planner's last action should have led")

    def _complaint(self, plan: SimulatorPlan, wrong: list[str]) -> str:
        original = plan.model.twin.original
        causes = [f"the wrapper {name} changes actions or the state" for name in self._suspects]
        if original.accessed is not None:
            causes.append("get_state and set_state leave out something that its step depends on")
        else:
            causes.append("its step depends on something that a copy does not have")
        return (
            f"In {sum(self._misses)} of its last {len(self._misses)} steps, {original.name} did "
            f"not do what the planner's copy did; now they differ in {', '.join(wrong)}. Those "
            f"steps were not random, so {', or '.join(causes)}, or it was not given the planner's "
            "actions. If you disturb it or take other actions on purpose, pass check=False."
        )


def _by_another_action(plan: SimulatorPlan, n: int) -> bool:
    """Whether some action takes the copy to the real state, and not merely because any would."""
    model, layout, path = plan.model, plan.model.layout, plan.path
    real = layout.read(model.twin.still.real, n, np.zeros(layout.size))
    space, before = plan.space, path.states[n - 1 - path.start]

    def after(control: Array) -> Array:
        row, actions = np.zeros(layout.size), model.twin.original.env.action_space
        model.twin.step_from(layout, before, as_actions(actions, control[None])[0], n - 1, row)
        return row

    if space.members is not None:
        return any(not layout.disagreements(after(member), real) for member in space.members)
    columns = layout.relevant & layout.numeric & (real != before) & (real % 1 != 0)
    if columns.sum() <= len(space.low):
        return False
    sizes, middle = np.maximum(np.abs(real), layout.typical)[columns], np.full(len(space.low), 2.0)

    def misses(shares: Array) -> Array:
        return (after(space.nearest(space.box[0] + space.half_range * (shares - 1))) - real)[
            columns
        ] / sizes

    # From 1 to 3, since the increments are relative and must survive float32.
    fit = optimize.least_squares(
        misses, middle, bounds=(1, 3), diff_step=1e-3, gtol=None, max_nfev=20
    )
    return bool(np.abs(fit.fun).max() < 1e-4 * np.abs((real - before)[columns] / sizes).max())


def _alike(obs: Any, foretold: Any) -> bool:
    """Loosely, since the real episode may have drifted within rounding of the plan."""
    seen, expected = numbers_in(obs), numbers_in(foretold)
    size = np.abs(expected).max(initial=0.0)
    return seen.shape == expected.shape and np.allclose(seen, expected, 0, 1e-3 * size + 1e-6, True)


def _is_random(plan: SimulatorPlan, n: int, in_state: bool) -> bool:
    """Whether other draws give the planned step n another state, or else another observation."""
    twin, layout, level = plan.model.twin, plan.model.layout, n - plan.path.start
    row, action, first = plan.path.states[level], plan.rehearsal.actions[level], None
    try:
        for sample in range(_SAMPLES if twin.original.streams else 0):
            twin.draws.sample, after = sample, np.zeros(layout.size)
            obs = kept(twin.step_from(layout, row, action, n, after)).obs
            first = first or (after, obs)
            if (after != first[0])[layout.relevant].any() if in_state else not close(obs, first[1]):
                return True
    finally:
        twin.draws.sample = 0
    return False
