"""Explorers in Colab's versions of notebook and ipywidgets, which .ci/colab installs."""

import socket
from importlib.metadata import version
from pathlib import Path

import nbformat
import pytest

from epilab.course.folders import copy_lessons

LESSONS = sorted((Path(__file__).parents[2] / "notebooks").glob("[0-9][0-9]*_*.ipynb"))
CELLS = "Jupyter.notebook.get_cells().filter(cell => cell.cell_type === 'code')"

pytestmark = pytest.mark.skipif(
    not (version("ipywidgets").startswith("7.") and version("notebook").startswith("6.")),
    reason="needs ipywidgets 7 and notebook 6",
)


@pytest.fixture(scope="module")
def classic(sitting, tmp_path_factory):
    home = tmp_path_factory.mktemp("classic")
    copy_lessons(home / "lessons")
    with socket.create_server(("127.0.0.1", 0)) as free:  # this server takes port 0 literally
        flags = [f"--port={free.getsockname()[1]}"]
    with sitting(home, path="tree", program=("-m", "notebook"), flags=flags) as tab:
        yield tab


def move_a_control(panel):
    """Move the first slider, from the keyboard, to the end that is further away."""
    handles = panel.locator(".ui-slider-handle:visible")
    if not handles.count():
        return panel.locator(".widget-toggle-button:not(.mod-active)").first.click()
    per_cent = handles.first.evaluate("handle => parseFloat(handle.style.left)")
    handles.first.press("End" if per_cent <= 50 else "Home")


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_each_explorer_follows_a_control(classic, path):
    page = classic.page
    page.goto(page.evaluate("location.origin") + f"/notebooks/{path.name}")
    try:
        page.wait_for_function("window.Jupyter?.notebook?.kernel?.widget_manager")
        page.wait_for_function("Jupyter.notebook.kernel.info_reply.status === 'ok'")
        page.evaluate("window.onbeforeunload = null; Jupyter.notebook.execute_all_cells()")
        page.wait_for_function(f"{CELLS}.every(cell => cell.input_prompt_number !== '*')")
        assert page.locator(".output_error, .output_stderr").all_inner_texts() == []

        stored = [out for cell in nbformat.read(path, 4).cells for out in cell.get("outputs", [])]
        texts = [output.get("data", {}).get("text/plain", "") for output in stored]
        panels = page.locator(".epilab-explorer")
        classic.expect(panels).to_have_count(sum(text.startswith("<explorer") for text in texts))
        for panel in panels.all():
            classic.until(panel.locator("img"), "node.complete && node.naturalWidth > 0")
            before = classic.picture(panel)
            if (play := panel.locator(".widget-play button")).count():
                play.first.click()
                classic.until_picture(panel, differs_from=before)
                play.nth(1).click()  # pause
                before = classic.picture(panel)
            move_a_control(panel)
            classic.until_picture(panel, differs_from=before)
    finally:
        page.evaluate("new Promise(done => Jupyter.notebook.session.delete(done, done))")
