"""epilab's settings give way to a lecturer's and a hub's, and an old course gains them."""

import json
import os
import tarfile
from pathlib import Path

import nbformat
import pytest
from nbgrader.exchange.default import Exchange
from nbgrader.preprocessors import Execute

from epilab.course.cli import main
from epilab.course.grading.settings import settings_of
from epilab.course.personal import handouts
from tests.course.grading.courses import IN_PROCESS, formgrader, marks, on_a_plain_machine, succeeds

pytestmark = [pytest.mark.slow, IN_PROCESS]

#: Laid out by 0.2, which dealt to s01 and s02 and marked s01. q1_written was then given 4.
STORED = Path(__file__).parents[2] / "stored" / "course-0.2.tar.xz"
NAME = handouts.NAME
HUB = """
c.CourseDirectory.course_id = "math101"
c.Exchange.root = {root!r}
c.Execute.timeout = 90
c.Autograde.autograde_preprocessors.append("hub.Step")
"""


@pytest.fixture
def home(tmp_path):
    (home := tmp_path / "home").mkdir()
    with on_a_plain_machine(home):
        yield home


@pytest.fixture
def old(tmp_path):
    with tarfile.open(STORED) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path / "course")
    return tmp_path / "course"


@pytest.fixture(params=["new", "old"])
def course(request, tmp_path, home):
    if request.param == "old":
        return request.getfixturevalue("old")
    main(["course", str(tmp_path / "course")])
    return tmp_path / "course"


def summary(course):
    settings = settings_of(course)
    json.dumps(settings)  # as Formgrader does
    root = Exchange(config=settings).root
    return settings.CourseDirectory.course_id, Path(root), Execute(config=settings).timeout


def test_a_course_has_its_own_exchange_and_path_does_not_grow(course):
    (course / "exchange").mkdir()  # or this machine's own exchange, if it has one, would be used
    assert summary(course) == ("epilab", course / "exchange", 60)
    path = os.environ["PATH"]
    assert summary(course) and os.environ["PATH"] == path


def test_a_hubs_settings_win(course, home):
    (home / "nbgrader_config.py").write_bytes(HUB.format(root=str(home / "hub")).encode())
    assert summary(course) == ("math101", home / "hub", 90)
    steps = settings_of(course).Autograde.autograde_preprocessors
    assert steps[0].endswith("marking.Mark") and steps[-1] == "hub.Step"


def test_a_hub_that_sets_no_folder_keeps_nbgraders_and_its_plugin_is_kept(course, home):
    os.environ["JUPYTERHUB_USER"] = "lecturer"
    try:
        assert "root" not in settings_of(course).Exchange
    finally:
        del os.environ["JUPYTERHUB_USER"]
    plugin = {"ExchangeFactory": {"collect": "hub.Collect"}}
    (home / "nbgrader_config.json").write_text(json.dumps(plugin))
    settings = settings_of(course)
    assert settings.ExchangeFactory == plugin["ExchangeFactory"] and not settings.Exchange


def test_a_lecturers_settings_win_over_both(course, home, capsys):
    (home / "nbgrader_config.py").write_bytes(HUB.format(root=str(home / "hub")).encode())
    mine = (
        f"c.Exchange.root = {str(home)!r}\nc.Execute.timeout = 5\n"
        "c.CourseDirectory.course_id = 'mine'\nc.Autograde.exporter_class = 'my.Exporter'\n"
    )
    config = course / "nbgrader_config.py"
    config.write_bytes(config.read_bytes().replace(b"from epilab", f"{mine}from epilab".encode()))
    assert summary(course) == ("mine", home, 5)
    assert settings_of(course).Autograde.exporter_class == "my.Exporter"
    main(["course", str(course)])
    assert "Kept your nbgrader_config.py" not in capsys.readouterr().out


def test_a_copy_of_the_courses_file_among_the_accounts_settings_is_harmless(course, home):
    before = settings_of(course).Autograde
    (home / "nbgrader_config.py").write_text((course / "nbgrader_config.py").read_text())
    assert settings_of(course).Autograde == before


def test_an_old_course_keeps_an_id_under_which_work_may_be_waiting(old, home):
    (home / "nbgrader_config.py").write_bytes(HUB.format(root=str(home / "hub")).encode())
    (home / "hub" / "epilab").mkdir(parents=True)
    assert summary(old)[0] == "epilab"


def test_a_file_that_does_not_call_epilab_is_told_what_to_add(tmp_path, home, capsys):
    (tmp_path / "nbgrader_config.py").write_text("c = get_config()")
    main(["course", str(tmp_path)])
    assert handouts.MARKING in capsys.readouterr().out


def test_an_old_course_keeps_its_key_models_handouts_and_marks(old, home, capsys):
    before = {path: path.read_bytes() for path in old.rglob("*") if path.is_file()}
    assert main(["course", str(old), "--students", str(old / "ids.txt")]) == 0
    assert "Kept" not in capsys.readouterr().out
    assert all(path.read_bytes() == data for path, data in before.items())
    for student in ("s01", "s02"):
        handout = old / "handouts" / student / f"{NAME}.ipynb"
        assert (old / "handouts" / f"{NAME}_{student}.ipynb").read_bytes() == before[handout]
        deal, names = handouts.dealt(old, student), {}
        code = nbformat.read(handout, as_version=4).cells[2].source
        exec(code.removesuffix("accept_formulas(model)"), names)
        assert names["model"] == deal.shown
    assert marks(old, "s01", NAME)[0] == 34
    # This old course is now under a hub, with another id, and a student has deleted an answer.
    (home / "nbgrader_config.py").write_text("c.CourseDirectory.course_id = 'math101'")
    work = nbformat.read(path := old / "submitted" / "s02" / NAME / f"{NAME}.ipynb", as_version=4)
    work.cells = [cell for cell in work.cells if cell.id != "q2_written"]
    nbformat.write(work, path)
    for student in ("s01", "s02"):
        succeeds(formgrader(old).autograde(NAME, student))
    assert marks(old, "s01", NAME) == (34, {"q1_written"}, False)
    assert marks(old, "s02", NAME)[0] == 55
