"""MATLAB's files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import io
import math
import re
import struct
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import matlab

from planners.files import mat5
from planners.files.variables import (
    MATLAB_OBJECT,
    MOST_ENTRIES,
    NOT_NUMBERS,
    Opener,
    Stored,
    Unusable,
    Variables,
    damage_reported,
    excess,
    numeric,
)
from tsa_gym.claims import MOST_COMPRESSION, require_room
from tsa_gym.extras import require

_SAVE_AGAIN = "Save it again with: save('model.mat', '-v7')"
_DAMAGED = (
    "it is damaged, or is neither a .mat nor a .npz nor a Matrix Market file ({}). Save it again."
)
_TRIAL = "import io, sys, scipy.io; scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))"
_HDF5 = b"\x89HDF"
_DAMAGED_HDF5 = "it is a damaged MATLAB v7.3 file ({}). " + _SAVE_AGAIN
_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int\d+")
_DEEPEST = 16  # structs within structs; HDF5 lets a group hold itself


def is_matlab(head: bytes) -> bool:
    """Whether a file that starts so is MATLAB's. Version 4 has no mark, only a typical header."""
    if head.startswith((b"MATLAB 5", b"MATLAB 7")):
        return True
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, imaginary, length = struct.unpack(f"{order}5I", head[:20])
        named = re.fullmatch(rb"\w+\0", head[20 : 20 + length])
        if kind % 1000 <= 52 and kind < 2000 and imaginary <= 1 and named:
            return True
    return False


def read_matlab(opened: Opener, head: bytes, size: int) -> Variables:
    """The variables, with those inside structs under dotted names."""
    if head[512:].startswith(_HDF5) or head.startswith(b"MATLAB 7.3"):
        h5py = require("h5py", "matlab")
        with damage_reported(_DAMAGED_HDF5, size), opened() as raw, h5py.File(raw) as file:
            names = list(_hdf5_names(h5py, file))
        return {n.replace("/", "."): partial(_hdf5_variable, h5py, opened, n, size) for n in names}
    if head.startswith(_HDF5):
        raise ValueError(
            f"it is HDF5, but not MATLAB's, so rows cannot be told from columns. {_SAVE_AGAIN}"
        )
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise ValueError(f"it is in Octave's own format. {_SAVE_AGAIN}")
    with opened() as raw:
        content = raw.read()
    if mat5.is_version_5(content):
        return _version_5(content)
    with damage_reported(_DAMAGED, size):
        return _load(content)


def _version_5(content: bytes) -> Variables:
    """A struct is read at once, for the names inside it, and a matrix only when it is needed."""
    variables: Variables = {}
    start, structs, uncompressed = content[: mat5.HEADER], [], []
    with damage_reported(_DAMAGED, len(content)):
        records = [(record, next(record.headers())) for record in mat5.records(content)]
    for record, (name, kind, shape) in records:
        if not name or 0 in shape:  # MATLAB's own storage, or its [] for "not given"
            continue
        if kind in mat5.NUMERIC:
            read = partial(_load_one, start, record, name)
            variables[name] = Stored(shape, read, kind == mat5.SPARSE)
        elif kind == mat5.STRUCT and math.prod(shape) == 1:
            if reason := _excess_inside(record):
                raise ValueError(f"a field of {name} {reason}")
            structs.append(record)
        else:
            variables[name] = MATLAB_OBJECT if kind in mat5.OBJECTS else NOT_NUMBERS
            continue
        if not record.is_compressed:  # or else zlib detects damage
            uncompressed.append(record.content)
    with damage_reported(_DAMAGED, len(content)):
        if uncompressed and _crashes_the_reader(b"".join([start, *uncompressed])):
            raise ValueError("its records are malformed")
        for record in structs:
            variables |= _load(start + record.content)
    return variables


def _excess_inside(record: mat5.Record) -> str:
    with damage_reported(_DAMAGED, len(record.content)):
        reasons = (excess(shape, kind == mat5.SPARSE) for _, kind, shape in record.headers())
        return next(filter(None, reasons), "")


def _load_one(start: bytes, record: mat5.Record, name: str) -> Any:
    with damage_reported(_DAMAGED, len(record.content)):
        return _load(start + record.content)[name]


def _load(content: bytes) -> Variables:
    with warnings.catch_warnings(action="ignore"):
        loaded = matlab.loadmat(io.BytesIO(content))
    return {
        path: value
        for name, variable in loaded.items()
        if not name.startswith("__")
        for path, value in _flatten(name, variable)
    }


def _crashes_the_reader(content: bytes) -> bool:
    """SciPy's reader can segfault on a damaged uncompressed file, so a child process tries it."""
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], input=content, capture_output=True)
    return trial.returncode not in (0, 1)  # 1 is an exception, which the real read will report


def _flatten(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        yield path, MATLAB_OBJECT
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{path}.{field}", value[field].item())
    elif 0 not in value.shape:  # MATLAB's [] means "not given"
        yield path, numeric(value)


def _hdf5_names(h5py: Any, group: Any, prefix: str = "") -> Iterator[str]:
    for name in group:
        # A name that starts with # is MATLAB's own storage, and a link may lead to another file.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        is_struct = isinstance(node, h5py.Group) and _matlab_class(node) in ("struct", "")
        if is_struct and "MATLAB_sparse" not in node.attrs and prefix.count("/") < _DEEPEST:
            yield from _hdf5_names(h5py, node, f"{prefix}{name}/")
        elif not node.attrs.get("MATLAB_empty", 0):
            yield prefix + name


def _hdf5_variable(h5py: Any, opened: Opener, name: str, size: int) -> Stored | Unusable:
    with damage_reported(_DAMAGED_HDF5, size), opened() as raw, h5py.File(raw) as file:
        node = file[name]
        kind = _matlab_class(node) or "double"
        if not _NUMERIC_CLASS.fullmatch(kind):
            return NOT_NUMBERS if kind in ("char", "cell", "struct") else MATLAB_OBJECT
        if is_sparse := "MATLAB_sparse" in node.attrs:
            shape = int(np.squeeze(node.attrs["MATLAB_sparse"])), node["jc"].size - 1
        else:
            shape = node.shape[::-1]  # MATLAB stores columns first
    return Stored(shape, partial(_hdf5_array, h5py, opened, name, size), is_sparse)


def _hdf5_array(h5py: Any, opened: Opener, name: str, size: int) -> Any:
    with damage_reported(_DAMAGED_HDF5, size), opened() as raw, h5py.File(raw) as file:
        node = file[name]
        if "MATLAB_sparse" not in node.attrs:
            return numeric(_entries(node).T)
        starts = _entries(node["jc"]).ravel().astype(np.int64)
        # A matrix of zeros has neither, and any other may have room to spare.
        values, rows = (
            _entries(node[part]).ravel()[: starts[-1]] if part in node else np.zeros(0)
            for part in ("data", "ir")
        )
        shape = int(np.squeeze(node.attrs["MATLAB_sparse"])), len(starts) - 1
        return numeric(sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape))


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _entries(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError("a variable is stored in another file")
    # HDF5 would fill in whatever was never written.
    require_room(dataset.nbytes, MOST_COMPRESSION * max(dataset.id.get_storage_size(), 1024))
    require_room(dataset.nbytes, 8 * MOST_ENTRIES)
    values = np.asarray(dataset)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
