"""The wheel, built from the sdist and installed away from the clone with borrowed dependencies."""

import json
import os
import re
import subprocess
import sys
import tarfile
import time
from importlib.metadata import Distribution
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import pytest
from packaging.requirements import Requirement

from tests.servers import wait_until_listening

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def contents(folder, pattern):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


def script(site):
    """The command, which on Windows is a program in a folder that pip chooses."""
    return next(path for path in site.glob("*/epilab*") if path.name in ("epilab", "epilab.exe"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    work = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-d", work, "-t"]
    run(*build, "sdist", cwd=ROOT)
    with tarfile.open(next(work.glob("*.tar.gz"))) as sdist:
        sdist.extractall(work / "sdist", filter="data")
    run(*build, "wheel", cwd=next((work / "sdist").iterdir()))
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target"]
    run(*install, work / "site", next(work.glob("*.whl")))
    return work / "site"


@pytest.fixture
def away(site, tmp_path):
    """Options that run a command on the installed copy, without the user's Jupyter settings."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JUPYTER")}
    env |= {f"JUPYTER_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    return {"cwd": tmp_path, "env": env | {"PYTHONPATH": str(site)}}


def test_the_wheel_holds_the_whole_package_and_jupyterlabs_extension(site, away):
    files = [path.relative_to(ROOT) for path in (ROOT / "epilab").rglob("[!.]*.*")]
    assert [file for file in files if file.suffix != ".pyc" and not (site / file).exists()] == []
    folders = {path for path in site.iterdir() if "dist-info" not in path.name}
    assert folders == {site / "epilab", site / "share", script(site).parent}
    extension = contents(site / "share", "jupyter/labextensions/epilab/*")
    assert extension == contents(ROOT, "epilab/widgets/labextensions/epilab/*") != {}
    code = "from epilab.course.folders import shipped; print(shipped('notebooks')[0])"
    assert Path(run(sys.executable, "-c", code, **away).strip()).is_relative_to(site)


@pytest.mark.parametrize(
    ("system", "processor", "capped"),
    [
        ("darwin", "x86_64", True),
        ("darwin", "arm64", False),
        ("linux", "x86_64", False),
        ("win32", "AMD64", False),
    ],
)
def test_only_an_intel_mac_is_held_to_numbas_last_wheel_for_it(site, system, processor, capped):
    machine = {"sys_platform": system, "platform_machine": processor, "extra": ""}
    needs = map(Requirement, Distribution.at(next(site.glob("*.dist-info"))).requires)
    limits = [
        need.specifier
        for need in needs
        if need.name == "numba" and (need.marker is None or need.marker.evaluate(machine))
    ]
    assert all("0.62.1" in limit for limit in limits)
    assert any("0.63.0" not in limit for limit in limits) == capped


def test_course_lays_out_every_assignment(site, away, tmp_path):
    run(script(site), "course", "class", **away)
    laid_out = contents(tmp_path / "class", "source/*/*.ipynb")
    assert len(laid_out) == 5 and laid_out == contents(ROOT, "assignments/*.ipynb")


def test_lab_serves_the_lessons_to_the_holder_of_the_token_only(site, away, tmp_path):
    command = [script(site), "lab", "--no-browser", "--allow-root", "--ip", "127.0.0.1"]
    # Port 0 is any free one. The setting stops JupyterLab from looking for extensions online.
    command += ["--port=0", "--LabApp.extension_manager=readonly"]
    log, fetch = tmp_path / "log", build_opener(ProxyHandler({})).open
    with log.open("w") as output:
        server = subprocess.Popen(command, stdout=output, stderr=output, **away)
    try:
        pattern = r"(http://127\.0\.0\.1:\d+)/lab/tree/00_start_here\.ipynb\?token=(\w+)\s"
        deadline = time.monotonic() + 120
        while not (shown := re.search(pattern, log.read_text())):
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        wait_until_listening(urlsplit(shown[1]).port, deadline)
        with pytest.raises(HTTPError, match="403"):
            fetch(f"{shown[1]}/api/contents", timeout=60)
        with fetch(f"{shown[1]}/api/contents?token={shown[2]}", timeout=60) as reply:
            served = {item["name"] for item in json.load(reply)["content"]}
    finally:
        server.terminate()
        server.wait(60)
    copies = contents(tmp_path, "epilab-lessons/*.ipynb")
    assert served >= copies.keys() == contents(ROOT, "notebooks/*.ipynb").keys()
    assert not any(b"image/png" in copy for copy in copies.values())
