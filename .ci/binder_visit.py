"""The part `visit` of .ci/binder: a student's two sittings with the first lesson, in Chromium.

Its arguments are the user's home, a folder for screenshots and logs, and the image's entry point.
"""

import json
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from playwright.sync_api import Browser, Locator, Page, expect, sync_playwright

HOME, RESULTS = map(Path, sys.argv[1:3])
ENTRY_POINT = sys.argv[3:]
LESSON = "notebooks/00_start_here.ipynb"
PATIENCE = 240  # seconds: only a failure waits this long
# Neither the server nor the browser may look for anything online.
SERVER = [
    *("jupyter", "lab", "--no-browser", "--ip=127.0.0.1", "--expose-app-in-browser"),
    *("--LabApp.extension_manager=readonly", "--LabApp.news_url=None"),
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
]
CHROMIUM = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
NOTEBOOK = "jupyterapp.shell.currentWidget"
PIXELS = """image => image.decode().then(() => {
    const canvas = document.createElement("canvas");
    [canvas.width, canvas.height] = [image.naturalWidth, image.naturalHeight];
    canvas.getContext("2d").drawImage(image, 0, 0);
    return canvas.toDataURL();
})"""


def free_port() -> int:
    """The image's server, given port 0, would not say which port it got."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(server: subprocess.Popen, port: int) -> None:
    deadline = time.monotonic() + PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.5)
    sys.exit((RESULTS / "server.log").read_text())


@contextmanager
def sitting(browser: Browser) -> Iterator[Page]:
    """A new server, below a prefix as on Binder, with the lesson open as its link opens it."""
    token, port, base = secrets.token_hex(16), free_port(), "/user/student/"
    flags = [f"--port={port}", f"--IdentityProvider.token={token}", f"--ServerApp.base_url={base}"]
    with open(RESULTS / "server.log", "w") as log:
        server = subprocess.Popen([*ENTRY_POINT, *SERVER, *flags], stdout=log, stderr=log)
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.set_default_timeout(1000 * PATIENCE)
    try:
        wait_for(server, port)
        page.goto(f"http://127.0.0.1:{port}{base}lab/tree/{LESSON}?token={token}")
        expect(page.get_by_text("| Idle")).to_be_visible()
        yield page
    finally:
        page.screenshot(path=RESULTS / "last.png")
        page.close()
        server.terminate()
        server.wait(PATIENCE)


def command(page: Page, name: str) -> None:
    """Do what a menu item does, and wait until it has finished."""
    page.evaluate("name => jupyterapp.commands.execute(name).then(() => {})", name)


def outputs(notebook: dict) -> list[dict]:
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def scroll_to(page: Page, index: int) -> Locator:
    page.evaluate(f"void {NOTEBOOK}.content.scrollToItem({index}, 'start')")
    return page.locator(f'.jp-Notebook .jp-Cell[data-windowed-list-index="{index}"]')


def move_slider(cell: Locator, key: str) -> str:
    """Press a key on the first slider, and return the new picture."""
    picture = cell.locator(".epilab-explorer img")
    expect(picture).to_be_visible()
    before = picture.evaluate(PIXELS)
    cell.get_by_role("slider").first.press(key)
    deadline = time.monotonic() + PATIENCE
    while picture.evaluate(PIXELS) == before:
        assert time.monotonic() < deadline, "The picture did not follow its slider."
        time.sleep(0.2)
    expect(cell.locator(".epilab-busy")).to_have_count(0)
    return picture.evaluate(PIXELS)


def compiled() -> dict[Path, int]:
    """When each file of compiled code was written. Python's own bytecode costs nothing to redo."""
    files = (path for path in (HOME / ".cache" / "epilab").rglob("*") if path.is_file())
    return {path: path.stat().st_mtime_ns for path in files if path.suffix != ".pyc"}


def visit(browser: Browser) -> None:
    lessons = sorted(HOME.glob("notebooks/[0-9][0-9]*_*.ipynb"))
    assert lessons and not any(outputs(json.loads(path.read_bytes())) for path in lessons)
    built = compiled()

    with sitting(browser) as page:
        assert not outputs(page.evaluate(f"{NOTEBOOK}.model.toJSON()"))
        page.screenshot(path=RESULTS / "opened.png")
        print(f"None of the {len(lessons)} lessons has outputs, and the first opens with none.")

        command(page, "notebook:run-all-cells")
        notebook = page.evaluate(f"{NOTEBOOK}.model.toJSON()")
        faults = [o for o in outputs(notebook) if "ename" in o or o.get("name") == "stderr"]
        assert not faults, faults
        assert built and compiled() == built, "The image's compiled code was not used."
        print("It runs, and compiles nothing.")

        index = ["<explorer" in str(cell.get("outputs")) for cell in notebook["cells"]].index(True)
        last = move_slider(scroll_to(page, index), "Home")
        page.screenshot(path=RESULTS / "moved.png")
        command(page, "docmanager:save")
        print("A picture follows its slider.")

    with sitting(browser) as page:
        cell = scroll_to(page, index)
        expect(cell.get_by_text("This is a still")).to_be_visible()
        expect(page.get_by_text("Error displaying widget")).to_have_count(0)
        assert cell.locator("img").evaluate(PIXELS) == last, "The still is not the last picture."
        page.screenshot(path=RESULTS / "reopened.png")
        cell.get_by_role("button", name="Run all the cells up to this one").click()
        move_slider(cell, "Home")
        print("On a new server it shows the last picture, and its advice brings the slider back.")


if __name__ == "__main__":
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        visit(playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM))
