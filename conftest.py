"""Adds to nbval's run of each lesson the tests that need its kernel, so that it runs only once."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import nbformat
import pytest
from nbval.plugin import IPyNbCell, IPyNbFile

import epilab as el

ROOT = Path(__file__).parent
# In this order: the solutions overwrite names, and the cap on memory covers the explorers.
LIVE_TESTS = ["explorers_respond", "fits_in_memory", "solutions_pass_and_wrong_answers_fail"]


def pytest_collection_finish(session: pytest.Session) -> None:
    """Compile the engine first, as Binder's image does, so that no one lesson pays for it."""
    if any(isinstance(item, IPyNbCell) for item in session.items):
        decay = el.Model(["X -> : X"], parameters={}, initial={"X": 1})
        el.simulate(decay.with_noise(el.Proportional({"X": 1})), 1)
        el.simulate(decay, 1, method="gillespie")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector: pytest.Collector) -> Generator[None, Any, Any]:
    report = yield
    if isinstance(collector, IPyNbFile) and collector.path.parent == ROOT / "notebooks":
        # nbval turns IPython's history off, and without it a final ; no longer hides a value.
        for item in report.result:
            if item.cell.source.rstrip().endswith(";"):
                item.cell.source += "\npass"
        for name in LIVE_TESTS:
            script = str(ROOT / "tests" / "course" / "live_lesson.py")
            call = f"__import__('runpy').run_path({script!r})[{name!r}]"
            cell = nbformat.v4.new_code_cell(f"{call}({str(collector.path)!r}, globals())")
            options = {"check": False, "check_exception": False, "skip": False}
            place = {"cell_num": len(report.result), "cell": cell, "options": options}
            report.result.append(IPyNbCell.from_parent(collector, name=name, **place))
    return report
