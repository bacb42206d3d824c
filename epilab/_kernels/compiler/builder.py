"""The text of one LLVM function, an instruction at a time. See LLVM's Language Reference Manual."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from epilab._kernels.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    NUMBERS,
    Array,
    CompileError,
    Scalar,
    leaves,
    mapped,
    scalar,
)

# For each operator, the instruction on floats and that on integers.
_INSTRUCTIONS = {
    "+": ("fadd contract", "add"), "-": ("fsub contract", "sub"), "*": ("fmul contract", "mul"),
    "/": ("fdiv", None), "&": (None, "and"), "|": (None, "or"), "^": (None, "xor"),
    "<<": (None, "shl"), ">>": (None, "ashr"),
    "<": ("fcmp olt", "icmp slt"), "<=": ("fcmp ole", "icmp sle"), "==": ("fcmp oeq", "icmp eq"),
    ">": ("fcmp ogt", "icmp sgt"), ">=": ("fcmp oge", "icmp sge"), "!=": ("fcmp une", "icmp ne"),
}  # fmt: skip
_CACHE_LINE = 64  # bytes. An array starts on one, so that no vector load straddles two
_ON_STACK = 256  # elements. To call malloc for so few can cost a tenth of the work done on them


class Module:
    """Functions, and the declarations, constants and metadata that they refer to."""

    def __init__(self) -> None:
        self.parts: dict[str, None] = {}
        self.numbers = count()

    def add(self, text: str) -> None:
        self.parts[text] = None

    def metadata(self, *items: str) -> str:
        """A new node. As LLVM asks of a loop's, it lists itself before any `items`."""
        name = f"!{next(self.numbers)}"
        self.add(f"{name} = distinct !{{{', '.join([name, *items] if items else [])}}}")
        return name

    def __str__(self) -> str:
        return "\n".join(self.parts)


