"""The step of ``nbgrader autograde`` that marks the personal assignment.

It starts no kernel for that notebook. Code that ran could read the key into the feedback, or
change the verdict, so the formulas are read as text and the test cells are given their outputs.
"""

import re
import sys
from pathlib import Path
from typing import Any

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_output
from nbgrader.utils import is_grade, is_locked, is_solution
from traitlets.config import Config

from epilab.course.grading import doubts, settings
from epilab.course.grading.cells import name_of
from epilab.course.grading.running import Run
from epilab.course.personal import handouts
from epilab.course.personal.family import Deal
from epilab.course.personal.formulas import ANSWERS, Formulas, formulas_in
from epilab.course.personal.judging import Judgement, judge_unseen
from epilab.errors import EpilabError

_TESTS = {f"q{number}_hidden": answer for number, answer in enumerate(ANSWERS, 1)}
_FORMULA_CELL = re.compile(r"q\d_formula")
#: Two models give a parameter the same subscript once in nine, so this many agree once in 6,561.
_ENOUGH_NAMES = 4


def configure(c: Config) -> None:
    """Give nbgrader what the course needs, and keep every setting that is already made.

    `c` is the configuration in ``nbgrader_config.py``.
    """
    # The released files pass nothing but `c`, and Formgrader may be running in another folder.
    caller = Path(sys._getframe(1).f_globals.get("__file__", ""))
    in_course = caller.name == settings.CONFIG and caller.with_name("source").is_dir()
    settings.add_defaults(c, caller.parent if in_course else Path.cwd())


class Mark(Run):
    """Mark the personal assignment, and run every other."""

    def preprocess(self, nb: NotebookNode, resources: Any = None, km: Any = None) -> Any:
        # nbgrader takes both names from the path, and works in the course's folder.
        names, course = resources["nbgrader"], Path.cwd()
        if names["notebook"] != handouts.NAME:
            return super().preprocess(nb, resources, km)
        own = [cell for cell in nb.cells if not is_locked(cell)]
        text, cells = "\n".join(cell.source for cell in own), _formula_cells(own)
        try:
            deal = handouts.dealt(course, names["student"])
        except EpilabError as error:
            if holder := _holder(course, text):
                raise EpilabError(f"{error} This notebook is {holder.student}'s handout.") from None
            raise
        other = _mix_up(resources, course, deal, text, cells)
        _show_models(nb, deal, other)
        for cell in nb.cells:
            if cell.cell_type == "code" and is_grade(cell) and not is_solution(cell):
                _mark(resources, cell, cells, deal, other)
        return nb, resources


def _formula_cells(cells: list[NotebookNode]) -> list[str]:
    """A cell that was given for formulas holds them even if it has lost its first line."""
    texts = []
    for cell in cells:
        if (text := formulas_in(cell.source)) is not None:
            texts.append(text)
        elif _FORMULA_CELL.fullmatch(cell.get("id", "")):
            texts.append(cell.source)
    return texts


def _mix_up(resources: Any, course: Path, deal: Deal, text: str, cells: list[str]) -> Deal | None:
    """Report it if the work is not on this student's model. Return the deal that it is on."""
    other, used = None, Formulas(deal.shown, cells).undefined()
    if len(used) >= _ENOUGH_NAMES and not used <= {*deal.names.values()}:
        other = next((x for x in handouts.deals(course) if used <= {*x.names.values()}), None)
    if other is None and not deal.is_in(text) and handouts.MODELS not in text:
        other = _holder(course, text)
        if other is None:
            doubts.add_mishap(
                resources, "The notebook shows no model that was dealt in this course."
            )
    if other is not None:
        doubts.add_mishap(
            resources,
            f"The work is on the handout of {doubts.quoted(other.student)}, and not on that of "
            f"{doubts.quoted(deal.student)}.",
        )
    return other


def _holder(course: Path, text: str) -> Deal | None:
    """The deal whose model is in `text`."""
    try:
        return next((deal for deal in handouts.deals(course) if deal.is_in(text)), None)
    except EpilabError:  # there is no key
        return None


def _show_models(nb: NotebookNode, deal: Deal, other: Deal | None) -> None:
    """Show whoever marks the proof the model that was dealt, and any other that was worked on."""
    known = {text for x in filter(None, [deal, other]) for text in handouts.model_cells(x).values()}
    known |= {*handouts.FROM_EXCHANGE.values()}
    nb.cells = [cell for cell in nb.cells if name_of(cell) or cell.source not in known]
    handouts.fill(nb, handouts.model_cells(deal))
    if other is not None:
        heading = f"## The model that was worked on, which is that of `{other.student}`"
        at = next((at for at, cell in enumerate(nb.cells) if name_of(cell) == "model"), -1)
        nb.cells.insert(at + 1, new_markdown_cell(f"{heading}\n\n{handouts.described(other)}"))


def _mark(
    resources: Any, cell: NotebookNode, cells: list[str], deal: Deal, other: Deal | None
) -> None:
    name, points = str(name_of(cell)), float(cell.metadata.nbgrader.points)
    # A test with no output would get full marks.
    found = Judgement(0, "No code is run in this assignment.", sure=False)
    if answer := _TESTS.get(name):
        cell.source = f"# Your formula for {answer}, at values that you have not seen."
        found = _judged(answer, cells, deal)
    words = found.reason
    if answer and other is not None and found.share < 1:
        theirs = _judged(answer, cells, other)
        earned = f"{theirs.share * points:g} of {points:g}" if theirs.sure else "an undecided mark"
        doubt = f"On the model of {doubts.quoted(other.student)} it would earn {earned}."
        words += f"\n{doubt}"
        doubts.add_doubt(resources, name, doubt)
    elif not found.sure:
        words += "\nThis is undecided, and must be marked by hand."
        doubts.add_doubt(resources, name, "It is undecided, for the reason shown under that cell.")
    cell.outputs = [
        new_output("stream", name="stdout", text=f"{words}\n"),
        new_output("execute_result", {"text/plain": f"{found.share * points:g}"}),
    ]


def _judged(answer: str, cells: list[str], deal: Deal) -> Judgement:
    try:
        return judge_unseen(answer, cells, deal)
    except Exception as error:  # one strange formula must not cost the other marks
        return Judgement(0, f"The formula could not be judged: {error!r}", sure=False)
