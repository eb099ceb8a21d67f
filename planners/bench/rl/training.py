"""Train one agent, and keep its best checkpoint."""

import copy
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.baselines.sb3 import SB3Planner
from planners.bench.identity import digest, plain, versions
from planners.bench.isolation import isolated
from planners.bench.jobs import Report
from planners.bench.rl.recipes import Recipe, memory, recipe
from planners.bench.rl.validation import FIRST_TRAINING_SEED, Validation
from planners.bench.setups import Setup
from tsa_gym import to_sb3
from tsa_gym.extras import require

_CHECKPOINTS = 20
_PROCEDURE = 1  # raise it when this file comes to train a different agent from the same recipe


@dataclass(frozen=True, eq=False)
class Training:
    """Everything that determines a trained agent."""

    setup: Setup
    algorithm: str
    seed: int
    steps: int | None = None  # the recipe's, by default

    @property
    def recipe(self) -> Recipe:
        """The algorithm's settings for this environment and budget."""
        return recipe(self.algorithm, self.setup.is_random, self.steps)

    @property
    def memory(self) -> int:
        """How many observations the agent sees at once. One is enough if it shows the state."""
        setup = self.setup
        return memory(setup.observation_size, setup.problem.n_steps) if setup.has_sensors else 1

    @property
    def description(self) -> dict[str, Any]:
        """The configuration, in plain values."""
        return {
            "environment": self.setup.description,
            "algorithm": self.algorithm,
            "recipe": plain(self.recipe._asdict()),
            "seed": self.seed,
            "procedure": _PROCEDURE,
        } | ({"memory": self.memory} if self.memory > 1 else {})

    @property
    def title(self) -> str:
        """What a progress bar shows."""
        return f"training {self.algorithm} on {self.setup.name}, seed {self.seed}"

    @property
    def file_name(self) -> str:
        """A name that no other configuration has."""
        return f"{self.algorithm}-seed{self.seed}-{digest(self.description)}.zip"

    def __call__(self, report: Report) -> bytes:
        """Train, telling `report` the fraction done, and return the agent's file."""
        require("stable_baselines3", "rl")
        with isolated():
            model, steps = self._new_model(), self.recipe.steps
            started, cpu_started = time.perf_counter(), time.process_time()
            checkpoints = _Checkpoints(model, self.setup, self.memory)

            def after_step(*_: Any) -> bool:
                report(min(model.num_timesteps / steps, 1.0))
                if model.num_timesteps * _CHECKPOINTS >= len(checkpoints.curve) * steps:
                    checkpoints.validate()
                return model.num_timesteps < steps

            model.learn(steps, callback=after_step)
            planner = checkpoints.best()
            planner.notes = {
                "configuration": self.description,
                "versions": versions(),
                "cpu_seconds": time.process_time() - cpu_started,
                "wall_seconds": time.perf_counter() - started,
                "training_steps": model.num_timesteps,
                "validation_steps": checkpoints.validation.steps_used,
                "curve": checkpoints.curve,
            }
            # The schedule is a closure, and pickled code does not load in another Python version.
            model.learning_rate = self.recipe.learning_rate
            model._setup_lr_schedule()
            if self.algorithm != "ppo":  # loading chooses the buffer again, and warns if it is set
                model.replay_buffer_class, model.replay_buffer_kwargs = None, {}
            return planner.to_bytes()

    def _new_model(self) -> Any:
        import stable_baselines3 as sb3
        from stable_baselines3.common.noise import NormalActionNoise
        from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

        recipe = self.recipe
        # Rewards arrive discounted and the clock is observed, so γ = 1 is the objective itself.
        # The default reward clip of 10 would cut into the terminal cost.
        batch = self.setup.make_batch(recipe.environments)
        envs = to_sb3(batch) if batch else DummyVecEnv([self.setup.make] * recipe.environments)
        stacked = VecFrameStack(envs, self.memory) if self.memory > 1 else envs
        normalized = VecNormalize(stacked, gamma=1.0, clip_reward=1000.0)
        arguments = copy.deepcopy(recipe.arguments)
        # On networks this small, the unfused optimiser's overhead is much of an update.
        adam: dict[str, Any] = {"fused": True}
        arguments["policy_kwargs"]["optimizer_kwargs"] = adam
        if self.algorithm == "ppo":
            adam["eps"] = 1e-5  # its default, which passing any option would drop
        else:
            arguments["buffer_size"] = min(recipe.steps + recipe.environments, 1_000_000)
        if recipe.exploration_noise:
            zeros = np.zeros(self.setup.problem.control_dim)
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + recipe.exploration_noise)
        model = getattr(sb3, self.algorithm.upper())(
            "MlpPolicy",
            normalized,
            learning_rate=lambda remaining: recipe.learning_rate * max(remaining, 0.0),
            gamma=1.0,
            seed=self.seed,
            device="cpu",
            **arguments,
        )
        # The model has just given its environments its own seed, which is also a test seed.
        envs.seed(FIRST_TRAINING_SEED + self.seed * recipe.environments)
        return model


class _Checkpoints:
    """Scores a model on the validation seeds as it learns, and remembers it at its best."""

    def __init__(self, model: Any, setup: Setup, memory: int) -> None:
        self._model, self._memory = model, memory
        self.validation = Validation(setup)
        self.curve: list[tuple[int, float]] = []  # (training steps, mean cost)

    def validate(self) -> None:
        planner = SB3Planner(self._model, memory=self._memory)
        cost = self.validation.cost(planner)
        if all(cost < earlier for _, earlier in self.curve):
            self._best = planner, copy.deepcopy(self._model.policy.state_dict())
        self.curve.append((self._model.num_timesteps, cost))

    def best(self) -> SB3Planner:
        planner, weights = self._best
        self._model.policy.load_state_dict(weights)
        return planner
