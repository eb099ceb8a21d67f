"""The named arrays in a file or a folder. Nothing in a file is unpickled or run."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from planners.files.market import is_market, read_folder
from planners.files.matlab import read_matlab
from planners.files.variables import MATLAB_OBJECT, Unusable, Variables, damage_reported, numeric

Opener = Callable[[], IO[bytes]]

_SPARSE_PARTS = ("data", "indices", "indptr")
_DAMAGED_NPZ = "it is damaged, or is not a .npz file ({})."


def opener(path: Path) -> tuple[Opener, bytes, int]:
    """A way to open the file any number of times, its first bytes, and its size."""
    try:
        # A pipe can be read only once, and a large file should not be held whole.
        piped = None if path.is_file() else path.read_bytes()

        def opened() -> IO[bytes]:
            return path.open("rb") if piped is None else io.BytesIO(piped)

        with opened() as file:
            head, size = file.read(1024), file.seek(0, io.SEEK_END)
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}. Check the path.") from None
    if not size:
        raise ValueError("it is empty. Save it again.")
    return opened, head, size


def read_variables(path: Path) -> Variables:
    """What a .mat file, a .npz file or a folder of Matrix Market files holds."""
    if path.is_dir():
        return read_folder(path)
    opened, head, size = opener(path)
    if not head.startswith((b"PK", b"MATLAB")) and (is_market(head) or path.suffix == ".mtx"):
        return read_folder(path)
    return read_archive(opened, head, size)


def read_archive(opened: Opener, head: bytes, size: int) -> Variables:
    """What a .mat or a .npz file holds."""
    return _read_npz(opened, size) if head.startswith(b"PK") else read_matlab(opened, head, size)


class Archive:
    """Variables, found by name in either letter case, and inside structs too."""

    def __init__(self, variables: Variables) -> None:
        self._variables = dict(variables)
        self.unused = list(variables)

    def find(self, *names: str) -> list[str]:
        """The full names of the variables that go by these. The exact case is preferred."""
        leaves = {path: path.rpartition(".")[2] for path in self._variables}
        return [path for path, leaf in leaves.items() if leaf in names or path in names] or [
            path for path, leaf in leaves.items() if leaf.lower() in map(str.lower, names)
        ]

    def shape(self, path: str) -> tuple[int, ...]:
        """The shape of the variable with this full name; () if it holds no numbers."""
        return getattr(self._loaded(path), "shape", ())

    def value(self, paths: list[str]) -> Any:
        """What these variables all hold, or None if there are none."""
        values = [self._loaded(path) for path in paths]
        for path, value in zip(paths, values, strict=True):
            if isinstance(value, Unusable):
                raise ValueError(f"{path} {value.reason}")
        if not all(equal(values[0], other) for other in values[1:]):
            raise ValueError(
                f"{' and '.join(paths)} differ, and each could be meant. "
                "Keep one or, in a model, choose it with --use."
            )
        return values[0] if values else None

    def take(self, paths: list[str]) -> Any:
        """`value`, and note that the variables are used."""
        self.unused = [path for path in self.unused if path not in paths]
        return self.value(paths)

    def listing(self) -> str:
        """A sentence for error messages on what the file holds."""
        sentence = f"The file holds: {', '.join(list(self._variables)[:30]) or 'nothing'}."
        if any(value is MATLAB_OBJECT for value in self._variables.values()):
            sentence += f" One of these {MATLAB_OBJECT.reason}"
        elif {"format", "indptr"} <= set(self._variables):
            sentence += (
                " That is one sparse matrix; store its parts as A_data, A_indices, A_indptr."
            )
        return sentence

    def _loaded(self, path: str) -> Any:
        if callable(self._variables[path]):
            self._variables[path] = self._variables[path]()
        return self._variables[path]


def equal(left: Any, right: Any) -> bool:
    """Whether two arrays, dense or sparse, hold the same."""
    if sparse.issparse(left) or sparse.issparse(right):
        return left.shape == right.shape and not (left != right).sum()
    return np.array_equal(np.squeeze(left), np.squeeze(right))


def _read_npz(opened: Opener, size: int) -> Variables:
    with (
        damage_reported(_DAMAGED_NPZ, size),
        opened() as file,
        np.load(file, allow_pickle=False) as archive,
    ):
        names = archive.files
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise ValueError("it is a spreadsheet or document; export the numbers as CSV")
        if not any(name.endswith(".npy") for name in archive.zip.namelist()):
            raise ValueError("it is a zip file with no arrays; unpack it, and name the folder")
    matrices = [name.removesuffix("_indptr") for name in names if name.endswith("_indptr")]
    parts = {f"{name}_{part}" for name in matrices for part in (*_SPARSE_PARTS, "shape")}
    return {
        name: partial(_npz_variable, opened, name, name in matrices, size)
        for name in (*names, *matrices)
        if name not in parts
    }


def _npz_variable(opened: Opener, name: str, is_sparse: bool, size: int) -> Any:
    with (
        damage_reported(_DAMAGED_NPZ, size),
        opened() as file,
        np.load(file, allow_pickle=False) as archive,
    ):
        if is_sparse:
            parts = tuple(archive[f"{name}_{part}"] for part in _SPARSE_PARTS)
            shape = archive.get(f"{name}_shape", [len(parts[2]) - 1] * 2)
            return numeric(sparse.csr_array(parts, shape=tuple(shape)))
        try:
            return numeric(np.asarray(archive[name]))
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
    return Unusable(
        "is a pickled object, and loading one could run code. Save a dense array, or a CSR "
        f"matrix's parts as {name}_data, {name}_indices and {name}_indptr, or use a .mat file."
    )
