"""Loading a package's names on first use, so that each step imports only the libraries it needs."""

import ast
import importlib
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def on_first_use(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of `package`, which imports a module or a name when it is asked for.

    The names are those that the package imports under ``if TYPE_CHECKING:``, so type checkers,
    editors and Python all read one list.
    """

    def load(name: str) -> Any:
        if name in (homes := _homes(package)):
            value = getattr(_imported(homes[name]), name)
            setattr(sys.modules[package], name, value)
            return value
        if name.isidentifier() and not name.startswith("__") and find_spec(f"{package}.{name}"):
            return _imported(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return load


@cache
def _homes(package: str) -> dict[str, str]:
    """The module of each name that `package` imports under a condition, but for its own modules."""
    loader: Any = sys.modules[package].__spec__.loader  # type: ignore[union-attr]
    blocks = (node for node in ast.parse(loader.get_source(package)).body if type(node) is ast.If)
    imports = (node for block in blocks for node in block.body if type(node) is ast.ImportFrom)
    return {
        alias.name: str(node.module)
        for node in imports
        for alias in node.names
        if node.module != package
    }


def _imported(module: str) -> ModuleType:
    from epilab._compat import delayed_collection

    # An import makes many objects and no garbage. Searching them takes a fifth of its time.
    with delayed_collection():
        return importlib.import_module(module)
