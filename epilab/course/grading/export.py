"""``nbgrader export``, which writes 0 for whatever has no mark. This says where 0 is not final."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nbgrader.api import Gradebook
from nbgrader.plugins import CsvExportPlugin

from epilab.course.grading.files import folders_of


class CheckedExport(CsvExportPlugin):
    def export(self, gradebook: Gradebook) -> None:
        super().export(gradebook)
        if course := getattr(self.parent, "coursedir", None):
            for warning in [*self._unmarked(gradebook, course), *self._strays(gradebook, course)]:
                self.log.warning(warning)

    def _unmarked(self, book: Gradebook, course: Any) -> Iterator[str]:
        for assignment in book.assignments:
            name = assignment.name
            if self.assignment and name not in map(str, self.assignment):
                continue
            handed_in = dict(folders_of(course, course.submitted_directory, name))
            marked = dict(folders_of(course, course.autograded_directory, name))
            known = {submission.student.id: submission for submission in assignment.submissions}
            students: dict[str, list[str]] = {}
            for student in sorted({*handed_in, *known}):
                if self.student and student not in map(str, self.student):
                    continue
                if student not in handed_in:
                    state = (
                        "in the gradebook, but not in submitted/ (remove a mistaken id with: "
                        "nbgrader db student remove ID --force)"
                    )
                elif student not in marked or student not in known:
                    state = "handed in, but not marked"
                elif course.get_existing_timestamp(handed_in[student]) != known[student].timestamp:
                    state = "handed in again since it was marked"
                elif known[student].needs_manual_grade:
                    state = "still to be marked by hand"
                else:
                    continue
                students.setdefault(state, []).append(student)
            for state, ids in students.items():
                yield f"{name}, {state}: {', '.join(ids)}"

    def _strays(self, book: Gradebook, course: Any) -> Iterator[str]:
        """Notebooks in submitted/ but in no assignment's folder, which autograde never sees."""
        step = course.submitted_directory
        folders = {path for x in book.assignments for _, path in folders_of(course, step, x.name)}
        for path in sorted(Path(course.root, step).rglob("*.ipynb")):
            if folders.isdisjoint(path.parents) and ".ipynb_checkpoints" not in path.parts:
                yield f"{path} is not marked. Move it to {step}/STUDENT/ASSIGNMENT/."
