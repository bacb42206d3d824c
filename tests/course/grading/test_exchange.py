"""The whole cycle through a real exchange, between two users of whom neither is root."""

import json
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import nbformat
import pytest

import epilab
from epilab.course.cli import main
from epilab.course.grading.settings import settings_of
from epilab.course.personal import handouts
from tests.course.grading.courses import (
    IN_PROCESS,
    QUIZ,
    cell,
    formgrader,
    marks,
    solved,
    succeeds,
    with_quiz,
    write,
)
from tests.course.personal.student import answers

pytestmark = [
    pytest.mark.notebook,
    pytest.mark.skipif(sys.platform == "win32", reason="nbgrader has no exchange on Windows."),
    IN_PROCESS,
]

NAME = handouts.NAME
UIDS = {"lecturer": 61_001, "ada": 61_002}
#: Runs nbgrader's commands, and gives the two ids the names that nbgrader asks the system for.
AS_USER = """
import json
import pwd
import sys
from contextlib import suppress

from jupyter_core.application import NoStart
from nbgrader.apps import NbGraderApp

accounts, commands = map(json.loads, sys.argv[1:3])
pwd.getpwuid = lambda uid: pwd.struct_passwd((accounts[str(uid)], "", uid, uid, "", "/", ""))
for words in commands:
    app = NbGraderApp()
    app.initialize(words)
    with suppress(NoStart):
        app.start()
    app.reset()
"""


class User:
    """A numeric id with a private home, so that no account need be added to the machine."""

    def __init__(self, name, place, python):
        self.uid, self.home, self.python = UIDS[name], place / name, python
        self.home.mkdir(mode=0o700)
        packages = [str(Path(epilab.__file__).parents[1]), *site.getsitepackages()]
        self.env = {
            "HOME": str(self.home),
            "USER": name,
            "LD_LIBRARY_PATH": str(python.parents[1] / "lib"),
            "PATH": f"{place / 'bin'}:{os.defpath}",
            "PYTHONPATH": os.pathsep.join(packages),
            "JUPYTER_PATH": str(Path(sys.prefix, "share", "jupyter")),
        }

    def run(self, *words, cwd=None):
        for path in [self.home, *self.home.rglob("*")]:  # what the test wrote there is theirs
            os.chown(path, self.uid, self.uid)
        who = {"user": self.uid, "group": self.uid, "extra_groups": [], "umask": 0o077}
        where = {"cwd": cwd or self.home, "env": self.env}
        done = subprocess.run([self.python, *words], capture_output=True, text=True, **who, **where)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def nbgrader(self, *commands, cwd=None):
        accounts = json.dumps({uid: name for name, uid in UIDS.items()})
        return self.run("-c", AS_USER, accounts, json.dumps([*map(str.split, commands)]), cwd=cwd)


def copy_of_python(target):
    """Root's own Python is often in a home that nobody else may enter."""
    base, python = Path(sys.base_prefix), Path(sys.executable).resolve()
    if all(folder.stat().st_mode & 0o001 for folder in python.parents):
        return python
    library = Path(sysconfig.get_path("stdlib"))
    unused = shutil.ignore_patterns("site-packages", "test", "config-*", "*.opt-?.pyc")
    shutil.copytree(library, target / library.relative_to(base), ignore=unused)
    for file in [python, *base.glob("lib/libpython*.so*")]:
        (copy := target / file.relative_to(base)).parent.mkdir(exist_ok=True)
        shutil.copy(file, copy)
    return target / python.relative_to(base)


@pytest.fixture
def users():
    if os.geteuid() != 0:
        pytest.skip("Only root can act as two other users.")
    with tempfile.TemporaryDirectory() as name:  # pytest's own folder is closed to other users
        (place := Path(name)).chmod(0o755)
        python = copy_of_python(place / "python")
        lecturer, ada = (User(name, place, python) for name in UIDS)
        try:
            lecturer.run(
                "-c",
                "from importlib.util import find_spec as f; f('epilab').name, f('nbgrader').name",
            )
        except (OSError, AssertionError) as error:
            pytest.skip(f"Another user cannot run this installation: {error}")
        (place / "bin").mkdir()
        (place / "bin").chmod(0o755)
        (place / "bin" / "alembic").write_text(f'#!/bin/sh\nexec "{ada.python}" -m alembic "$@"\n')
        (place / "bin" / "alembic").chmod(0o755)
        (place / "shared").mkdir()
        (place / "shared").chmod(0o1777)
        yield lecturer, ada, place / "shared" / "exchange"


