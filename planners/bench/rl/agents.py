"""The folder of trained agents."""

import io
import zipfile
from collections.abc import Sequence
from importlib.util import find_spec

from planners.bench.jobs import Job, Outcome
from planners.bench.rl.learning import LEARNED, Learning
from planners.bench.rl.recipes import ALGORITHMS, FEWEST_STEPS, suits
from planners.bench.rl.training import Training
from planners.bench.setups import Setup
from planners.bench.store import Store
from tsa_gym import checks
from tsa_gym.extras import require

Agent = Training | Learning  # the job that makes one

AGENTS = (*ALGORITHMS, LEARNED)
_MOST_SEEDS = 1000
_MOST_STEPS = 10**9  # days of training


def checked_budget(seeds: int, steps: int | None) -> tuple[int, int | None]:
    """`training_seeds` and `train_steps`, unless they could never be run."""
    seeds = checks.count("training_seeds", seeds, most=_MOST_SEEDS)
    if steps is not None:
        steps = checks.count("train_steps", steps, FEWEST_STEPS, _MOST_STEPS)
    return seeds, steps


def obstacle(plant: Setup, algorithm: str) -> str | None:
    """Why the algorithm cannot act in the plant, if it cannot."""
    if algorithm == LEARNED:
        return "needs to observe the whole state" if plant.has_sensors else None
    if suits(algorithm, plant.is_discrete):
        return None
    return f"needs {'continuous' if plant.is_discrete else 'discrete'} actions"


def trainings(plant: Setup, algorithm: str, seeds: int, steps: int | None) -> list[Agent]:
    """One for each training seed; none if there is an `obstacle`."""
    if obstacle(plant, algorithm):
        return []
    if algorithm == LEARNED:
        return [Learning(plant, seed, steps) for seed in range(seeds)]
    return [Training(plant, algorithm, seed, steps) for seed in range(seeds)]


def obtain(wanted: Sequence[Agent], store: Store) -> dict[Job, Outcome]:
    """Each agent's file, trained now unless the store has it."""
    # Looking the package up takes no time, and importing it takes seconds.
    needed = any(isinstance(each, Training) for each in wanted)
    if needed and store.executor.is_local and find_spec("stable_baselines3") is None:
        require("stable_baselines3", "rl")
    return store.complete(wanted, lambda data: zipfile.is_zipfile(io.BytesIO(data)))
