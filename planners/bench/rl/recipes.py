"""Each algorithm's settings. They are part of an agent's key, so a change here retrains."""

from typing import Any, NamedTuple

ALGORITHMS = ("ppo", "sac", "td3", "dqn")


class Recipe(NamedTuple):
    """How one algorithm is trained. The learning rate falls linearly to zero."""

    steps: int
    environments: int
    learning_rate: float
    arguments: dict[str, Any]
    exploration_noise: float = 0.0


def recipe(algorithm: str, random_episodes: bool) -> Recipe:
    """Settings chosen from short trials on heat and advection.

    Near the optimum, actions differ in value by less than a critic's error. So where episodes
    repeat exactly, PPO leans on observed returns; where noise would drown those, on the critic.
    """
    network = {"net_arch": [64, 64]}
    replay = {"learning_starts": 1000, "batch_size": 128, "policy_kwargs": network}
    ppo = {
        "n_steps": 64,
        "batch_size": 256,
        "n_epochs": 10,
        "gae_lambda": 0.9 if random_episodes else 1.0,
        "policy_kwargs": {**network, "log_std_init": 0.0 if random_episodes else -1.0},
    }
    sac = {**replay, "tau": 0.02, "ent_coef": "auto_0.01", "n_steps": 1}
    td3 = {**replay, "tau": 0.04, "target_policy_noise": 0.1}
    dqn = {
        **replay,
        "train_freq": 1,
        "target_update_interval": 400,
        "exploration_fraction": 0.5,
        "exploration_final_eps": 0.05,
    }
    return {
        "ppo": Recipe(200_000, 16, 1e-3, ppo),
        "sac": Recipe(72_000, 8, 2e-3, sac),
        "td3": Recipe(96_000, 8, 1e-3, td3, exploration_noise=0.2),
        "dqn": Recipe(120_000, 8, 1e-3, dqn),
    }[algorithm]


def suits(algorithm: str, discrete_actions: bool) -> bool:
    """Whether the algorithm can act in this kind of action space."""
    return algorithm == "ppo" or (algorithm == "dqn") == discrete_actions
