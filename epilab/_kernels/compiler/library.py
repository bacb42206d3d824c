"""The functions that compiled code has without their source: Python's, NumPy's, and a few more."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from epilab._kernels.compiler.builder import Builder
from epilab._kernels.compiler.values import (
    ELEMENTS,
    FLOAT,
    INT,
    Array,
    CompileError,
    Scalar,
    scalar,
)

Function = TypeVar("Function", bound=Callable[..., Any])

#: For each function, what writes its instructions, given the builder and the arguments.
LIBRARY: dict[Any, Callable[..., Any]] = {}
#: Those that are linked from C's library.
FROM_C = ("cos", "erfc", "exp", "expm1", "lgamma", "log", "pow", "sin", "tanh")


def intrinsic(write: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate a function whose compiled form is what `write(builder, *arguments)` makes."""

    def register(function: Function) -> Function:
        LIBRARY[function] = write
        return function

    return register


def lanes(count: int, vectors: int = 1) -> range:
    """`range(count)` for a loop to vectorise. No pass may use memory that another changes.

    Several `vectors` at once keep the processor busy where each operation waits for the last.
    """
    return range(count)


@intrinsic(Builder.select)
def select(condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, with both worked out and no branch."""
    return yes if condition else no


def _of_floats(name: str, b: Builder, *values: Any) -> Scalar:
    operands = (b.convert(value, FLOAT) for value in values)
    return b.external(FLOAT, name, *operands, marks="readnone willreturn")


def _extreme(relation: str, b: Builder, *values: Any) -> Scalar:
    return reduce(lambda best, new: b.select(b.operate(new, relation, best), new, best), values)


def _abs(b: Builder, value: Any) -> Scalar:
    if scalar(value).type == FLOAT:
        return _of_floats("llvm.fabs.f64", b, value)
    return _extreme(">", b, value, b.operate(0, "-", value))


def _int(b: Builder, value: Any) -> Scalar:
    if (value := scalar(value)).type == FLOAT:
        return b.emit(INT, f"fptosi {value} to {INT}")
    return b.convert(value, INT)


def _empty(b: Builder, shape: Any, dtype: Any = np.float64) -> Array:
    return b.allocate(ELEMENTS[np.dtype(dtype)], shape if isinstance(shape, tuple) else (shape,))


def _full(b: Builder, shape: Any, value: Any, dtype: Any = None) -> Array:
    array = _empty(b, shape, dtype or (np.float64 if scalar(value).type == FLOAT else np.int64))
    with b.loop(0, b.product(array.shape), vectors=1) as (i, _, _):
        b.store(b.moved(array.data, i), value)
    return array


def pointer(array: Array) -> Scalar:
    """Where an array starts, for code that will step along its rows."""
    if array.strides[-1] is not None:
        raise CompileError("this array must have contiguous rows")
    return array.data


LIBRARY |= {
    **{getattr(math, name): partial(_of_floats, f"epilab.{name}") for name in FROM_C},
    math.sqrt: partial(_of_floats, "llvm.sqrt.f64"),
    math.copysign: partial(_of_floats, "llvm.copysign.f64"),
    np.floor: partial(_of_floats, "llvm.floor.f64"),
    np.ceil: partial(_of_floats, "llvm.ceil.f64"),
    min: partial(_extreme, "<"),
    max: partial(_extreme, ">"),
    abs: _abs,
    int: _int,
    float: lambda b, value: b.convert(value, FLOAT),
    bool: Builder.truth,
    len: lambda b, value: value.shape[0] if isinstance(value, Array) else len(value),
    np.empty: _empty,
    np.full: _full,
    np.zeros: lambda b, shape, dtype=np.float64: _full(b, shape, 0, dtype),
}
