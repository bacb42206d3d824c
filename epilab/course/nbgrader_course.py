"""Laying out the assignments as an nbgrader course."""

import importlib.util
from pathlib import Path

from epilab.course.folders import add_missing, sha256, shipped
from epilab.course.personal import handouts
from epilab.errors import EpilabError

_CONFIG = "nbgrader_config.py"
_SETTINGS = """\
c = get_config()  # noqa: F821

# Your own settings go here. They and a JupyterHub's win over epilab's, which the last lines add.

# Seconds before a cell is interrupted, which is what ends a student's endless loop.
# c.Execute.timeout = 60

# A folder that students' accounts can reach, in place of exchange/ in the course.
# c.Exchange.root = "/srv/nbgrader/exchange"

"""


def set_up(folder: Path, roster: Path | None) -> None:
    """The command ``epilab course``."""
    copies = lay_out_course(folder)
    if roster is not None:
        for notice in handouts.hand_out(folder, roster.expanduser()):
            print(notice)
        handout = folder.absolute() / handouts.HANDOUTS / handouts.file_name("ID")
        print(f"Send each student their own {handout}, or release {handouts.NAME} in Formgrader.")
        print(f"Keep {handouts.KEY} secret, and back it up: it is needed for marking.")
        return
    for name, copy in copies.items():
        print(f"Kept your {name}, which differs from this version's, in {copy}.")
    if any(shares_names(folder / name) for name in copies):
        print(
            "Your assignments from epilab 0.1 can cost a right answer marks: their tests overwrite "
            "a student's own names.\nPut this version's in their place, with any changes of yours, "
            "and run generate_assignment and autograde again with --force."
        )
    if _CONFIG in copies:
        print(
            f"For a mishap to cost no marks, and for an exchange, end your {_CONFIG} with\n\n"
            f"{handouts.MARKING}"
        )
    print(f"The course is in {folder.absolute()}. From there, prepare an assignment with")
    print(f"    nbgrader generate_assignment {shipped('assignments')[0].stem}")
    print("The solutions of assignments 1 to 4 come with epilab, so students can read them.")
    print(f"For credit, prepare {handouts.NAME}, and run this again with --students FILE.")
    if importlib.util.find_spec("nbgrader") is None:
        print("nbgrader is not installed here. Get it with: python -m pip install nbgrader")
    elif _CONFIG not in copies:
        from epilab.course.grading.exchange import advice

        for line in advice(folder):
            print(line)


def lay_out_course(folder: Path) -> dict[str, str]:
    """Add the missing files of an nbgrader course.

    Nothing is refreshed, because a released assignment must stay as the gradebook knows it. For
    each file that differs from ours, return the name of a copy of ours, which nbgrader ignores.
    """
    files = {
        f"source/{path.stem}/{path.name}": path.read_bytes() for path in shipped("assignments")
    }
    if not _calls_epilab(folder):  # one that does is up to date, whatever else it holds
        files[_CONFIG] = (_SETTINGS + handouts.MARKING).encode()
    copies = {
        name: f"updates/{sha256(files[name])[:8]}/{Path(name).name}"
        for name in add_missing(folder, files)
    }
    add_missing(folder, {copy: files[name] for name, copy in copies.items()})
    return copies


def _calls_epilab(folder: Path) -> bool:
    try:
        return handouts.is_configured(folder)
    except EpilabError:
        return False


def shares_names(path: Path) -> bool:
    """Whether this is an assignment whose tests run among the student's names, as in epilab 0.1."""
    try:
        data = path.read_bytes()
    except OSError:
        return False
    return b"def expect(" in data and b"def __run__(" not in data
