"""Which of a file's variables plays which part in a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from planners.files.archives import Archive
from planners.files.states import STATE_NAMES

# Each part, and the names under which it is found unless the user says otherwise.
NAMES = {role: (role,) for role in ("A", "B", "C", "D", "E", "K", "M", "N", "Q", "R", "Qf")} | {
    "reference": ("reference",),
    "y0": STATE_NAMES,
    "dt": ("dt",),
    "Ts": ("Ts",),
    "T": ("horizon", "T", "Tf"),
    "umin": ("umin", "u_min", "lb"),
    "umax": ("umax", "u_max", "ub"),
    "bounds": ("control_bounds", "bounds"),
    "discount": ("discount",),
    "grid": ("grid", "xgrid", "x"),
}


class Roles:
    """An archive, read with the user's choices: B=B2, A=-K, B=B1,B2, N for N=N, or R= for none."""

    def __init__(self, archive: Archive, choices: Sequence[str]) -> None:
        self.archive = archive
        self.chosen: dict[str, Any] = {}
        for choice in choices:
            role, equals, names = (part.strip() for part in choice.partition("="))
            if role not in NAMES:
                raise ValueError(
                    f"--use {choice} names no part of a model. The parts are: {', '.join(NAMES)}."
                )
            names = names if equals else role
            self.chosen[role] = self._joined(role, names) if names else None
        self._unclaimed = list(archive.unused)

    def peek(self, role: str) -> Any:
        """The variable for this part, or None."""
        return self.chosen[role] if role in self.chosen else self.archive.value(self._paths(role))

    def take(self, role: str, fits: Callable[[tuple[int, ...]], bool] | None = None) -> Any:
        """`peek`, and note that it is used. One that was not chosen must have a shape that fits."""
        if role in self.chosen:
            return self.chosen[role]
        if fits and self._paths(role) and not fits(self.peek(role).shape):
            return None
        return self.archive.take(self._paths(role))

    def shapes(self, role: str) -> list[tuple[int, ...]]:
        """The shapes of the variables with this part's name, if the user made no choice."""
        paths = [] if role in self.chosen else self._paths(role)
        return [self.archive.shape(path) for path in paths]

    def _paths(self, role: str) -> list[str]:
        return [path for path in self.archive.find(*NAMES[role]) if path in self._unclaimed]

    def _joined(self, role: str, names: str) -> Any:
        parts = []
        for name in (name.strip() for name in names.split(",")):
            part = self.archive.take(self.archive.find(name.removeprefix("-")))
            if part is None:
                raise ValueError(f"it has no {name} to use as {role}. {self.archive.listing()}")
            parts.append(part * -1.0 if name.startswith("-") else part)
        if len(parts) == 1:
            return parts[0]
        if role not in ("B", "C"):
            raise ValueError(f"only B and C can be joined from several variables, not {role}.")
        shape = (-1, 1) if role == "B" else (1, -1)
        blocks = [sparse.csr_array(np.reshape(p, shape) if p.ndim < 2 else p) for p in parts]
        if len({block.shape[role == "C"] for block in blocks}) > 1:
            raise ValueError(f"{names} have shapes {[b.shape for b in blocks]}, which do not join.")
        return sparse.hstack(blocks) if role == "B" else sparse.vstack(blocks)
