"""Every lesson as a student meets it: Run All, scroll down, move a control of each explorer."""

import re
import shutil
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
LESSONS = sorted(NOTEBOOKS.glob("[0-9][0-9]*_*.ipynb"))
# What is left of mathematics that MathJax missed, could not parse, or has no macro for.
BAD_FORMULAS = r"""cell => [...cell.querySelectorAll(".jp-RenderedMarkdown")].flatMap(node => {
    const broken = [...node.querySelectorAll("mjx-merror, mjx-math [style*='color: red']")];
    const prose = node.cloneNode(true);
    prose.querySelectorAll("code, pre, mjx-container").forEach(part => part.remove());
    return [
        ...(prose.textContent.match(/.{0,30}(\$|\\[a-zA-Z(\[]).{0,30}/g) ?? []),
        ...broken.map(part => part.closest("mjx-container").textContent || "an error"),
    ];
})"""


def bad_formulas(lab, index):
    cell = lab.cell(index)
    text = cell.locator(".jp-RenderedMarkdown").first
    lab.expect(text).not_to_be_empty()
    try:  # typesetting is asynchronous, and nothing announces its end
        lab.until(cell, f"!({BAD_FORMULAS})(node).some(text => text.includes('$'))")
    except Exception as error:
        raise AssertionError(f"Never typeset: {cell.evaluate(BAD_FORMULAS)}") from error
    return cell.evaluate(BAD_FORMULAS)


def move_a_control(lab, panel):
    """Move the first slider, from the keyboard, to the end that is further away."""
    handles = panel.locator(".noUi-handle:visible")
    if not handles.count():
        return panel.locator(".widget-toggle-button:not(.mod-active)").first.click()
    low, now, high = (
        float(handles.first.get_attribute(f"aria-value{end}")) for end in ("min", "now", "max")
    )
    handles.first.press("End" if high - now >= now - low else "Home")


def check_explorer(lab, index):
    panel = lab.explorer(index)
    before = lab.picture(panel)
    move_a_control(lab, panel)
    lab.until_picture(panel, differs_from=before)
    cut_off = panel.evaluate(
        """panel => [panel, ...panel.querySelectorAll(".widget-label, .widget-readout, button")]
            .filter(part => part.scrollWidth > part.clientWidth + 1
                || part.offsetHeight > part.parentElement.offsetHeight
                || part.getBoundingClientRect().right > innerWidth)
            .map(part => part === panel ? "the panel" : part.textContent)"""
    )
    assert cut_off == [], f"Cut off in a window of 1,280 pixels, in cell {index}"


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_is_typeset_and_responds(lab, path):
    cells = nbformat.read(path, as_version=4).cells
    lab.open([(cell.cell_type, cell.source) for cell in cells])
    lab.run_all()
    explorers = 0
    for index, cell in enumerate(cells):
        shown = [output.get("data", {}) for output in cell.get("outputs", [])]
        if cell.cell_type == "markdown" or any("text/markdown" in data for data in shown):
            assert bad_formulas(lab, index) == [], f"in cell {index}"
        if any(data.get("text/plain", "").startswith("<explorer") for data in shown):
            check_explorer(lab, index)
            explorers += 1
        elif pictures := sum("image/png" in data for data in shown):
            images = lab.cell(index).locator(".jp-RenderedImage img")
            lab.expect(images).to_have_count(pictures)
            lab.until(images.last, "node.complete && node.naturalWidth > 0")
    assert explorers >= 2


def test_a_cell_that_only_draws_opens_collapsed_and_still_runs(lab):
    lesson = nbformat.read(LESSONS[0], as_version=4)
    model, town = lesson.cells[2:4]
    model.execution_count, town.execution_count, town.outputs = None, None, []
    lesson.cells = [model, town]
    nbformat.write(lesson, lab.folder / "collapsed.ipynb")
    lab.command("docmanager:open", path="collapsed.ipynb")
    lab.expect(lab.page.get_by_text("| Idle")).to_be_visible()
    lab.run_all()
    lab.explorer(1)
    lab.expect(lab.cell(0).locator(".cm-editor")).to_be_visible()
    lab.expect(lab.cell(1).locator(".cm-editor")).to_be_hidden()
    lab.expect(lab.cell(1).locator(".jp-InputPlaceholder")).to_contain_text("# Draws the towns")


def test_each_link_of_the_grid_leads_to_its_section(lab):
    cells = nbformat.read(LESSONS[0], as_version=4).cells
    [grid] = re.findall(r"\| Model \|.*(?:\n\|.*)+", "\n".join(cell.source for cell in cells))
    links = re.findall(r"\[(\w+) §(\d+)\]\((.*?)#(\S*min\))\)", grid)
    assert len(links) >= 16
    for number, section, name, anchor in links:
        text = "\n".join(cell.source for cell in nbformat.read(NOTEBOOKS / name, 4).cells)
        [heading] = re.findall(rf"^## ({section}\. .*)", text, re.M)
        assert name.startswith(number) and anchor == heading.replace(" ", "-")
        assert heading.isascii() and "$" not in heading  # or JupyterLab would not find it
    shutil.copy(NOTEBOOKS / "15_markov_semigroups.ipynb", lab.folder)
    lab.open([("markdown", grid)])
    lab.cell(0).get_by_role("link", name="15 §7").click()
    lab.expect(lab.page.locator("h2", has_text="7. Cai's stationary")).to_be_in_viewport()


def test_broken_mathematics_would_be_noticed(lab):
    texts = [r"$\frac{1}{2}$ and `$x$`", r"$\frac{1}$", r"$\notamacro$", r"a bare \beta"]
    lab.open([("markdown", text) for text in texts])
    assert [bool(bad_formulas(lab, index)) for index in range(4)] == [False, True, True, True]
