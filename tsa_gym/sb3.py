"""Train stable-baselines3's agents on a batched environment."""

from typing import Any

from tsa_gym.extras import require
from tsa_gym.vector import ControlVectorEnv


def to_sb3(vector_env: ControlVectorEnv) -> Any:
    """A stable-baselines3 `VecEnv` that gives what `DummyVecEnv` would, and steps as one batch.

    `vector_env` comes from `gymnasium.make_vec` or `ControlVectorEnv`, with any `autoreset_mode`.
    Wrap the result in `VecMonitor` to log the returns of episodes.
    """
    if not isinstance(vector_env, ControlVectorEnv):
        raise TypeError(
            f"to_sb3 takes a ControlVectorEnv with no wrapper, got {type(vector_env).__name__}. "
            "Make one with gymnasium.make_vec(id, num_envs=...), and put stable-baselines3's own "
            "wrappers around the result."
        )
    require("stable_baselines3", "rl")
    from tsa_gym.vec_env import BatchedVecEnv  # only now, since it imports torch

    return BatchedVecEnv(vector_env)
