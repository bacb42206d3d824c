"""The epilab command, with two stand-in lessons and without starting JupyterLab."""

import contextlib
import hashlib
import json
import re
import shutil
import subprocess
from pathlib import Path

import nbformat
import pytest
from jupyter_core.paths import jupyter_path
from jupyterlab.labapp import LabApp

import epilab as el
from epilab.course import folders, nbgrader_course
from epilab.course.cli import main

ROOT = Path(__file__).parents[2]
FIRST, SECOND = "00_start_here.ipynb", "01_next.ipynb"
needs_git = pytest.mark.skipif(shutil.which("git") is None, reason="needs git")


@pytest.fixture(autouse=True)
def launches(monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr(LabApp, "launch_instance", lambda argv: calls.append(argv))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JUPYTER_PATH", "theirs")
    return calls


@pytest.fixture
def release(monkeypatch, tmp_path):
    """Install a version of the lessons, in which each file holds the given text."""
    source = tmp_path / "installed"
    source.mkdir()
    for module in (folders, nbgrader_course):
        monkeypatch.setattr(module, "shipped", lambda kind: sorted(source.iterdir()))

    def install(text, names=(FIRST, SECOND)):
        for name in names:
            (source / name).write_text(text)

    install("old")
    return install


def texts(folder="epilab-lessons"):
    return [path.read_text() for path in sorted(Path(folder).glob("*.ipynb"))]


def test_version_and_help(capsys, launches):
    for words, expected in [(["--version"], el.__version__), (["lab", "-h"], "FOLDER")]:
        with pytest.raises(SystemExit, match="0"):
            main(words)
        assert expected in capsys.readouterr().out
    assert main([]) == 0 and "Binder" in capsys.readouterr().out
    assert launches == []


@pytest.mark.parametrize("folder", [[], ["my lessons/é"]])
def test_lab_opens_the_first_lesson_and_passes_flags_on(release, launches, tmp_path, folder):
    assert main(["lab", *folder, "--port", "9999", "--no-browser"]) == 0
    place = tmp_path / (folder or ["epilab-lessons"])[0]
    ours = [f"--ServerApp.root_dir={place}", f"--LabApp.default_url=/lab/tree/{FIRST}"]
    assert launches == [[*ours, "--port", "9999", "--no-browser"]]
    assert texts(place) == ["old", "old"]


def test_a_flag_replaces_our_setting_of_the_same_name(release, launches):
    main(["lab", "--LabApp.default_url=/lab"])
    assert launches[0][1:] == ["--LabApp.default_url=/lab"]


def test_lab_offers_its_extension_beside_the_users_own(release):
    main(["lab"])
    ours, theirs = jupyter_path("labextensions")[:2]
    assert Path(ours, "epilab", "package.json").exists() and theirs.startswith("theirs")


def test_copies_lack_the_outputs_and_nothing_else():
    main(["lab"])
    for source in folders.shipped("notebooks"):
        expected, copy = nbformat.read(source, 4), nbformat.read(f"epilab-lessons/{source.name}", 4)
        for cell in expected.cells:
            if cell.cell_type == "code":
                cell.outputs, cell.execution_count = [], None
        assert copy == expected


def test_an_untouched_copy_with_outputs_loses_them_and_an_edited_one_does_not():
    lessons = Path("epilab-lessons")
    lessons.mkdir()
    stored = {path.name: path.read_bytes() for path in folders.shipped("notebooks")[:2]}
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in stored.items()}
    (lessons / ".epilab.json").write_text(json.dumps({"format": 1, "sha256": hashes}))
    untouched, edited = stored
    (lessons / untouched).write_bytes(stored[untouched])
    (lessons / edited).write_bytes(stored[edited] + b" ")
    main(["lab"])
    assert b"image/png" not in (lessons / untouched).read_bytes()
    assert (lessons / edited).read_bytes() == stored[edited] + b" "


@pytest.fixture
def clone(monkeypatch, tmp_path):
    """The notebooks/ of a clone with two lessons, installed as editable. We are in its epilab/."""
    top = tmp_path / "clone"
    for name in ("pyproject.toml", "epilab/_version.py", f"notebooks/{FIRST}"):
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).touch()
    for name in (FIRST, SECOND):
        shutil.copy(ROOT / "notebooks" / FIRST, top / "notebooks" / name)
    monkeypatch.setattr(folders, "shipped", lambda kind: sorted(top.glob("notebooks/*.ipynb")))
    monkeypatch.chdir(top / "epilab")
    return top / "notebooks"


