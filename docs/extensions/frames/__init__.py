"""Explorers that work with no server, from frames that their own code drew at build time."""

from sphinx.application import Sphinx

SCRIPT, STYLE = "frames.js", "frames.css"  # in the site's _static


def explorer_html(app: Sphinx, lesson: str, cell: int, page: str) -> str | None:
    """The explorer in a lesson's cell, for a page of the site, or None if it has no frames."""
    return None


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("frames", "all", "env")
    return {"parallel_read_safe": True}
