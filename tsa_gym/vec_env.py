"""What `to_sb3` returns. Importing this imports stable-baselines3 and torch."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from tsa_gym.arrays import Array
from tsa_gym.vector import ControlVectorEnv, Infos


class BatchedVecEnv(VecEnv):
    """`vector_env`, in stable-baselines3's protocol: a copy restarts in the step that ends it."""

    def __init__(self, vector_env: ControlVectorEnv) -> None:
        self.vector_env = vector_env
        spaces = vector_env.single_observation_space, vector_env.single_action_space
        super().__init__(vector_env.num_envs, *spaces)
        self.metadata = vector_env.single_env.metadata

    def reset(self) -> Array:
        observations, infos = self.vector_env._reset_each(self._seeds, self._options)
        self.reset_infos = _by_copy(infos)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, batched = self.vector_env.step(self._actions)
        dones, infos = terminated | truncated, _by_copy(batched)
        if dones.any():
            if "final_obs" in batched:  # the vector environment has restarted them itself
                last, endings, starts = batched["final_obs"], _by_copy(batched["final_info"]), infos
            else:
                last, endings = observations, infos
                observations, batched = self.vector_env.reset(options={"reset_mask": dones})
                starts = _by_copy(batched)
            for i in np.flatnonzero(dones).tolist():
                self.reset_infos[i] = starts[i]
                infos[i] = endings[i] | {"terminal_observation": last[i]}
        for info, cut in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = cut
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> list[Any]:
        return list(self.vector_env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.vector_env._view(i), attr_name) for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self.vector_env._set_each(attr_name, dict.fromkeys(self._get_indices(indices), value))

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list:
        return list(
            self.vector_env._call_each(self._get_indices(indices), method_name, args, kwargs)
        )

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _by_copy(infos: Infos) -> list[dict[str, Any]]:
    """Gymnasium's dict of arrays as a dict for each copy."""
    columns = {
        key: values.tolist() if values.ndim == 1 else values
        for key, values in infos.items()
        if not key.startswith(("_", "final_"))
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
