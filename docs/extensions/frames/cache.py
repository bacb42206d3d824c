"""Frames kept between builds, in a folder for each lesson that is named for all they depend on."""

import ast
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

import nbformat
import platformdirs

import epilab

INDEX = "index.json"
_HERE, _PACKAGE = Path(__file__).parent, Path(epilab.__file__).parent
_LIBRARIES = ["matplotlib", "numpy", "scipy"]  # their releases change pictures and random numbers


class LessonFailed(Exception):
    """A lesson's cell, or one of its explorers, raised an error."""


def default_folder() -> str:
    root = os.environ.get("EPILAB_CACHE_DIR") or platformdirs.user_cache_dir("epilab")
    return str(Path(root, "frames").absolute())


def code_cells(lesson: Path) -> dict[int, str]:
    """The source of each code cell but Colab's set-up, by its place among all the cells."""
    cells = enumerate(nbformat.read(lesson, as_version=4).cells)
    return {
        i: c.source for i, c in cells if c.cell_type == "code" and "google.colab" not in c.source
    }


def current(root: Path, lesson: Path) -> Path:
    """The folder for the lesson's frames as they would be drawn now. It may not exist yet."""
    return root / lesson.stem / f"{_code_key(lesson)}-{_package_key()}"


def kept(root: Path, lesson: Path) -> Path | None:
    """The frames of the lesson's present code, whichever state of the package drew them."""
    return next((root / lesson.stem).glob(f"{_code_key(lesson)}-*"), None)


def draw(lesson: Path, folder: Path) -> None:
    """Fill `folder`, in a process of the lesson's own, and drop the frames that it replaces."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    # The frames move into place only when all are drawn, so an interrupted build leaves no gaps.
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as scratch:
        (fresh := Path(scratch, "frames")).mkdir()
        path = [_HERE.parent, _PACKAGE.parent, os.environ.get("PYTHONPATH")]
        settings = {
            "PYTHONPATH": os.pathsep.join(str(entry) for entry in path if entry),
            "PYTHONUTF8": "1",
            "MPLBACKEND": "agg",
            "IPYTHONDIR": scratch,  # none of the user's settings
        }
        run = subprocess.run(
            [sys.executable, "-m", "frames.record", lesson, fresh],
            cwd=lesson.parent,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
        )
        if run.returncode:
            said = run.stderr.strip().splitlines()
            raise LessonFailed(said[-1] if said else f"Python ended with status {run.returncode}.")
        for old in folder.parent.glob("[!.]*-*"):
            if (old / INDEX).exists():
                shutil.rmtree(old)
        fresh.rename(folder)


def _code_key(lesson: Path) -> str:
    return digest([_meaning(source) for source in code_cells(lesson).values()])


def _meaning(source: str) -> str:
    """Code without its comments and layout."""
    try:
        return ast.dump(ast.parse(source))
    except SyntaxError:  # it has one of IPython's magics
        return source


@cache
def _package_key() -> str:
    files = [*sorted(_PACKAGE.rglob("[!.]*.py")), _HERE / "plan.py", _HERE / "record.py"]
    return digest([[file.read_bytes() for file in files], [*map(version, _LIBRARIES)]])


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]
