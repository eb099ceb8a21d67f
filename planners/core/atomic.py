"""Write files whole or not at all."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_Path = str | os.PathLike[str]


@contextmanager
def atomic_write(path: _Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once the block has finished."""
    with atomic_writes() as create, create(path) as file:
        yield file


@contextmanager
def atomic_writes() -> Iterator[Callable[[_Path], AbstractContextManager[BinaryIO]]]:
    """A function that opens binary files. Once the block has finished, all replace their paths.

    After an error or Ctrl-C, none does.
    """
    partials: dict[Path, Path] = {}

    @contextmanager
    def create(name: _Path) -> Iterator[BinaryIO]:
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = partials.setdefault(path, path.with_name(f".{uuid.uuid4().hex}.partial"))
        with _naming(path), partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    try:
        yield create
        _replace_all(partials)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def _replace_all(partials: dict[Path, Path]) -> None:
    """Old files step aside first, so that even a killed process leaves no new beside old."""
    several = len(partials) > 1  # one file is replaced in a single step
    aside = {path: partial.with_suffix(".old") for path, partial in partials.items() if several}
    try:
        for path, old in aside.items():
            if path.is_file():
                path.replace(old)
        for path, partial in partials.items():
            with _naming(path):
                partial.replace(path)
    except BaseException:
        for path, old in aside.items():
            with suppress(OSError):
                if old.exists():
                    old.replace(path)
                elif not partials[path].exists():
                    path.unlink()
        raise
    for old in aside.values():
        old.unlink(missing_ok=True)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A full disk's error names no file, and others would name the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
