"""A clone of epilab's repository, and the work that a student has done in its notebooks/."""

import json
import os
import shutil
import subprocess
from fnmatch import fnmatch
from pathlib import Path

from epilab.course.folders import FIRST_LESSON, LESSONS, writing_in


def is_clone(folder: Path) -> bool:
    """Whether this is the top of epilab's own repository."""
    marks = ("pyproject.toml", "epilab/_version.py", f"notebooks/{FIRST_LESSON}")
    return all(os.path.isfile(folder / mark) for mark in marks)


def git(*words: str) -> str:
    """What git prints, which is nothing if it fails or is not installed."""
    try:
        return os.fsdecode(subprocess.run(["git", *words], capture_output=True).stdout)
    except OSError:
        return ""


def work_in(clone: Path) -> list[Path]:
    """The files and folders of notebooks/ that someone has added or changed."""
    notebooks, changed = clone / "notebooks", []
    if (clone / ".git").exists():  # a downloaded archive has none, and may lie in another's tree
        listed = git("-C", str(notebooks), "diff", "HEAD", "--name-only", "--relative", "-z")
        changed = listed.split("\0")
    return [
        path
        for path in sorted(notebooks.glob("[!.]*"))
        if path.name != "__pycache__" and (path.name in changed or not _is_as_published(path))
    ]


def _is_as_published(path: Path) -> bool:
    """Jupyter records Python's version in a notebook that it saves, and ours are stored without."""
    if not (fnmatch(path.name, LESSONS) or path.name == "glossary.ipynb"):
        return False
    try:
        return "version" not in json.loads(path.read_bytes())["metadata"]["language_info"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def carry_over(work: list[Path], folder: Path) -> None:
    """Copy this work into a folder that holds only fresh lessons."""
    with writing_in(folder):
        for path in work:
            target = folder / path.name
            target.unlink(missing_ok=True)
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, target, symlinks=True)
            else:  # the folders are side by side, so that a relative link out of one still holds
                shutil.copy2(path, target, follow_symlinks=False)
