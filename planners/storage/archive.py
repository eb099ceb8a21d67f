"""The file itself: its header, its version, and what can be wrong with it."""

import json
import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from planners.core.atomic import atomic_write
from tsa_gym.arrays import Array
from tsa_gym.claims import member_header, require_modest

FORMAT = "tsa-gym planner"
FORMAT_VERSION = 3

Arrays = dict[str, Array]


def write_archive(path: str | os.PathLike[str], header: dict[str, Any], arrays: Arrays) -> None:
    """Write to exactly `path`, whole or not at all."""
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **header})
    with atomic_write(path) as file:
        np.savez_compressed(file, header=np.array(text), **arrays)  # type: ignore[arg-type]


def read_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a file that this release can read."""
    with Path(path).open("rb") as file:
        try:
            size = file.seek(0, os.SEEK_END)
            with zipfile.ZipFile(file) as members:
                require_modest(members, size)
                for member in members.infolist():
                    member_header(members, member, size)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(str(arrays.pop("header")))
            ours, version = header["format"] == FORMAT, int(header["format_version"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            tokenize.TokenError,  # from a damaged array's header
            EOFError,
            LookupError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise damaged(path) from error
    if not ours:
        raise damaged(path)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade tsa-gym."
        )
    return header, arrays


def group(arrays: Arrays, name: str) -> Arrays:
    """The arrays in the folder `name`, by their names within it."""
    prefix = f"{name}/"
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def grouped(groups: dict[str, Arrays]) -> Arrays:
    """Each group's arrays, in a folder of its name."""
    return {f"{name}/{key}": a for name, arrays in groups.items() for key, a in arrays.items()}


def check_axes(arrays: Arrays, axes: dict[str, str], known: dict[str, int]) -> dict[str, int]:
    """Every axis's size, if the arrays agree on them. Kernels check no bounds, so loading must."""
    sizes = dict(known)
    for name, array in arrays.items():
        for axis, size in zip(axes[name].split(), array.shape, strict=True):
            if size != (int(axis) if axis.isdigit() else sizes.setdefault(axis, size)):
                raise ValueError(f"{name} has shape {array.shape}")
        if array.dtype != np.float64:
            raise ValueError(f"{name} holds {array.dtype}")
    return sizes


def damaged(path: str | os.PathLike[str]) -> ValueError:
    """The error for a file that cannot be made sense of."""
    return ValueError(
        f"{path} is truncated, damaged, or not a saved planner. Copy it again, or save it anew."
    )
