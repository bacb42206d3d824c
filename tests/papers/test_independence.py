import subprocess
import sys

import pytest

PROGRAM = """
import importlib, pkgutil, sys
package = importlib.import_module("epilab.{0}")
for module in pkgutil.iter_modules(package.__path__):
    importlib.import_module(f"epilab.{0}.{{module.name}}")
print(*sys.modules)
"""


@pytest.mark.parametrize(("route", "other"), [("papers", "analysis"), ("analysis", "papers")])
def test_neither_route_to_a_result_loads_the_other(route, other):
    loaded = subprocess.check_output([sys.executable, "-c", PROGRAM.format(route)], text=True)
    assert f"epilab.{route}." in loaded
    assert f"epilab.{other}" not in loaded
