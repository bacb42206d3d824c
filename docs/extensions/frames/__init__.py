"""Explorers that work with no server, from frames that their own code drew at build time.

The setting ``frames`` is ``all``, ``none``, ``kept`` or the starts of lessons' names, as in
``-D frames=00,09``. ``frames_cache`` is the folder that keeps the frames between builds.
"""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbformat
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.errors import ConfigError
from sphinx.util import logging
from sphinx.util.osutil import relative_uri

from epilab.integrators.machine import cores
from frames import cache, markup

SCRIPT, STYLE = "frames.js", "frames.css"  # in the site's _static
_PICTURES, _MANUAL = "_frames", "docs/installing.html"  # in the site
_WORKERS = 4  # lessons drawn at once, if there are the cores: each needs up to 0.5 GB
_log = logging.getLogger(__name__)
_explorers: dict[str, dict[int, dict[str, Any]]] = {}  # by lesson, and by cell


def explorer_html(app: Sphinx, lesson: str, cell: int, page: str) -> str | None:
    """The explorer in a lesson's cell, for a page of the site, or None if it has no frames.

    `lesson` is the file's stem, and `cell` counts all its cells from 0. The page must load
    `SCRIPT` and `STYLE`.
    """
    if (explorer := _explorers.get(lesson, {}).get(cell)) is None:
        return None
    here = app.builder.get_target_uri(page)
    folder, manual = (relative_uri(here, there) for there in (f"{_PICTURES}/{lesson}", _MANUAL))
    return markup.element(explorer, folder, manual)


def _chosen(lessons: list[Path], setting: str) -> list[Path]:
    if setting in ("all", "kept", "none"):
        return [] if setting == "none" else lessons
    names = [name.strip() for name in setting.split(",")]
    for name in names:
        if not name or not any(lesson.name.startswith(name) for lesson in lessons):
            raise ConfigError(
                f"No lesson's name starts with {name!r}. "
                "Set frames to all, none, kept or a list such as 00,09."
            )
    return [lesson for lesson in lessons if lesson.name.startswith(tuple(names))]


def _draw(lesson: Path, folder: Path) -> None:
    _log.info(f"drawing the frames of {lesson.name}")
    try:
        cache.draw(lesson, folder)
    except cache.LessonFailed as error:
        _log.warning(f"{lesson.name} has no frames, so its explorers stay as stills. {error}")


def _folders(app: Sphinx) -> dict[Path, Path]:
    """The folder of frames of each chosen lesson. Those that the cache lacks are drawn first."""
    root = Path(app.config.frames_cache).expanduser().absolute()
    lessons = _chosen(sorted(app.srcdir.glob("notebooks/[0-9]*.ipynb")), app.config.frames)
    if app.config.frames == "kept":
        return {lesson: folder for lesson in lessons if (folder := cache.kept(root, lesson))}
    folders = {lesson: cache.current(root, lesson) for lesson in lessons}
    missing = {lesson: folder for lesson, folder in folders.items() if not folder.exists()}
    with ThreadPoolExecutor(min(_WORKERS, cores())) as pool:
        list(pool.map(_draw, missing, missing.values()))
    return {lesson: folder for lesson, folder in folders.items() if folder.exists()}


def _gather(app: Sphinx) -> None:
    _explorers.clear()
    if app.builder.format != "html":
        return
    app.config.html_static_path.append(str(Path(__file__).parent / "static"))
    folders = _folders(app)
    shutil.rmtree(app.outdir / _PICTURES, ignore_errors=True)
    for lesson, folder in folders.items():
        places = list(cache.code_cells(lesson))
        index = json.loads((folder / cache.INDEX).read_text(encoding="utf-8"))
        cells = nbformat.read(lesson, as_version=4).cells
        _explorers[lesson.stem] = {}
        for number, explorer in index.items():
            place = places[int(number)]
            alt = cells[place].metadata.get("mystnb", {}).get("image", {}).get("alt")
            _explorers[lesson.stem][place] = explorer | {"alt": alt}
        only_pictures = shutil.ignore_patterns(cache.INDEX)
        shutil.copytree(folder, app.outdir / _PICTURES / lesson.stem, ignore=only_pictures)


def _pages_to_rewrite(app: Sphinx, env: BuildEnvironment) -> list[str]:
    """A lesson's frames can change, come or go while its file stays the same."""
    before, now = (
        getattr(env, "frames_shown", {}),
        {k: cache.digest(v) for k, v in _explorers.items()},
    )
    setattr(env, "frames_shown", now)  # noqa: B010
    return [page for page in env.found_docs if before.get(s := Path(page).name) != now.get(s)]


def _replace_stills(app: Sphinx, tree: nodes.document, page: str) -> None:
    folder, _, lesson = page.rpartition("/")
    for cell in tree.findall(nodes.container) if folder == "notebooks" else []:
        if cell.get("nb_element") == "cell_code" and (
            html := explorer_html(app, lesson, cell["cell_index"], page)
        ):
            # The explorer is the cell's value, and so comes after any other picture.
            for still in list(cell.findall(nodes.image))[-1:]:
                still.parent.replace(still, nodes.raw("", html, format="html"))


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("frames", "all", "", str)
    app.add_config_value("frames_cache", cache.default_folder(), "", str)
    app.add_js_file(SCRIPT)
    app.add_css_file(STYLE)
    app.connect("builder-inited", _gather)
    app.connect("env-get-updated", _pages_to_rewrite)
    app.connect("doctree-resolved", _replace_stills, priority=900)
    return {"parallel_read_safe": True}
