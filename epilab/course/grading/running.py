"""Running a submission to its end, and noticing when a failure may not be the student's."""

from copy import deepcopy
from typing import Any

from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode, v4
from nbgrader.preprocessors import Execute
from nbgrader.utils import is_grade, is_locked

from epilab.course.grading import doubts
from epilab.course.grading.cells import name_of

#: Errors that depend on the marker's machine: its speed, its memory, its packages and its files.
_CIRCUMSTANCES = {
    "CellTimeoutError": "ran out of time",
    "MemoryError": "ran out of memory",
    "ModuleNotFoundError": "needs a package that is not installed here",
    "FileNotFoundError": "needs a file that is not here",
    "DeadKernelError": "ended the kernel, and was left out",
}


class Run(Execute):
    """If a cell ends the kernel, start again without it, where nbgrader would mark nothing."""

    def preprocess(self, nb: NotebookNode, resources: Any = None, km: Any = None) -> Any:
        self._fatal: set[int] = set()
        self._running: int | None = None
        while True:
            try:
                ran, resources = super().preprocess(deepcopy(nb), resources, km)
            except DeadKernelError:
                if self._running is None or self._running in self._fatal:
                    raise
                self._fatal.add(self._running)
            else:
                _note_failures(ran, resources)
                return ran, resources

    def preprocess_cell(self, cell: NotebookNode, resources: Any, index: int) -> Any:
        if index in self._fatal:
            words = "This cell ended the kernel."
            error = {"ename": "DeadKernelError", "evalue": words, "traceback": [words]}
            cell.outputs = [v4.new_output("error", **error)]
            return cell, resources
        if cell.cell_type == "code":
            self._running = index
        return super().preprocess_cell(cell, resources, index)

    def on_cell_executed(self, **given: Any) -> None:
        super().on_cell_executed(**given)
        # After exit() the kernel dies a moment later, when the next cell would get the blame.
        payloads = given["execute_reply"]["content"].get("payload", [])
        if any(x["source"] == "ask_exit" and not x.get("keepkernel") for x in payloads):
            raise DeadKernelError("The cell asked the kernel to exit.")


def _note_failures(notebook: NotebookNode, resources: Any) -> None:
    for number, cell in enumerate(notebook.cells, 1):
        outputs, name = cell.get("outputs", []), name_of(cell)
        errors = [output.ename for output in outputs if output.output_type == "error"]
        causes = [_CIRCUMSTANCES[error] for error in errors if error in _CIRCUMSTANCES]
        if name and is_grade(cell) and is_locked(cell):
            if causes:
                doubts.add_doubt(resources, name, f"It {causes[0]}.")
            elif not errors and any(output.get("name") == "stderr" for output in outputs):
                doubts.add_doubt(resources, name, "It passed, but wrote to stderr.")
        elif causes:
            doubts.add_mishap(resources, f"Cell {name or number} {causes[0]}.")
        elif errors and is_locked(cell):
            doubts.add_mishap(resources, f"Cell {name}, which is not the student's, failed.")
