"""The named arrays in a file or a folder. Nothing in a file is unpickled or run."""

import io
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from planners.files.market import is_market, read_folder
from planners.files.matlab import read_matlab
from planners.files.npz import Npz
from planners.files.variables import MATLAB_OBJECT, Opener, Stored, Unusable, Variables, excess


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
    if head.startswith(b"PK"):
        return Npz(opened, size).variables()
    return read_matlab(opened, head, size)


class Archive:
    """Variables, found by name in either letter case, and inside structs too."""

    def __init__(self, variables: Variables) -> None:
        self._variables = dict(variables)
        self.unused = list(variables)
        self.remarks: list[str] = []  # on how the variables that were read have been understood

    def find(self, *names: str) -> list[str]:
        """The full names of the variables that go by these. The exact case is preferred."""
        leaves = {path: path.rpartition(".")[2] for path in self._variables}
        return [path for path, leaf in leaves.items() if leaf in names or path in names] or [
            path for path, leaf in leaves.items() if leaf.lower() in map(str.lower, names)
        ]

    def shape(self, path: str) -> tuple[int, ...]:
        """The shape of the variable with this full name; () if it holds no numbers."""
        return getattr(self._described(path), "shape", ())

    def value(self, paths: list[str], is_vector: bool = False) -> Any:
        """What these variables all hold, or None if there are none."""
        values = [self._loaded(path, is_vector) for path in paths]
        if not all(equal(values[0], other) for other in values[1:]):
            raise ValueError(
                f"{' and '.join(paths)} differ, and each could be meant. "
                "Keep one or, in a model, choose it with --use."
            )
        return values[0] if values else None

    def take(self, paths: list[str], is_vector: bool = False) -> Any:
        """`value`, and note that the variables are used."""
        self.unused = [path for path in self.unused if path not in paths]
        return self.value(paths, is_vector)

    def listing(self) -> str:
        """A sentence for error messages on what the file holds."""
        sentence = f"The file holds: {', '.join(list(self._variables)[:30]) or 'nothing'}."
        if any(value is MATLAB_OBJECT for value in self._variables.values()):
            sentence += f" One of these {MATLAB_OBJECT.reason}"
        elif {"format", "indptr"} <= set(self._variables):
            sentence += " That is one sparse matrix; store its parts as A_data, A_format and so on."
        return sentence

    def _loaded(self, path: str, is_vector: bool) -> Any:
        value = self._described(path)
        is_sparse = value.is_sparse if isinstance(value, Stored) else sparse.issparse(value)
        if reason := excess(self.shape(path), is_sparse, is_vector):
            raise ValueError(f"{path} {reason}")
        if isinstance(value, Stored):
            self.remarks += [value.remark] if value.remark else []
            value = self._variables[path] = value.read()
        if isinstance(value, Unusable):
            raise ValueError(f"{path} {value.reason}")
        return value

    def _described(self, path: str) -> Any:
        if callable(self._variables[path]):
            self._variables[path] = self._variables[path]()
        return self._variables[path]


def equal(left: Any, right: Any) -> bool:
    """Whether two arrays, dense or sparse, hold the same."""
    if sparse.issparse(left) or sparse.issparse(right):
        if left.shape != right.shape:
            return False
        return not (sparse.csr_array(left) != sparse.csr_array(right)).nnz
    return np.array_equal(np.squeeze(left), np.squeeze(right))
