"""Act on a learned model with the tree planner."""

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
        if reduced and self.noisy:
            rest["grid"] = Grid((np.arange(basis.rank),), 1.0, model.noise)
        with np.errstate(all="ignore"):
            return stated(Problem, model, basis, states, controls, rest | actions.admissible)  # type: ignore[no-any-return]


class _Place(NamedTuple):
    """The last step of a row: where it was in its plan, and where it should have led."""

    n: int
    z: Array
    expected: Array


class Policy:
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
        noise = float(self.knowledge.noisy)
        return self._tree(ControlEnv(problem, normalize_actions=False, process_noise=noise))

    def __call__(self, observations: Array) -> Array:
        model, clock = self.knowledge.model, self.knowledge.clock
        z = self.knowledge.coordinates(observations)
        last = model.inputs.n_steps - 1
        if clock:
            steps = [min(clock.step(each), last) for each in observations]
        else:
            steps = [self._step(self._places.get(row), each) for row, each in enumerate(z)]
        answers = self.planner.act(np.column_stack([z, np.divide(steps, last + 1)]))
        members = self._actions.members
        controls = np.asarray(answers, dtype=float) if members is None else members[answers]
        if not clock:
            self._places.update(enumerate(map(_Place, steps, z, model.step(z, controls, 0))))
        return controls

    def reset(self) -> None:
        """Forget the plans."""
        self._places = {}
        self.planner.reset()

    def _step(self, last: _Place | None, z: Array) -> int:
        """With no clock, a plan goes on for as long as states follow from one another."""
        model = self.knowledge.model
        if last is None:
            return 0
        if np.array_equal(z, last.z):
            return last.n
        allowed = np.linalg.norm(model.largest_misses) + model.support.radius / 4
        follows = np.linalg.norm(z - last.expected) <= allowed
        return last.n + 1 if follows and last.n + 1 < _RENEWAL * model.inputs.n_steps else 0
