"""How ``nbgrader autograde`` reads a submission. What was handed in is never changed."""

import glob
import logging
import os
from copy import deepcopy
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, cast

import nbformat
from nbconvert.exporters import NotebookExporter
from nbformat import NotebookNode, v4
from nbgrader.api import Gradebook, Notebook
from nbgrader.utils import is_solution

from epilab.course.grading import doubts
from epilab.course.grading.cells import Template, name_of, restore
from epilab.course.grading.files import likeness, notebooks_in, read_cells, work
from epilab.course.personal import handouts

_false_alarms: set[str] = set()


class Submissions(NotebookExporter):
    """nbgrader's exporter, which is made after the files are listed and before any is read.

    So it can list a notebook under the name that the gradebook knows, and later read another file.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._autograde = cast(Any, self.parent)
        self._course = course = self._autograde.coursedir
        self._expected: dict[str, tuple[str, str]] = {}  # a path's assignment and notebook
        self._doubts: dict[str, Any] = {}  # from the first pass, for the second
        self._templates: dict[tuple[str, str], Template] = {}
        with Gradebook(course.db_url, course.course_id) as book:
            for assignment in book.assignments:
                for notebook in assignment.notebooks:
                    self._templates[assignment.name, notebook.name] = self._template(notebook)
        self._autograde.log.addFilter(_is_true)
        for assignment, name in self._templates:
            if fnmatch(assignment, course.assignment_id) and fnmatch(name, course.notebook_id):
                where = course.submitted_directory, course.student_id, assignment
                for folder in glob.glob(course.format_path(*where)):
                    self._list(folder, assignment, name)

    def from_filename(self, filename: str, resources: Any = None, **options: Any) -> Any:
        if filename not in self._expected:  # the second pass, which runs what the first wrote
            return super().from_filename(filename, resources | self._doubts, **options)
        key, path = self._expected[filename], Path(filename)
        chosen, cells, mishaps = self._chosen(path, key)
        student = resources["nbgrader"]["student"]
        if chosen not in (None, path, path.with_name(handouts.file_name(student))):
            self._autograde.log.warning("Marking %s as %s.", chosen, path.name)
        restored = restore(cells, self._templates[key], _varying(key))
        other = max(self._templates, key=lambda x: self._likeness(cells, x))
        if self._likeness(cells, other) > self._likeness(cells, key):
            mishaps.append(f"This is the notebook of {other[0]}. Move it to that folder.")
        self._doubts = {}
        for mishap in [*mishaps, *(restored.mishaps if chosen else [])]:
            doubts.add_mishap(self._doubts, mishap)
        for name in restored.strayed:
            doubts.add_doubt(self._doubts, name, "It is blank, but cells were added near it.")
        resources["metadata"] = {"name": path.stem, "path": str(path.parent)}
        return self.from_notebook_node(v4.new_notebook(cells=restored.cells), resources, **options)

    def _list(self, folder: str, assignment: str, name: str) -> None:
        path, key = Path(folder, f"{name}.ipynb"), (assignment, name)
        filename = os.path.join(folder, path.name)  # as nbgrader spells it
        if filename not in self._autograde.assignments.get(folder, []):
            chosen, _, damaged = self._chosen(path, key)
            if chosen is None and not damaged:
                return
            listed = self._autograde.assignments.get(folder, [])
            others = [other for other in listed if Path(other) != chosen]
            self._autograde.assignments[folder] = [*others, filename]
            _false_alarms.add(f"No submitted file: {filename}")
        self._expected[filename] = key

    def _chosen(
        self, path: Path, key: tuple[str, str]
    ) -> tuple[Path | None, list[NotebookNode], list[str]]:
        """The file to mark as `path`, its cells, and any reason to doubt the choice."""
        others = {f"{x[1]}.ipynb" for x in self._templates if x[0] == key[0] and x != key}
        files = {
            file: cells
            for file, cells in notebooks_in(path.parent).items()
            if file == path
            or not others
            or (file.name not in others and self._likeness(cells, key))
        }
        mishaps = [
            f"{doubts.quoted(file.name)} is damaged, and cannot be read."
            for file in path.parent.glob("[!.]*.ipynb")
            if file not in files and file.name not in others and read_cells(file) is None
        ]
        if not files:
            return None, [], mishaps
        done = {x: work(cells, self._templates[key], _varying(key)) for x, cells in files.items()}
        alike = {file: self._likeness(cells, key) > 0 for file, cells in files.items()}
        chosen = max(files, key=lambda x: (alike[x], bool(done[x]), x == path, len(done[x])))
        for file in files:
            if done[file] - done[chosen] and (alike[file] or not done[chosen]):
                names = (doubts.quoted(x.relative_to(path.parent)) for x in (chosen, file))
                mishaps.append("{} was marked, but {} holds other work.".format(*names))
        return chosen, files[chosen], mishaps

    def _likeness(self, cells: list[NotebookNode], key: tuple[str, str]) -> int:
        """Assignments share their labels and some code, but not their questions."""
        given = self._templates[key].cells
        texts = [x.source for x in given if x.cell_type == "markdown" and not is_solution(x)]
        return likeness(cells, texts)

    def _template(self, notebook: Notebook) -> Template:
        """The gradebook's cells. Their order, ids and pictures are only in the release."""
        where = self._course.release_directory, ".", notebook.assignment.name
        path = Path(self._course.format_path(*where), f"{notebook.name}.ipynb")
        released = nbformat.read(path, as_version=4).cells if read_cells(path) else []
        given = {name_of(cell): cell for cell in released}
        points = {cell.name: cell.max_score for cell in notebook.grade_cells}
        tasks = {cell.name: cell.max_score for cell in notebook.task_cells}
        answers = {cell.name for cell in notebook.solution_cells}
        cells = []
        for stored in notebook.source_cells:
            cell = v4.new_code_cell() if stored.cell_type == "code" else v4.new_markdown_cell()
            if (old := given.get(stored.name)) and old.cell_type == cell.cell_type:
                cell.update(deepcopy(old))
            cell.source = stored.source
            cell.metadata.nbgrader = NotebookNode(
                grade_id=stored.name,
                grade=stored.name in points,
                solution=stored.name in answers,
                task=stored.name in tasks,
                locked=stored.locked,
                checksum=stored.checksum,
                cell_type=stored.cell_type,
                schema_version=3,
            )
            if stored.name in points | tasks:
                cell.metadata.nbgrader.points = (points | tasks)[stored.name]
            cells.append(cell)
        for at, cell in enumerate(released):
            cell.setdefault("id", f"released-{at}")  # before nbformat 4.5, cells had none
        order = {name: at for at, name in enumerate(given)}
        return Template(sorted(cells, key=lambda x: order.get(name_of(x), len(order))), released)


def _varying(key: tuple[str, str]) -> tuple[str, ...]:
    return handouts.MODEL_CELLS if key[1] == handouts.NAME else ()


def _is_true(record: logging.LogRecord) -> bool:
    """nbgrader says that no file was submitted when it has another name."""
    return not isinstance(record.msg, str) or record.msg not in _false_alarms
