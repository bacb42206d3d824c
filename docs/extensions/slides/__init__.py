"""A Sphinx extension that makes a reveal.js deck of each lesson, from the tags in its notebook."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import frames
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.osutil import relative_uri

from .pages import copy_shared_files, write_deck
from .passages import TagError

_LESSON = re.compile(r"notebooks/(\d\w*)")
_LINK_TO_DECK = re.compile(r'\[([^\]]+)\]\([./]*notebooks/(\d\w*)\.ipynb "deck"\)')


def _address(page: str, lesson: str) -> str:
    return relative_uri(f"{page}.html", f"slides/{lesson}.html")


def _redirect_links(app: Sphinx, page: str, source: list[str]) -> None:
    """A link to a notebook with the title "deck" leads to the deck, which GitHub lacks."""

    def redirected(link: re.Match[str]) -> str:
        if f"notebooks/{link[2]}" not in app.env.found_docs:
            return link[0]  # which Sphinx reports as broken
        return f'<a href="{_address(page, link[2])}">{link[1]}</a>'

    source[0] = _LINK_TO_DECK.sub(redirected, source[0])


def _link_from_lesson(app: Sphinx, tree: nodes.document, page: str) -> None:
    if lesson := _LESSON.fullmatch(page):
        link = nodes.reference("", "Slides for this lesson", refuri=_address(page, lesson[1]))
        title = tree.next_node(nodes.title)
        title.parent.insert(title.parent.index(title) + 1, nodes.paragraph("", "", link))


def _write_decks(app: Sphinx) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Decks have a template of their own, so Sphinx is left no pages to write."""
    site = Path(app.outdir)
    copy_shared_files(site)
    for lesson in filter(None, map(_LESSON.fullmatch, sorted(app.env.found_docs))):
        explorer = partial(frames.explorer_html, app, lesson[1], page=f"slides/{lesson[1]}")
        try:
            path = Path(app.env.doc2path(lesson[0]))
            write_deck(path, site, explorer, [frames.STYLE, frames.SCRIPT])
        except TagError as error:
            logging.getLogger(__name__).warning("slides: %s", error, location=lesson[0])
    return iter(())


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("frames")
    app.connect("source-read", _redirect_links)
    app.connect("doctree-resolved", _link_from_lesson)
    app.connect("html-collect-pages", _write_decks)
    return {"parallel_read_safe": True}
