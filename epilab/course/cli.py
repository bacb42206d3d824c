"""The ``epilab`` command."""

import argparse
import os
import sys
from importlib.metadata import version
from pathlib import Path

from epilab._version import __version__
from epilab.course import clone, folders, links, nbgrader_course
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
            _link(given.url, given.ref, given.colab)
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
        description="Copy the lessons to FOLDER, without their outputs, and open them. A file you "
        "changed is never overwritten. Everything from the first flag on goes to JupyterLab, such "
        "as --port 9999.",
    )
    default = "default: epilab-lessons. A clone's notebooks/, if you name it, is opened as it is"
    lab.add_argument("folder", nargs="?", type=Path, metavar="FOLDER", help=default)

    course = commands.add_parser("course", help="lay out the assignments as an nbgrader course")
    course.add_argument("folder", type=Path, metavar="FOLDER", help="existing files are kept")
    purpose = f"give each id in FILE, one to a line, its own copy of {handouts.NAME}"
    course.add_argument("--students", type=Path, metavar="FILE", help=purpose)

    link = commands.add_parser("link", help="print each lesson's Binder and Colab links")
    default = "a public repository (default: this clone's GitHub remote)"
    link.add_argument("url", nargs="?", metavar="URL", help=default)
    link.add_argument("--ref", default="HEAD", help="a branch, tag or commit (default: HEAD)")
    purpose = "print only Colab's links, and to standard output, which otherwise has only Binder's"
    link.add_argument("--colab", action="store_true", help=purpose)
    return parser


def _link(url: str | None, ref: str, only_colab: bool) -> None:
    url = links.github_remote() if url is None else url.strip()
    print(_lines((links.colab if only_colab else links.binder)(url, ref)), flush=True)
    if not only_colab:
        # Scripts read standard output, and expect one line for each lesson.
        try:
            more = f"On Colab (--colab prints these alone):\n{_lines(links.colab(url, ref))}"
        except EpilabError as reason:
            more = str(reason)
        print(f"\n{more}", file=sys.stderr)


def _lines(by_lesson: dict[str, str]) -> str:
    return "\n".join(f"{lesson} {link}" for lesson, link in by_lesson.items())


def _prepare(folder: Path | None) -> Path:
    """Bring this folder of lessons, or else the default one, up to date, and return it."""
    work: list[Path] = []
    if folder is None:
        folder = here = Path.cwd()
        if not (here / folders.RECORD).exists():
            top = next(filter(clone.is_clone, [here, *here.parents]), None)
            folder, work = (top or here) / "epilab-lessons", clone.work_in(top) if top else []
    folder = folder.expanduser().absolute()
    real, is_new = Path(os.path.realpath(folder)), not os.path.lexists(folder)
    if real.name == "notebooks" and clone.is_clone(real.parent):
        return folder
    for name in folders.copy_lessons(folder):
        print(f"Kept your {name}. To get this version's, rename yours and run this again.")
    if work:
        names, place = ", ".join(path.name for path in work), work[0].parent
        if is_new:
            clone.carry_over(work, folder)
            print(f"Copied your work from {place}, where it also stays: {names}")
        else:
            print(f'To open the work that you did in notebooks/ ({names}): epilab lab "{place}"')
    return folder


def _lab(folder: Path | None, flags: list[str]) -> None:
    folder = _prepare(folder)
    if version("ipywidgets").startswith("7."):
        print("Sliders in JupyterLab need a newer ipywidgets: pip install --upgrade ipywidgets")
    # pip installs our extension of JupyterLab, but to pull into a clone does not renew that copy.
    paths = [str(Path(__file__).parents[1] / "widgets"), os.environ.get("JUPYTER_PATH")]
    os.environ["JUPYTER_PATH"] = os.pathsep.join(filter(None, paths))
    print(f"The lessons are in {folder}", flush=True)

    from jupyterlab.labapp import LabApp

    first = f"/lab/tree/{folders.FIRST_LESSON}"
    ours = {"--ServerApp.root_dir": str(folder), "--LabApp.default_url": first}
    theirs = {flag.partition("=")[0] for flag in flags}
    settings = [f"{name}={value}" for name, value in ours.items() if name not in theirs]
    LabApp.launch_instance(argv=[*settings, *flags])
