"""The site: ``sphinx-build -W -c docs . site``, from the top of a clone.

The source folder is the whole clone, so that a link between the manual and a lesson is the same
on GitHub and in the site.
"""

import re
import sys
from pathlib import Path

from docutils import nodes
from myst_parser.mdit_to_docutils.base import default_slugify
from sphinx.application import Sphinx

from epilab import __version__

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "extensions"))

project, release = "epilab", __version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "frames",
    *["slides"] * any(DOCS.glob("extensions/slides[.]py")),
    *["slides"] * any(DOCS.glob("extensions/slides/__init__.py")),
]
root_doc = "docs/index"
include_patterns = [
    "CHANGELOG.md",
    "docs/*.md",
    "docs/sheets/*.md",
    "notebooks/[0-9][0-9]*_*.ipynb",
    "notebooks/glossary.ipynb",
]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_render_markdown_format = "myst"  # a model displays as mathematics and a table
nb_code_prompt_show = "Show the code that draws this"  # on cells tagged hide-input
nb_code_prompt_hide = "Hide the code"

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"epilab {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
# The menu's speech options would fetch files from the web.
mathjax3_config = {"options": {"enableMenu": False}}

_FRONT_PAGE = """<!doctype html>
<meta charset="utf-8"><title>epilab</title>
<meta http-equiv="refresh" content="0; url=docs/index.html">
<a href="docs/index.html">The epilab manual</a>
"""


def _keep_scratch_inside(app: Sphinx) -> None:
    """myst-nb would unpack the lessons' pictures beside the site, in the clone."""
    scratch = str(Path(app.doctreedir, "outputs"))
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=scratch)


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the index's two tables. GitHub would show a toctree as code."""
    if page == root_doc:
        for caption, suffix in ("Manual", "md"), ("Lessons", "ipynb"):
            listed = re.findall(rf"^\| \[.*?\]\((\S+)\.{suffix}\)", source[0], re.M)
            last = ["../notebooks/glossary"] if caption == "Lessons" else []
            pages = "\n".join(dict.fromkeys(listed + last))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
        if pages := "\n".join(f"sheets/{p.stem}" for p in sorted(DOCS.glob("sheets/*.md"))):
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: Sheets\n\n{pages}\n```\n"


def _translate_anchors(app: Sphinx, page: str, source: list[str]) -> None:
    """A link to a lesson's section is written as JupyterLab needs it. The site's anchors differ."""
    anchor = r"(?<=\.ipynb#)(?:[^()\s]|\(\S*?\))+"  # it may hold brackets, as in "(20-min)"
    source[0] = re.sub(anchor, lambda found: default_slugify(found[0]), source[0])


def _keep_tags(app: Sphinx, tree: nodes.document, page: str) -> None:
    r"""Sphinx wraps several lines in `split`, inside which \tag is an error."""
    for node in tree.findall(nodes.math_block):
        if r"\tag" in node.astext():
            node["no-wrap"] = node["nowrap"] = True
            node[:] = [nodes.Text(rf"\[{node.astext()}\]")]


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        Path(app.outdir, "index.html").write_text(_FRONT_PAGE, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _keep_scratch_inside, priority=900)
    app.connect("source-read", _add_sidebar)
    app.connect("source-read", _translate_anchors)
    app.connect("doctree-resolved", _keep_tags)
    app.connect("build-finished", _add_front_page)
