"""The named arrays in a .mat or .npz file. Nothing in a file is unpickled or run."""

import io
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import matlab

_SAVE_AGAIN = "Save it again with: save('model.mat', '-v7')"
_COMPRESSED = 15  # the first record's type, in either byte order; zlib then detects damage
_TRIAL = "import io, sys, scipy.io; scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))"
_SPARSE_PARTS = ("data", "indices", "indptr")


class _Unusable(NamedTuple):
    reason: str


def read_bytes(path: Path) -> bytes:
    """The file's content, or a ValueError that says why there is none."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}. Check the path.") from None
    if not content:
        raise ValueError("it is empty. Save it again.")
    return content


class Archive:
    """A file's variables, found by name in either letter case, and inside structs too."""

    def __init__(self, content: bytes) -> None:
        self._variables = _read_npz(content) if content.startswith(b"PK") else _read_mat(content)
        self.unused = list(self._variables)

    def take(self, *names: str) -> Any:
        """The variable that has one of these names, or None. The exact case is preferred."""
        leaves = {path: path.rpartition(".")[2] for path in self._variables}
        found = [path for path, leaf in leaves.items() if leaf in names] or [
            path for path, leaf in leaves.items() if leaf.lower() in map(str.lower, names)
        ]
        if not found:
            return None
        first, *others = values = [self._variables[path] for path in found]
        for path, value in zip(found, values, strict=True):
            if isinstance(value, _Unusable):
                raise ValueError(f"{path} {value.reason}")
        if not all(_equal(first, other) for other in others):
            raise ValueError(f"{' and '.join(found)} differ, and each could be meant. Keep one.")
        self.unused = [path for path in self.unused if path not in found]
        return first

    def listing(self) -> str:
        """A sentence for error messages on what the file holds."""
        sentence = f"The file holds: {', '.join(list(self._variables)[:30]) or 'nothing'}."
        if any(value is _MATLAB_OBJECT for value in self._variables.values()):
            sentence += f" One of these {_MATLAB_OBJECT.reason}"
        elif {"format", "indptr"} <= set(self._variables):
            sentence += (
                " That is one sparse matrix; store its parts as A_data, A_indices, A_indptr."
            )
        return sentence


_MATLAB_OBJECT = _Unusable(
    "is a MATLAB object, which only MATLAB can read. Save its matrices: [A, B] = ssdata(sys)."
)


def _equal(left: Any, right: Any) -> bool:
    if sparse.issparse(left) or sparse.issparse(right):
        return left.shape == right.shape and not (left != right).sum()
    return np.array_equal(np.squeeze(left), np.squeeze(right))


def _numeric(value: Any) -> Any:
    if value.dtype.kind not in "fiubc":
        return _Unusable("holds text, cells or records, not numbers. Save it as a plain matrix.")
    if sparse.issparse(value) and value.format in ("csr", "csc"):
        value.check_format()  # SciPy's kernels trust the indices, which a damaged file spoils
    return value


def _read_npz(content: bytes) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if "[Content_Types].xml" in archive.files or "mimetype" in archive.files:
                raise ValueError("it is a spreadsheet or document; export the numbers as CSV")
            for name in archive.files:
                variables[name] = _npz_member(archive, name)
        for name in [key.removesuffix("_indptr") for key in variables if key.endswith("_indptr")]:
            parts = tuple(variables.pop(f"{name}_{part}") for part in _SPARSE_PARTS)
            shape = variables.pop(f"{name}_shape", [len(parts[2]) - 1] * 2)
            variables[name] = _numeric(sparse.csr_array(parts, shape=tuple(shape)))
    except Exception as error:  # zipfile, zlib and NumPy each raise their own kinds
        raise ValueError(f"it is damaged, or is not a .npz file ({error}).") from None
    return variables


def _npz_member(archive: Any, name: str) -> Any:
    try:
        return _numeric(np.asarray(archive[name]))
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    return _Unusable(
        "is a pickled object, and loading one could run code. Save a dense array, or a CSR "
        f"matrix's parts as {name}_data, {name}_indices and {name}_indptr, or use a .mat file."
    )


def _read_mat(content: bytes) -> dict[str, Any]:
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"it is in MATLAB's v7.3 (HDF5) format, which is not read. {_SAVE_AGAIN}")
    if content.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise ValueError(f"it is in Octave's own format. {_SAVE_AGAIN}")
    try:
        if _crashes_the_reader(content):
            raise ValueError("its records are malformed")
        with warnings.catch_warnings(action="ignore"):
            loaded = matlab.loadmat(io.BytesIO(content))
        return {
            path: value
            for name, variable in loaded.items()
            if not name.startswith("__")
            for path, value in _flatten(name, variable)
        }
    except Exception as error:  # the reader raises many kinds on a damaged file
        raise ValueError(
            f"it is damaged, or is neither a .mat nor a .npz file ({error}). Save it again."
        ) from None


def _crashes_the_reader(content: bytes) -> bool:
    """SciPy's reader can segfault on a damaged uncompressed file, so a child process tries it."""
    if content[126:128] not in (b"IM", b"MI") or _COMPRESSED in content[128:132:3]:
        return False
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], input=content, capture_output=True)
    return trial.returncode not in (0, 1)  # 1 is an exception, which the real read will report


def _flatten(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        yield path, _MATLAB_OBJECT
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{path}.{field}", value[field].item())
    elif 0 not in value.shape:  # MATLAB's [] means "not given"
        yield path, _numeric(value)
