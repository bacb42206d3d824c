"""What a student waits for, in this tree and in an earlier revision, side by side.

    python -m benchmarks.waits
    python -m benchmarks.waits import new --against c45f960 --limit 20 --cpu

Each case runs in a fresh process, on a copy of the package with its bytecode, as after installing.
"""

import argparse
import compileall
import io
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.__main__ import markdown

ROOT = Path(__file__).parent.parent
RELEASE = "8add170"
LIMIT = 40.0  # seconds for a case, with which all the rows take about six minutes at most
_SET_UP = 30  # further seconds, in which an earlier revision can compile its engine

_SCRIPT = """
import time, warnings
warnings.simplefilter("ignore")
{before}
start = time.{clock}()
{timed}
print(time.{clock}() - start)
"""
_MODELS = """
import epilab as el

def sir(incidence="b*S*I"):
    return el.Model(
        ["-> S : mu", f"S -> I : {incidence}", "I -> R : g*I"]
        + [f"{x} -> : mu*{x}" for x in "SIR"],
        parameters={"b": 0.5, "g": 0.2, "mu": 0.01},
        initial={"S": 0.99, "I": 0.01, "R": 0},
        infected=["I"],
    ).with_noise(el.LogOU("b", 0.5, 0.2))

def groups(count):
    each = range(count)
    arrows = [f"S{i} -> I{i} : b*c{i}_{j}*S{i}*I{j}" for i in each for j in each]
    contacts = {f"c{i}_{j}": 0.5 ** abs(i - j) / 3 for i in each for j in each}
    start = {"S": 0.99, "I": 0.01, "R": 0}
    return el.Model(
        arrows + [f"I{i} -> R{i} : g*I{i}" for i in each],
        parameters={"b": 0.5, "g": 0.2, **contacts},
        initial={f"{x}{i}": value for i in each for x, value in start.items()},
    ).with_noise(el.LogOU("b", 0.5, 0.2))

def run(model):
    return el.simulate(model, 100, paths=100, seed=1)
"""
_WARM = _MODELS + "run(sir())\n"
_GALLERY = _WARM + "from benchmarks.analyses import GALLERY, noisy\n"
_SWITCHED = (
    _GALLERY
    + """
el.critical_value  # loads it
def critical(name, *switched):
    regimes = el.Switching({p: [f"{p}/2", f"2.5*{p}"] for p in switched}, [[0, 0.1], [0.3, 0]])
    b = GALLERY[name].parameters["b"]
    el.critical_value(GALLERY[name].with_noise(regimes), "b", (b / 50, 2 * b), seed=1)
"""
)
_REFUSAL = """
try:
    el.sweep(el.reproduction_number, model, {"b": values})
except el.EpilabError:
    pass
else:
    raise AssertionError("The sweep was not refused.")
"""
_GRID = """
import numpy as np
model, values = sir(), np.linspace(0.1, 1, 1_000_001)
el.sweep(el.reproduction_number, model, {"b": [1]})
"""
#: The gallery's models that take 30,000 ordinary steps or more to settle.
SLOW = (
    "SIR with 70-year lives",
    "school terms",
    "dengue",
    "seasonal mosquitoes",
    "cholera",
    "saturating reservoir",
    "two strains",
    "three patches",
    "growing population",
)


class Case(NamedTuple):
    title: str
    before: str
    timed: str
    empty_cache: bool = False  # or else the cache holds what the earlier cases compiled
    repeats: int = 1


def _groups(count: int) -> Case:
    title = f"First `simulate` of {count} groups: {3 * count} states, {count**2:,} contact terms"
    return Case(title, _WARM, f"run(groups({count}))")


