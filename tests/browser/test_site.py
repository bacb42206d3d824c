"""The site's explorers, built from lessons and then read from files with the network off."""

import base64
import io
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import nbformat
import numpy as np
import pytest
from PIL import Image

import epilab as el

ROOT = Path(__file__).parents[2]
LESSON = "02b_ito_calculus"  # the one with the fewest frames
HOSTILE = '</script><img src=x onerror="window.ran=1"> & $x$'
ALT = "Explorer. A bar whose height is the product of the two values."
# Each picture is small, and so quick to draw.
SET_UP = f"""
from ipywidgets import *
import epilab as el
from epilab.errors import warn

def draw(figure, **values):
    figure.set(size_inches=(1, 0.5), layout_engine="none")
    figure.add_axes((0, 0, 1, 1)).set_axis_off()
    figure.text(0, 0.5, " ".join(map(str, values.values())))
    if values.get("k") == 3:
        raise el.EpilabError("k must be <b>less</b> than 3.")
    if values.get("k") == 2:
        warn("k is <i>large</i> & growing.")
    return {HOSTILE!r} if values.get("k") == 0 else str(values)
"""
CELLS = {
    "grid": "el.explorer(draw, k=(0, 3, 1), rate=FloatLogSlider(3, min=-1, max=1, step=1))",
    "many": "el.explorer(draw, a=(0, 2, 1), b=(0, 2, 1), c=(0, 2, 1), on=Checkbox(True))",
    "play": "el.explorer(draw, day=Play(0, min=0, max=30, step=10, interval=20), name=Text('N'))",
    "views": """
view, axis = ToggleButtons(options=["x", "y"]), Dropdown(options=[("α", 1), ("β", 2)])
axis.layout.display = "none"
view.observe(lambda _: setattr(axis.layout, "display", None if view.index else "none"), "value")
el.explorer(draw, view=view, axis=axis)""",
}


def write_lesson(clone, name, sources, prose=()):
    """A lesson in which each cell but the first has a still, as an explorer's has."""
    Image.new("RGB", (8, 8)).save(file := io.BytesIO(), "png")
    still = {"image/png": base64.b64encode(file.getvalue()).decode()}
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    for cell in cells[1:]:
        cell.outputs = [nbformat.v4.new_output("display_data", still)]
        cell.metadata = {"mystnb": {"image": {"alt": ALT}}}
    words = [nbformat.v4.new_markdown_cell(text) for text in ("# Title", *prose)]
    notebook = nbformat.v4.new_notebook(cells=words + cells)
    notebook.metadata = {"language_info": {"name": "python"}}
    nbformat.write(notebook, clone / "notebooks" / f"{name}.ipynb")


def build(clone, frames):
    """The real configuration, on a few pages. It warns of the pages that are missing."""
    command = [sys.executable, "-m", "sphinx", "-q", "-c", ROOT / "docs", clone, clone / "site"]
    options = ["-D", f"frames={frames}", "-D", f"frames_cache={clone / 'cache'}"]
    return subprocess.run([*command, *options], capture_output=True, text=True)


@pytest.fixture(scope="module")
def clone(chromium, tmp_path_factory):
    """Built twice: in between, one lesson gains prose, and more lessons are given frames."""
    folder = tmp_path_factory.mktemp("clone")
    (folder / "docs").mkdir()
    (folder / "notebooks").mkdir()
    (folder / "docs" / "index.md").write_text("# Manual\n")
    shutil.copy(ROOT / "notebooks" / f"{LESSON}.ipynb", folder / "notebooks")
    kinds = ['open("runs", "a").write("x")\n' + SET_UP, *CELLS.values()]
    write_lesson(folder, "90_kinds", kinds)
    write_lesson(folder, "91_not_chosen", [SET_UP, CELLS["grid"]])
    faulty = "el.explorer(lambda figure, k: draw(figure, j=1 / k), k=(0, 2, 1))"
    write_lesson(folder, "92_faulty", [SET_UP, faulty])
    assert build(folder, "90").returncode == 0
    write_lesson(folder, "90_kinds", [f"# A remark.\n{code}" for code in kinds], ["More prose."])
    done = build(folder, "02b,90,92")
    assert done.returncode == 0 and done.stderr.count("has no frames") == 1, done.stderr
    (folder / "said").write_text(done.stderr, encoding="utf-8")
    return folder


