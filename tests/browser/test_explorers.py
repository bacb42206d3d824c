"""What only a front end can show about an explorer."""

import re

import pytest

SETUP = """
import gc, pathlib, time
import ipywidgets, numpy, psutil
import epilab as el

drawn = []

def draw(figure, k, seed):
    drawn.append(k)
    while pathlib.Path("hold").exists():
        time.sleep(0.01)
    if k == 100:
        raise el.EpilabError("k is <b>too</b> large.")
    ax = el.plot.panels(figure=figure, title=f"k = {k}, seed {seed}")
    el.plot.curve([0, 1], [0, k], label=r"$k\\beta$", ax=ax)
    model = el.Model(["X -> : k*X"], parameters={"k": k}, initial={"X": 1})
    return f"k is {k}, seed {seed}, drawing {len(drawn)}.", model
"""
SLIDER = 'panel = el.explorer(draw, k=(0, 100, 10, "k, decay rate"))\npanel'


@pytest.fixture
def start(lab):
    """Run the set-up and these cells, and return the explorer that the first of them shows."""

    def run(*sources):
        lab.open([("code", source) for source in (SETUP, *sources)])
        lab.run_all()
        return lab.explorer(1)

    yield run
    (lab.folder / "hold").unlink(missing_ok=True)


def says(lab, panel, words):
    lab.expect(panel.get_by_role("status")).to_contain_text(words)


def test_a_plot_after_an_explorer_is_whole_even_while_a_slider_moves(lab, start):
    plot = 'el.plot.curve([0, 1], [0, 1], label=r"$\\alpha^2$", title="A plot");'
    panel = start(SLIDER, plot)
    first, after = lab.picture(panel), lab.cell(2).locator(".jp-OutputArea")
    lab.until(after.locator("img"), "node.complete && node.naturalWidth > 0")
    whole = lab.picture(after)

    # The slider's drawing is held half-done while the other cell is asked to draw.
    (lab.folder / "hold").touch()
    panel.get_by_role("slider").press("ArrowRight")
    lab.expect(panel.get_by_text("working…")).to_be_visible()
    lab.page.evaluate("jupyterapp.shell.currentWidget.content.activeCellIndex = 2")
    lab.page.evaluate("void jupyterapp.commands.execute('notebook:run-cell')")
    (lab.folder / "hold").unlink()
    says(lab, panel, "k is 11,")
    lab.expect(lab.cell(2).locator(".jp-InputPrompt")).to_have_text("[4]:")
    lab.until_picture(after, equals=whole)
    panel.get_by_role("button", name="reset").click()
    lab.until_picture(panel, equals=first)


def test_thirty_quick_moves_leave_no_backlog_and_no_flicker(lab, start):
    panel = start(SLIDER, "panel.reset()\npanel.set(k=40)")
    says(lab, panel, "k is 40, seed 1, drawing 3.")
    lab.until(panel.locator("img"), "node.complete")
    forty = lab.picture(panel)
    panel.get_by_role("button", name="reset").click()
    says(lab, panel, "drawing 4.")
    panel.evaluate(
        """panel => {
            const image = panel.querySelector("img");
            window.frames_seen = new Set();
            (function look() {
                frames_seen.add([panel.offsetHeight, image.offsetHeight, image.isConnected].join());
                if (panel.isConnected) requestAnimationFrame(look);
            })();
        }"""
    )
    # However fast this machine draws, all thirty moves arrive during one drawing.
    (lab.folder / "hold").touch()
    for _ in range(30):
        panel.get_by_role("slider").press("ArrowRight")
    (lab.folder / "hold").unlink()
    says(lab, panel, "k is 40, seed 1, drawing 6.")
    lab.until_picture(panel, equals=forty)
    assert lab.page.evaluate("frames_seen.size") == 1


def test_a_drag_redraws_before_the_mouse_is_released(lab, start):
    panel = start(SLIDER)
    first = lab.picture(panel)
    panel.get_by_role("slider").hover()
    track = panel.locator(".noUi-base").bounding_box()
    lab.page.mouse.down()
    lab.page.mouse.move(track["x"] + 0.7 * track["width"], track["y"], steps=30)
    lab.until_picture(panel, differs_from=first)
    lab.page.mouse.up()
    lab.expect(panel.locator(".widget-readout")).to_have_text(re.compile("^[67]\\d$"))
    says(lab, panel, f"k is {panel.locator('.widget-readout').inner_text()},")