ROWS = {
    "import": [
        Case("`import epilab`", "", "import epilab", repeats=3),
        Case("That, and a model built", "", _MODELS + "sir()", repeats=3),
        Case(
            "That, `solve` and a picture",
            "",
            _MODELS + "el.plot.paths(el.solve(sir(), 100)).figure.canvas.draw()",
            repeats=3,
        ),
    ],
    "first": [
        Case(
            "First `simulate`, empty cache, with the libraries that it loads",
            _MODELS,
            "run(sir())",
            True,
        ),
        Case("The same from a cold interpreter", "", _WARM, True),
    ],
    "new": [Case("First `simulate` of a new model", _WARM, 'run(sir("b*S*I/(1 + I)"))')],
    "ten": [_groups(10)],
    "larger": [_groups(16), _groups(66)],
    "stationary": [
        Case(f"`stationary`: {name}", _GALLERY, f"el.stationary(noisy(GALLERY[{name!r}]), seed=1)")
        for name in SLOW
    ],
    "switching": [
        Case(f"`critical_value` under slow switching: {title}", _SWITCHED, f"critical({call})")
        for title, call in {
            "SIRS": "'SIRS', 'b'",
            "measles": "'measles', 'b'",
            "measles, with the births switching too": "'measles', 'b', 'mu'",
        }.items()
    ],
    "sweep": [Case("Refusing a `sweep` of 1,000,001 points", _MODELS + _GRID, _REFUSAL)],
}


def _install(revision: str | None, folder: Path) -> Path:
    """A copy of the package at `revision`, or else as it is in this tree."""
    if revision is None:
        shutil.copytree(ROOT / "epilab", folder / "epilab")
    else:
        command = ["git", "-C", str(ROOT), "archive", revision, "epilab"]
        archive = subprocess.run(command, capture_output=True, check=False)
        if archive.returncode:
            raise SystemExit(f"Cannot unpack {revision}: {archive.stderr.decode().strip()}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=1)
    return folder


def _seconds(case: Case, tree: Path, limit: float, clock: str) -> float | None:
    """The median time of `case`, or None if it is over the limit."""
    script, times = _SCRIPT.format(before=case.before, timed=case.timed, clock=clock), []
    cache = tree / "cache"
    variables = {
        "PYTHONPATH": os.pathsep.join([str(tree), str(ROOT)]),
        "EPILAB_CACHE_DIR": str(cache),
        "MPLBACKEND": "agg",
    }
    for _ in range(case.repeats):
        if case.empty_cache:
            shutil.rmtree(cache, ignore_errors=True)
        try:
            printed = subprocess.check_output(
                [sys.executable, "-c", script],
                cwd=tree,
                env=os.environ | variables,
                timeout=limit + _SET_UP * (not cache.exists()),
            )
        except subprocess.TimeoutExpired:
            return None
        times.append(float(printed))
    return statistics.median(times)


def measure(
    rows: tuple[str, ...] = tuple(ROWS),
    against: str = RELEASE,
    limit: float = LIMIT,
    cpu: bool = False,
) -> list[dict[str, Any]]:
    table, clock = [], "process_time" if cpu else "perf_counter"
    with tempfile.TemporaryDirectory() as folder:
        trees = _install(against, Path(folder, "then")), _install(None, Path(folder, "now"))
        for case in (case for row in rows for case in ROWS[row]):
            then, now = (_seconds(case, tree, limit, clock) for tree in trees)
            stopped = f"stopped at {limit:g}"
            table.append(
                {
                    "Wait": case.title,
                    f"{against}, s": stopped if then is None else then,
                    "This tree, s": stopped if now is None else now,
                    "Times as fast": then / now if then and now else "",
                }
            )
            print(markdown(table[-1:]).splitlines()[-1], file=sys.stderr, flush=True)
    return table


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.waits", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("rows", nargs="*", help=", ".join(ROWS))
    parser.add_argument("--against", default=RELEASE, help="a git revision (%(default)s)")
    parser.add_argument("--limit", type=float, default=LIMIT, help="seconds a process may take")
    parser.add_argument("--cpu", action="store_true", help="report processor time, on all cores")
    options = parser.parse_args()
    for row in set(options.rows) - set(ROWS):
        parser.error(f"there is no row {row}; choose from {', '.join(ROWS)}")
    rows = tuple(options.rows or ROWS)
    print(markdown(measure(rows, options.against, options.limit, options.cpu)))


if __name__ == "__main__":
    main()
