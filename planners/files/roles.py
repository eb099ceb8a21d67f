"""Which of a file's variables plays which part in a model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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
_VECTORS = ("y0", "dt", "Ts", "T", "umin", "umax", "bounds", "discount", "grid")


class Roles:
    """An archive, read with the user's choices: B=B2, A=-K, B=B1,B2, N for N=N, or R= for none."""

    def __init__(self, archive: Archive, choices: Sequence[str]) -> None:
        self.archive = archive
        self.chosen: dict[str, Any] = {}
        self._played: dict[str, list[str]] = {}  # the variables that each part was taken from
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
        if role in self.chosen:
            return self.chosen[role]
        return self.archive.value(self._paths(role), role in _VECTORS)

    def take(self, role: str, fits: Callable[[tuple[int, ...]], bool] | None = None) -> Any:
        """`peek`, and note that it is used. One that was not chosen must have a shape that fits."""
        if role in self.chosen:
            return self.chosen[role]
        if not (paths := self._paths(role)):
            return None
        # What holds no numbers has no shape, and is refused when it is read.
        if fits and not any(fits(shape or self.peek(role).shape) for shape in self.shapes(role)):
            return None
        self._played[role] = paths
        return self.archive.take(paths, role in _VECTORS)

    def account(self) -> list[str]:
        """Which variable played which part, and how to undo the choices that may be wrong."""
        parts = [
            role if paths == [role] else f"{role} from {', '.join(paths)}"
            for role, paths in self._played.items()
        ]
        return [f"Taken from the file: {'; '.join(parts)}.", *self._doubts()]

    @contextmanager
    def explained(self) -> Iterator[None]:
        """An error speaks of parts, so add the variables that may have played them by accident."""
        try:
            yield
        except ValueError as error:
            raise ValueError(" ".join([str(error), *self._doubts()])) from None

    def shapes(self, role: str) -> list[tuple[int, ...]]:
        """The shapes of the variables with this part's name, if the user made no choice."""
        paths = [] if role in self.chosen else self._paths(role)
        return [self.archive.shape(path) for path in paths]

    def _doubts(self) -> list[str]:
        """A workspace often has a radius r or a flux q, which only resemble R and Q."""
        return [
            f"{paths[0]} is taken as {role}. If it is something else, pass --use {role}=."
            for role, paths in self._played.items()
            if role not in self.chosen and paths[0].rpartition(".")[2] not in NAMES[role]
        ]

    def _paths(self, role: str) -> list[str]:
        return [path for path in self.archive.find(*NAMES[role]) if path in self._unclaimed]

    def _joined(self, role: str, names: str) -> Any:
        parts = []
        for name in (name.strip() for name in names.split(",")):
            paths = self.archive.find(name.removeprefix("-"))
            part = self.archive.take(paths, role in _VECTORS)
            sign = "-" * name.startswith("-")
            self._played.setdefault(role, []).extend(sign + path for path in paths)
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
