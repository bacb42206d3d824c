"""The compile cache: never stale, healed when damaged, and never needed for a right answer."""

import math
import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import epilab as el
from epilab._kernels import cache
from epilab._kernels.compiler import kernel, machine

pytestmark = pytest.mark.slow

COUNTING = """
from epilab._kernels.compiler import machine
compiled, compile = [], machine.object_code
machine.object_code = lambda text: compiled.append(text) or compile(text)
"""
DECAY = """
import epilab as el
model = el.Model(["X -> : {rate}"], parameters={{"k": {k}}}, initial={{"X": 1}})
print(el.simulate(model, 1, save=[1]).X.item(), len(compiled))
"""
# The smallest kernel that freezes a constant from another file, as the stepper does.
PROBE = """
from epilab._kernels.compiler import kernel
from epilab._kernels.probed import PARTS

@kernel
def parts() -> int:
    return PARTS
"""


def python(script, folder, cwd=None, **variables):
    """The words that a new interpreter prints, with its cache in `folder`."""
    env = os.environ | {"EPILAB_CACHE_DIR": str(folder)} | variables
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=env, cwd=cwd, text=True).split()


def decay(folder, rate="k*X", k=1, **variables):
    """X(1) under X' = -rate from a new interpreter, and whether that compiled anything."""
    value, passes = python(COUNTING + DECAY.format(rate=rate, k=k), folder, **variables)
    return pytest.approx(float(value), rel=1e-4), int(passes) > 0


def test_a_model_compiles_once_and_a_damaged_cache_heals(tmp_path):
    assert decay(tmp_path) == (math.exp(-1), True)
    assert decay(tmp_path, k=2) == (math.exp(-2), False)
    assert decay(tmp_path, "k*X^2") == (0.5, True)
    for file in tmp_path.rglob("*.o"):
        file.write_bytes(b"")
    assert decay(tmp_path) == (math.exp(-1), True)
    assert decay(tmp_path) == (math.exp(-1), False)


def test_it_compiles_in_memory_if_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert decay(tmp_path / "file" / "cache") == (math.exp(-1), True)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="names an x86")
def test_code_for_another_instruction_set_is_filed_apart(tmp_path):
    assert decay(tmp_path, EPILAB_CPU="x86-64") == (math.exp(-1), True)
    assert decay(tmp_path, EPILAB_CPU="") == (math.exp(-1), True)
    assert decay(tmp_path, EPILAB_CPU="x86-64") == (math.exp(-1), False)


@pytest.mark.parametrize("name", ["x86-64-v9", "avx2"])
def test_an_instruction_set_that_the_processor_lacks_is_refused(name, monkeypatch):
    monkeypatch.setenv("EPILAB_CPU", name)
    with pytest.raises(el.EpilabError, match="not an instruction set.*Unset"):
        machine.processor.__wrapped__()


class Copy:
    """A copy of the package to edit. Its __init__.py is empty, so that it starts quickly."""

    def __init__(self, root):
        self.root, self.cache = root, root / "cache"
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(el.__file__).parent, root / "epilab", ignore=ignore)
        self.write("__init__.py", "")
        self.write("_kernels/probed.py", "PARTS = 3")
        self.write("_kernels/probe.py", PROBE)

    def write(self, name, text):
        (self.root / "epilab" / name).write_text(text)

    def run(self, first="", part="_kernels"):
        """The probe's value, and whether it came from the cache."""
        last = f"from epilab.{part}.probe import parts\nprint(parts(), len(compiled))"
        script = f"{COUNTING}\n{first}\n{last}"
        value, misses = python(script, self.cache, self.root, PYTHONDONTWRITEBYTECODE="1")
        return int(value), misses == "0"


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def test_an_edit_to_a_frozen_constant_compiles_again_and_one_elsewhere_does_not(copy):
    assert copy.run() == (3, False)
    for part in ("models", "integrators", "analysis", "plot"):
        copy.write(f"{part}/__init__.py", "EDITED = True")
    assert copy.run() == (3, True)
    copy.write("_kernels/probed.py", "PARTS = 4")
    assert copy.run() == (4, False)
    for file in copy.cache.rglob("*.o"):
        file.write_bytes(file.read_bytes()[:-8] + b"damaged!")
    assert [copy.run(), copy.run()] == [(4, False), (4, True)]


def test_an_edit_during_a_session_is_not_filed_under_the_old_source(copy):
    edit = """
import epilab._kernels.cache, pathlib
epilab._kernels.cache.folder()
pathlib.Path("epilab/_kernels/probed.py").write_text("PARTS = 4")
"""
    assert copy.run(edit) == (4, False)
    copy.write("_kernels/probed.py", "PARTS = 3")
    assert copy.run() == (3, False)


def test_a_kernel_outside_the_hashed_source_is_refused():
    @kernel
    def outside() -> int:
        return 1

    with pytest.raises(TypeError, match="outside _kernels"):
        outside()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(copy):
    copy.cache.mkdir()
    copy.cache.chmod(0o777)
    assert copy.run() == (3, False)
    assert not list(copy.cache.iterdir())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Finds the cache as a new process would."""
    monkeypatch.setenv("EPILAB_CACHE_DIR", str(tmp_path))
    return cache.folder.__wrapped__


def test_another_llvm_gets_a_folder_of_its_own(folder, monkeypatch):
    before = folder()
    monkeypatch.setattr("llvmlite.__version__", "99")
    assert folder() != before


def test_only_our_own_folders_are_pruned_and_only_after_a_month_unused(folder, tmp_path):
    def made(name, entry, days):
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / entry).touch()
        os.utime(tmp_path / name, (time.time() - days * 86_400,) * 2)
        return tmp_path / name

    model = f"epilab_{'0' * 32}.o"
    kept = {made(folder().name, model, 99), made("a" * 16, model, 20)}
    kept |= {made("b" * 32, "thesis.tex", 99), made("models", model, 99)}
    made("c" * 16, model, 40)
    made("d" * 32, f"sde_{'0' * 40}", 40)
    folder()
    assert set(tmp_path.iterdir()) == kept
