"""What users depend on: the public names and signatures, and the order of imports.

api.txt lists the public surface. A new name or option adds to it; nothing in it may go or change.
"""

import ast
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import epilab as el
from epilab.course.checking import Feedback
from epilab.widgets.panel import Explorer

HERE, PACKAGE = Path(__file__).parent, Path(el.__file__).parent
#: Each part may import those before it.
LAYERS = """_version _compat _loading errors arguments models _kernels integrators analysis
inference papers data plot widgets course"""


def signature(function):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(plain))


def described(name, thing):
    """A line for `thing`, and for each public member of it."""
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from described(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"{name}: {thing.__base__.__name__}"
    elif inspect.isclass(thing):
        # Results are made by epilab alone, so their constructors are not public.
        result = thing in (el.Fit, Explorer, Feedback)
        yield name + ("" if result else signature(thing))
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        members = {field.name for field in fields} | vars(thing).keys()
        for member in sorted(member for member in members if not member.startswith("_")):
            yield from described(f"{name}.{member}", getattr(thing, member, None))
    else:
        yield name + (signature(thing) if callable(thing) else "")


def surface():
    return [
        *described("el", el),
        *described("Explorer", Explorer),
        *described("Feedback", Feedback),
    ]


def test_the_public_surface_is_the_one_listed():
    assert surface() == (HERE / "api.txt").read_text(encoding="utf-8").splitlines()


def test_an_explorer_has_its_documented_attributes():
    panel = el.explorer(lambda figure, k: figure.subplots() and "words", k=(0, 1, 0.5))
    assert (list(panel.controls), panel.text) == (["k"], "words")
    assert bytes(panel.image.value).startswith(b"\x89PNG")


def test_tab_completion_offers_only_what_is_exported():
    assert dir(el) == sorted(el.__all__)


def fresh(script):
    """The lines that `script` prints in a new interpreter."""
    return subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()


@pytest.mark.slow
def test_each_step_loads_only_the_libraries_that_it_needs():
    script = """
import sys
libraries = "numpy sympy scipy.integrate scipy.stats xarray numba matplotlib seaborn ipywidgets"
loaded = lambda: print(*(name for name in libraries.split() if name in sys.modules))
import epilab as el
loaded()
model = el.papers.host_parasite.model()
el.papers.seir.model().with_noise(el.Switching({"beta": [0.1, 0.2]}, [[0, 1], [2, 0]]))
loaded()
run = el.solve(model, 1)
el.plot.paths
loaded()
"""
    imported, built, solved = (line.split() for line in fresh(script))
    assert (imported, built) == ([], ["numpy", "sympy"])
    assert "matplotlib" in solved
    assert not {"seaborn", "ipywidgets"} & {*solved}


@pytest.mark.slow
def test_modules_can_be_reached_as_attributes():
    script = """
import epilab as el
for module in el.errors, el.models.switching, el.analysis.stochastic.tails, el.plot.style:
    print(module.__name__)
print(hasattr(el, "nothing"), hasattr(el.analysis, "nothing"), hasattr(el, "models.model"))
"""
    modules = "errors", "models.switching", "analysis.stochastic.tails", "plot.style"
    assert fresh(script) == [*(f"epilab.{name}" for name in modules), "False False False"]


@pytest.mark.slow
def test_the_toolkit_and_the_content_load_on_first_use():
    script = """
import sys, epilab as el
lazy = "course", "data", "inference", "papers"
parts = lambda: [part for part in lazy if f"epilab.{part}" in sys.modules]
print(parts())
el.papers.seir, el.fit
print(parts())
from epilab import *
print(parts())
"""
    before, between, after = fresh(script)
    assert (before, between) == ("[]", "['inference', 'papers']")
    assert after == "['course', 'data', 'inference', 'papers']"


def test_help_and_type_checkers_see_every_name():
    assert {*el.__all__} - {"__version__"} <= {name for name, _ in inspect.getmembers(el)}
    tree = ast.parse((PACKAGE / "__init__.py").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert {alias.name for node in imports for alias in node.names} == {*el.__all__, "_loading"}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.".split(".")
                if package == "epilab":
                    yield part


@pytest.mark.slow
def test_imports_point_to_earlier_layers_only():
    layers = LAYERS.split()
    for file in sorted({*PACKAGE.rglob("*.py")} - {PACKAGE / "__init__.py"}):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = layers[: layers.index(layer) + 1]
        if layer == "data":
            allowed = ["errors", "arguments", "data"]
        if layer == "papers":  # the closed forms are an independent route to each result
            allowed = [part for part in allowed if part not in ("analysis", "inference")]
        if layer == "course":  # the last layer, whose exercises use the package as a student does
            allowed += ["", *el.__all__]
        assert {*imported_parts(file)} <= {*allowed}, file
