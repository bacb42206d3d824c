"""Copying lessons and assignments into a user's folder without harming what is there.

A folder of lessons holds a record, ``.epilab.json``, of each file as we last wrote it::

    {"format": 1, "sha256": {"00_start_here.ipynb": "9f86d0..."}}

Only a file that still has its recorded hash is replaced. Every later version must read format 1.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epilab.errors import EpilabError

FIRST_LESSON = "00_start_here.ipynb"
LESSONS = "[0-9][0-9]*_*.ipynb"
RECORD = ".epilab.json"


def shipped(kind: str) -> list[Path]:
    """The files of "notebooks" or "assignments": beside this module in a wheel, else in a clone."""
    here = Path(__file__).resolve()
    for root in (here.parent, here.parents[2]):
        if files := sorted(path for path in (root / kind).glob("[!.]*") if path.is_file()):
            return files
    raise EpilabError(f"This installation has lost its {kind}. Install epilab again.")


def copy_lessons(folder: Path) -> list[str]:
    """Add missing lessons and refresh untouched ones. Return the changed ones that are outdated."""
    outdated = []
    with writing_in(folder):
        recorded = _read_record(folder / RECORD)
        hashes = dict(recorded or {})
        for source in shipped("notebooks"):
            name, data = source.name, _without_outputs(source.read_bytes())
            target, new = folder / name, sha256(data)
            # A link or a folder of this name is the student's doing, whatever it holds.
            plain = target.is_file() and not target.is_symlink()
            present = sha256(target.read_bytes()) if plain else "not a file"
            if present == new:
                hashes[name] = new
            elif present == hashes.get(name) or not os.path.lexists(target):
                _write(target, data)
                hashes[name] = new
            elif hashes.get(name) != new:
                outdated.append(name)
        if recorded is not None and hashes != recorded:
            _write(folder / RECORD, json.dumps({"format": 1, "sha256": hashes}, indent=1).encode())
    return outdated


def _without_outputs(stored: bytes) -> bytes:
    """A lesson before it is run, since its results answer its "Predict" prompts."""
    try:
        notebook = json.loads(stored)
        for cell in notebook["cells"]:
            if cell["cell_type"] == "code":
                cell.update(outputs=[], execution_count=None)
    except (ValueError, KeyError, TypeError):  # a file of another kind, or a half-merged one
        return stored
    return f"{json.dumps(notebook, indent=1, ensure_ascii=False)}\n".encode()


def add_missing(folder: Path, files: dict[str, bytes]) -> list[str]:
    """Write the files that do not exist. Return those that do, and differ."""
    kept = []
    with writing_in(folder):
        for name, data in files.items():
            target = folder / name
            if not os.path.lexists(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                _write(target, data)
            elif not target.is_file() or target.read_bytes() != data:
                kept.append(name)
    return kept


def _read_record(path: Path) -> dict[str, str] | None:
    """The hashes: empty if the record is lost or damaged, None if a later version wrote it."""
    try:
        record = json.loads(path.read_bytes())
        return dict(record["sha256"]) if record["format"] == 1 else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _write(path: Path, data: bytes) -> None:
    """All or nothing, since half a lesson would pass for a student's change."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """Make the folder, and turn a failure to write there into advice."""
    if os.path.isfile(folder):
        raise EpilabError(f"{folder} is a file. Name a folder instead.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise EpilabError(
            f"Cannot write in {folder}: {error.strerror or error}. Name another folder."
        ) from None
