"""Read stable-baselines3's files, and the entry that this library adds to them."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

from planners.core.random_streams import streams_restored
from tsa_gym.extras import require

_FORMAT = 2
_OWN_ENTRY = "tsa_gym.json"  # inside stable-baselines3's archive, whose loader ignores it
_TELLTALES = {
    "PPO": "clip_range",
    "A2C": "gae_lambda",
    "SAC": "target_entropy",
    "TD3": "policy_delay",
    "DQN": "exploration_fraction",
}


def model_path(path: str | os.PathLike[str]) -> Path:
    """`path`, with the `.zip` that a model's `save` adds, if only that file exists."""
    zipped = Path(f"{os.fspath(path)}.zip")
    return zipped if not Path(path).is_file() and zipped.is_file() else Path(path)


def model_bytes(model: Any, own: dict[str, Any] | None = None) -> bytes:
    """The model's archive, with `own` as this library's entry."""
    buffer = io.BytesIO()
    model.save(buffer)
    if own is not None:
        header = {"format": _FORMAT, "algorithm": type(model).__name__}
        with zipfile.ZipFile(buffer, "a") as archive:
            archive.writestr(_OWN_ENTRY, json.dumps(header | own))
    return buffer.getvalue()


def load_model(algorithm: Any, data: bytes) -> Any:
    """`algorithm.load`, which by itself would reseed the global random streams."""
    with streams_restored():
        return algorithm.load(io.BytesIO(data), device="cpu")


def read_model(data: bytes, name: str) -> tuple[Any, dict[str, Any]]:
    """The model in an archive, and this library's entry, which is empty if there is none."""
    require("stable_baselines3", "rl")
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
    return load_model(_algorithm(own, settings, name), data), own


def read_vec_normalize(data: bytes) -> Any:
    """The wrapper that `VecNormalize.save` wrote."""
    try:
        wrapper = pickle.loads(data)
        if "norm_obs" not in vars(wrapper):
            raise TypeError(f"it holds a {type(wrapper).__name__}")
    except MemoryError:
        raise
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"The normalisation file is not one that VecNormalize.save wrote ({error})."
        ) from None
    return wrapper


def _algorithm(own: dict[str, Any], settings: dict[str, Any], name: str) -> Any:
    """The class that can load a model. Its archive does not say, but the settings show it."""
    import stable_baselines3 as sb3

    if own.get("algorithm") in _TELLTALES:
        return getattr(sb3, own["algorithm"])
    home = settings.get("policy_class", {}).get("__module__", "")
    if home == "sb3_contrib.common.recurrent.policies":
        try:
            from sb3_contrib import RecurrentPPO
        except ImportError:
            raise ValueError(f"{name} is a RecurrentPPO. Run: pip install sb3-contrib") from None
        return RecurrentPPO
    if not home.startswith("sb3_contrib"):
        for algorithm, setting in _TELLTALES.items():
            if setting in settings:
                return getattr(sb3, algorithm)
    raise ValueError(
        f"{name} is not a PPO, RecurrentPPO, A2C, SAC, TD3, DDPG or DQN model. Load it with its "
        "own class, and pass that to SB3Planner."
    )
