"""What an expression stands for while it is compiled: a constant, a `Scalar`, or a tuple of them.

None, too, is known when compiling. The *type* of a value is the same tuple with the names of LLVM's
types in it.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

BOOL, INT, FLOAT = "i1", "i64", "double"
#: Each of these converts to those after it.
NUMBERS = (BOOL, INT, FLOAT)
#: How arrays store them. Narrow integers have no sign.
ELEMENTS = {
    np.dtype(dtype): name
    for dtype, name in [
        (np.float64, FLOAT), (np.int64, INT), (np.uint64, INT), (np.uint32, "i32"),
        (np.uint8, "i8"), (np.bool_, "i8"),
    ]
}  # fmt: skip


class CompileError(TypeError):
    """Code outside the part of Python that compiles. It is a fault of epilab's, not the user's."""


@dataclass(frozen=True, slots=True)
class Scalar:
    """A number or a pointer, in a register or as a literal."""

    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


class Array(NamedTuple):
    """A view of memory. Strides count elements, and None is a stride known to be 1."""

    data: Any
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]


def scalar(value: Any) -> Scalar:
    """`value` as an operand."""
    if isinstance(value, Scalar):
        return value
    if isinstance(value, bool):
        return Scalar(BOOL, str(int(value)))
    if isinstance(value, int):
        return Scalar(INT, str((value + 2**63) % 2**64 - 2**63))
    if isinstance(value, float):
        return Scalar(FLOAT, "0x" + struct.pack(">d", value).hex())
    raise CompileError(f"{value!r} is not a number")


def leaves(tree: Any) -> Iterator[Any]:
    """All that nested tuples hold, but for None."""
    if isinstance(tree, tuple):
        for branch in tree:
            yield from leaves(branch)
    elif tree is not None:
        yield tree


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """The same tuples, with `function` applied to each of the `leaves` in turn."""
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [mapped(function, branch) for branch in tree])
    return None if tree is None else function(tree)


def type_of(value: Any) -> Any:
    return mapped(lambda leaf: scalar(leaf).type, value)
