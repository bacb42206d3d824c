"""Courses for the tests, run in this process through the calls that Formgrader's buttons make."""

import contextlib
import copy
import os

import nbformat
import pytest
from nbformat import v4
from nbgrader.api import Gradebook
from nbgrader.apps import NbGraderAPI
from nbgrader.coursedir import CourseDirectory

from epilab.course.cli import main
from epilab.course.grading.settings import settings_of

QUIZ = "quiz"
#: RuntimeWarnings, which our tests make errors: from nbgrader's gradebook, and from zmq on Windows.
IN_PROCESS = pytest.mark.filterwarnings(
    "ignore::sqlalchemy.exc.SAWarning", "ignore:Proactor event loop:RuntimeWarning"
)


@contextlib.contextmanager
def on_a_plain_machine(home):
    """No hub, no settings and no exchange, other than what a test puts in `home`."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("JUPYTER")]:
            patch.delenv(name)
        patch.setenv("PATH", os.environ["PATH"])  # which the settings add to
        patch.setenv("JUPYTER_CONFIG_DIR", str(home))
        patch.setenv("JUPYTER_DATA_DIR", str(home / "data"))
        yield


def formgrader(course):
    settings = settings_of(course)
    return NbGraderAPI(CourseDirectory(config=settings, root=str(course)), config=settings)


def succeeds(result):
    assert result["success"], result.get("log", "") + result["error"]
    return result.get("log", "")


def labelled(make, name, source, points=None, solution=False):
    cell = make(source, id=name)
    cell.metadata.nbgrader = {
        "grade_id": name,
        "grade": points is not None,
        "solution": solution,
        "locked": not solution,
        "schema_version": 3,
    } | ({} if points is None else {"points": points})
    return cell


def with_quiz(course):
    """Lay out a course, and add a lecturer's own assignment, which a kernel runs in a moment."""
    assert main(["course", str(course)]) == 0
    code, text = v4.new_code_cell, v4.new_markdown_cell
    cells = [labelled(code, "setup", "from math import log")]
    for q, function, body, check in [
        ("q1", "ratio(b, g)", "b / g", "ratio(6, 2) == 3"),
        ("q2", "doubling(r)", "log(2) / r", "doubling(log(2)) == 1"),
    ]:
        answer = f"def {function}:\n    ### BEGIN SOLUTION\n    return {body}\n    ### END SOLUTION"
        test = f"# Hidden.\n### BEGIN HIDDEN TESTS\nassert {check}\n### END HIDDEN TESTS"
        cells += [
            labelled(text, f"{q}_text", f"Write `{function}`."),
            labelled(code, f"{q}_answer", answer, solution=True),
            labelled(code, f"{q}_hidden", test, points=5),
        ]
    cells.append(labelled(text, "why", "Because.", points=3, solution=True))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    write(notebook, course / "source" / QUIZ / f"{QUIZ}.ipynb")
    return course


def read(course, step, name):
    return nbformat.read(course / step / name / f"{name}.ipynb", as_version=4)


def write(notebook, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(nbformat.v4.writes(notebook), encoding="utf-8")  # valid or not


def cell(notebook, name):
    return next(cell for cell in notebook.cells if cell.get("id") == name)


def solved(course, name):
    """The release, with the source's answers typed in."""
    notebook, source = read(course, "release", name), read(course, "source", name)
    for given in notebook.cells:
        if given.metadata.get("nbgrader", {}).get("solution"):
            given.source = cell(source, given.id).source
    return notebook


def stripped(cells):
    """As an editor that knows neither nbgrader nor ids would save them."""
    cells = copy.deepcopy(cells)
    for one in cells:
        one.metadata = {}
        one.pop("id", None)
    return cells


def marks(course, student, name):
    """The score, the cells that wait for a person, and whether the submission is flagged."""
    with Gradebook(f"sqlite:///{course / 'gradebook.db'}", "epilab") as book:
        found = book.find_submission_notebook(name, name, student)
        waiting = {grade.name for grade in found.grades if grade.needs_manual_grade}
        return found.score, waiting, bool(found.flagged)
