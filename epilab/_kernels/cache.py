"""Compiling once: machine code is kept in a folder that only the user can write."""

import hashlib
import os
import re
import shutil
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType

import llvmlite
import platformdirs

_KERNELS = Path(__file__).parent
# Long enough that two versions in use side by side keep their folders over a holiday.
_UNUSED_SECONDS = 30 * 24 * 3600
_DIGITS = 32  # of a digest


def _read_sources() -> dict[Path, bytes]:
    return {file: file.read_bytes() for file in sorted(_KERNELS.rglob("[!.]*.py"))}


# Compiled code may use only functions and constants of this folder, which is hashed whole. It is
# read with the first import, so an upgrade under a running kernel cannot mix two versions.
_SOURCES = _read_sources()


def source_of(function: FunctionType) -> bytes:
    """The text of the file that defines `function`."""
    if (source := _SOURCES.get(Path(function.__code__.co_filename))) is None:
        raise TypeError(f"{function.__name__} cannot be compiled, as it is outside _kernels/.")
    return source


def _key() -> str:
    """A name for all that machine code depends on, short enough for Windows' limit on paths."""
    files = [(file.name, digest(source)) for file, source in _SOURCES.items()]
    return digest(repr((llvmlite.__version__, files)).encode())[:16]


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGITS]


@cache
def folder() -> Path | None:
    """The cache, or None if it cannot be written or if others could plant code in it."""
    root = Path(os.environ.get("EPILAB_CACHE_DIR") or platformdirs.user_cache_dir("epilab"))
    try:
        place = root.absolute() / _key()
        for directory in (root, place):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = directory.stat()
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
        tempfile.TemporaryFile(dir=place).close()
        os.utime(place)
        _prune(root)
    except OSError:
        return None
    return place


def _prune(root: Path) -> None:
    """Remove the folders of versions long unused. The user may keep other things beside them."""
    for place in root.iterdir():
        with suppress(OSError):
            if (
                time.time() - place.stat().st_mtime > _UNUSED_SECONDS
                and re.fullmatch(r"[0-9a-f]{16,32}", place.name)
                and all(
                    re.fullmatch(r"epilab_[0-9a-f]{32}\.\w+|\w+_[0-9a-f]{40}", entry.name)
                    for entry in place.iterdir()
                )
            ):
                shutil.rmtree(place)


def read(name: str) -> bytes | None:
    """The code filed under `name`, or None if it is missing or damaged."""
    with suppress(OSError):
        data = (place / f"{name}.o").read_bytes() if (place := folder()) else b""
        if data[:_DIGITS] == digest(code := data[_DIGITS:]).encode():
            return code
    return None


def write(name: str, code: bytes) -> None:
    """File `code` behind its digest, if that can be done."""
    # After an edit, a module that was imported late may hold constants that the key does not cover.
    with suppress(OSError):
        if (place := folder()) and _read_sources() == _SOURCES:
            draft = place / f"{name}.{os.getpid()}"
            draft.write_bytes(digest(code).encode() + code)
            draft.replace(place / f"{name}.o")
