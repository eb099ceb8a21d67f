"""A hash of a package's source, which an editable install changes under one version."""

import hashlib
from contextlib import suppress
from pathlib import Path


def hash_source(package: Path) -> str:
    """Of every Python file under the folder, as it is on disk now."""
    hashed = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        with suppress(OSError):  # such as an editor's lock, which is a dangling link
            hashed.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return hashed.hexdigest()


FOLDER = Path(__file__).parent
HASH_AT_IMPORT = hash_source(FOLDER)
