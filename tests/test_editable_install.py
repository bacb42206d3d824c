"""The README's `pip install -e .`, in a home folder that is named in any alphabet."""

import os
import shutil
import subprocess
import sys
from base64 import urlsafe_b64encode
from hashlib import sha256
from importlib.metadata import Distribution
from pathlib import Path
from zipfile import ZipFile

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "l'élève", "学生 1"])
def test_python_finds_the_clone_whatever_the_locales_encoding(tmp_path, name):
    clone, site = tmp_path / name, tmp_path / "site"
    for folder in ("epilab", "tools"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, clone)
    build = "import hatchling.build; hatchling.build.build_editable('..')"
    subprocess.run([sys.executable, "-c", build], cwd=clone, check=True)
    with ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)

    files = Distribution.at(next(site.glob("*.dist-info"))).files
    [pth] = [file for file in files if file.suffix == ".pth"]
    digest = urlsafe_b64encode(sha256(pth.read_binary()).digest())
    assert pth.hash.value == digest.decode().rstrip("=")

    # As on Windows, the names of files are Unicode and the locale's encoding is not.
    find = "import importlib.util, site; site.addsitedir('site')\n"
    find += "print(importlib.util.find_spec('epilab').origin)"
    command = [sys.executable, "-I", "-S", "-X", "utf8", "-c", find]
    found = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"LC_ALL": "C"})
    assert Path(found.decode().strip()).samefile(clone / "epilab" / "__init__.py")
