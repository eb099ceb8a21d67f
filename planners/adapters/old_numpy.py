"""Read under NumPy 1 the pickles that NumPy 2 wrote into an agent's file."""

import base64
import io
import pickle
from typing import Any

import numpy as np

_IS_OLD = np.__version__.startswith("1.")
_NEW_MARK = b"numpy._core"


def unpickled(content: bytes) -> Any:
    """`pickle.loads`, whichever NumPy wrote it."""
    unpickler = _Unpickler if _IS_OLD and _NEW_MARK in content else pickle.Unpickler
    return unpickler(io.BytesIO(content)).load()


def readable_objects(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that this NumPy could not unpickle by itself, as a model's `custom_objects`."""
    pickles = {
        name: base64.b64decode(value[":serialized:"])
        for name, value in settings.items()
        if _IS_OLD and isinstance(value, dict) and ":serialized:" in value
    }
    return {name: unpickled(content) for name, content in pickles.items() if _NEW_MARK in content}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("numpy.random."):  # a space's generator, which no policy draws from
            return (lambda *_: np.random.default_rng()) if name == "__generator_ctor" else _Dropped
        return super().find_class(module.replace("numpy._core", "numpy.core"), name)


class _Dropped:
    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass
