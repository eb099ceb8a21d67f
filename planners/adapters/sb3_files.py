"""Read stable-baselines3's files, and the entry that this library adds to them."""

import importlib
import io
import json
import os
import warnings
import zipfile
import zlib
from itertools import pairwise
from pathlib import Path
from typing import Any

from planners.adapters.old_numpy import readable_objects, unpickled
from planners.core.random_streams import streams_restored
from tsa_gym.claims import require_modest, require_room
from tsa_gym.extras import require

_FORMAT = 2
_OWN_ENTRY = "tsa_gym.json"  # inside stable-baselines3's archive, whose loader ignores it
_CORE = ("PPO", "A2C", "SAC", "TD3", "DDPG", "DQN")
_CONTRIB = ("RecurrentPPO", "MaskablePPO", "TRPO", "TQC", "CrossQ", "QRDQN", "ARS")
# A file that a model saved by itself does not name its class, but its policy or a setting shows it.
_POLICIES = {
    "sb3_contrib.common.recurrent.policies": "RecurrentPPO",
    "sb3_contrib.common.maskable.policies": "MaskablePPO",
    "sb3_contrib.crossq.policies": "CrossQ",
    "sb3_contrib.qrdqn.policies": "QRDQN",
}
_TELLTALES = {
    "top_quantiles_to_drop_per_net": "TQC",
    "n_delta": "ARS",
    "clip_range": "PPO",
    "gae_lambda": "A2C",  # which can act for a TRPO too
    "target_entropy": "SAC",
    "policy_delay": "TD3",
    "exploration_fraction": "DQN",
}


def model_path(path: str | os.PathLike[str]) -> Path:
    """`path`, with the `.zip` that a model's `save` adds, if only that file exists."""
    zipped = Path(f"{os.fspath(path)}.zip")
    return zipped if not Path(path).is_file() and zipped.is_file() else Path(path)


def model_bytes(model: Any) -> bytes:
    """The model's archive."""
    buffer = io.BytesIO()
    model.save(buffer)
    return buffer.getvalue()


def agent_bytes(model: Any, own: dict[str, Any]) -> bytes:
    """The model's archive, with `own` as this library's entry, unless it could not be read back."""
    kind: Any = type(model)
    known = (each for each in kind.__mro__ if each.__name__ in (*_CORE, *_CONTRIB))
    parent = next(
        (each for each in known if each.__module__.startswith(_package(each.__name__))), None
    )
    refusal = (
        f"SB3Planner.load could not open a {kind.__name__} again ({{}}), so it is not saved. Use "
        "the model's own save and load, and pass the loaded model to SB3Planner."
    )
    if parent is None or kind.predict is not getattr(parent, "predict", None):
        raise ValueError(refusal.format("it acts by code of its own"))
    buffer = io.BytesIO(model_bytes(model))
    with zipfile.ZipFile(buffer, "a") as archive:
        header = {"format": _FORMAT, "algorithm": parent.__name__}
        archive.writestr(_OWN_ENTRY, json.dumps(header | own))
    try:
        with warnings.catch_warnings(action="ignore"):
            load_model(parent, buffer.getvalue())
    except Exception as error:
        raise ValueError(refusal.format(f"{error!r:.200}")) from error
    return buffer.getvalue()


def load_model(algorithm: Any, data: bytes, **options: Any) -> Any:
    """`algorithm.load`, which by itself would reseed the global random streams."""
    with streams_restored():
        return algorithm.load(io.BytesIO(data), device="cpu", **options)


def read_model(data: bytes, name: str) -> tuple[Any, dict[str, Any]]:
    """The model in an archive, and this library's entry, which is empty if there is none."""
    require("stable_baselines3", "rl")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_modest(archive, len(data))
            if damaged := archive.testzip():
                raise ValueError(f"{damaged} fails its checksum")
            own = json.loads(archive.read(_OWN_ENTRY)) if _OWN_ENTRY in archive.namelist() else {}
            settings = json.loads(archive.read("data"))
            require_room(_claimed_weights(settings), archive.getinfo("policy.pth").file_size)
        is_newer = own.get("format", _FORMAT) > _FORMAT
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
        *(AttributeError, KeyError, TypeError, ValueError),
    ) as error:
        raise ValueError(
            f"{name} is damaged, or is not a saved stable-baselines3 model ({error}). "
            "Save or train it again."
        ) from None
    if is_newer:
        raise ValueError(
            f"{name} has format {own['format']}, and this version reads up to {_FORMAT}. "
            "Upgrade tsa-gym."
        )
    algorithm = _algorithm(own, settings, name)
    try:
        return load_model(algorithm, data, custom_objects=readable_objects(settings)), own
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{name} cannot be loaded as a {algorithm.__name__} ({error!r:.200}). It is damaged, "
            "or needs the modules and the versions that it was saved with."
        ) from error


def read_vec_normalize(data: bytes) -> Any:
    """The wrapper that `VecNormalize.save` wrote."""
    try:
        wrapper = unpickled(data)
        if "norm_obs" not in vars(wrapper):
            raise TypeError(f"it holds a {type(wrapper).__name__}")
    except Exception as error:  # unpickling can raise anything, and MemoryError for a false size
        raise ValueError(
            f"The normalisation file is not one that VecNormalize.save wrote ({error})."
        ) from None
    return wrapper


def _claimed_weights(settings: dict[str, Any]) -> int:
    """The fewest bytes in the network that loading would build before it reads any weight."""
    policy = settings.get("policy_kwargs") or {}
    layers = policy.get("net_arch") or []
    stacks = layers.values() if isinstance(layers, dict) else [layers]
    widths = [[1, *(each for each in stack if isinstance(each, int))] for stack in stacks]
    dense = max((sum(a * b for a, b in pairwise(each)) for each in widths), default=0)
    return 4 * max(dense, policy.get("lstm_hidden_size", 0) ** 2)


def _package(algorithm: str) -> str:
    return "stable_baselines3" if algorithm in _CORE else "sb3_contrib"


def _algorithm(own: dict[str, Any], settings: dict[str, Any], name: str) -> Any:
    """The class that can load a model. It comes from our own list, whatever the file names."""
    candidates = [
        own.get("algorithm"),
        _POLICIES.get(settings.get("policy_class", {}).get("__module__")),
        *(algorithm for setting, algorithm in _TELLTALES.items() if setting in settings),
    ]
    algorithm = next((each for each in candidates if each in (*_CORE, *_CONTRIB)), None)
    if algorithm is None:
        raise ValueError(
            f"{name} is not a model of stable-baselines3 or sb3-contrib. Load it with its own "
            "class, and pass that to SB3Planner."
        )
    try:
        return getattr(importlib.import_module(_package(algorithm)), algorithm)
    except ImportError:
        raise ValueError(f"{name} is a {algorithm}. Run: pip install sb3-contrib") from None