def contents(folder):
    files = filter(Path.is_file, folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_in_a_clone_lab_opens_copies_unless_notebooks_is_named(clone, launches, capsys):
    before, copies = contents(clone), clone.parent / "epilab-lessons"
    main(["lab"])
    main(["lab", str(clone)])
    assert [call[0] for call in launches] == [f"--ServerApp.root_dir={x}" for x in (copies, clone)]
    assert b"image/png" not in contents(copies)[FIRST]
    assert contents(clone) == before and "work" not in capsys.readouterr().out.split()


def save_in_jupyter(clone):
    lesson = nbformat.read(clone / FIRST, 4)
    lesson.metadata.language_info.version = "3.12.1"
    nbformat.write(lesson, clone / FIRST)
    return FIRST


def edit_as_text(clone):
    for words in ("init -q", "add .", "-c user.name=a -c user.email=a commit -qm a"):
        subprocess.run(["git", *words.split()], cwd=clone.parent, check=True)
    (clone / FIRST).write_bytes((clone / FIRST).read_bytes().replace(b"Start here", b"Mine"))
    return FIRST


def add_data(clone):
    (clone / "données").mkdir()
    (clone / "données" / "flu.csv").write_text("1")
    return "données/flu.csv"


@pytest.mark.parametrize(
    "work", [save_in_jupyter, pytest.param(edit_as_text, marks=needs_git), add_data]
)
def test_work_in_a_clones_notebooks_is_carried_over_once_and_stays_there(clone, capsys, work):
    name, copies = work(clone), clone.parent / "epilab-lessons"
    before = contents(clone)
    main(["lab"])
    assert contents(copies)[name] == before[name]
    assert b"image/png" not in contents(copies)[SECOND]
    assert "Copied your work" in capsys.readouterr().out
    (copies / name).write_text("later")
    main(["lab"])
    said = capsys.readouterr().out
    assert f'epilab lab "{clone}"' in said and "Kept" not in said
    assert contents(copies)[name] == b"later" and contents(clone) == before


def test_inside_the_copy_lab_makes_no_second_one(release, launches, monkeypatch):
    main(["lab"])
    monkeypatch.chdir("epilab-lessons")
    main(["lab"])
    assert launches[0] == launches[1]


def test_a_changed_lesson_survives_reruns_and_upgrades_and_the_rest_refresh(release, capsys):
    main(["lab"])
    Path("epilab-lessons", FIRST).write_text("mine")
    main(["lab"])
    assert texts() == ["mine", "old"] and "Kept" not in capsys.readouterr().out
    for version in ("new", "newer"):
        release(version, [FIRST, SECOND, "02_added.ipynb"])
        main(["lab"])
        assert texts() == ["mine", version, version]
        assert f"Kept your {FIRST}" in capsys.readouterr().out
    Path("epilab-lessons", FIRST).rename("epilab-lessons/mine.ipynb")
    main(["lab"])
    assert texts() == ["newer", "newer", "newer", "mine"]


def test_format_1_of_the_record_is_written_and_read(release):
    main(["lab"])
    record, old = Path("epilab-lessons/.epilab.json"), hashlib.sha256(b"old").hexdigest()
    assert json.loads(record.read_text()) == {"format": 1, "sha256": {FIRST: old, SECOND: old}}
    record.write_text(json.dumps({"format": 1, "sha256": {FIRST: old}}))
    release("new")
    main(["lab"])
    assert texts() == ["new", "old"]


@pytest.mark.parametrize("text", [None, "", "[1]", '{"format": 1, "sha256": 3}', '{"format": 2}'])
def test_without_a_readable_record_nothing_is_overwritten(release, text):
    main(["lab"])
    record = Path("epilab-lessons/.epilab.json")
    record.unlink() if text is None else record.write_text(text)
    Path("epilab-lessons", SECOND).unlink()
    release("new")
    assert main(["lab"]) == 0
    assert texts() == ["old", "new"]
    assert json.loads(record.read_text())["format"] == (2 if text == '{"format": 2}' else 1)


def test_a_lesson_replaced_by_a_link_is_left_alone(release, tmp_path):
    main(["lab"])
    lesson = Path("epilab-lessons", FIRST)
    elsewhere = lesson.rename(tmp_path / "elsewhere")
    with contextlib.suppress(OSError):
        lesson.symlink_to(elsewhere)
    if not lesson.is_symlink():
        pytest.skip("This account may not make links, as is usual on Windows.")
    release("new")
    main(["lab"])
    assert lesson.is_symlink() and texts() == ["old", "new"]


@pytest.mark.parametrize("command", ["lab", "course"])
@pytest.mark.parametrize(("folder", "cause"), [("a", "is a file"), ("a/b", "Cannot write")])
def test_an_unusable_folder_is_refused(release, launches, capsys, command, folder, cause):
    Path("a").touch()
    assert main([command, folder]) == 1
    assert cause in capsys.readouterr().err and launches == []


def test_course_adds_what_is_missing_and_never_refreshes(release, capsys):
    main(["course", "c"])
    Path("c/nbgrader_config.py").write_text("mine")
    Path("c/source/01_next", SECOND).unlink()
    release("new")
    main(["course", "c"])
    assert texts("c/source/00_start_here") + texts("c/source/01_next") == ["old", "new"]
    assert Path("c/nbgrader_config.py").read_text() == "mine"
    assert "Kept your nbgrader_config.py" in capsys.readouterr().out


def test_course_puts_each_later_version_beside_a_kept_file(release, capsys):
    main(["course", "c"])
    assert not Path("c/updates").exists()
    Path("c/source/01_next", SECOND).write_text("def expect(found, wanted):")
    for version in ("new", "newer"):
        release(version)
        main(["course", "c"])
        said = capsys.readouterr().out
        copy = Path("c", re.search(rf"updates/\w+/{SECOND}", said)[0])
        assert copy.read_text() == version and "can cost a right answer marks" in said
        copy.write_text("mine")
    Path("c/source/01_next", SECOND).write_bytes(
        (ROOT / "assignments/1_culling.ipynb").read_bytes()
    )
    main(["course", "c"])
    assert [path.read_text() for path in Path("c").glob(f"updates/*/{SECOND}")] == ["mine"] * 2
    assert "can cost" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["https://github.com/owner/epi.lab"], "gh/owner/epi.lab/HEAD"),
        (["github.com/owner/name/"], "gh/owner/name/HEAD"),
        (["git@github.com:owner/name.git"], "gh/owner/name/HEAD"),
        (["ssh://git@github.com:22/owner/name.git"], "gh/owner/name/HEAD"),
        (["https://me:secret@github.com/owner/name", "--ref", "a/b"], "gh/owner/name/a%2Fb"),
        (["https://secret@example.org/a/b.git"], "git/https%3A%2F%2Fexample.org%2Fa%2Fb.git/HEAD"),
    ],
)
def test_link_prints_a_line_per_lesson(capsys, words, expected):
    assert main(["link", *words]) == 0
    lines = capsys.readouterr().out.splitlines()
    path = f"lab%2Ftree%2Fnotebooks%2F{FIRST}"
    assert lines[0] == f"00_start_here https://mybinder.org/v2/{expected}?urlpath={path}"
    assert len(lines) == len(list(ROOT.glob("notebooks/[0-9][0-9]*_*.ipynb")))