def test_three_runs_and_200_redraws_leave_one_picture_and_flat_memory(lab, start):
    heavy = """
def draw_heavy(figure, k):
    ax = figure.add_axes((0, 0, 1, 1))
    ax.axis("off")
    ax.plot(numpy.full(50_000, k), visible=False)
    ax.text(0.5, 0.5, k)
    return f"k is {k}."

panel = el.explorer(draw_heavy, k=(0, 100, 10))
panel
"""
    redraws = """
def memory_after(redraws):
    for step in range(redraws):
        panel.controls["k"].value = step % 100
    gc.collect()
    return psutil.Process().memory_info().rss / 1e6

early = memory_after(20)
print(f"grew {memory_after(180) - early:.0f} MB")
"""
    lab.open([("code", source) for source in (SETUP, heavy, redraws)])
    for index in (0, 1, 1, 1, 2):
        lab.run(index)
    growth = lab.cell(2).locator(".jp-OutputArea-output").inner_text()
    # Each frame has over 1 MB of pixels, and each figure over 1 MB of data.
    assert int(re.fullmatch(r"grew (-?\d+) MB\s*", growth)[1]) < 20
    says(lab, lab.explorer(1), "k is 79.")
    lab.expect(lab.page.locator(".jp-Notebook img")).to_have_count(1)


def test_every_control_works_from_the_keyboard(lab, start):
    panel, keys = start(SLIDER), lab.page.keyboard

    def tab_to(control):
        for _ in range(3):
            keys.press("Tab")
            if control.evaluate("node => node === document.activeElement"):
                return
        pytest.fail(f"Tab does not reach {control}.")

    panel.get_by_role("slider").focus()
    keys.press("ArrowLeft")
    says(lab, panel, "k is 9, seed 1")
    tab_to(panel.get_by_role("button", name="new randomness"))
    keys.press("Enter")
    says(lab, panel, "k is 9, seed 2")
    tab_to(panel.get_by_role("button", name="reset"))
    keys.press("Space")
    says(lab, panel, "k is 10, seed 1")
    tab_to(panel.get_by_role("button", name="show code"))
    keys.press("Enter")
    lab.expect(panel.get_by_text("model = el.Model(")).to_be_visible()


def test_slow_work_says_so_and_a_refusal_keeps_the_picture(lab, start):
    panel = start(SLIDER)
    first, busy = lab.picture(panel), panel.get_by_text("working…")
    lab.expect(busy).to_be_hidden()
    (lab.folder / "hold").touch()
    panel.get_by_role("slider").press("End")
    lab.expect(busy).to_be_visible()
    (lab.folder / "hold").unlink()
    says(lab, panel, "k is <b>too</b> large.")
    lab.expect(busy).to_be_hidden()
    assert lab.picture(panel) == first


def test_the_play_button_runs_to_the_last_frame(lab, start):
    panel = start('el.explorer(draw, k=ipywidgets.Play(min=0, max=5, description="day"))')
    first = lab.picture(panel)
    panel.locator(".widget-play button").first.click()
    says(lab, panel, "k is 5,")
    lab.expect(panel.locator(".widget-readout")).to_have_text("5")
    panel.get_by_role("slider").press("Home")
    lab.until_picture(panel, equals=first)


def test_all_text_is_legible_in_both_themes(lab, start):
    panel = start(SLIDER)
    panel.get_by_role("button", name="show code").click()
    panel.get_by_role("slider").press("End")
    says(lab, panel, "large")
    lab.expect(panel.locator("pre")).to_be_visible()
    for scheme in ("light", "dark"):
        lab.page.emulate_media(color_scheme=scheme)
        theme = lab.page.locator(f"body[data-jp-theme-name='JupyterLab {scheme.title()}']")
        lab.expect(theme).to_be_attached()
        lab.expect(lab.page.locator("#jupyterlab-splash")).to_have_count(0)
        contrasts = panel.evaluate(CONTRASTS)
        assert len(contrasts) >= 7 and min(contrasts.values()) >= 4.5, (scheme, contrasts)
    # The picture brings its own white ground, so its black ink never lies on the dark theme.
    assert panel.locator("img").evaluate(CORNER) == [255, 255, 255, 255]


# The WCAG contrast ratio of each piece of text with the nearest opaque background behind it.
CONTRASTS = """panel => {
    const rgb = colour => colour.match(/[\\d.]+/g).map(Number);
    const light = colour => 0.05 + [0.2126, 0.7152, 0.0722].reduce((sum, weight, i) => {
        const c = colour[i] / 255;
        return sum + weight * (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4);
    }, 0);
    const ground = node => {
        const colour = rgb(getComputedStyle(node).backgroundColor);
        return (colour[3] ?? 1) === 1 ? colour : ground(node.parentElement);
    };
    const words = node => [...node.childNodes].some(x => x.nodeType === 3 && x.data.trim());
    return Object.fromEntries([...panel.querySelectorAll("*")]
        .filter(node => node.offsetParent && words(node))
        .map(node => {
            const back = ground(node), [r, g, b, alpha = 1] = rgb(getComputedStyle(node).color);
            const ink = [r, g, b].map((c, i) => alpha * c + (1 - alpha) * back[i]);
            const ratio = light(ink) / light(back);
            return [node.textContent.slice(0, 20), Math.max(ratio, 1 / ratio)];
        }));
}"""
CORNER = """image => {
    const context = new OffscreenCanvas(1, 1).getContext("2d");
    context.drawImage(image, 0, 0);
    return [...context.getImageData(0, 0, 1, 1).data];
}"""
