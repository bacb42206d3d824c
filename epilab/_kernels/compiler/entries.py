"""The two ways into compiled code: a kernel, which Python calls, and generated source."""

import ast
import ctypes
import inspect
import re
import struct
import threading
from collections.abc import Callable, Mapping
from functools import cache as remembered
from functools import update_wrapper
from types import FunctionType
from typing import Any

import numpy as np

from epilab._kernels import cache
from epilab._kernels.compiler import machine
from epilab._kernels.compiler.builder import Builder
from epilab._kernels.compiler.translation import Definition, Unit
from epilab._kernels.compiler.values import (
    BOOL,
    ELEMENTS,
    FLOAT,
    INT,
    Array,
    CompileError,
    leaves,
    mapped,
)

_LOCK = threading.RLock()
_LOADED: dict[str, list[int]] = {}
_MOST_RESULTS = 4
_Results = ctypes.c_double * _MOST_RESULTS
_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, _Results)  # this kind releases the GIL
# The annotations of a generated function's parameters. The last two are rows of unknown length.
_ANNOTATIONS = {"int": INT, "float": FLOAT, "floats": f"{FLOAT}*", "ints": f"{INT}*"}


def kernel(function: Any) -> Any:
    """Decorate a function that Python calls. It compiles on first use, and releases the GIL.

    It takes numbers, arrays, None and tuples of those, and returns None, a number or a few floats.
    The functions that it calls need no decoration, but must be in `_kernels/`.
    """
    entries: dict[Any, tuple[Any, struct.Struct]] = {}
    returns = function.__annotations__["return"]

    def run(*arguments: Any) -> Any:
        words: list[Any] = []
        types = _described(arguments, words)
        if types not in entries:
            layout = "".join("d" if kind == FLOAT else "q" for kind in leaves(types))
            entries[types] = _Entry(_kernel_address(function, types)), struct.Struct(layout)
        (entry, packing), results = entries[types], _Results()
        count = entry(packing.pack(*words), results)
        if count == 1:
            return returns(results[0])
        return tuple(results[:count]) or None

    return update_wrapper(run, function)


def _described(value: Any, words: list[Any]) -> Any:
    """The type of an argument. Its leaves are added to `words`."""
    if isinstance(value, np.ndarray):
        size, axes = value.itemsize, value.ndim
        strides = [stride // size for stride in value.strides]
        contiguous = strides[-1] == 1 or value.shape[-1] == 1 or not value.size
        words += [value.ctypes.data, *value.shape, *strides[: axes - contiguous]]
        return _array_type(value.dtype, axes, contiguous)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [_described(item, words) for item in value])
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        words.append(bool(value))
        return BOOL
    words.append(value)
    return INT if isinstance(value, int | np.integer) else FLOAT


@remembered
def _array_type(dtype: np.dtype, axes: int, contiguous: bool) -> Array:
    strides = (INT,) * (axes - 1) + (None if contiguous else INT,)
    return Array(f"{ELEMENTS[dtype]}*", (INT,) * axes, strides)


def _kernel_address(function: FunctionType, types: Any) -> int:
    """A function that reads the arguments as words of 8 bytes, and writes the results as floats."""

    def write(unit: Unit, symbol: str) -> None:
        b = Builder(unit)
        words, results = b.register(f"{INT}*"), b.register(f"{FLOAT}*")
        places = iter(range(len([*leaves(types)])))

        def read(kind: str) -> Any:
            word = b.load(b.moved(words, next(places)))
            cast = {INT: "bitcast", FLOAT: "bitcast", BOOL: "trunc"}.get(kind, "inttoptr")
            return b.emit(kind, f"{cast} {word} to {kind}")

        returned = [*leaves(unit.call(b, function, mapped(read, types)))]
        if len(returned) > _MOST_RESULTS:
            raise CompileError(f"{function.__name__} returns too much")
        for k, value in enumerate(returned):
            b.store(b.moved(results, k), value)
        count = [b.convert(len(returned), INT)]
        unit.add(b.text(f"{INT} @{symbol}({words}, {results}) #0", count, INT))

    cache.source_of(function)  # refuses a function whose source the cache's key does not cover
    identity = f"{function.__module__}.{function.__name__}{types}"
    return _addresses(identity, 1, lambda unit, symbols: write(unit, *symbols))[0]


def generated(source: str, namespace: Mapping[str, Any]) -> dict[str, int]:
    """Compile functions, without running their `source`. Returns the address of each public one.

    Kernels reach those through `intrinsics.call`. Their parameters are annotated `int`, `float`,
    `ints` or `floats`, and they return an integer. All of `namespace` must come from `_kernels/`.
    """
    public = re.findall(r"^def ([a-z]\w*)", source, re.MULTILINE)

    def write(unit: Unit, symbols: list[str]) -> None:
        names = dict(namespace)
        names |= {f.name: Definition(f, names, apart=True) for f in _functions(source).values()}
        for name, symbol in zip(public, symbols, strict=True):
            b, tree = Builder(unit), names[name].tree
            given = [b.register(_ANNOTATIONS[p.annotation.id]) for p in tree.args.args]
            arguments = tuple(b.packed(x, (0,)) if x.type.endswith("*") else x for x in given)
            result = b.convert(unit.call(b, Definition(tree, names), arguments), INT)
            unit.add(b.text(f"{INT} @{symbol}({', '.join(map(str, given))}) #0", [result], INT))

    return dict(zip(public, _addresses(source, len(public), write), strict=True))


def _addresses(identity: str, count: int, write: Callable[[Unit, list[str]], None]) -> list[int]:
    """The `count` functions that `write` adds to a unit: from memory, from the cache, or new."""
    with _LOCK:
        name = "epilab_" + cache.digest(repr((identity, machine.processor())).encode())
        if name not in _LOADED:
            symbols = [f"{name}_{k}" for k in range(count)]
            if (code := cache.read(name)) is None:
                write(unit := Unit(_definition), symbols)
                cache.write(name, code := machine.object_code(str(unit)))
            _LOADED[name] = machine.load(code, symbols)
        return _LOADED[name]


@remembered
def _definition(function: FunctionType) -> Definition:
    function = inspect.unwrap(function)  # a kernel may call another
    return Definition(_in_file(cache.source_of(function))[function.__name__], function.__globals__)


def _functions(source: str | bytes) -> dict[str, ast.FunctionDef]:
    return {node.name: node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)}


_in_file = remembered(_functions)
