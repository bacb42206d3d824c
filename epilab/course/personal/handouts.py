"""The lecturer's key, and each student's copy of the released notebook."""

import json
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
MODELS = "models.json"
_IMPORTS = "import epilab as el\nfrom epilab.course.personal import accept_formulas"
FROM_EXCHANGE = {
    "model_text": "## Your model\n\nRun the next cell, which shows the model dealt to your login.",
    "model": f"""\
import getpass
import json
import os

from IPython.display import Markdown, display

{_IMPORTS}

me = getpass.getuser()
if me == "jovyan":  # on some hubs, everyone's login
    me = os.environ.get("JUPYTERHUB_USER", me)
with open("{MODELS}") as file:
    mine = json.load(file).get(me)
if mine is None:
    raise LookupError(f"No model has been dealt to {{me}}. Ask your lecturer for one.")
model = el.Model(
    mine["arrows"], parameters=mine["parameters"], initial=mine["initial"], infected=["I"]
).with_noise(*map(el.Diffusion, mine["noises"]))
display(Markdown(f"**The model of `{{me}}`.** {{mine['words']}}"), model)
accept_formulas(model)""",
}
MODEL_CELLS = tuple(FROM_EXCHANGE)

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
    if not is_configured(course):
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
        files[_handout(student)] = _filled(release, model_cells(deal)).encode()
        if (twin := holders.setdefault(deal.choices, student)) != student:
            notices.append(f"{twin} and {student} have the same equations, but for subscripts.")
    kept = [name for name in folders.add_missing(course, files) if _differs(course, name, files)]
    with folders.writing_in(course):
        copies = {
            f"{HANDOUTS}/{file_name(student)}": (course / _handout(student)).read_bytes()
            for student in students
        }
    for name in [*kept, *folders.add_missing(course, copies)]:
        notices.append(f"Kept your {name}, which differs. To make it afresh, remove it.")
    return notices


def is_configured(course: Path) -> bool:
    """Whether the course's settings call epilab, as those that 0.1 wrote do not."""
    return "epilab.course.personal.marking" in _text(course / "nbgrader_config.py")


def file_name(student: str) -> str:
    """The name of the copy that is sent, which tells it from a classmate's in any inbox."""
    return f"{NAME}_{student}.ipynb"


def dealt(course: Path, student: str) -> Deal:
    """The model of the `student` whom nbgrader is marking, if that is what they were given."""
    deal, handout = Deal(_key(course), student), course / _handout(student)
    if not handout.is_file():
        raise EpilabError(
            f"There is no {_handout(student)}, so {student} may have worked on another id's model. "
            "Name their folder in submitted/ as in your list of ids, or deal to this id again."
        )
    if not deal.is_in(_text(handout)):
        raise EpilabError(f"{_handout(student)} was made with another key. Put that one in {KEY}.")
    return deal


def deals(course: Path) -> list[Deal]:
    """The deal of each id that has a handout."""
    key = _key(course)
    return [Deal(key, student) for student in _ids(course)]


def for_exchange(course: Path, release: Path) -> dict[str, str]:
    """The exchange gives everyone the same files: all the models, and a notebook that picks one."""
    if not (students := _ids(course)):
        raise EpilabError(
            f"No models have been dealt. In {course}, first run: epilab course . --students FILE"
        )
    models = {}
    for student in students:
        deal = dealt(course, student)
        models[student] = {
            "words": deal.structure.words,
            "arrows": deal.arrows,
            "noises": deal.noises,
            "parameters": dict(deal.shown.parameters),
            "initial": dict(deal.shown.initial),
        }
    notebook = _filled(release / f"{NAME}.ipynb", FROM_EXCHANGE)
    return {f"{NAME}.ipynb": notebook, MODELS: json.dumps(models)}


def described(deal: Deal) -> str:
    return f"{deal.structure.words}\n\n{deal.shown._repr_markdown_()}"


def model_cells(deal: Deal) -> dict[str, str]:
    """The text of the two cells that are kept for a student's model."""
    return {
        "model_text": f"## The model of `{deal.student}`\n\n{described(deal)}",
        "model": f"{_IMPORTS}\n\nmodel = {deal.shown!r}\naccept_formulas(model)",
    }


def fill(notebook: nbformat.NotebookNode, sources: dict[str, str]) -> bool:
    """Write `sources` into the cells of those names. Return whether all are there."""
    left = dict(sources)
    for cell in notebook.cells:
        if (labels := cell.metadata.get("nbgrader", {})).get("grade_id") in left:
            cell.source = left.pop(labels["grade_id"])
            labels.pop("checksum", None)  # or Validate would say that the student changed the cell
    return not left


def _filled(release: Path, sources: dict[str, str]) -> str:
    try:
        notebook = nbformat.reads(_text(release), as_version=4)
    except ValueError:
        raise EpilabError(f"{release} is damaged. Generate the assignment again.") from None
    if not fill(notebook, sources):
        raise EpilabError(f'{release} lacks the cell "model" or "model_text". Put it back.')
    return nbformat.writes(notebook)


def _differs(course: Path, name: str, files: dict[str, bytes]) -> bool:
    """Whether a handout that was kept reads differently from a new one.

    The model is compared by its code, since another version may typeset it differently.
    """

    def sources(data: bytes) -> list[list[str]]:
        return [
            cell["source"]
            for cell in json.loads(data)["cells"]
            if cell["metadata"].get("nbgrader", {}).get("grade_id") != "model_text"
        ]

    try:
        return sources((course / name).read_bytes()) != sources(files[name])
    except (OSError, ValueError, LookupError, TypeError):
        return True


def _ids(course: Path) -> list[str]:
    return sorted(path.parent.name for path in course.glob(_handout("*")))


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