def test_link_prints_colabs_links_where_no_script_takes_them_for_binders(capsys):
    words = ["link", "https://me:secret@github.com/owner/name.git", "--ref", "term/2"]
    main(words)
    both = capsys.readouterr()
    main([*words, "--colab"])
    alone = capsys.readouterr().out
    link = f"https://colab.research.google.com/github/owner/name/blob/term/2/notebooks/{FIRST}"
    assert alone.startswith(f"00_start_here {link}\n") and alone.count("\n") == both.out.count("\n")
    assert alone in both.err and "colab" not in both.out


@pytest.mark.parametrize(
    ("words", "reason"),
    [(["https://example.org/a/b"], "only from GitHub"), (["github.com/a/b", "--ref=a#b"], "--ref")],
)
def test_link_says_why_it_has_none_for_colab(capsys, words, reason):
    assert main(["link", *words]) == 0 and reason in capsys.readouterr().err
    assert main(["link", *words, "--colab"]) == 1 and reason in capsys.readouterr().err


@pytest.mark.parametrize(
    "url", ["", "name", "/a/b", "https://github.com/owner", "https://secret@github.com/a/b/tree/c"]
)
def test_link_refuses_what_is_no_repository(capsys, url):
    assert main(["link", url]) == 1
    message = capsys.readouterr().err
    assert "OWNER/NAME" in message and "secret" not in message


@needs_git
def test_link_takes_a_github_remote_and_prefers_origin(capsys):
    subprocess.run(["git", "init", "-q"], check=True)
    subprocess.run(["git", "remote", "add", "local", "/a/b"], check=True)
    assert main(["link"]) == 1 and "no GitHub remote" in capsys.readouterr().err
    for name in ("fork", "origin"):
        subprocess.run(["git", "remote", "add", name, f"git@github.com:{name}/x.git"], check=True)
        main(["link"])
        assert f"/gh/{name}/x/HEAD" in capsys.readouterr().out