@pytest.fixture
def page(chromium):
    """A phone with no network. No request may fail or leave the disk, and no script may raise."""
    size = {"width": 360, "height": 740}
    phone = chromium.new_context(offline=True, viewport=size, is_mobile=True, has_touch=True)
    page, faults = phone.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith("file:") or faults.append(r.url))
    yield page
    phone.close()
    assert not faults


def expect(locator):
    from playwright.sync_api import expect

    return expect(locator)


def explorer(page, clone, name):
    page.goto((clone / "site" / "notebooks" / "90_kinds.html").as_uri())
    panel = page.locator("stored-explorer").nth([*CELLS].index(name))
    return panel, panel.get_by_role("status")


def file_of(picture):
    return Path(url2pathname(urlparse(picture.evaluate("node => node.src")).path))


def test_a_lessons_slider_shows_what_the_live_explorer_draws(page, clone):
    cells = nbformat.read(clone / "notebooks" / f"{LESSON}.ipynb", 4).cells
    sources = [cell.source for cell in cells if cell.cell_type == "code"]
    namespace = {}
    for source in sources[: 1 + next(i for i, s in enumerate(sources) if "def draw_sums" in s)]:
        exec(source, namespace)
    live = el.explorer(namespace["draw_sums"], w=(0.0, 1.0, 1.0))
    loaded = []
    page.on("request", lambda r: r.url.endswith(".webp") and loaded.append(r.url))
    page.goto((clone / "site" / "notebooks" / f"{LESSON}.html").as_uri())
    panels = page.locator("stored-explorer")
    expect(panels).to_have_count(sum("el.explorer(" in source for source in sources))
    assert len(loaded) <= panels.count()

    panel = panels.nth(1)
    slider, picture = panel.get_by_role("slider", name="w, weight"), panel.get_by_role("img")
    first = file_of(picture)
    slider.press("End")
    expect(panel.get_by_role("status")).to_have_text(live.text)
    expect(slider).to_have_attribute("aria-valuetext", "1")
    assert picture.get_attribute("alt").endswith(f": 1. {live.text}")
    drawn, shown, before = (
        np.asarray(Image.open(file).convert("RGB"), float)
        for file in (io.BytesIO(live.image.value), file_of(picture), first)
    )
    # Fewer colours move a pixel by a little of its range of 255, and another frame by most of it.
    assert abs(shown - drawn).max() < 40 < 200 < abs(before - drawn).max()
    expect(panel).to_contain_text("These are stored frames. For live controls, run epilab lab.")
    assert panel.evaluate("node => node.scrollWidth <= node.clientWidth && node.clientWidth < 360")


def test_two_sliders_make_a_grid_that_holds_their_starts(page, clone):
    panel, text = explorer(page, clone, "grid")
    expect(text).to_have_text("{'k': 1, 'rate': 3.0}")
    rate = panel.get_by_role("slider", name="rate")
    rate.tap(position={"x": 4, "y": 15})
    expect(text).to_have_text("{'k': 1, 'rate': 0.1}")
    panel.get_by_role("slider", name="k").press("ArrowRight")
    expect(text).to_have_text("{'k': 2, 'rate': 0.1}k is <i>large</i> & growing.")
    panel.get_by_role("button", name="reset").press("Enter")
    expect(text).to_have_text("{'k': 1, 'rate': 3.0}")
    expect(rate).to_have_attribute("aria-valuetext", "3")
    expect(panel.get_by_role("img")).to_have_attribute("alt", ALT)


