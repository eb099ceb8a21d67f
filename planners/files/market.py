"""Matrix Market: one matrix a file, and a model in a folder of them."""

import gzip
import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from planners.files.text import decode
from planners.files.variables import Unusable, Variables, damage_reported, excess

_GZIP = b"\x1f\x8b"
_ENDING = re.compile(r"(\.(mtx|mm))?(\.txt)?(\.gz)?$", re.IGNORECASE)
_MATRIX_NAME = r"(?:[A-EKMNQR]\d?|Qf|[xy]0)"
_BANNER = re.compile(r"^[ \t]*%+[ \t]*matrixmarket[ \t]+(.*)", re.MULTILINE)
_VALUE = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_SYMMETRIES = ("general", "symmetric", "skew-symmetric")
_HEAD = 1 << 22  # bytes in which the line of sizes must come, if the file is compressed
_LONGEST_LINE = 1024  # the format's own limit
_DAMAGED_GZIP = "it is a damaged gzip file ({}). Fetch it again."


def is_market(head: bytes) -> bool:
    """Whether a file that starts so is Matrix Market, in any encoding, or compressed."""
    return head.startswith(_GZIP) or b"%matrixmarket" in re.sub(rb"[\0 ]", b"", head.lower())


def read_folder(path: Path) -> Variables:
    """The matrices in a folder or, given one of its files, those of that file's model.

    A.mtx is the variable A, and rail.A, rail.A.mtx and rail_A.mtx are all rail.A.
    """
    folder = path if path.is_dir() else path.parent
    files = [file for file in sorted(folder.iterdir()) if file.is_file() and file.name[0] != "."]
    marked = {file for file in files if ".mtx" in file.name.lower() or _marked(file)}
    models = {_parts(file)[0] for file in (marked if path.is_dir() else [path])}
    variables: Variables = {}
    systems = {}
    for file in files:
        model, leaf = _parts(file)
        # A file named as a matrix counts even if it is unreadable, or E could go missing unseen.
        if model in models and (file in marked or re.fullmatch(_MATRIX_NAME, leaf)):
            name = f"{model}.{leaf}" if model else leaf
            twice = Unusable(f"is in two files, one being {file.name}. Keep one.")
            variables[name] = twice if name in variables else partial(_variable, file)
            if leaf in ("A", "K"):
                systems[model] = file
    if len(systems) > 1:
        raise ValueError(
            f"it holds several models. Name a file of one, such as {min(systems.values())}."
        )
    return variables


def read_market(content: bytes) -> Any:
    """The matrix. The text is checked first, since SciPy would read 1,5 or 1.5D3 as 1 or 1.5."""
    layout, symmetry, sizes, body = _sections(_unzipped(content))
    entry = rf"\d+ +\d+ +{_VALUE}" if layout == "coordinate" else _VALUE
    if bad := re.compile(rf"^(?! *({entry})? *$).+", re.MULTILINE).search(body):
        line = 1 + body.count("\n", 0, bad.start())
        wanted = "a row, a column and a value" if layout == "coordinate" else "one value"
        raise ValueError(
            f"line {line}, {bad[0].strip()[:40]!r}, must be {wanted}: finite, with a decimal "
            "point and no commas."
        )
    return _assemble(layout, symmetry, sizes, body.replace("+", "").split())


def _unzipped(content: bytes) -> bytes:
    """No more is unpacked than the line of sizes can account for."""
    if not content.startswith(_GZIP):
        return content
    chunks: list[bytes] = []
    room = _HEAD
    with gzip.open(io.BytesIO(content)) as file:
        while room >= 0:
            with damage_reported(_DAMAGED_GZIP, len(content)):
                chunks.append(file.read(_HEAD))
            if len(chunks[-1]) < _HEAD:
                return b"".join(chunks)
            if len(chunks) == 1:
                sizes = _sections(chunks[0])[2]
                room += _LONGEST_LINE * (sizes[2] if len(sizes) == 3 else sizes[0] * sizes[1])
            room -= _HEAD
    raise ValueError("it holds far more than it declares. Fetch it again, or correct its sizes.")


