"""Let the tree planner learn an environment from its steps, on the agents' terms."""

import io
import json
import tempfile
import time
import warnings
import zipfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from planners.bench.identity import digest, versions
from planners.bench.isolation import isolated
from planners.bench.jobs import Report, one_line
from planners.bench.rl.validation import FIRST_TRAINING_SEED, Validation
from planners.bench.setups import Setup
from planners.storage.archive import read_archive
from planners.tsa import TSAPlanner
from tsa_gym import ControlEnv
from tsa_gym.pdes.heat import heat

LEARNED = "tsa-learned"
_FEWEST_STEPS, _USUAL_STEPS = 20, 2000  # as in `TSAPlanner.learn`
_NOTES = "notes"  # one more array in the planner's file, which its own reader ignores
_PROCEDURE = 2  # raise it when `learn` comes to learn something else from the same budget


@dataclass(frozen=True, eq=False)
class Learning:
    """Everything that determines a learned planner."""

    setup: Setup
    seed: int
    steps: int | None = None

    @property
    def description(self) -> dict[str, Any]:
        """The configuration, in plain values, laid out as an agent's is."""
        return {
            "environment": self.setup.description,
            "algorithm": LEARNED,
            "recipe": {"steps": self.steps or _USUAL_STEPS},
            "seed": self.seed,
            "procedure": _PROCEDURE,
        }

    @property
    def title(self) -> str:
        """What a progress bar shows."""
        return f"learning {self.setup.name}, seed {self.seed}"

    @property
    def file_name(self) -> str:
        """A name that no other configuration has."""
        return f"{LEARNED}-seed{self.seed}-{digest(self.description)}.npz"

    def __call__(self, report: Report) -> bytes:
        """Learn, and return the planner's file with our notes in it."""
        budget = self.steps or _USUAL_STEPS
        env = _BlackBox(self.setup.make(), budget, report)
        with isolated():
            _warm_up()
            started, cpu_started = time.perf_counter(), time.process_time()
            with warnings.catch_warnings(record=True, action="always") as caught:
                planner = TSAPlanner.learn(env, budget, self.seed)
            cpu, wall = time.process_time() - cpu_started, time.perf_counter() - started
            with warnings.catch_warnings(action="ignore"):  # early checkpoints are bound to be poor
                validation = Validation(self.setup)
                curve = [(steps, validation.cost(kept)) for steps, kept in planner.checkpoints]
        said = (one_line(each.message) for each in caught if issubclass(each.category, UserWarning))
        notes = {
            "configuration": self.description,
            "versions": versions(),
            "cpu_seconds": cpu,
            "wall_seconds": wall,
            "training_steps": env.steps,
            "validation_steps": 0,  # it chooses by its own trials, so the curve is only for show
            "curve": curve,
            "warnings": list(dict.fromkeys(said)),
        }
        with tempfile.TemporaryDirectory() as scratch:
            planner.save(path := Path(scratch, "planner"))
            np.save(array := io.BytesIO(), np.array(json.dumps(notes)))
            with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(f"{_NOTES}.npy", array.getvalue())
            return path.read_bytes()


def load_learned(content: bytes, env: ControlEnv) -> Any:
    """The planner in what a `Learning` made, with its `notes`. Of `env` it reads the spaces."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, LEARNED)).write_bytes(content)
        planner = TSAPlanner.load(path, env)
        planner.notes = json.loads(str(read_archive(path)[1][_NOTES]))
    return planner


@cache
def _warm_up() -> None:
    """Imports and compilation are paid once per process, and belong to no planner's time."""
    with warnings.catch_warnings(action="ignore"):
        TSAPlanner.learn(ControlEnv(heat(grid_points=3, dt=0.25)), _FEWEST_STEPS)


class _BlackBox(gym.Env):
    """Only an environment's observations and rewards, in episodes that no test has."""

    def __init__(self, env: ControlEnv, budget: int, report: Report) -> None:
        self._env, self._budget, self._report, self.steps = env, budget, report, 0
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._env.reset(seed=None if seed is None else FIRST_TRAINING_SEED + seed)[0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.steps += 1
        self._report(self.steps / self._budget)
        return *self._env.step(action)[:4], {}
