"""Say in one message all that a model file lacks, with a command that supplies it."""

import shlex
from contextlib import suppress
from typing import Any

import numpy as np

from planners.files.archives import Archive
from tsa_gym.schemes.inverse import Inverse, SingularError

_STEPS = 50
_NEEDS = {  # what it is called, its variable, and its option
    "A": ("matrix A", "A (or M and K)", "--use"),
    "B": ("matrix B", "B", "--use"),
    "C": ("matrix C for --output-cost", "C", "--use"),
    "initial_state": ("initial state", "y0", "--initial-state"),
    "dt": ("time step", "dt", "--dt"),
    "horizon": ("horizon", "T", "--horizon"),
}


def require_complete(settings: dict[str, Any], archive: Archive, command: str) -> None:
    """Refuse settings in which a needed entry is None. `command` is what the user typed."""
    missing = [name for name in _NEEDS if name in settings and settings[name] is None]
    if not missing:
        return
    examples = _examples(settings, archive, missing)
    what, variables, options = zip(*(_NEEDS[name] for name in missing), strict=True)
    message = (
        f"it has {_in_words([f'no {part}' for part in what])}. {archive.listing()} "
        f"Add {_in_words(variables)}, or pass {_in_words(dict.fromkeys(options))}."
    )
    if all(examples):
        words = [word for pair in zip(options, examples, strict=True) for word in pair]
        message += f" For example, with values for you to check:\n  {command} {shlex.join(words)}"
    raise ValueError(message)


def _examples(settings: dict[str, Any], archive: Archive, missing: list[str]) -> list[str]:
    """A value for each missing option; empty where the file has nothing that could serve."""
    A, dt, horizon = settings["A"], settings["dt"], settings["horizon"]
    horizon = horizon or (_STEPS * dt if dt else _settling_time(A, settings.get("E")))
    examples = {
        "initial_state": "1",
        "dt": f"{horizon / _STEPS:.12g}",
        "horizon": f"{horizon:.12g}",
    }
    shapes = {path: archive.shape(path) for path in archive.unused} if missing[0] in "ABC" else {}
    square = {path: s[0] for path, s in shapes.items() if len(s) == 2 and s[0] == s[1] > 1}
    size = max(square.values(), default=0) if A is None else settings["size"]
    candidates = {
        "A": [path for path in square if square[path] == size],
        "B": [path for path, shape in shapes.items() if shape[:1] == (size,)],
        "C": [path for path, shape in shapes.items() if shape[-1:] == (size,)],
    }
    for role, paths in candidates.items():
        named = [path for path in paths if path.rpartition(".")[2].upper().startswith(role)]
        others = [path for path in paths if role == "A" or path not in square]
        # By convention B1 is the disturbance's matrix and B2 the control's.
        ranked = (sorted(named, reverse=role == "B") or others)[:1]
        examples[role] = f"{role}={ranked[0]}" if ranked else ""
    return [examples[name] for name in missing]


def _settling_time(A: Any, E: Any) -> float:
    """The time scale of the slowest mode, to one digit, by inverse iteration; else 1."""
    with suppress(SingularError), np.errstate(all="ignore"):
        if A is not None and (E is None or E.shape == A.shape):
            solve, probe, logs = Inverse(A), np.random.default_rng(0).random(A.shape[0]), []
            for _ in range(12):
                probe = solve((probe if E is None else E @ probe)[None])[0]
                logs.append(np.log(np.abs(probe).max()))
                probe /= np.abs(probe).max()
            if np.isfinite(logs).all():
                return float(f"{np.exp(np.mean(logs[4:])):.0e}")
    return 1.0


def _in_words(items: Any) -> str:
    *most, last = items
    return f"{', '.join(most)} and {last}" if most else last
