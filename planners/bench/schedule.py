"""Cases × planners × seeds: train what is missing, measure everything, and gather the runs."""

import json
from dataclasses import dataclass

import numpy as np

from planners.bench.evaluation import Evaluation, Optimum
from planners.bench.jobs import Failure, Job, Outcome
from planners.bench.planner_specs import PlannerSpec, trained_agent
from planners.bench.results import CaseResult, Run
from planners.bench.rl.agents import Agent, obstacle, obtain, trainings
from planners.bench.rl.validation import FIRST_VALIDATION_SEED, validation_seeds
from planners.bench.scenarios import Case
from planners.bench.store import Store
from tsa_gym import checks

RANDOM_EPISODES = 30


@dataclass
class _Entry:
    """A run, and the jobs that will fill it in."""

    case: Case
    spec: PlannerSpec
    run: Run
    training: Agent | None = None
    test: Evaluation | None = None
    validation: Evaluation | None = None


@dataclass(frozen=True)
class Schedule:
    """What to measure; see `compare` for the fields."""

    cases: list[Case]
    specs: list[PlannerSpec]
    episodes: int | None
    seed: int
    training_seeds: int
    train_steps: int | None

    def run(self, runs: Store, agents: Store) -> list[CaseResult]:
        """Do what the two stores do not hold yet."""
        optima = {case: Optimum(case.plant, self._test_seeds(case)) for case in self.cases}
        entries = [e for case in self.cases for who in self.specs for e in self._enter(case, who)]
        trained = obtain([entry.training for entry in entries if entry.training], agents)
        with_curves = {entry.case for entry in entries if entry.training}
        for entry in entries:
            self._assign_jobs(entry, trained, entry.case in with_curves)
        jobs: list[Job] = [job for e in entries for job in (e.test, e.validation) if job]
        outcomes = runs.complete([*jobs, *optima.values()], _is_json)
        for entry in entries:
            _fill_in(entry, outcomes)
        return [
            CaseResult(
                environment=case.plant.name,
                scenario=case.scenario,
                plant=case.plant.description,
                model=case.model.description,
                seeds=job.episodes,
                random=case.plant.is_random,
                optimum=None if isinstance(found := outcomes[job], Failure) else json.loads(found),
                runs=[entry.run for entry in entries if entry.case is case],
                swept=case.swept,
            )
            for case, job in optima.items()
        ]

    def _test_seeds(self, case: Case) -> list[int]:
        usual = RANDOM_EPISODES if case.plant.is_random else 1
        count = usual if self.episodes is None else self.episodes
        count = checks.count("episodes", count, most=1_000_000)
        first = checks.count("seed", self.seed, least=0, most=FIRST_VALIDATION_SEED - count)
        return list(range(first, first + count))

    def _enter(self, case: Case, spec: PlannerSpec) -> list[_Entry]:
        def entry(seed: int | None, training: Agent | None = None) -> _Entry:
            return _Entry(case, spec, Run(spec.label, spec.kind, seed), training)

        count = self.training_seeds
        if spec.kind != "agent":
            return [entry(seed) for seed in range(count)] if spec.seeded else [entry(None)]
        # Agents learn from the plant itself, so a wrong model does not touch them.
        if wanted := trainings(case.plant, str(spec.identity), count, self.train_steps):
            return [entry(training.seed, training) for training in wanted]
        skipped = entry(None)
        reason = str(obstacle(case.plant, str(spec.identity)))
        skipped.run.status, skipped.run.notes = "skipped", [reason]
        return [skipped]

    def _assign_jobs(self, entry: _Entry, trained: dict[Job, Outcome], with_curves: bool) -> None:
        case, spec, seed = entry.case, entry.spec, entry.run.seed
        if entry.training is not None:
            agent = trained[entry.training]
            if isinstance(agent, Failure):
                entry.run.status, entry.run.notes = "failed", [agent.message]
            else:
                spec = trained_agent(spec, agent)
        if entry.run.status != "ok":
            return
        entry.test = Evaluation(case, spec, seed, self._test_seeds(case))
        # A level line means something beside a learning curve only on the curve's own episodes.
        if with_curves and entry.training is None and not seed and case.plant.is_random:
            entry.validation = Evaluation(case, spec, seed, validation_seeds(case.plant))


def _fill_in(entry: _Entry, outcomes: dict[Job, Outcome]) -> None:
    run = entry.run
    if entry.test is None:
        return
    if isinstance(outcome := outcomes[entry.test], Failure):
        run.status, run.notes = "failed", [outcome.message]
        return
    vars(run).update(json.loads(outcome))
    if not entry.case.plant.is_random:
        run.validation_cost = run.costs[0]
    elif entry.validation is not None:
        if isinstance(outcome := outcomes[entry.validation], Failure):
            run.notes.append(f"failed on the validation episodes: {outcome.message}")
        else:
            run.validation_cost = float(np.mean(json.loads(outcome)["costs"]))


def _is_json(data: bytes) -> bool:
    try:
        json.loads(data)
    except (ValueError, RecursionError):
        return False
    return True
