"""Marks that a person must look at, because the student may not be why they were lost.

The steps of marking leave their doubts in the `resources` that nbgrader passes along. `Flag` then
tells the gradebook, the lecturer's log and the reader of the notebook.
"""

import re
from typing import Any

from nbformat import NotebookNode, v4
from nbgrader.api import Gradebook
from nbgrader.preprocessors import NbGraderPreprocessor


def add_mishap(resources: Any, words: str) -> None:
    """Record something that could have cost any of the notebook's marks."""
    _record(resources)["mishaps"].append(words)


def add_doubt(resources: Any, cell: str, words: str) -> None:
    """Record a reason to doubt the mark of one cell."""
    _record(resources)["doubts"][cell] = words


def quoted(name: object) -> str:
    """A student's text as Markdown's code, in which no HTML is live."""
    return "`" + re.sub(r"[`$\x00-\x1f\ud800-\udfff]", "?", str(name)) + "`"


def _record(resources: Any) -> Any:
    return resources.setdefault("epilab", {"mishaps": [], "doubts": {}})


class Flag(NbGraderPreprocessor):
    """Set "needs manual grade" on each lost mark that is in doubt, and flag its submission."""

    def preprocess(self, nb: NotebookNode, resources: Any) -> Any:
        record, names = _record(resources), resources["nbgrader"]
        where = names["notebook"], names["assignment"], names["student"]
        with Gradebook(names["db_url"]) as book:
            submission = book.find_submission_notebook(*where)
            lost = [
                grade
                for grade in submission.grades
                if grade.auto_score is not None
                and grade.auto_score < grade.max_score
                and (record["mishaps"] or grade.name in record["doubts"])
            ]
            for grade in lost:
                grade.needs_manual_grade = submission.flagged = True
            book.db.commit()
            cells = sorted(grade.name for grade in lost)
        notes = [*record["mishaps"]]
        notes += [f"{cell}: {words}" for cell, words in record["doubts"].items() if cell in cells]
        if cells:
            notes.append(f"Referred to a person to mark: {', '.join(cells)}.")
        elif notes:
            notes.append("This cost no automatic marks.")
        for note in notes:
            self.log.warning("%s, %s: %s", names["student"], names["assignment"], note)
        if notes:
            text = "\n".join(["**Notes from automatic marking**\n", *(f"- {x}" for x in notes)])
            nb.cells.insert(0, v4.new_markdown_cell(text))
        return nb, resources
