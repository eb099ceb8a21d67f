"""A hash of the code and the data behind a user's `Problem`, which probes can only sample."""

import hashlib
import io
import site
import sys
import sysconfig
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from scipy import sparse

from tsa_gym import Problem

_INSTALLED = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]


def problem_parts(problem: Problem) -> dict[str, Any]:
    """What a problem was given, without what it has worked out since."""
    later = {*cached_names(problem), "_guarded"}
    return {name: value for name, value in vars(problem).items() if name not in later}


def code_digest(parts: Any) -> str | None:
    """Changes with any function or value that `parts` can reach; None if some is opaque."""
    buffer = io.BytesIO()
    try:
        _ByContent(buffer).dump(parts)
    except Exception:  # a lock, a socket, a compiled solver: anything may be behind it
        return None
    return hashlib.sha256(buffer.getbuffer()).hexdigest()[:16]


def cached_names(thing: Any) -> list[str]:
    """The attributes that an object has worked out for itself so far."""
    kind = type(thing)
    return [name for name in vars(thing) if isinstance(getattr(kind, name, None), cached_property)]


class _ByContent(cloudpickle.Pickler):
    """Spells out the user's functions, classes and modules, which a pickle would only name.

    The result is never read back, so each is written as a string whose state is its content.
    """

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # without its file and lines, which change no result
            content: Any = thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
        elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            content = thing.shape, str(thing.dtype), hashlib.sha256(thing.tobytes()).digest()
        elif sparse.issparse(thing):  # without the flags that it sets as it is used
            entries = thing.tocoo()
            content = thing.shape, entries.row, entries.col, entries.data
        elif isinstance(thing, FunctionType) and _may_vary(thing):
            content = _function_content(thing)
        elif isinstance(thing, type) and _is_users(thing.__module__):
            own = {k: v for k, v in vars(thing).items() if k not in ("__dict__", "__weakref__")}
            content = thing.__bases__, own
        elif isinstance(thing, ModuleType) and _is_users(thing.__name__):
            content = {k: v for k, v in vars(thing).items() if not k.startswith("__")}
        elif isinstance(thing, ModuleType):
            content = thing.__name__, str(vars(thing).get("__version__"))
        elif callable(thing) and hasattr(thing, "__wrapped__"):  # as by Numba, or a cache
            content = type(thing).__name__, thing.__wrapped__
        else:
            return super().reducer_override(thing)
        return str, (), [content]


def _may_vary(function: FunctionType) -> bool:
    return "<" in function.__qualname__ or _is_users(function.__globals__.get("__name__"))


def _function_content(function: FunctionType) -> Any:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    reached: dict[str, Any] = {}
    if _is_users(function.__globals__.get("__name__")):
        names = _names(function.__code__)
        reached = {name: function.__globals__.get(name, sys.modules.get(name)) for name in names}
    defaults = function.__defaults__, function.__kwdefaults__
    return function.__code__, defaults, cells, reached, vars(function)


def _names(code: CodeType) -> list[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return sorted(set(code.co_names).union(*inner))


def _is_users(module: str | None) -> bool:
    """Whether a module is neither installed nor tsa-gym's own, whose source is hashed anyway."""
    if module in (None, "__main__") or module not in sys.modules:
        return True
    if module.partition(".")[0] in ("tsa_gym", "planners"):
        return False
    file = vars(sys.modules[module]).get("__file__")
    return file is not None and not any(Path(file).is_relative_to(each) for each in _INSTALLED)
