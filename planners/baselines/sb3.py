"""A stable-baselines3 model as a planner."""

import io
import json
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from planners.base import Planner
from planners.core.atomic import atomic_write
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.extras import require

_FORMAT = 1
_OWN_ENTRY = "tsa_gym.json"  # inside stable-baselines3's archive, whose loader ignores it
_TELLTALES = {
    "PPO": "clip_range",
    "A2C": "gae_lambda",
    "SAC": "target_entropy",
    "TD3": "policy_delay",
    "DQN": "exploration_fraction",
}

_Path = str | os.PathLike[str]


class Normalization(NamedTuple):
    """The model sees clip((obs − mean) / std, −limit, limit)."""

    mean: Array
    std: Array
    limit: float

    @classmethod
    def of(cls, wrapper: Any) -> "Normalization | None":
        """A `VecNormalize`'s statistics as they are now."""
        if not wrapper.norm_obs:
            return None
        moments = wrapper.obs_rms
        return cls(moments.mean.copy(), np.sqrt(moments.var + wrapper.epsilon), wrapper.clip_obs)

    def __call__(self, obs: Array) -> Array:
        return np.clip((obs - self.mean) / self.std, -self.limit, self.limit)


class SB3Planner(Planner):
    """A model's deterministic policy, behind the normalisation that it was trained with.

    `normalization` is the `VecNormalize` used in training; by default, the one that the model
    still holds, if any. `notes` is a dict of plain values that `save` and `load` carry along.
    """

    def __init__(self, model: Any, normalization: Any = None) -> None:
        if normalization is None and hasattr(model, "get_vec_normalize_env"):
            normalization = model.get_vec_normalize_env()
        if not isinstance(normalization, Normalization | None):
            normalization = Normalization.of(normalization)
        self.model = model
        self.normalization: Normalization | None = normalization
        self.notes: dict[str, Any] = {}

    def act(self, obs: Any) -> Any:
        values = checks.finite_array("observation", obs)
        shape = self.model.observation_space.shape
        if shape not in (values.shape, values.shape[1:]):
            raise ValueError(
                f"observation has shape {values.shape}, but the model was trained on shape "
                f"{shape}. Use the environment and the grid that it was trained on."
            )
        if self.normalization is not None:
            values = self.normalization(values)
        return self.model.predict(values.astype(np.float32), deterministic=True)[0][()]

    def save(self, path: _Path) -> None:
        """Write stable-baselines3's archive, with the normalisation inside it."""
        with atomic_write(path) as file:
            file.write(self.to_bytes())

    def to_bytes(self) -> bytes:
        """What `save` writes."""
        buffer = io.BytesIO()
        self.model.save(buffer)
        statistics = self.normalization and {
            name: np.asarray(value).tolist() for name, value in self.normalization._asdict().items()
        }
        own = {
            "format": _FORMAT,
            "algorithm": type(self.model).__name__,
            "normalization": statistics,
            "notes": self.notes,
        }
        with zipfile.ZipFile(buffer, "a") as archive:
            archive.writestr(_OWN_ENTRY, json.dumps(own))
        return buffer.getvalue()

    @classmethod
    def load(cls, path: _Path, normalization: _Path | None = None) -> Self:
        """Read what `save` wrote, or a PPO, A2C, SAC, TD3, DDPG or DQN model's own `save`.

        `normalization` is the file that `VecNormalize.save` wrote. Both files hold pickles, so
        loading them runs their code: load only files that you trust.
        """
        statistics = None if normalization is None else Path(normalization).read_bytes()
        return cls.from_bytes(Path(path).read_bytes(), statistics, name=str(path))

    @classmethod
    def from_bytes(
        cls, data: bytes, normalization: bytes | None = None, name: str = "The file"
    ) -> Self:
        """`load`, from the files' contents."""
        sb3 = require("stable_baselines3", "rl")
        own, settings = _read_archive(data, name)
        algorithm = getattr(sb3, _algorithm(own, settings, name))
        planner = cls(algorithm.load(io.BytesIO(data), device="cpu"))
        planner.notes = own.get("notes", {})
        if normalization is not None:
            planner.normalization = _read_vec_normalize(normalization)
        elif saved := own.get("normalization"):
            mean, std = np.array(saved["mean"]), np.array(saved["std"])
            planner.normalization = Normalization(mean, std, saved["limit"])
        elif not own and settings.get("_last_original_obs") is not None:
            warnings.warn(
                f"{name} was trained under VecNormalize. If that normalised its observations, "
                "its actions are wrong without the file that VecNormalize.save wrote.",
                stacklevel=3,
            )
        return planner

    def __reduce__(self) -> tuple[Any, ...]:
        # A live model holds its environments, loggers and autograd graphs, which cannot be copied.
        buffer = io.BytesIO()
        self.model.save(buffer)
        rest = {name: value for name, value in vars(self).items() if name != "model"}
        return _revive, (type(self), type(self.model), buffer.getvalue()), rest


def _revive(cls: type[SB3Planner], algorithm: Any, data: bytes) -> SB3Planner:
    return cls(algorithm.load(io.BytesIO(data), device="cpu"))


def _read_archive(data: bytes, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """This library's entry, if there is one, and stable-baselines3's settings."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"{damaged} fails its checksum")
            own = json.loads(archive.read(_OWN_ENTRY)) if _OWN_ENTRY in archive.namelist() else {}
            settings = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise ValueError(
            f"{name} is damaged, or is not a saved stable-baselines3 model ({error}). "
            "Save or train it again."
        ) from None
    if own.get("format", _FORMAT) > _FORMAT:
        raise ValueError(
            f"{name} has format {own['format']}, and this version reads up to {_FORMAT}. "
            "Upgrade tsa-gym."
        )
    return own, settings


def _algorithm(own: dict[str, Any], settings: dict[str, Any], name: str) -> str:
    """The class that can load a model. Its archive does not say, but the settings show it."""
    if own.get("algorithm") in _TELLTALES:
        return own["algorithm"]
    if not settings.get("policy_class", {}).get("__module__", "").startswith("sb3_contrib"):
        for algorithm, setting in _TELLTALES.items():
            if setting in settings:
                return algorithm
    raise ValueError(
        f"{name} is not a PPO, A2C, SAC, TD3, DDPG or DQN model. Load it with its own class, "
        "and pass that to SB3Planner."
    )


def _read_vec_normalize(data: bytes) -> Normalization | None:
    try:
        return Normalization.of(pickle.loads(data))
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"The normalisation file is not one that VecNormalize.save wrote ({error})."
        ) from None
