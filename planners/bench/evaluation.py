"""The jobs that measure: a planner on a case's episodes, and those episodes' exact optima."""

import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

from planners.base import Planner
from planners.baselines.optimum import exact_optimum
from planners.baselines.sb3 import SB3Planner
from planners.bench.identity import digest, source_digest, source_is_edited, versions
from planners.bench.isolation import isolated
from planners.bench.jobs import Report, one_line
from planners.bench.planner_specs import PlannerSpec
from planners.bench.report.history import digits, history
from planners.bench.scenarios import Case
from planners.bench.setups import Setup, file_stem
from planners.episode import as_policy, rollout
from tsa_gym import ControlEnv
from tsa_gym.arrays import Array

_MOST_NOTES = 3
_warmed: set[tuple[Any, ...]] = set()


def _file_name(plant: Setup, *rest: Any) -> str | None:
    """None wherever it is in doubt which code gives the costs."""
    if plant.code is None or source_is_edited():
        return None
    key = [plant.description, plant.code, *rest, versions(), source_digest()]
    return f"{file_stem(plant.name)}-{digest(key)}.json"


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One planner meets the episodes in order. The product is a `Run`'s measured fields."""

    case: Case
    spec: PlannerSpec
    seed: int | None
    episodes: list[int]

    @property
    def title(self) -> str:
        """What a progress bar shows."""
        return f"{self.spec.label} on {self.case.plant.name}, {self.case.scenario}"

    @property
    def file_name(self) -> str | None:
        """A name that changes with anything that could change the costs."""
        if (identity := self.spec.identity) is None:
            return None
        case = self.case
        return _file_name(case.plant, case.model.description, identity, self.seed, self.episodes)

    def __call__(self, report: Report) -> bytes:
        report(0.0)
        self._warm_up()
        with isolated(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for ignored in (DeprecationWarning, ResourceWarning):
                warnings.simplefilter("ignore", ignored)
            measured = self._measure(report)
        remarks = dict.fromkeys(one_line(each.message) for each in caught)
        measured["notes"] += list(remarks)[:_MOST_NOTES]
        return json.dumps(measured, allow_nan=False).encode()

    def _build(self, model: ControlEnv) -> Any:
        assert self.spec.build is not None
        return self.spec.build(model, self.seed or 0)

    def _warm_up(self) -> None:
        """Imports and compilation are paid once per process, and belong to no planner's time."""
        plant, spec = self.case.plant, self.spec
        key = (spec.label, digest(plant.description))
        if key in _warmed or (spec.kind == "supplied" and spec.identity is None):
            return
        with isolated(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            env, policy = plant.make(), as_policy(self._build(self.case.model.make()))
            obs = env.reset(seed=self.episodes[0])[0]
            policy(env.step(policy(obs))[0])
        _warmed.add(key)

    def _measure(self, report: Report) -> dict[str, Any]:
        env, model = self.case.plant.make(), self.case.model.make()
        started = time.process_time(), time.perf_counter()
        planner = self._build(model)
        ready: list[float] = []

        def act(policy: Callable[[Array], Any], obs: Array) -> Any:
            action = policy(obs)
            if not ready:  # planners plan lazily, so the first action belongs to preparing
                ready.extend([time.process_time() - started[0], time.perf_counter() - started[1]])
            return action

        measured: dict[str, Any] = {name: [] for name in ("costs", "violations", "diverged")}
        seconds: list[list[float]] = []
        for seed in self.episodes:
            # A Planner sees from the observation that an episode has begun; others may not.
            if not isinstance(planner, Planner) and callable(getattr(planner, "reset", None)):
                planner.reset()
            # A policy carries a recurrent state, so each episode gets its own.
            timed = SimpleNamespace(act=partial(act, as_policy(planner)))
            if not seconds and hasattr(planner, "estimate"):  # for the first episode's picture
                vars(timed).update(
                    estimator=getattr(planner, "estimator", None), estimate=planner.estimate
                )
            episode = rollout(env, timed, seed=seed)
            measured["costs"].append(episode.cost)
            measured["violations"].append(episode.violation)
            measured["diverged"].append(episode.diverged)
            if not seconds:
                measured["history"] = history(episode, env.problem)
            seconds.append(digits(episode.action_seconds[0 if seconds else 1 :], 3))
            report(len(seconds) / len(self.episodes))
        measured |= {"action_seconds": seconds, "notes": []}
        if getattr(planner, "linearised", False):
            measured["notes"].append("linearised along the uncontrolled path")
        if self.spec.kind == "agent":
            measured["notes"] += planner.notes.get("warnings", [])[:_MOST_NOTES]
            then = planner.notes["versions"].items()
            if other := [f"{name} {old}" for name, old in then if versions().get(name, old) != old]:
                measured["notes"].append(f"trained under {', '.join(other)}")
        return measured | self._preparation(planner, *ready)

    def _preparation(self, planner: Any, cpu: float, wall: float) -> dict[str, Any]:
        if self.spec.kind == "supplied":
            return {}  # it was prepared elsewhere, at a cost unknown here
        steps, training = 0, None
        if self.spec.kind == "agent":
            training = dict(planner.notes)
            if isinstance(planner, SB3Planner):  # a learned planner also plans for its first action
                cpu = wall = 0.0
            cpu, wall = cpu + training.pop("cpu_seconds"), wall + training.pop("wall_seconds")
            steps = training["training_steps"] + training["validation_steps"]
        return {
            "preparation_cpu_seconds": cpu,
            "preparation_wall_seconds": wall,
            "environment_steps": steps,
            "training": training,
        }


@dataclass(frozen=True, eq=False)
class Optimum:
    """The product is each episode's least possible cost, or null where that is not known."""

    plant: Setup
    episodes: list[int]
    title = "the exact optimum"

    @property
    def file_name(self) -> str | None:
        """A name that changes with anything that could change the optimum."""
        return _file_name(self.plant, "optimum", self.episodes)

    def __call__(self, report: Report) -> bytes:
        env, costs = self.plant.make(), []
        with isolated():
            for seed in self.episodes:
                cost = exact_optimum(env, env.reset(seed=seed)[1]["state"])
                if cost is None:
                    return b"null"
                costs.append(cost)
                report(len(costs) / len(self.episodes))
        return json.dumps(costs).encode()
