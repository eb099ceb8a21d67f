"""Act on a learned model with the tree planner."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from planners.base import Planner
from planners.learning.spaces import Actions, Clock
from tsa_gym.arrays import Array
from tsa_gym.env import ControlEnv
from tsa_gym.fitting.basis import Basis
from tsa_gym.fitting.model import Model
from tsa_gym.fitting.problems import stated
from tsa_gym.grid import Grid
from tsa_gym.problem import Problem

_NOISY = 0.05  # of an entry's change in a step
_DRIFT = 0.02  # of the data's spread, at most; what ignoring it costs goes as its square
_STEPS_OF_ERROR = 3  # a rough model's, that are let pass: a new plan would be as far off by then
_RENEWAL = 0.75  # of a plan, after which the next begins, if observations do not show the time


@dataclass(frozen=True, eq=False)
class Knowledge:
    """All that was learned: enough to plan again."""

    model: Model
    clock: Clock | None
    start: Array  # the coordinates of an episode's first state
    controls: Array  # (k, m): a sample of the logged ones

    @property
    def noisy(self) -> bool:
        """Whether what the model misses is noise, and enough of it to plan for."""
        return self.model.random > _NOISY

    @property
    def renewal(self) -> int:
        """The steps after which a new plan begins, if there is no clock."""
        return math.ceil(_RENEWAL * self.model.inputs.n_steps)

    def coordinates(self, observations: Array) -> Array:
        """Of flat observations."""
        states = self.clock.states(observations) if self.clock else observations
        return self.model.basis.encoded(states)

    def problem(self, actions: Actions, reduced: bool) -> Problem:
        """On the model's coordinates, or else on observations less their clock. A step is 1."""
        model = self.model
        basis = Basis.identity(model.basis.rank) if reduced else model.basis
        rest = {
            "initial_state": basis.decoded(self.start),
            "dt": 1.0,
            "horizon": model.inputs.n_steps,
        }
        states = basis.decoded(model.support.landmarks)
        controls = np.resize(self.controls, (len(states), self.controls.shape[1]))
        if reduced:  # the coordinates share a unit, so they are searched as a field's entries are
            rest["grid"] = Grid.interval(basis.rank)
        with np.errstate(all="ignore"):
            return stated(Problem, model, basis, states, controls, rest | actions.admissible)  # type: ignore[no-any-return]


class _Place(NamedTuple):
    """A row's last step: its place in the plan, its state, the planner's, and that one's next."""

    n: int
    z: Array
    planned: Array
    expected: Array


class LearnedPolicy:
    """Controls from flat observations. `tree` makes a planner of an environment."""

    def __init__(
        self, knowledge: Knowledge, actions: Actions, tree: Callable[..., Planner]
    ) -> None:
        self.knowledge, self._actions, self._tree = knowledge, actions, tree
        self._places: dict[int, _Place] = {}

    @cached_property
    def planner(self) -> Any:
        """The tree planner, on the model's coordinates."""
        problem = self.knowledge.problem(self._actions, reduced=True)
        noise = self.knowledge.model.noise.T if self.knowledge.noisy else 0.0
        return self._tree(ControlEnv(problem, normalize_actions=False, process_noise=noise))

    def __call__(self, observations: Array) -> Array:
        model, clock = self.knowledge.model, self.knowledge.clock
        z, last = self.knowledge.coordinates(observations), model.inputs.n_steps - 1
        steps, planned = np.zeros(len(z), dtype=int), z.copy()
        for row, observation in enumerate(observations):
            shown = min(clock.step(observation), last) if clock else None
            steps[row], planned[row] = self._place(self._places.get(row), z[row], shown)
        answers = self.planner.act(np.column_stack([planned, steps / (last + 1)]))
        members = self._actions.members
        controls = np.asarray(answers, dtype=float) if members is None else members[answers]
        expected = model.step(planned, controls, steps)
        self._places.update(enumerate(map(_Place, steps.tolist(), z, planned, expected)))
        return controls

    def reset(self) -> None:
        """Forget the plans."""
        self._places = {}
        self.planner.reset()

    def _place(self, last: _Place | None, z: Array, n: int | None) -> tuple[int, Array]:
        """The step and the state to ask the planner about. `n` is what a clock shows.

        A state that is where the model said, to within the model's error, is no news. The planner
        is then given the forecast, for which it has a plan. With no clock, a plan goes on for as
        long as states follow from one another.
        """
        model = self.knowledge.model
        if last is None:
            return n or 0, z
        if n in (None, last.n) and np.array_equal(z, last.z):
            return last.n, last.planned
        miss, error = np.linalg.norm(z - last.expected), np.linalg.norm(model.largest_misses)
        usual = _STEPS_OF_ERROR * np.linalg.norm(model.noise)
        drift = (
            0.0 if self.knowledge.noisy else max(min(model.inputs.n_steps * error, _DRIFT), usual)
        )
        if n is None:
            follows = miss <= error + drift + model.support.radius / 4
            n = last.n + 1 if follows and last.n + 1 < self.knowledge.renewal else 0
        return n, last.expected if n == last.n + 1 and miss <= drift else z