def _sections(content: bytes) -> tuple[str, str, list[int], str]:
    """The layout, the symmetry, the sizes, and the text with all but its entries left blank."""
    text = re.sub(r"\r+\n?", "\n", decode(content)).lower()
    banner = _BANNER.search(text)
    if banner is None:
        raise ValueError("it does not start with %%MatrixMarket. Save it with scipy.io.mmwrite.")
    layout, symmetry = _kind(banner[1])
    body = re.sub(r"[%#].*", "", text[banner.end() :])
    body = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", body).replace("\t", " ")  # Fortran's exponent
    line = re.match(r"\s*(\d+) +(\d+)" + r" +(\d+)" * (layout == "coordinate") + r" *(\n|$)", body)
    if line is None:
        count = "rows, columns and entries" if layout == "coordinate" else "rows and columns"
        raise ValueError(f"its first line after the comments must be the numbers of {count}.")
    sizes = [int(size) for size in line.groups()[:-1]]
    if reason := excess((sizes[0], sizes[1]), layout == "coordinate"):
        raise ValueError(f"it {reason}")
    above = text.count("\n", 0, banner.end()) + line[0].count("\n")
    return layout, symmetry, sizes, "\n" * above + body[line.end() :]


def _kind(banner: str) -> tuple[str, str]:
    """The layout and the symmetry."""
    _, layout, field, symmetry, *_ = *banner.split(), "", "", "", ""
    if field in ("complex", "pattern"):
        raise ValueError(f"it is a {field} matrix, but real values are needed.")
    if layout not in ("coordinate", "array") or symmetry not in _SYMMETRIES:
        raise ValueError(
            f"its first line ends {banner.strip()[:60]!r}, where something such as "
            "'matrix coordinate real general' is expected."
        )
    return layout, symmetry


def _assemble(layout: str, symmetry: str, sizes: list[int], words: list[str]) -> Any:
    rows, columns = sizes[:2]
    if not rows or not columns or (symmetry != "general" and rows != columns):
        raise ValueError(f"it cannot be a {symmetry} matrix of {rows} × {columns}. Check its size.")
    stored = [rows * columns, rows * (rows + 1) // 2, rows * (rows - 1) // 2]
    width, count = (3, sizes[2]) if len(sizes) == 3 else (1, stored[_SYMMETRIES.index(symmetry)])
    if len(words) != width * count:
        raise ValueError(
            f"it declares {count:,} entries, but has {len(words) // width:,}. "
            "Fetch it again, or correct the line of sizes."
        )
    lines = [f"%%MatrixMarket matrix {layout} real {symmetry}", " ".join(map(str, sizes))]
    lines += map(" ".join, zip(*[iter(words)] * width, strict=True))
    with damage_reported("it has an entry that does not fit ({}). Indices start at 1.", 0):
        matrix = scipy_io.mmread(io.StringIO("\n".join([*lines, ""])))
    if sparse.issparse(matrix) and symmetry != "general":
        row, column = (np.array(words[first::3], dtype=np.int64) for first in (0, 1))
        if (row < column).any() and (row > column).any():  # mirroring would count them twice
            raise ValueError(
                f"it is marked {symmetry}, but has entries on both sides of the diagonal. "
                "Keep one side, or mark it general."
            )
    return sparse.coo_array(matrix) if sparse.issparse(matrix) else matrix


def _parts(file: Path) -> tuple[str, str]:
    """The model's name and the matrix's."""
    name = _ENDING.sub("", file.name, count=1)
    model, _, leaf = re.sub(rf"[_-](?={_MATRIX_NAME}$)", ".", name, flags=re.I).rpartition(".")
    return model, leaf


def _marked(file: Path) -> bool:
    with file.open("rb") as opened:
        return is_market(head := opened.read(512)) and not head.startswith(_GZIP)


def _variable(file: Path) -> Any:
    try:
        return read_market(file.read_bytes())
    except ValueError as error:
        return Unusable(f"cannot be read from {file.name}: {error}")
