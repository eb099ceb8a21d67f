"""The cache of compiled kernels, with one key for them all.

Numba builds the kernels and constants that a kernel uses into it, but checks only its own file.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from planners.core.atomic import atomic_write

_ROOT = Path(__file__).parents[2]
_HAS_KERNELS = re.compile(r"@kernel\b|\bkernel\(")
_IMPORT = re.compile(r"^from ((?:planners|tsa_gym)[\w.]*) import (\([^)]*\)|.*)", re.M)
_CONSTANT = re.compile(r"\b[A-Z][A-Z\d_]+\b")


class KernelCache(FunctionCache):
    """Numba's cache of a function, but damage or a full disk costs only another compilation."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        _remove_stale(self.cache_path)
        self._cache_file: Any = _CheckedFiles(Path(self.cache_path), self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _CheckedFiles:
    """A file for each signature, which starts with its checksum.

    Numba's own have none, so it would run damaged machine code. They also share an index, which
    points at the wrong code if a write fails or two processes write at once.
    """

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:32], content[32:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == checksum else None

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        with atomic_write(self._path(key)) as file:
            file.write(hashlib.sha256(code).digest() + code)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """`key` holds the signature, the processor and the bytecode."""
        name = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{name}.nbc"


@cache
def kernels_key() -> str:
    """A hash of every file that has a kernel, or that gives one a constant."""
    sources = {}
    for package in ("planners", "tsa_gym"):
        for path in (_ROOT / package).rglob("*.py"):
            with suppress(OSError):  # such as an editor's lock, which is a dangling link
                module = ".".join(path.relative_to(_ROOT).with_suffix("").parts)
                sources[module] = path.read_text("utf-8")
    used = [module for module, text in sources.items() if _HAS_KERNELS.search(text)]
    for module in used:  # which grows meanwhile
        for origin, names in _IMPORT.findall(sources[module]):
            if _CONSTANT.search(names) and origin in sources and origin not in used:
                used.append(origin)
    return hashlib.sha256("".join(map(sources.__getitem__, sorted(used))).encode()).hexdigest()[:12]


@cache
def _remove_stale(folder: str) -> None:
    """Delete what other source compiled into this folder, which pip would leave for ever."""
    for path in Path(folder).glob("*.nb[ci]"):
        if kernels_key() not in path.name:
            with suppress(OSError):
                path.unlink()
