"""The folder of trained agents."""

import io
import zipfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from planners.bench.executors import Executor
from planners.bench.jobs import Job, Outcome
from planners.bench.rl.recipes import suits
from planners.bench.rl.training import Training
from planners.bench.setups import Setup
from planners.bench.store import complete
from tsa_gym import checks
from tsa_gym.extras import require


def trainings(plant: Setup, algorithm: str, seeds: int, steps: int | None) -> list[Training]:
    """One for each training seed; none if the algorithm cannot act in the plant."""
    seeds = checks.count("training_seeds", seeds)
    steps = None if steps is None else checks.count("train_steps", steps)
    if not suits(algorithm, plant.is_discrete):
        return []
    return [Training(plant, algorithm, seed, steps) for seed in range(seeds)]


def obtain(wanted: Sequence[Training], folder: Path, executor: Executor) -> dict[Job, Outcome]:
    """Each agent's file, trained now unless `folder` has it."""
    # Looking the package up takes no time, and importing it takes seconds.
    if wanted and executor.is_local and find_spec("stable_baselines3") is None:
        require("stable_baselines3", "rl")
    return complete(wanted, folder, executor, lambda data: zipfile.is_zipfile(io.BytesIO(data)))
