"""The folder of trained agents."""

import io
import zipfile
from collections.abc import Sequence
from importlib.util import find_spec

from planners.bench.jobs import Job, Outcome
from planners.bench.rl.recipes import FEWEST_STEPS, suits
from planners.bench.rl.training import Training
from planners.bench.setups import Setup
from planners.bench.store import Store
from tsa_gym import checks
from tsa_gym.extras import require

_MOST_SEEDS = 1000
_MOST_STEPS = 10**9  # days of training


def checked_budget(seeds: int, steps: int | None) -> tuple[int, int | None]:
    """`training_seeds` and `train_steps`, unless they could never be run."""
    seeds = checks.count("training_seeds", seeds, most=_MOST_SEEDS)
    if steps is not None:
        steps = checks.count("train_steps", steps, FEWEST_STEPS, _MOST_STEPS)
    return seeds, steps


def trainings(plant: Setup, algorithm: str, seeds: int, steps: int | None) -> list[Training]:
    """One for each training seed; none if the algorithm cannot act in the plant."""
    if not suits(algorithm, plant.is_discrete):
        return []
    return [Training(plant, algorithm, seed, steps) for seed in range(seeds)]


def obtain(wanted: Sequence[Training], store: Store) -> dict[Job, Outcome]:
    """Each agent's file, trained now unless the store has it."""
    # Looking the package up takes no time, and importing it takes seconds.
    if wanted and store.executor.is_local and find_spec("stable_baselines3") is None:
        require("stable_baselines3", "rl")
    return store.complete(wanted, lambda data: zipfile.is_zipfile(io.BytesIO(data)))
