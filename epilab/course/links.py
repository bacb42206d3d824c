"""Links that open the lessons on mybinder.org and on Google Colab. Making one needs no network."""

import re
from pathlib import PurePosixPath
from urllib.parse import quote

from epilab.course.clone import git
from epilab.course.folders import LESSONS, shipped
from epilab.errors import EpilabError

# A remote may hold a password or token before the @, which must reach no link and no message.
_GITHUB = re.compile(
    r"(?:(?:https?|ssh|git)://)?(?:[^/@]+@)?(?:www\.)?github\.com(?::\d+/|[:/])"
    r"([\w-]+/[\w.-]+?)(?:\.git)?/?",
    re.IGNORECASE | re.ASCII,
)
_OTHER = re.compile(r"https://(?:[^/@]+@)?([\w.-]+(?::\d+)?(?:/[\w.~-]+)+)/?", re.ASCII)
# What the lessons' cell for Colab accepts, in tools/colab_cell.py.
_COLAB_REF = re.compile(r"\w[\w./+-]*", re.ASCII)


def binder(url: str, ref: str) -> dict[str, str]:
    """Each lesson's link, for the repository at `url`."""
    if match := _GITHUB.fullmatch(url):
        repository = f"gh/{match[1]}"
    elif (match := _OTHER.fullmatch(url)) and "github.com" not in match[1].lower():
        repository = "git/" + quote(f"https://{match[1]}", safe="")
    else:
        raise EpilabError(
            "That is not the address of a repository. Give one like "
            "https://github.com/OWNER/NAME, and name any branch with --ref."
        )
    if not re.fullmatch(r"\S+", ref):
        raise EpilabError("--ref must name a branch, a tag or a commit, such as main.")
    start = f"https://mybinder.org/v2/{repository}/{quote(ref, safe='')}?urlpath="
    return {path.stem: start + quote(f"lab/tree/{path}", safe="") for path in _lessons()}


def colab(url: str, ref: str) -> dict[str, str]:
    """Each lesson's link. The lesson reads the repository and `ref` back from it, to install."""
    if not (match := _GITHUB.fullmatch(url)):
        raise EpilabError(
            "Colab opens lessons only from GitHub. Give an address like "
            "https://github.com/OWNER/NAME."
        )
    if not _COLAB_REF.fullmatch(ref):
        raise EpilabError("For Colab, --ref may hold only a to z, digits and _ . / + -")
    start = f"https://colab.research.google.com/github/{match[1]}/blob/{quote(ref)}"
    return {path.stem: f"{start}/{path}" for path in _lessons()}


def _lessons() -> list[PurePosixPath]:
    """Where each is in the repository."""
    paths = [PurePosixPath("notebooks", path.name) for path in shipped("notebooks")]
    return [path for path in paths if path.match(LESSONS)]


def github_remote() -> str:
    """The address of this clone on GitHub: its origin, if there is a choice."""
    lines = git("config", "--get-regexp", r"^remote\..*\.url$").splitlines()
    for line in sorted(lines, key=lambda line: not line.startswith("remote.origin.url ")):
        if _GITHUB.fullmatch(url := line.partition(" ")[2]):
            return url
    raise EpilabError(
        "Found no GitHub remote here. Publish your copy of the repository, "
        "then run this in its clone or give its address: epilab link URL"
    )
