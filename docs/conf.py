"""The site: ``sphinx-build -W -c docs . site``, from the top of a clone.

The source folder is the whole clone, so that a link between the manual and a lesson is the same
on GitHub and in the site. The site's own extensions are in ``extensions/``.
"""

import shutil
import sys
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

from epilab import __version__

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project, release = "epilab", __version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "navigation",
    "frames",
    "slides",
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


def _keep_tags(app: Sphinx, tree: nodes.document, page: str) -> None:
    r"""Sphinx wraps several lines in `split`, inside which \tag is an error."""
    for node in tree.findall(nodes.math_block):
        if r"\tag" in node.astext():
            node["no-wrap"] = node["nowrap"] = True
            node[:] = [nodes.Text(rf"\[{node.astext()}\]")]


def _trim_mathjax(app: Sphinx, error: Exception | None) -> None:
    """MathJax comes with 19 MB of other builds, and of rules for speech, which no page loads."""
    folder = Path(app.outdir, "_static", "mathjax")
    for build in folder.glob("*-*.js"):
        if build.name != Path(app.config.mathjax_path).name:
            build.unlink()
    shutil.rmtree(folder / "sre", ignore_errors=True)


def _drop_copies(app: Sphinx, error: Exception | None) -> None:
    """Beside the pictures, myst-nb leaves a copy of each lesson that nothing reads."""
    for copy in Path(app.env.mystnb_config.output_folder).rglob("*.ipynb"):
        copy.unlink()


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        Path(app.outdir, "index.html").write_text(_FRONT_PAGE, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _keep_scratch_inside, priority=900)
    app.connect("doctree-resolved", _keep_tags)
    app.connect("build-finished", _trim_mathjax, priority=600)
    app.connect("build-finished", _drop_copies)
    app.connect("build-finished", _add_front_page)
