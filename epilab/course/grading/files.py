"""Finding the notebook to mark in a student's folder, whatever it is called and however saved."""

import glob
import json
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode, v4
from nbgrader.coursedir import CourseDirectory

from epilab.course.grading.cells import Template, name_of

_KINDS = {"code": v4.new_code_cell, "markdown": v4.new_markdown_cell}
_CELL_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")  # by nbformat's schema


def folders_of(course: CourseDirectory, step: str, assignment: str) -> Iterator[tuple[str, Path]]:
    """Each student who has a folder for `assignment` at this `step`, and the folder."""
    pattern = re.compile(course.format_path(step, "(?P<id>.*)", ".*", escape=True))
    for folder in sorted(glob.glob(course.format_path(step, "*", assignment))):
        if match := pattern.fullmatch(folder):
            yield match["id"], Path(folder)


def notebooks_in(folder: Path) -> dict[Path, list[NotebookNode]]:
    """The cells of each notebook that can be read. A browser may add .json or .txt to its name."""
    found = {}
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        named = ".ipynb" in path.name.lower() or path.suffix == ".json"
        if named and not hidden and (cells := read_cells(path)) is not None:
            found[path] = cells
    return found


def read_cells(path: Path) -> list[NotebookNode] | None:
    """A notebook's cells without their outputs, or None if it is no notebook.

    nbformat would refuse a byte-order mark, UTF-16, or a cell with no metadata.
    """
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data), errors="replace")
        return [_cell(given) for given in json.loads(text)["cells"]]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def _cell(given: dict[str, Any]) -> NotebookNode:
    source = "".join(given.get("source") or "").encode(errors="replace").decode()
    cell = _KINDS.get(given["cell_type"], v4.new_raw_cell)(source)
    metadata = given.get("metadata") or {}
    if isinstance(metadata.get("nbgrader"), dict):
        cell.metadata.nbgrader = nbformat.from_dict(metadata["nbgrader"])
    if _CELL_ID.fullmatch(name := str(given.get("id") or metadata.get("id") or "")):  # or Colab's
        cell.id = name
    if cell.cell_type == "markdown" and isinstance(given.get("attachments"), dict):
        cell.attachments = nbformat.from_dict(given["attachments"])
    return cell


def likeness(cells: list[NotebookNode], texts: Iterable[str]) -> int:
    """How many of an assignment's `texts` are among these cells."""
    return len({cell.source.strip() for cell in cells} & {text.strip() for text in texts})


def work(cells: list[NotebookNode], template: Template, varying: Collection[str]) -> set[str]:
    """What a student has written in these cells."""
    given = {cell.source.strip() for cell in [*template.cells, *template.released]}
    return {cell.source.strip() for cell in cells if name_of(cell) not in varying} - given - {""}
