"""A lesson on the day after: saved, its server stopped, and opened again."""

import nbformat

LESSON = "00_start_here.ipynb"
EPILAB_LAB = ("-c", "from epilab.course.cli import main; main()", "lab", ".")
NOTEBOOK = "jupyterapp.shell.currentWidget"
TOWNS, COIN = 3, 5  # the cells of the first two explorers
DRAW = """
import epilab as el

def draw(figure, k):
    figure.subplots().bar("k", k)
    return f'k is <b>"{k}"</b>.'
"""


def still(lab, index):
    cell = lab.cell(index)
    lab.expect(cell.get_by_text("This is a still")).to_be_visible()
    lab.expect(cell.get_by_text("Error displaying widget")).to_have_count(0)
    lab.until(cell.locator("img"), "node.complete && node.naturalWidth > 0")
    return cell


def move(lab, panel, key):
    """Press a key on the first slider, and return the new picture."""
    before = lab.picture(panel)
    panel.get_by_role("slider").first.press(key)
    lab.until_picture(panel, differs_from=before)
    lab.expect(lab.page.locator(".epilab-busy")).to_have_count(0)
    return lab.picture(panel)


def test_the_next_day_shows_the_last_picture_and_advice_that_works(sitting, tmp_path):
    first_view = {"width": 800, "path": f"lab/tree/{LESSON}"}
    with sitting(tmp_path, program=EPILAB_LAB, **first_view) as lab:
        lab.open_file(LESSON)
        lab.expect(lab.page.locator("#filebrowser")).to_be_hidden()
        assert lab.cell(0).locator(".jp-RenderedMarkdown").bounding_box()["width"] >= 600
        for index in range(COIN + 1):
            lab.run(index)
        lab.command("docmanager:save")
        panel = lab.explorer(TOWNS)
        assert panel.locator(".noUi-base").first.bounding_box()["width"] > 200
        last = move(lab, panel, "Home")
        assert lab.page.evaluate(f"{NOTEBOOK}.model.dirty")  # so that autosave would keep it
        lab.command("docmanager:save")

    # This server has the extension from pip alone, as Binder's does.
    with sitting(tmp_path, **first_view) as lab:
        lab.open_file(LESSON)
        towns = still(lab, TOWNS)
        assert lab.picture(towns) == last, "Is the extension current? Install epilab again."
        lab.expect(towns).to_contain_text("After a year, 0% of the towns")
        lab.expect(towns).to_contain_text("σ, noise in transmission: 0.0")
        # This one never moved, so the file holds only what earlier releases saved.
        coin = still(lab, COIN)
        assert not lab.page.evaluate(f"{NOTEBOOK}.model.dirty")

        coin.get_by_role("button", name="Run all the cells up to this one").click()
        move(lab, lab.explorer(COIN), "Home")
        lab.expect(lab.cell(COIN + 2).locator(".jp-OutputArea-child")).to_have_count(0)


def test_controls_outlive_their_tab_but_not_their_kernel(lab):
    lab.open([("code", DRAW), ("code", "print('before')\nel.explorer(draw, k=(0, 9, 1))")])
    lab.run_all()
    name = lab.page.evaluate(f"{NOTEBOOK}.context.path")
    lab.command("docmanager:save")
    lab.page.evaluate(f"{NOTEBOOK}.dispose()")
    lab.open_file(name)
    last = move(lab, lab.explorer(1), "End")

    lab.page.evaluate(f"void {NOTEBOOK}.sessionContext.restartKernel()")
    cell = still(lab, 1)
    assert lab.picture(cell) == last
    lab.expect(cell.locator(".jp-OutputArea")).to_contain_text('k is <b>"9"</b>.')
    lab.command("docmanager:save")
    saved = nbformat.read(lab.folder / name, as_version=4)
    nbformat.validate(saved)
    printed, picture, _ = saved.cells[1].outputs
    assert printed.text == "before\n" and set(picture.data) == {"image/png", "text/plain"}
    assert "epilab_frames" not in saved.cells[1].metadata

    lab.open_file(name)  # waits for the new kernel
    lab.page.evaluate(f"{NOTEBOOK}.content.activeCellIndex = 1")
    lab.command("notebook:run-all-above")
    lab.run(1)
    move(lab, lab.explorer(1), "End")