class Builder:
    """Variables live on the stack, and LLVM moves them to registers."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.entry: list[str] = []
        self.lines: list[str] = []
        self._numbers = count()
        self._allocations: list[Scalar] = []
        self._independent = ""  # the mark on each use of memory in a loop over lanes

    def register(self, kind: str) -> Scalar:
        return Scalar(kind, f"%r{next(self._numbers)}")

    def emit(self, kind: str, instruction: str) -> Scalar:
        result = self.register(kind)
        self.lines.append(f"{result.name} = {instruction}")
        return result

    def text(self, header: str, result: list[Scalar], returns: str) -> str:
        """The whole function, which frees its arrays and returns `result` as the type `returns`."""
        for place in self._allocations:
            self.external("void", "epilab.free", self.load(place))
        value = Scalar(returns, "undef")
        for k, field in enumerate(result):
            packed = returns.startswith("{")
            value = self.emit(returns, f"insertvalue {value}, {field}, {k}") if packed else field
        return "\n".join([f"define {header} {{", *self.entry, *self.lines, f"ret {value}", "}"])

    # Numbers

    def convert(self, value: Any, kind: str) -> Scalar:
        """`value` as a number of the same `kind` or a wider one."""
        value = scalar(value)
        if value.type == kind:
            return value
        instruction = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp"}
        if (value.type, kind) not in instruction:
            raise CompileError(f"a {value.type} cannot take the place of a {kind}")
        return self.emit(kind, f"{instruction[value.type, kind]} {value} to {kind}")

    def alike(self, *values: Any, least: str = BOOL) -> list[Scalar]:
        """`values`, converted to the widest of their types."""
        kinds = {scalar(value).type for value in values}
        kind = max(least, *kinds, key=NUMBERS.index) if kinds <= {*NUMBERS} else kinds.pop()
        return [self.convert(value, kind) for value in values]

    def operate(self, left: Any, operator: str, right: Any) -> Scalar:
        least = FLOAT if operator == "/" else BOOL if operator in "&|^" else INT
        a, b = self.alike(left, right, least=least)
        if operator in ("//", "%") and a.type == INT:  # Python rounds down, and LLVM towards 0
            rest = self.emit(INT, f"srem {a}, {b.name}")
            signs = self.operate(self.operate(rest, "^", b), "<", 0)
            short = self.operate(self.truth(rest), "&", signs)
            if operator == "%":
                return self.operate(rest, "+", self.select(short, b, 0))
            return self.operate(self.emit(INT, f"sdiv {a}, {b.name}"), "-", short)
        instruction = _INSTRUCTIONS.get(operator, (None, None))[a.type != FLOAT]
        if instruction is None:
            raise CompileError(f"there is no {operator} for a {a.type}")
        return self.emit(BOOL if "cmp" in instruction else a.type, f"{instruction} {a}, {b.name}")

    def truth(self, value: Any) -> Scalar:
        value = scalar(value)
        return value if value.type == BOOL else self.operate(value, "!=", 0)

    def select(self, condition: Any, yes: Any, no: Any) -> Scalar:
        yes, no = self.alike(yes, no)
        return self.emit(yes.type, f"select {self.truth(condition)}, {yes}, {no}")

    def call(self, returns: str, function: str, *operands: Scalar) -> Scalar:
        instruction = f"call {returns} {function}({', '.join(map(str, operands))})"
        instruction += self._independent and f" alwaysinline{self._independent}"
        if returns == "void":
            self.lines.append(instruction)
            return Scalar(returns, "")
        return self.emit(returns, instruction)

    def external(self, returns: str, name: str, *operands: Scalar, marks: str = "") -> Scalar:
        """Call one of LLVM's intrinsics, or a function that `machine.py` links."""
        kinds = ", ".join(operand.type for operand in operands)
        self.module.add(f"declare {returns} @{name}({kinds}) nounwind {marks}")
        return self.call(returns, f"@{name}", *operands)

    # Memory

    def variable(self, types: Any) -> Any:
        """Room for a value of this type."""

        def room(kind: str) -> Scalar:
            place = self.register(kind + "*")
            self.entry.append(f"{place.name} = alloca {kind}")
            return place

        return mapped(room, types)

    def load(self, places: Any) -> Any:
        def one(place: Scalar) -> Scalar:
            kind = place.type[:-1]
            value = self.emit(kind, f"load {kind}, {place}{self._independent}")
            return self.emit(INT, f"zext {value} to {INT}") if kind in ("i8", "i32") else value

        return mapped(one, places)

    def store(self, places: Any, value: Any) -> None:
        targets, sources = [*leaves(places)], [*leaves(value)]
        if len(targets) != len(sources):
            raise CompileError("a value has another form than the first one here")
        for place, leaf in zip(targets, sources, strict=True):
            if (kind := place.type[:-1]) in ("i8", "i32"):
                leaf = self.emit(kind, f"trunc {self.convert(leaf, INT)} to {kind}")
            self.lines.append(f"store {self.convert(leaf, kind)}, {place}{self._independent}")

    def moved(self, pointer: Scalar, index: Any, stride: Any = None) -> Scalar:
        offset = self.convert(index if stride is None else self.operate(index, "*", stride), INT)
        return self.emit(pointer.type, f"getelementptr {pointer.type[:-1]}, {pointer}, {offset}")

    def packed(self, data: Scalar, shape: tuple[Any, ...]) -> Array:
        """The array of this `shape` that fills the memory at `data`, row after row."""
        strides: list[Any] = [None]
        for length in shape[:0:-1]:
            strides.insert(0, self.operate(length, "*", strides[0] or 1))
        return Array(data, shape, tuple(strides))

    def product(self, factors: tuple[Any, ...]) -> Any:
        if all(isinstance(factor, int) for factor in factors):
            return math.prod(factors)
        return self.operate(factors[0], "*", self.product(factors[1:]))

    def allocate(self, kind: str, shape: tuple[Any, ...]) -> Array:
        """An array that lasts until the function returns, or comes to this line again."""
        if isinstance(length := self.product(shape), int) and length <= _ON_STACK:
            data = self.register(f"{kind}*")
            self.entry.append(f"{data.name} = alloca {kind}, i64 {length}, align {_CACHE_LINE}")
            return self.packed(data, shape)
        self._allocations.append(place := self.variable("i8*"))
        self.entry.append(f"store i8* null, {place}")
        self.external("void", "epilab.free", self.load(place))
        size = self.operate(self.operate(length, "*", 8), "+", _CACHE_LINE)
        self.store(place, raw := self.external("i8*", "epilab.malloc", size))
        address = self.emit(INT, f"ptrtoint {raw} to {INT}")
        start = self.moved(raw, self.operate(self.operate(0, "-", address), "&", _CACHE_LINE - 1))
        return self.packed(self.emit(f"{kind}*", f"bitcast {start} to {kind}*"), shape)

    # Control

    def labels(self, number: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(number)]

    def jump(self, target: str, then: str | None = None, marks: str = "") -> None:
        """End this block, and start the block `then`, which by default nothing reaches."""
        self.lines += [f"br label %{target}{marks}", f"{then or self.labels(1)[0]}:"]

    def branch(self, condition: Any, yes: str, no: str) -> None:
        """End this block, and start the block `yes`."""
        test = self.truth(condition)
        self.lines += [f"br {test}, label %{yes}, label %{no}", f"{yes}:"]

    @contextmanager
    def loop(
        self, start: Any, stop: Any, step: int = 1, vectors: int = 0
    ) -> Iterator[tuple[Scalar, str, str]]:
        """Count as `range` does. Gives the index, and the labels for `continue` and `break`.

        With `vectors`, no pass uses memory that another changes, and so many vectors of passes are
        taken at once. Other loops are left as they are, which saves most of LLVM's time.
        """
        test, body, again, done = self.labels(4)
        counter, outer = self.variable(INT), self._independent
        hints = [f'!{{!"llvm.loop.interleave.count", i32 {vectors or 1}}}']
        if vectors:
            group = self.module.metadata()
            hints.append(f'!{{!"llvm.loop.parallel_accesses", {group}}}')
            self._independent = f", !llvm.access.group {group}"
        else:
            hints.append('!{!"llvm.loop.vectorize.width", i32 1}')
        self.store(counter, start)
        self.jump(test, test)
        index = self.load(counter)
        self.branch(self.operate(index, "<" if step > 0 else ">", stop), body, done)
        yield index, again, done
        self.jump(again, again)
        self.store(counter, self.emit(INT, f"add nsw {index}, {step}"))
        self.jump(test, done, f", !llvm.loop {self.module.metadata(*hints)}")
        self._independent = outer
