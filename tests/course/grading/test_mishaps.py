"""Mishaps through real nbgrader and kernels: what each costs, and what the lecturer is told."""

import copy
import json
import shutil
import subprocess
import sys

import pytest
from nbformat import v4

from tests.course.grading.courses import (
    IN_PROCESS,
    QUIZ,
    cell,
    formgrader,
    marks,
    read,
    solved,
    stripped,
    succeeds,
    with_quiz,
    write,
)

pytestmark = [pytest.mark.notebook, IN_PROCESS]

FILE = f"{QUIZ}.ipynb"
TESTS = {"q1_hidden", "q2_hidden"}


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    course = with_quiz(tmp_path_factory.mktemp("mishaps") / "course")
    for name in (QUIZ, "1_culling"):
        succeeds(formgrader(course).generate_assignment(name))
    return course


@pytest.fixture
def hand_in(course, request):
    """Mark these files, and return the marks and the warnings. The files must stay as they were."""
    student = request.node.name[5:40]
    folder = course / "submitted" / student / QUIZ

    def run(files):
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            data = content if isinstance(content, bytes) else json.dumps(content).encode()
            (folder / name).write_bytes(data)
        before = {path: path.read_bytes() for path in folder.rglob("*.*")}
        log = succeeds(formgrader(course).autograde(QUIZ, student))
        assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}
        warnings = "\n".join(line for line in log.splitlines() if "[INFO]" not in line)
        return marks(course, student, QUIZ), warnings

    return run


def test_a_wrong_answer_in_a_sound_notebook_is_final_and_brings_no_warning(course, hand_in):
    notebook = solved(course, QUIZ)
    cell(notebook, "q1_answer").source = "def ratio(b, g):\n    return g / b"
    cell(notebook, "why").source = "YOUR ANSWER HERE"
    assert hand_in({FILE: notebook}) == ((5, set(), False), "")


def test_a_deleted_answer_costs_its_own_marks_which_wait_for_a_person(course, hand_in):
    notebook = solved(course, QUIZ)
    for name in ("setup", "q1_answer", "q2_hidden", "why"):
        notebook.cells.remove(cell(notebook, name))
    found, warnings = hand_in({FILE: notebook})
    assert found == (5, {"q1_hidden", "why"}, True)
    assert "missing: setup, q1_answer, q2_hidden, why" in warnings


def test_a_renamed_stripped_reversed_merged_notebook_in_utf16_loses_nothing(course, hand_in):
    notebook = solved(course, QUIZ)
    notebook.cells.remove(merged := cell(notebook, "q1_answer"))
    cell(notebook, "q2_answer").source += f"\n{merged.source}"
    notebook.cells = stripped(notebook.cells)[::-1]
    del notebook["metadata"], notebook.cells[0]["metadata"]
    data = json.dumps(notebook).encode("utf-16")
    found, warnings = hand_in({"unzipped/Quiz (1).ipynb": data, "scratch.ipynb": v4.new_notebook()})
    assert found == (10, {"why"}, False)
    assert "Quiz (1).ipynb as quiz.ipynb" in warnings and "No submitted file" not in warnings


def test_the_copy_with_the_work_is_marked_and_a_stray_answer_is_noticed(course, hand_in):
    notebook = solved(course, QUIZ)
    cell(notebook, "why").source = "YOUR ANSWER HERE"
    notebook.cells.append(v4.new_markdown_cell("Because it is so."))
    found, warnings = hand_in({FILE: read(course, "release", QUIZ), "quiz-Copy1.ipynb": notebook})
    assert found == (10, {"why"}, True) and "cells were added near it" in warnings


@pytest.mark.skipif(sys.platform == "win32", reason="A file's name cannot hold < on Windows.")
def test_two_versions_leave_the_lost_marks_to_a_person(course, hand_in):
    early = copy.deepcopy(final := solved(course, QUIZ))
    cell(early, "q2_answer").source = "doubling = abs"
    found, warnings = hand_in({FILE: early, "<b>final.ipynb": final})
    assert found == (5, {"q2_hidden", "why"}, True) and "`<b>final.ipynb` holds other" in warnings


def test_a_damaged_file_is_flagged(course, hand_in):
    found, warnings = hand_in({"mine.ipynb": json.dumps(solved(course, QUIZ)).encode()[:500]})
    assert found == (0, TESTS | {"why"}, True) and "is damaged" in warnings


def test_an_empty_notebook_is_flagged(course, hand_in):
    found, warnings = hand_in({FILE: v4.new_notebook()})
    assert found == (0, TESTS | {"why"}, True) and "missing: most cells" in warnings


def test_another_assignments_notebook_is_named(course, hand_in):
    notebook = read(course, "release", "1_culling")
    found, warnings = hand_in({"1_culling.ipynb": notebook})
    assert found[0] == 0 and found[1] >= TESTS and "the notebook of 1_culling" in warnings


def test_a_cell_that_ends_the_kernel_is_left_out_and_stderr_is_noticed(course, hand_in):
    notebook = solved(course, QUIZ)
    notebook.cells[1:1] = map(v4.new_code_cell, ["import os; os._exit(1)", "exit()"])
    loud = "import sys\ndef ratio(b, g):\n    print('50%', file=sys.stderr)\n    return b / g"
    cell(notebook, "q1_answer").source = loud
    found, warnings = hand_in({FILE: notebook})
    assert found == (5, {"q1_hidden", "why"}, True)
    assert warnings.count("ended the kernel") == 2 and "wrote to stderr" in warnings


def test_the_export_says_which_zeros_are_not_final(tmp_path):
    course = with_quiz(tmp_path / "course")
    succeeds((api := formgrader(course)).generate_assignment(QUIZ))
    for place in ("ghost/quiz", "ada/quiz", "late/quiz", "lost/qiuz"):
        write(solved(course, QUIZ), course / "submitted" / place / FILE)
    shutil.rmtree(course / "release")  # the gradebook is enough
    for student in ("ghost", "ada"):
        succeeds(api.autograde(QUIZ, student))
    assert marks(course, "ada", QUIZ) == (10, {"why"}, False)
    shutil.rmtree(course / "submitted" / "ghost")
    command = [sys.executable, "-m", "nbgrader", "export"]
    said = subprocess.run(command, cwd=course, capture_output=True, text=True, check=True).stderr
    for words in ("by hand: ada\n", "not marked: late\n", "--force): ghost\n", "qiuz"):
        assert words in said
