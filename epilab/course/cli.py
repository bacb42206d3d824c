"""The ``epilab`` command."""

import argparse
import sys
from pathlib import Path

from epilab._version import __version__
from epilab.course import binder, folders, nbgrader_course
from epilab.course.personal import handouts
from epilab.errors import EpilabError


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    flags: list[str] = []
    if words[:1] == ["lab"] and not {"-h", "--help"} & set(words):
        # argparse would take the 9999 of `--port 9999` for the folder.
        first = next((i for i, word in enumerate(words) if word.startswith("-")), len(words))
        words, flags = words[:first], words[first:]
    parser = _parser()
    given = parser.parse_args(words)
    try:
        if given.command == "lab":
            _lab(given.folder, flags)
        elif given.command == "course":
            nbgrader_course.set_up(given.folder.expanduser(), given.students)
        elif given.command == "link":
            for lesson, link in binder.links(given.url, given.ref).items():
                print(lesson, link)
        else:
            parser.print_help()
    except EpilabError as error:
        print(f"epilab: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="epilab", description="Take or teach the epilab course.")
    parser.add_argument("--version", action="version", version=f"epilab {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")

    lab = commands.add_parser(
        "lab",
        help="open the lessons in JupyterLab",
        usage="epilab lab [FOLDER] [JUPYTERLAB FLAGS]",
        description="Copy the lessons to FOLDER and open them. A file you changed is never "
        "overwritten. Everything from the first flag on goes to JupyterLab, such as --port 9999.",
    )
    default = "default: notebooks/ inside a clone, and ./epilab-lessons elsewhere"
    lab.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help=default)

    course = commands.add_parser("course", help="lay out the assignments as an nbgrader course")
    course.add_argument("folder", type=Path, metavar="FOLDER", help="existing files are kept")
    purpose = f"give each id in FILE, one to a line, its own copy of {handouts.NAME}"
    course.add_argument("--students", type=Path, metavar="FILE", help=purpose)

    link = commands.add_parser("link", help="print each lesson's Binder link")
    default = "a public repository (default: this clone's GitHub remote)"
    link.add_argument("url", nargs="?", metavar="URL", help=default)
    link.add_argument("--ref", default="HEAD", help="a branch, tag or commit (default: HEAD)")
    return parser


def _lab(folder: Path | None, flags: list[str]) -> None:
    folder = (folder or folders.default_folder()).expanduser().absolute()
    if not (folder.name == "notebooks" and folders.is_clone(folder.parent)):
        for name in folders.copy_lessons(folder):
            print(f"Kept your {name}. To get this version's, rename yours and run this again.")
    print(f"The lessons are in {folder}", flush=True)

    from jupyterlab.labapp import LabApp

    first = f"/lab/tree/{folders.FIRST_LESSON}"
    ours = {"--ServerApp.root_dir": str(folder), "--LabApp.default_url": first}
    theirs = {flag.partition("=")[0] for flag in flags}
    settings = [f"{name}={value}" for name, value in ours.items() if name not in theirs]
    LabApp.launch_instance(argv=[*settings, *flags])
