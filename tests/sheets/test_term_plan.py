"""The plan of the term agrees with the lessons, sheets and assignments that it schedules."""

import json
import re
from functools import cache

import pytest

from tests.sheets.problems import SHEETS, read

ROOT = SHEETS.parents[1]
LESSONS = {path.name.split("_")[0]: path for path in ROOT.glob("notebooks/[0-9]*.ipynb")}
PLAN = (ROOT / "docs" / "term-plan.md").read_text(encoding="utf-8")
TERMS = [
    [row.split("|")[1:-1] for row in re.findall(r"^\| \d.*", term, re.M)]
    for term in PLAN.split("\n## ")[1:]
]


@cache
def prose(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return "\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] != "code")


def sections(lesson):
    """The minutes of each section, and whether a break follows it. An unnumbered one is 0."""
    found = re.findall(
        r"^## (?:(\d+)\. )?[^\n]*\((\d+) min(.*?)(?=^## )", prose(lesson), re.M | re.S
    )
    return {int(n or 0): (int(time), "**Break.**" in text) for n, time, text in found}


def taught(week):
    """Each section that the week teaches, as (lesson, number)."""
    for lesson, first, last in re.findall(r"/(\w+?)_\w+\.ipynb\)(?: §(\d+)(?:–(\d+))?)?", week[1]):
        whole = sections(LESSONS[lesson])
        yield from (
            (lesson, n) for n in whole if not first or int(first) <= n <= int(last or first)
        )


def set_work(week):
    """The text of each sheet and assignment that the week sets."""
    yield from (read(f"sheet-{n}") for n in re.findall(r"Sheet (\d)", week[3]))
    for n in re.findall(r"Assignment (\d)", week[3]):
        yield from map(prose, ROOT.glob(f"assignments/{n}_*.ipynb"))


def minutes(text):
    return sum(60 * int(h) + int(m) for h, m in re.findall(r"(\d+):(\d\d)", text))


def test_every_section_is_taught_once_and_all_work_is_set_once():
    planned = [section for term in TERMS for week in term for section in taught(week)]
    assert sorted(planned) == sorted((name, n) for name in LESSONS for n in sections(LESSONS[name]))
    assert re.findall(r"\[Sheet (\d)", PLAN) == list("123456")
    assert re.findall(r"\[Assignment (\d)", PLAN) == list("12345")


@pytest.mark.parametrize("term", TERMS, ids=["core", "second"])
def test_the_times_add_up_and_no_week_is_far_from_the_mean(term):
    for week in term:
        lessons = sum(sections(LESSONS[name])[n][0] for name, n in taught(week))
        hours = [re.search(r"(?:Allow|About) (\w+) hours", text)[1] for text in set_work(week)]
        work = minutes(week[3]) + sum({"two": 120, "three": 180}[word] for word in hours)
        assert (minutes(week[4]), minutes(week[5])) == (lessons, lessons + work), week[0]
    totals = [minutes(week[5]) for week in term]
    assert totals == pytest.approx([sum(totals) / len(totals)] * 12, rel=0.2)


def test_a_week_ends_at_a_break_and_links_the_deck_of_each_lesson():
    for week in sum(TERMS, []):
        for name, last in dict(taught(week)).items():
            whole = sections(LESSONS[name])
            assert last == max(whole) or whole[last][1], week[0]
        assert re.findall(r'/(\w+?)_\w+\.ipynb "deck"', week[2]) == list(dict(taught(week)))


def test_set_work_needs_only_lessons_that_are_finished_by_its_week():
    finished = set()
    for week in TERMS[0]:
        finished |= {name for name, n in taught(week) if n == max(sections(LESSONS[name]))}
        for text in set_work(week):
            needs = re.search(r"You need\W+lessons ([^.]*)", text, re.I)[1]
            assert set(re.findall(r"\d\db?", needs)) <= finished, week[0]
            if text.startswith("# Sheet"):
                assert f"**Week {week[0].strip()}.**" in text