def test_a_refusal_and_live_text_are_shown_as_text(page, clone):
    panel, text = explorer(page, clone, "grid")
    panel.get_by_role("slider", name="k").press("End")
    expect(text).to_have_text("k must be <b>less</b> than 3.")
    expect(panel.get_by_role("img")).to_have_css("opacity", "0.3")
    panel.get_by_role("slider", name="k").press("Home")
    expect(text).to_have_text(HOSTILE)
    expect(panel.get_by_role("img")).to_have_css("opacity", "1")
    assert page.evaluate("window.ran") is None


def test_of_three_sliders_one_moves_at_a_time_and_a_box_stays(page, clone):
    panel, text = explorer(page, clone, "many")
    panel.get_by_role("slider", name="a").press("End")
    panel.get_by_role("checkbox", name="on").press(" ")
    expect(text).to_have_text("{'a': 2, 'b': 1, 'c': 1, 'on': False}")
    panel.get_by_role("slider", name="c").press("Home")
    expect(text).to_have_text("{'a': 1, 'b': 1, 'c': 0, 'on': False}")
    expect(panel.get_by_role("slider", name="a")).to_have_attribute("aria-valuetext", "1")
    expect(panel).to_contain_text("back to its start")


def test_play_runs_to_the_end_and_stops(page, clone):
    panel, text = explorer(page, clone, "play")
    panel.get_by_role("button", name="play").tap()
    expect(text).to_have_text("{'day': 30, 'name': 'N'}")
    expect(panel.get_by_role("button", name="play")).to_be_visible()


def test_a_control_shows_only_in_its_own_view(page, clone):
    panel, text = explorer(page, clone, "views")
    menu = panel.get_by_role("combobox", name="axis")
    expect(menu).to_be_hidden()
    panel.get_by_role("radio", name="x").press("ArrowRight")
    menu.select_option("β")
    expect(text).to_have_text("{'view': 'y', 'axis': 2}")
    panel.get_by_role("radio", name="x").tap()
    expect(text).to_have_text("{'view': 'x', 'axis': 1}")
    expect(menu).to_be_hidden()


def test_a_frame_that_is_missing_is_not_passed_off_as_another(page, clone):
    panel, text = explorer(page, clone, "many")
    pictures = clone / "site" / "_frames"
    moved = pictures.rename(clone / "moved")
    try:
        panel.get_by_role("slider", name="b").press("End")
        expect(text).to_contain_text("This frame did not load")
    finally:
        moved.rename(pictures)


def test_a_lesson_that_fails_or_was_not_chosen_keeps_its_stills(clone):
    said = (clone / "said").read_text(encoding="utf-8")
    assert "92_faulty.ipynb has no frames" in said and "ZeroDivisionError at {'k': 0}" in said
    for name in "91_not_chosen", "92_faulty":
        html = (clone / "site" / "notebooks" / f"{name}.html").read_text(encoding="utf-8")
        assert "<stored-explorer" not in html and f'alt="{ALT}"' in html


def test_frames_are_drawn_again_only_when_a_lessons_code_changes(clone, tmp_path, monkeypatch):
    assert (clone / "notebooks" / "runs").read_text() == "x"
    monkeypatch.syspath_prepend(ROOT / "docs" / "extensions")
    from frames import cache

    lesson = Path(shutil.copy(clone / "notebooks" / "90_kinds.ipynb", tmp_path))
    assert cache.kept(clone / "cache", lesson)
    lesson.write_bytes(lesson.read_bytes().replace(b"k=(0, 3, 1)", b"k=(0, 3, 2)"))
    assert not cache.kept(clone / "cache", lesson)
    assert not cache.current(clone / "cache", lesson).exists()


def test_a_name_that_no_lesson_has_is_refused(clone):
    assert "No lesson's name starts with '9O'" in build(clone, "9O").stderr
