"""A real JupyterLab on loopback, and Chromium to read it with."""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import nbformat
import pytest

from tests.servers import wait_until_listening

PATIENCE = 240  # seconds: only a failure waits this long
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
LAB_FLAGS = [
    "--port=0",
    "--expose-app-in-browser",
    "--LabApp.extension_manager=readonly",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--ServerApp.jpserver_extensions=jupyter_lsp=False",
]
NOTEBOOK = "jupyterapp.shell.currentWidget"


def missing(reason):
    if os.environ.get("EPILAB_REQUIRE_BROWSER") == "1":
        pytest.fail(f"{reason}, and EPILAB_REQUIRE_BROWSER is set.", pytrace=False)
    pytest.skip(reason)


# Not for the whole session: Playwright keeps an event loop running, which would upset other tests.
@pytest.fixture(scope="module")
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        missing("There is no chromium on PATH")
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        missing("Playwright is not installed")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@contextlib.contextmanager
def serving(home, program=("-m", "jupyterlab"), flags=LAB_FLAGS):
    """The address, token and folder of a server that has none of the user's settings."""
    token = secrets.token_hex(16)
    (home / "lessons").mkdir(exist_ok=True)
    env = {name: value for name, value in os.environ.items() if not name.startswith("JUPYTER")}
    env |= {f"JUPYTER_{kind}_DIR": str(home / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    env |= {"JUPYTER_TOKEN": token, "IPYTHONDIR": str(home / "ipython")}
    env.pop("MPLBACKEND", None)
    settings = home / "CONFIG" / "lab" / "user-settings" / "@jupyterlab" / "apputils-extension"
    settings.mkdir(parents=True, exist_ok=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    (settings / "themes.jupyterlab-settings").write_text('{"adaptive-theme": true}')
    command = [sys.executable, *program, "--no-browser", "--allow-root", "--ip=127.0.0.1", *flags]
    with open(home / "log", "w") as log:
        process = subprocess.Popen(command, cwd=home / "lessons", env=env, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + PATIENCE
        while "is running at" not in (said := (home / "log").read_text(errors="replace")):
            assert process.poll() is None and time.monotonic() < deadline, said
            time.sleep(0.1)
        record = max((home / "RUNTIME").glob("*server-*.json"), key=os.path.getmtime)
        port = json.loads(record.read_text())["port"]
        wait_until_listening(port, deadline)
        yield f"http://127.0.0.1:{port}", token, home / "lessons"
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()


@pytest.fixture(scope="module")
def sitting(chromium):
    """Start a server in a folder, and open a tab on it. Both are closed at the end."""

    @contextlib.contextmanager
    def start(home, *, width=1280, path="lab", **options):
        with serving(home, **options) as (address, token, folder):
            page = chromium.new_page(viewport={"width": width, "height": 900})
            page.set_default_timeout(1000 * PATIENCE)
            page.goto(f"{address}/{path}?token={token}")
            if path.startswith("lab"):
                page.wait_for_function("window.jupyterapp")
                page.evaluate("jupyterapp.restored.then(() => {})")
            yield Lab(page, folder)
            page.close()

    return start


@pytest.fixture(scope="module")
def tab(sitting, tmp_path_factory):
    with sitting(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest.fixture
def lab(tab):
    yield tab
    tab.close()


class Lab:
    """One JupyterLab tab, with at most one notebook open in it."""

    def __init__(self, page, folder):
        from playwright.sync_api import expect

        self.page, self.folder, self.expect = page, folder, expect

    def open(self, cells):
        """Open these cells with no outputs, so that all that appears was made just now."""
        spec = {"name": "python3", "display_name": "Python 3", "language": "python"}
        make = {"code": nbformat.v4.new_code_cell, "markdown": nbformat.v4.new_markdown_cell}
        fresh = [make[kind](source) for kind, source in cells]
        name = f"{secrets.token_hex(4)}.ipynb"
        notebook = nbformat.v4.new_notebook(cells=fresh, metadata={"kernelspec": spec})
        nbformat.write(notebook, self.folder / name)
        self.open_file(name)

    def open_file(self, name):
        self.command("docmanager:open", path=name)
        self.page.wait_for_function(
            f"""name => {NOTEBOOK}?.context?.path === name
                && {NOTEBOOK}.sessionContext.session?.kernel?.connectionStatus === "connected"
                && {NOTEBOOK}.sessionContext.session.kernel.status === "idle" """,
            arg=name,
        )

    def command(self, name, **options):
        """Do what a menu item does, and wait until it has finished."""
        self.page.evaluate(
            """([name, options]) => {
                window.outcome = null;
                jupyterapp.commands.execute(name, options)
                    .then(() => "done", String).then(outcome => window.outcome = outcome);
            }""",
            [name, options],
        )
        return self.page.wait_for_function("window.outcome", polling=100).json_value()

    def run_all(self):
        """Run every cell, and check that none failed or warned."""
        self.command("notebook:run-all-cells")
        for cell in self.page.evaluate(f"{NOTEBOOK}.content.model.toJSON().cells"):
            for output in cell.get("outputs", []):
                assert output["output_type"] != "error", f"{cell['source']}\n{output['evalue']}"
                assert output.get("name") != "stderr", f"{cell['source']}\n{output['text']}"
            assert cell.get("execution_count", 1), f"Never run: {cell['source']}"

    def run(self, index):
        self.page.evaluate(f"{NOTEBOOK}.content.activeCellIndex = {index}")
        self.command("notebook:run-cell")

    def cell(self, index):
        """Scroll to a cell, since JupyterLab renders only those near the window, and locate it."""
        self.page.evaluate(f"void {NOTEBOOK}.content.scrollToItem({index}, 'start')")
        cell = self.page.locator(f'.jp-Notebook .jp-Cell[data-windowed-list-index="{index}"]')
        self.expect(cell).to_be_visible()
        return cell

    def until(self, locator, condition, argument=None):
        """Wait until the JavaScript `condition` holds for the element `node`."""
        test = f"([node, argument]) => {condition}"
        self.page.wait_for_function(test, arg=[locator.element_handle(), argument], polling=50)

    def explorer(self, index):
        """The explorer in a cell, once its picture is there."""
        panel = self.cell(index).locator(".epilab-explorer")
        panel.scroll_into_view_if_needed()
        self.until(panel.locator("img"), "node.complete && node.naturalWidth > 0")
        return panel

    def picture(self, panel):
        """A digest of the pixels that an explorer shows."""
        return panel.locator("img").evaluate(f"node => ({DIGEST})(node)")

    def until_picture(self, panel, *, equals=None, differs_from=None):
        relation = "===" if equals else "!=="
        condition = f"node.complete && ({DIGEST})(node) {relation} argument"
        self.until(panel.locator("img"), condition, equals or differs_from)

    def close(self):
        self.page.emulate_media(color_scheme="light")
        self.page.evaluate(
            """async () => {
                for (const tab of [...jupyterapp.shell.widgets("main")]) tab.dispose();
                await jupyterapp.serviceManager.sessions.shutdownAll();
            }"""
        )


DIGEST = """image => {
    const context = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
    context.drawImage(image, 0, 0);
    const pixels = context.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data;
    return String(new Uint32Array(pixels.buffer).reduce((sum, x) => (31 * sum + x) % 1e12, 0));
}"""
