"""NumPy's .npz archives, in which a sparse matrix is stored by its parts."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from planners.files.variables import (
    MOST_ENTRIES,
    Opener,
    Stored,
    Unusable,
    Variables,
    damage_reported,
    numeric,
)
from tsa_gym.claims import member_header

_DAMAGED = "it is damaged, or is not a .npz file ({})."
_LAYOUTS = {  # the parts of each, under the names that scipy.sparse.save_npz gives them
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "bsr": ("data", "indices", "indptr"),
    "coo": ("data", "row", "col"),
    "dia": ("data", "offsets"),
}
_PARTS = {"shape", "format", "_is_array"}.union(*_LAYOUTS.values())


class Npz:
    """An archive of `size` bytes, of which only what is asked for is read."""

    def __init__(self, opened: Opener, size: int) -> None:
        self._opened, self._size = opened, size
        with self._archive() as archive:
            members = archive.namelist()
            if "[Content_Types].xml" in members or "mimetype" in members:
                raise ValueError("it is a spreadsheet or document; export the numbers as CSV")
            self._names = [name.removesuffix(".npy") for name in members if name.endswith(".npy")]
            if not self._names:
                raise ValueError("it is a zip file with no arrays; unpack it, and name the folder")

    def variables(self) -> Variables:
        """Each array, and each sparse matrix in place of its parts."""
        stems = [name.removesuffix("_data") for name in self._names if name.endswith("_data")]
        matrices = {stem: self._sparse for stem in stems if self._layouts(stem)}
        parts = {f"{stem}_{part}" for stem in matrices for part in _PARTS}
        readers = {name: self._dense for name in self._names if name not in parts} | matrices
        return {name: partial(read, name) for name, read in readers.items()}

    def _layouts(self, name: str) -> list[str]:
        """Those whose parts are all there."""
        return [
            layout
            for layout, parts in _LAYOUTS.items()
            if all(f"{name}_{part}" in self._names for part in parts)
        ]

    def _dense(self, name: str) -> Stored | Unusable:
        with self._archive() as archive:
            shape, dtype = member_header(archive, archive.getinfo(f"{name}.npy"), self._size)
        if dtype.hasobject:
            return Unusable(
                "is a pickled object, and loading one could run code. Save a dense array, or a "
                f"sparse matrix's parts as {name}_data, {name}_indices, {name}_indptr, "
                f"{name}_shape and {name}_format, or use a .mat file."
            )
        if isinstance(refusal := numeric(np.empty(0, dtype)), Unusable):
            return refusal
        return Stored(shape, partial(self._array, name))

    def _sparse(self, name: str) -> Stored | Unusable:
        layouts, assumed = self._layouts(name), []
        if f"{name}_shape" in self._names:
            with damage_reported(_DAMAGED, self._size):
                shape = tuple(map(int, self._array(f"{name}_shape", 2).ravel()))
        elif "csr" in layouts:
            shape = (self._length(f"{name}_indptr") - 1,) * 2
            assumed.append("shape")
        else:
            return Unusable(f"is a sparse matrix of unknown size. Add {name}_shape.")
        if labels := [each for each in (f"{name}_format", "format") if each in self._names]:
            layout = "".join(self._array(labels[0], 3).astype(str).ravel()).lower()
        elif len(layouts) == 1:
            layout = layouts[0]
        else:  # CSR and CSC have the same parts, and a square matrix fits both
            layout = "csr" if shape[:1] == (self._length(f"{name}_indptr") - 1,) else "csc"
            assumed += ["format"] * (len(set(shape)) == 1)
        if layout not in layouts:
            return Unusable(
                f"has the format {layout!r}, but the parts of {' or '.join(layouts)}. "
                f"Correct {name}_format."
            )
        lacking = " and no ".join(f"{name}_{part}" for part in assumed)
        remark = f"The file has no {lacking}, so {name} is read as {layout.upper()}, {shape}."
        read = partial(self._matrix, name, layout, shape)
        return Stored(shape, read, is_sparse=True, remark=remark if assumed else "")

    def _matrix(self, name: str, layout: str, shape: tuple[int, ...]) -> Any:
        data, *places = (self._array(f"{name}_{part}") for part in _LAYOUTS[layout])
        with damage_reported(f"the parts of {name} are not those of a matrix ({{}}).", self._size):
            if any((place != place.astype(np.int64)).any() for place in places):
                raise ValueError("an index is not a whole number")
            parts = (data, tuple(places)) if layout == "coo" else (data, *places)
            return numeric(getattr(sparse, f"{layout}_array")(parts, shape=shape))

    def _length(self, name: str) -> int:
        with self._archive() as archive:
            return math.prod(member_header(archive, archive.getinfo(f"{name}.npy"), self._size)[0])

    def _array(self, name: str, most: int = MOST_ENTRIES) -> Any:
        if (length := self._length(name)) > most:
            raise ValueError(f"{name} has {length:,} entries, and may have at most {most:,}.")
        with self._archive() as archive, archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        with (
            damage_reported(_DAMAGED, self._size),
            self._opened() as file,
            zipfile.ZipFile(file) as archive,
        ):
            yield archive
