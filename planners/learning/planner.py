"""The planner that `TSAPlanner.learn` gives."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from planners.base import Planner
from planners.estimators.evidence import ModelWarning
from planners.learning import files
from planners.learning.experience import Experience
from planners.learning.policy import LearnedPolicy
from planners.learning.rounds import Learner
from planners.learning.spaces import Actions, flattened
from planners.storage.archive import damaged
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.fitting.regression import require_regressor
from tsa_gym.problem import Problem

_FEWEST_STEPS = 20
_HIDDEN = 0.4  # of an entry's change: missed in the same way step after step, it has a cause


@dataclass(frozen=True)
class LearningStats:
    """What learning took. `stats["steps"]` works too."""

    steps: int  # of the real environment
    episodes: int
    seconds: float
    curve: list[tuple[int, float]]  # the steps at each round's end, and its trials' mean cost

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class Learned(Planner):
    """Plans on a learned model, from the observation alone. Subclasses name the `_tree` planner."""

    _tree: ClassVar[Callable[..., Planner]]

    def __init__(
        self, space: Any, actions: Actions, kept: list[LearnedPolicy], stats: LearningStats
    ):
        self._space, self._actions, self._kept, self.stats = space, actions, kept, stats

    @classmethod
    def learn(cls, env: Any, steps: int, seed: int, regressor: Any, progress: bool) -> Self:
        """See `TSAPlanner.learn`."""
        from tqdm.auto import tqdm  # it is slow to import

        _require_single(env)
        steps = checks.count("steps", steps, least=_FEWEST_STEPS)
        seed, started = checks.count("seed", seed, least=0), time.perf_counter()
        if regressor is not None:
            require_regressor(regressor)
        rounds = []
        with tqdm(total=steps, desc="Learning", unit="step", disable=not progress) as bar:
            experience = Experience(env, steps, bar.update)
            for latest in Learner(experience, seed, regressor, cls._tree).rounds():
                rounds.append(latest)
                bar.set_postfix(cost=f"{latest.cost:.6g}")
        if rounds[-1].kept.knowledge.model.hidden > _HIDDEN:
            warnings.warn(
                "The observation is not the state: much of what the learned model misses at one "
                "step could be told from the step before, so the planner may act poorly. Add what "
                "is hidden, such as velocities, or wrap the environment in FrameStackObservation. "
                "If it does show the whole state, the model needs more steps.",
                ModelWarning,
                stacklevel=3,
            )
        spent = steps - experience.left, len(experience.traces), time.perf_counter() - started
        stats = LearningStats(*spent, [(each.steps, each.cost) for each in rounds])
        return cls(env.observation_space, experience.actions, [each.kept for each in rounds], stats)

    @cached_property
    def problem(self) -> Problem:
        """What was learned. Its state is the flat observation, less any clock, and dt is 1."""
        return self._kept[-1].knowledge.problem(self._actions, reduced=False)

    @property
    def checkpoints(self) -> list[tuple[int, Self]]:
        """The real steps at the end of each round, and the planner that was then the best."""
        return [
            (steps, type(self)(self._space, self._actions, self._kept[: i + 1], self.stats))
            for i, (steps, _) in enumerate(self.stats.curve[: len(self._kept)])
        ]

    def act(self, obs: Any) -> Any:
        rows, single = self._rows(obs)
        actions = [self._actions.action(control) for control in self._kept[-1](rows)]
        space = self._actions.space
        return actions[0] if single else np.array(actions, space.dtype).reshape(-1, *space.shape)

    def reset(self) -> None:
        """Forget the plans. What was learned stays."""
        self._kept[-1].reset()

    def save(self, path: files.Path) -> None:
        """Write what was learned to `path`. Plans are made again after loading."""
        distinct = list(dict.fromkeys(self._kept))
        contents = {
            "knowledge": [each.knowledge for each in distinct],
            "kept": [distinct.index(each) for each in self._kept],
            "spaces": _described(self._space, self._actions),
        }
        files.write(path, contents | asdict(self.stats))

    @classmethod
    def load(cls, path: files.Path, env: Any, allow_pickle: bool = False) -> Self:
        """The planner saved at `path`, for an `env` with the spaces that it was learned on."""
        found = files.read(path, allow_pickle)
        space = getattr(env, "single_observation_space", env.observation_space)
        actions = Actions(getattr(env, "single_action_space", env.action_space))
        if found.get("spaces", ours := _described(space, actions)) != ours:
            raise ValueError(
                f"{path} was learned on an environment with other observations or actions than "
                "this one's. Make the environment with the same keywords and wrappers."
            )
        try:
            policies = [LearnedPolicy(each, actions, cls._tree) for each in found["knowledge"]]
            curve = [(steps, cost) for steps, cost in found["curve"]]
            stats = LearningStats(found["steps"], found["episodes"], found["seconds"], curve)
            planner = cls(space, actions, [policies[i] for i in found["kept"]], stats)
            for each in policies:  # making its problem tries every array
                each.knowledge.problem(actions, reduced=False)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise damaged(path) from error
        return planner

    def _rows(self, obs: Any) -> tuple[Array, bool]:
        """Flat observations, and whether `obs` is a single one."""
        space, shape = self._space, self._space.shape
        if shape is None or np.shape(obs) == shape:
            return flattened(space, obs)[None], True
        if np.shape(obs)[1:] != shape:
            raise ValueError(
                f"observation has shape {np.shape(obs)}; it must be {shape}, or a batch of those."
            )
        return np.reshape(
            [flattened(space, each) for each in obs], (-1, spaces.flatdim(space))
        ), False


def _described(space: Any, actions: Actions) -> list[Any]:
    return [
        int(spaces.flatdim(space)),
        *(np.asarray(each).tolist() for each in actions.admissible.values()),
    ]


def _require_single(env: Any) -> None:
    if isinstance(env, gym.vector.VectorEnv) or hasattr(env, "num_envs"):
        raise ValueError("learn takes one environment, and not a vector of them. Use gym.make.")
    if not all(
        hasattr(env, name) for name in ("reset", "step", "observation_space", "action_space")
    ):
        raise TypeError(f"learn takes an environment, got {type(env).__name__}. Use gym.make(id).")
    if not env.observation_space.is_np_flattenable:
        raise ValueError(
            f"learn needs observations of a fixed size, and {env.observation_space} has none."
        )
