"""Explore, fit, plan and try the plan, in rounds, and keep what does best on real episodes."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from planners.base import Planner
from planners.core.compiled import planning
from planners.learning.experience import Experience, Trace
from planners.learning.exploration import dithered, tracking
from planners.learning.policy import Knowledge, LearnedPolicy
from planners.learning.spaces import Clock
from tsa_gym.arrays import Array
from tsa_gym.fitting.dynamics import STEPS_PER_INPUT
from tsa_gym.fitting.logs import FOLDS
from tsa_gym.fitting.training import train

# Of the steps, before the first fit; and where starts differ, so that no one path is enough.
_RANDOM_SHARE, _SCATTERED_SHARE = 0.2, 0.6
_ENDLESS = 1000  # steps, after which an episode is cut short
# The most rounds, and trials in each. Plans take most of the time: a round needs one for each
# start, and under noise a slow one.
_REPEATING, _NOISY, _SCATTERED = (8, 1), (3, 4), (2, 2)
_FIRST_DITHER, _LAST_DITHER = 0.6, 0.05  # half ranges
_SHORTEST = 0.02  # of the longest episode
_SETTLED = 1e-5  # relative change of the trials' cost, below which a round gained nothing


class Round(NamedTuple):
    """After so many real `steps`: the mean cost of its own trials, and the best policy so far."""

    steps: int
    cost: float
    kept: LearnedPolicy


class Learner:
    """One run of learning. `tree` makes a planner of an environment."""

    def __init__(
        self, experience: Experience, seed: int, regressor: Any, tree: Callable[..., Planner]
    ) -> None:
        self._experience, self._regressor, self._tree = experience, regressor, tree
        self._rng, self._budget = np.random.default_rng(seed), experience.left
        self._longest = min(self._budget // 2, _ENDLESS)

    def rounds(self) -> Iterator[Round]:
        """Spend the steps."""
        experience = self._experience
        self._explore_at_random()
        policy = self._fitted()
        count, seeds = self._schedule(policy.knowledge)
        best, its_trials, index = policy, list[Trace](), 0
        while True:
            trials = self._tried(policy, seeds)
            costs, least = (np.array([each.cost for each in some]) for some in (trials, its_trials))
            if not _is_worse(costs, least):
                best, its_trials = policy, trials
            mean = float(costs.mean()) if trials else np.nan
            yield Round(self._budget - experience.left, mean, best)
            later = count - 1 - index
            if len(costs) == len(least) and np.allclose(costs, least, _SETTLED, 0):
                later = min(later, 1)  # one more, in case the rest of the data show something new
            reserved = len(seeds) * self._episode_steps(policy.knowledge)
            later = min(later, experience.left // (reserved + 1))
            if later < 1:
                return
            size = _FIRST_DITHER * (_LAST_DITHER / _FIRST_DITHER) ** (index / max(count - 2, 1))
            steps = experience.left // later - reserved
            self._explore(policy.knowledge, [*trials, *its_trials], size, steps)
            policy, index = self._fitted(), count - later

    def _explore_at_random(self) -> None:
        experience, actions = self._experience, self._experience.actions
        least = STEPS_PER_INPUT * (len(actions.low) + 2)

        def wanted() -> float:
            share = _SCATTERED_SHARE if self._starts_differ else _RANDOM_SHARE
            return max(share * self._budget, least) if len(experience.traces) > 1 else self._budget

        while self._budget - experience.left < wanted():
            policy = dithered(None, _FIRST_DITHER, actions, self._rng)
            most = self._exploring_steps()
            if len(experience.traces) > 1:  # a long one must not take the steps of the first trial
                most = min(most, max(experience.left // 2, 1))
            trace = experience.run(policy, self._seed(), most)
            if len(experience.traces) == 1 and not (trace.terminated or trace.truncated):
                if experience.task().clock is not None:
                    self._longest = self._budget
                    continue
                self._longest = max(self._longest // 4, least)  # it may never end by itself
        ended = any(each.terminated or each.truncated for each in experience.traces)
        if not ended and experience.task().clock is not None:
            raise ValueError(
                f"No episode ended within steps={self._budget}, though observations show the time. "
                "Give learn enough steps for several whole episodes."
            )

    def _schedule(self, knowledge: Knowledge) -> tuple[int, list[int]]:
        """The number of rounds, and the seeds of each one's trials, which take half at most."""
        episodes = self._experience.left // self._episode_steps(knowledge)
        rounds, trials = (
            _SCATTERED if self._starts_differ else _NOISY if knowledge.noisy else _REPEATING
        )
        count = int(np.clip(episodes // min(2 * trials, 4), 1, rounds))
        trials = int(np.clip(episodes // (2 * count), 1, trials))
        return count, [self._seed() for _ in range(trials)]

    def _explore(self, knowledge: Knowledge, trials: list[Trace], size: float, steps: int) -> None:
        """Around the trials; under noise at full size throughout, or their effect would drown."""
        experience, rng = self._experience, self._rng
        size, until = _FIRST_DITHER if knowledge.noisy else size, experience.left - steps
        with planning():
            guides = [(each.seed, tracking(each, knowledge)) for each in trials]
        while experience.left > until:
            seed, guide = guides[rng.integers(len(guides))] if guides else (self._seed(), None)
            if knowledge.noisy or (self._starts_differ and rng.random() < 0.5):
                seed = self._seed()
            policy = dithered(guide, size * rng.uniform(0.3, 1.0), experience.actions, rng)
            experience.run(policy, seed, min(self._exploring_steps(), experience.left - until))

    def _tried(self, policy: LearnedPolicy, seeds: list[int]) -> list[Trace]:
        """The policy's episodes on these seeds, as many as the steps allow."""
        experience, trials, most = self._experience, [], self._trial_steps(policy.knowledge)
        idle = (experience.actions.low + experience.actions.high) / 2
        if experience.actions.members is not None:
            idle = experience.actions.members[0]
        policy.reset()  # makes its planner, so that only a failure to act is caught below
        failed = False

        def control(observation: Array, n: int) -> Array:
            nonlocal failed
            if failed and n:  # each failure takes a whole search
                return idle
            with warnings.catch_warnings(action="ignore"):  # an early model is expected to be poor
                try:
                    failed, found = False, policy(observation[None])[0]
                except ValueError:  # it overflows here; the real steps so far must not be lost
                    failed, found = True, idle
            return found

        for seed in seeds:
            if experience.left:
                trace = experience.run(control, seed, most)
                if trace.terminated or trace.truncated or len(trace.costs) == most:
                    trials.append(trace)
        return trials

    def _fitted(self) -> LearnedPolicy:
        log, clock, n_steps, finished, early = self._experience.task()
        timed = clock is not None and len(log.lengths) >= FOLDS
        with planning():
            model = train(
                log, n_steps, timed=timed, finished=finished, early=early, regressor=self._regressor
            )
        sample = log.applied[np.linspace(0, len(log.applied) - 1, 32).astype(int)]
        knowledge = Knowledge(model, clock, model.basis.encoded(log.states[0][0]), sample)
        return LearnedPolicy(knowledge, self._experience.actions, self._tree)

    def _exploring_steps(self) -> int:
        """Where starts differ and time plays no part, short episodes see more of the states."""
        if not (self._starts_differ and self._is_steady):
            return self._longest
        longest = max(len(each.costs) for each in self._experience.traces)
        return round(longest * _SHORTEST ** self._rng.random()) + 1

    def _episode_steps(self, knowledge: Knowledge) -> int:
        """The most that a trial is expected to take."""
        if self._is_steady:
            return self._trial_steps(knowledge)
        seen = max(len(each.costs) for each in self._experience.traces)
        return max(seen, knowledge.model.inputs.n_steps)

    def _trial_steps(self, knowledge: Knowledge) -> int:
        """Where time plays no part, one plan's steps are enough to judge it."""
        return knowledge.renewal if self._is_steady else self._longest

    @property
    def _is_steady(self) -> bool:
        """Whether there is no clock, and nothing but a limit on steps has ended an episode."""
        traces = self._experience.traces
        clock = Clock.find([each.observations for each in traces[:2]])
        return clock is None and not any(each.terminated for each in traces)

    @property
    def _starts_differ(self) -> bool:
        starts = np.array([each.observations[0] for each in self._experience.traces])
        return bool((starts != starts[:1]).any())

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))


def _is_worse(costs: Array, least: Array) -> bool:
    """Whether trials on the same seeds cost more: by a standard error, if there are several.

    A tie goes to the later policy, which has seen more. One that was not tried is worse.
    """
    gaps = costs[: len(least)] - least[: len(costs)]
    if not len(gaps):
        return len(least) > 0
    return bool(gaps.mean() > (gaps.std(ddof=1) / np.sqrt(len(gaps)) if len(gaps) > 1 else 0.0))
