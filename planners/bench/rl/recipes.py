"""Each algorithm's settings. They are part of an agent's key, so a change here retrains."""

from typing import Any, NamedTuple

ALGORITHMS = ("ppo", "sac", "td3", "dqn")
FEWEST_STEPS = 4  # for an update on two samples, and a checkpoint after it
_REMEMBERED_NUMBERS = 96
_LEAST_MEMORY = 4


class Recipe(NamedTuple):
    """How one algorithm is trained. The learning rate falls linearly to zero."""

    steps: int
    environments: int
    learning_rate: float
    arguments: dict[str, Any]
    exploration_noise: float = 0.0


def recipe(algorithm: str, random_episodes: bool, steps: int | None = None) -> Recipe:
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
    usual = {
        "ppo": Recipe(200_000, 16, 1e-3, ppo),
        "sac": Recipe(72_000, 8, 2e-3, sac),
        "td3": Recipe(96_000, 8, 1e-3, td3, exploration_noise=0.2),
        "dqn": Recipe(120_000, 8, 1e-3, dqn),
    }[algorithm]
    return usual if steps is None else _within(usual, steps)


def _within(usual: Recipe, steps: int) -> Recipe:
    """Another budget. A small one starts its updates sooner, or it would end before the first."""
    environments, arguments = min(usual.environments, steps // 2), dict(usual.arguments)
    if "learning_starts" in arguments:
        arguments["learning_starts"] = min(arguments["learning_starts"], steps // 4)
    elif (rollout := max(steps // (4 * environments), 1)) < arguments["n_steps"]:
        arguments |= {"n_steps": rollout, "batch_size": rollout * environments}
    return usual._replace(steps=steps, environments=environments, arguments=arguments)


def memory(observation_size: int, episode_steps: int) -> int:
    """How many observations an agent with sensors sees: the fewer readings, the longer a past."""
    return min(max(_REMEMBERED_NUMBERS // observation_size, _LEAST_MEMORY), episode_steps)


def suits(algorithm: str, discrete_actions: bool) -> bool:
    """Whether the algorithm can act in this kind of action space."""
    return algorithm == "ppo" or (algorithm == "dqn") == discrete_actions