def test_release_fetch_submit_collect_autograde_and_feedback(users):
    lecturer, ada, exchange = users
    course = with_quiz(lecturer.home / "course")
    config = course / "nbgrader_config.py"
    example = '# c.Exchange.root = "/srv/nbgrader/exchange"'
    config.write_text(config.read_text().replace(example, f"c.Exchange.root = {str(exchange)!r}"))
    for name in (QUIZ, NAME):
        succeeds(formgrader_without_exchange(course).generate_assignment(name))
    (course / "ids.txt").write_text("ada\nben\n")
    assert main(["course", str(course), "--students", str(course / "ids.txt")]) == 0
    said = lecturer.nbgrader(*(f"release_assignment {x}" for x in (QUIZ, NAME)), cwd=course)
    assert "WARNING" not in said and exchange.stat().st_uid == lecturer.uid

    shutil.copy(exchange / "epilab" / "nbgrader_config.py", ada.home)
    ada.nbgrader(*(f"fetch_assignment {x}" for x in (QUIZ, NAME)))
    (ada.home / QUIZ / f"{QUIZ}.ipynb").unlink()
    write(solved(course, QUIZ), ada.home / QUIZ / "mine.ipynb")
    work = nbformat.read(path := ada.home / NAME / f"{NAME}.ipynb", as_version=4)
    cell(work, "q1_formula").source = f"%%formulas\n{answers(handouts.dealt(course, 'ada'))[0]}"
    write(work, path)
    ada.nbgrader(*(f"submit {x}" for x in (QUIZ, NAME)))

    write(solved(course, QUIZ), course / "submitted" / "ben" / QUIZ / f"{QUIZ}.ipynb")  # by email
    steps = ("collect", "autograde", "generate_feedback", "release_feedback")
    said = lecturer.nbgrader(*(f"{step} {x}" for x in (QUIZ, NAME) for step in steps), cwd=course)
    assert "ben did not submit through the exchange" in said and "Traceback" not in said
    assert marks(course, "ada", QUIZ) == marks(course, "ben", QUIZ) == (10, {"why"}, False)
    assert marks(course, "ada", NAME) == (10, set(), False)

    ada.nbgrader(*(f"fetch_feedback {x}" for x in (QUIZ, NAME)))
    for name, score in [(QUIZ, "10.0 / 13.0"), (NAME, "10.0 / 100.0")]:
        [page] = (ada.home / name / "feedback").glob("*/*.html")
        assert f"Score: {score}" in page.read_text(encoding="utf-8")


def formgrader_without_exchange(course):
    """Root must not be the one to make the exchange."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JUPYTERHUB_USER", "root")
        return formgrader(course)


def test_a_student_gets_their_own_model_and_the_limit_of_marking(tmp_path, monkeypatch):
    (tmp_path / "exchange").mkdir()
    main(["course", str(tmp_path)])
    config = tmp_path / "nbgrader_config.py"
    config.write_text(
        config.read_text().replace("# c.Execute.timeout = 60", "c.Execute.timeout = 75")
    )
    succeeds((api := formgrader(tmp_path)).generate_assignment(NAME))
    assert "--students FILE" in api.release_assignment(NAME)["log"]
    assert api.get_assignment(NAME)["status"] == "draft"
    (tmp_path / "ids.txt").write_text("ada\nben\n")
    main(["course", str(tmp_path), "--students", str(tmp_path / "ids.txt")])
    assert "WARNING] Other accounts" in succeeds(api.release_assignment(NAME))
    assert settings_of(tmp_path / "exchange" / "epilab").Execute.timeout == 75

    monkeypatch.chdir(tmp_path / "exchange" / "epilab" / "outbound" / NAME)
    code = cell(nbformat.read(f"{NAME}.ipynb", as_version=4), "model").source
    code = code.removesuffix("accept_formulas(model)")
    for student in ("ada", "ben"):
        monkeypatch.setenv("LOGNAME", student)
        exec(code, names := {})
        assert names["model"] == handouts.dealt(tmp_path, student).shown
    monkeypatch.setenv("LOGNAME", "cy")
    with pytest.raises(LookupError, match="No model has been dealt to cy"):
        exec(code, {})
