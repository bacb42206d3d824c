"""The lecturer's key, and each student's copy of the released notebook."""

import os
import re
import secrets
from pathlib import Path

import nbformat

from epilab.course import folders
from epilab.course.personal.family import Deal
from epilab.errors import EpilabError, shown

NAME = "5_your_model"
KEY = Path("private", "key")
HANDOUTS = "handouts"

#: A student who could guess the key could test each guess against their own model.
_SHORTEST_KEY = 32
_ID = re.compile(r"\w[\w.@+-]{0,99}")  # what any system accepts as a folder's name
MARKING = """\
from epilab.course.personal.marking import configure  # noqa: E402

configure(c)
"""


def hand_out(course: Path, roster: Path) -> list[str]:
    """Write the missing handouts for the ids in `roster`. Return notices for the lecturer."""
    students = _students(roster)
    if "epilab.course.personal.marking" not in _text(course / "nbgrader_config.py"):
        raise EpilabError(
            f"nbgrader could not mark {NAME} here. End nbgrader_config.py with these lines, and "
            f"run this again.\n\n{MARKING}"
        )
    release = course / "release" / NAME / f"{NAME}.ipynb"
    if not release.is_file():
        raise EpilabError(f"In {course}, first run: nbgrader generate_assignment {NAME}")
    if not os.path.lexists(course / KEY) and not os.path.lexists(course / HANDOUTS):
        with folders.writing_in(course / KEY.parent):
            (course / KEY.parent).chmod(0o700)
            folders.add_missing(course / KEY.parent, {".gitignore": b"*\n"})
            folders.add_missing(course, {str(KEY): f"{secrets.token_hex(32)}\n".encode()})
            (course / KEY).chmod(0o600)
    key, files, holders, notices = _key(course), {}, dict[tuple[int, ...], str](), []
    for student in students:
        deal = Deal(key, student)
        try:
            notebook = nbformat.reads(_text(release), as_version=4)
        except ValueError:
            raise EpilabError(f"{release} is damaged. Generate the assignment again.") from None
        if not personalise(notebook, deal):
            raise EpilabError(f'{release} lacks the cell "model" or "model_text". Put it back.')
        files[_handout(student)] = nbformat.writes(notebook).encode()
        if (twin := holders.setdefault(deal.choices, student)) != student:
            notices.append(f"{twin} and {student} have the same equations, but for subscripts.")
    for name in folders.add_missing(course, files):
        notices.append(f"Kept your {name}, which differs. To make it afresh, remove it.")
    return notices


def dealt(course: Path, student: str) -> Deal:
    """The model of the `student` whom nbgrader is marking, if that is what they were given."""
    deal, handout = Deal(_key(course), student), course / _handout(student)
    if not handout.is_file():
        raise EpilabError(
            f"There is no {_handout(student)}, so {student} may have worked on another id's model. "
            "Name their folder in submitted/ as in your list of ids, or deal to this id again."
        )
    if not all(arrow in _text(handout) for arrow in deal.arrows):
        raise EpilabError(f"{_handout(student)} was made with another key. Put that one in {KEY}.")
    return deal


def personalise(notebook: nbformat.NotebookNode, deal: Deal) -> bool:
    """Write the student's model into the two cells kept for it. Return whether both are there."""
    imports = "import epilab as el\nfrom epilab.course.personal import accept_formulas"
    sources = {
        "model_text": f"## The model of `{deal.student}`\n\n{deal.structure.words}\n\n"
        + deal.shown._repr_markdown_(),
        "model": f"{imports}\n\nmodel = {deal.shown!r}\naccept_formulas(model)",
    }
    for cell in notebook.cells:
        cell.source = sources.pop(cell.metadata.get("nbgrader", {}).get("grade_id"), cell.source)
    return not sources


def _handout(student: str) -> str:
    return f"{HANDOUTS}/{student}/{NAME}.ipynb"


def _key(course: Path) -> bytes:
    if not (course / KEY).is_file():
        raise EpilabError(
            f"There is no {course / KEY}. If you have dealt models, put that file back: no other "
            f"key can mark them. To deal new ones, move any {HANDOUTS}/ away and use --students."
        )
    if len(key := _text(course / KEY).strip()) < _SHORTEST_KEY:
        raise EpilabError(
            f"{course / KEY} has under {_SHORTEST_KEY} characters, and could be guessed. "
            "Lengthen it, or remove it to have one made."
        )
    return key.encode()


def _students(roster: Path) -> list[str]:
    students = [*dict.fromkeys(filter(None, map(str.strip, _text(roster).splitlines())))]
    for student in students:
        if not _ID.fullmatch(student):
            raise EpilabError(
                f"{shown(student)} in {roster} is not an id. Give one to a line, as it will name "
                "the student's folder in submitted/, in letters, digits and . _ - + @ only."
            )
    if not students:
        raise EpilabError(f"{roster} is empty. Give one student's id to a line.")
    return students


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise EpilabError(f"Cannot read {path}: {error.strerror}. Check its name.") from None
    except UnicodeError:
        raise EpilabError(f"{path} is not plain text. Save it as UTF-8.") from None
