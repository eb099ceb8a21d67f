"""One key for all compiled kernels.

Numba builds the kernels and constants that a kernel uses into it, but checks only its own file.
"""

import hashlib
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_HAS_KERNELS = re.compile(r"@kernel\b|\bkernel\(")
_IMPORT = re.compile(r"^from ((?:planners|tsa_gym)[\w.]*) import (\([^)]*\)|.*)", re.M)
_CONSTANT = re.compile(r"\b[A-Z][A-Z\d_]+\b")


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
def remove_stale(folder: str) -> None:
    """Delete what other source compiled into this folder, which pip would leave for ever."""
    for path in Path(folder).glob("*.nb[ci]"):
        if kernels_key() not in path.name:
            with suppress(OSError):
                path.unlink()
