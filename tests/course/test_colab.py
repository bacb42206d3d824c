"""The lessons' cell for Colab, with a stand-in for pip. .ci/colab runs it with the real one."""

import importlib.util
import json
import runpy
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import quote

import pytest
from packaging.requirements import Requirement

from epilab.course import links

ROOT = Path(__file__).parents[2]
LESSON = "notebooks/00_start_here.ipynb"


class Colab:
    """A kernel without epilab. `sources` is what pip has been asked to install."""

    def __init__(self):
        self.sources, self.pasted, self.failure = [], None, ""

    def pip(self, command, **options):
        assert command[:3] == [sys.executable, "-m", "pip"] and "shell" not in options
        if "list" in command:
            options["stdout"].write("numpy==1\n")
        else:
            assert Path(command[command.index("--constraint") + 1]).read_text() == "numpy==1\n"
            self.sources.append(command[-1])
        return subprocess.CompletedProcess(command, bool(self.failure), "", self.failure)

    def run_cell(self):
        runpy.run_path(str(ROOT / "tools" / "colab_cell.py"))
        return self.sources


@pytest.fixture
def colab(monkeypatch):
    colab, find = Colab(), importlib.util.find_spec

    def find_spec(name, package=None):
        return find(name, package) if name != "epilab" or colab.sources else None

    monkeypatch.setattr(importlib.util, "find_spec", find_spec)
    monkeypatch.setattr(subprocess, "run", colab.pip)
    monkeypatch.setattr("builtins.input", lambda prompt: colab.pasted or pytest.fail("It asked."))
    monkeypatch.setattr("ipykernel.get_connection_file", lambda: "kernel-ours.json")
    monkeypatch.setattr("jupyter_server.serverapp.list_running_servers", list)
    monkeypatch.setitem(sys.modules, "google.colab", sys)
    return colab


@pytest.fixture
def sessions(colab, monkeypatch):
    """The paths, by kernel, that a server on loopback lists as its sessions."""
    paths = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            listed = [{"kernel": {"id": kernel}, "path": path} for kernel, path in paths.items()]
            if self.path == "/api/sessions?token=t":
                self.wfile.write(json.dumps(listed).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        running = [{"url": f"http://127.0.0.1:{server.server_port}/", "token": "t"}]
        monkeypatch.setattr("jupyter_server.serverapp.list_running_servers", lambda: running)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield paths
        server.shutdown()


def test_elsewhere_it_does_nothing_even_without_epilab(colab, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "google.colab")
    assert colab.run_cell() == [] and capsys.readouterr() == ("", "")


def test_it_installs_once_from_where_its_own_lesson_was_opened(colab, sessions):
    for kernel in ("ours", "theirs"):
        opened = f"https://github.com/{kernel}/a.b/blob/term/2/{LESSON}"
        sessions[kernel] = f"fileId={quote(opened, safe='')}"
    colab.run_cell()
    assert colab.run_cell() == ["git+https://github.com/ours/a.b@term/2"]


@pytest.mark.parametrize(("ref", "end"), [("HEAD", ""), ("v1.0+x", "@v1.0+x"), ("a/2", "@a/2")])
def test_a_copy_in_drive_asks_for_the_link_that_epilab_printed(colab, sessions, ref, end):
    sessions["ours"] = "fileId=1AbC"
    colab.pasted = links.colab("git@github.com:o/n.git", ref)["00_start_here"] + "#scrollTo=a "
    assert colab.run_cell() == [f"git+https://github.com/o/n{end}"]


@pytest.mark.parametrize("end", ["", "/", ".git"])
def test_a_repositorys_address_will_do(colab, end):
    colab.pasted = f"https://github.com/o/n{end}"
    assert colab.run_cell() == ["git+https://github.com/o/n"]


@pytest.mark.parametrize(
    "text",
    [
        "epilab",
        "https://example.org/o/n",
        "https://github.com/o/n; ls",
        f"https://github.com/o/n/blob/--upgrade/{LESSON}",
        "https://colab.research.google.com/drive/1AbC",
    ],
)
def test_other_text_never_reaches_pip(colab, text):
    colab.pasted = text
    with pytest.raises(ValueError, match="Run this cell again"):
        colab.run_cell()
    assert colab.sources == []


def test_a_failure_shows_pips_reason(colab):
    colab.pasted, colab.failure = "https://github.com/o/n", "Repository not found"
    with pytest.raises(RuntimeError, match="Repository not found"):
        colab.run_cell()


def test_epilab_accepts_colabs_version_of_each_dependency():
    lines = (ROOT / ".ci" / "colab-packages.txt").read_text(encoding="utf-8").splitlines()
    held = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needs = [need for need in map(Requirement, project["dependencies"]) if not need.marker]
    added = {need.name for need in needs} - held.keys()
    assert added == {"cmaes", "epiweeks", "jupyterlab", "python-calamine"}
    assert [n for n in needs if n.name in held and held[n.name] not in n.specifier] == []
