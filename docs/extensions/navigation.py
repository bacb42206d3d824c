"""The sidebar, and links that are written for JupyterLab and must work in the site too.

GitHub would show a toctree as code, so each is added as its page is read, from the page's links.
"""

import re
from typing import Any

from docutils import nodes
from myst_parser.mdit_to_docutils.base import default_slugify
from sphinx.application import Sphinx

# A deck is not a Sphinx document, and a toctree takes any other entry only if it looks like a URL.
_DECK = "deck://"


def _toctree(entries: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return f"\n```{{toctree}}\n{options}\n" + "\n".join(dict.fromkeys(entries)) + "\n```\n"


def _rows(index: str, suffix: str) -> list[tuple[str, str]]:
    """The title and the page of each link that starts a row of the index's tables."""
    return re.findall(rf"^\| \[(.*?)\]\((\S+)\.{suffix}\)", index, re.M)


def _add_toctree(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        manual, lessons = ([to for _, to in _rows(source[0], kind)] for kind in ("md", "ipynb"))
        source[0] += _toctree(manual, "Manual")
        source[0] += _toctree([*lessons, "../notebooks/glossary"], "Lessons")
    elif page == "docs/sheets/index":
        sheets = re.findall(r"\]\(([\w-]+)\.md\)", source[0])
        source[0] += _toctree(sorted(sheets, key=lambda name: "solutions" in name))
    elif page == "docs/slides":
        app.env.note_dependency(index := app.env.doc2path(app.config.root_doc))
        lessons_listed = _rows(index.read_text(encoding="utf-8"), "ipynb")
        source[0] += _toctree(
            [f"{title} <{_DECK}{to.rpartition('/')[2]}.html>" for title, to in lessons_listed]
        )


def _address_decks(
    app: Sphinx, page: str, template: str, context: dict[str, Any], tree: nodes.document | None
) -> None:
    if "furo_navigation_tree" in context:
        folder = context["pathto"]("slides/", resource=True)
        context["furo_navigation_tree"] = context["furo_navigation_tree"].replace(_DECK, folder)


def _translate_anchors(app: Sphinx, page: str, source: list[str]) -> None:
    """A link to a lesson's section is written as JupyterLab needs it. The site's anchors differ."""
    anchor = r"(?<=\.ipynb#)(?:[^()\s]|\(\S*?\))+"  # it may hold brackets, as in "(20-min)"
    source[0] = re.sub(anchor, lambda found: default_slugify(found[0]), source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _add_toctree)
    app.connect("source-read", _translate_anchors)
    app.connect("html-page-context", _address_decks, priority=600)  # after the theme
    return {"parallel_read_safe": True}
