"""Python's syntax tree, written out as LLVM's text. A function is made for each type of call."""

import ast
import builtins
import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from epilab._kernels.compiler.builder import Builder, Module
from epilab._kernels.compiler.library import LIBRARY, lanes
from epilab._kernels.compiler.values import (
    ELEMENTS,
    FLOAT,
    Array,
    CompileError,
    Scalar,
    leaves,
    mapped,
    scalar,
    type_of,
)

_OPERATORS: dict[type, tuple[str, Callable[[Any, Any], Any]]] = {
    ast.Add: ("+", operator.add), ast.Sub: ("-", operator.sub), ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv), ast.FloorDiv: ("//", operator.floordiv),
    ast.Mod: ("%", operator.mod), ast.Pow: ("**", operator.pow), ast.BitAnd: ("&", operator.and_),
    ast.BitOr: ("|", operator.or_), ast.BitXor: ("^", operator.xor),
    ast.LShift: ("<<", operator.lshift), ast.RShift: (">>", operator.rshift),
    ast.Lt: ("<", operator.lt), ast.LtE: ("<=", operator.le), ast.Eq: ("==", operator.eq),
    ast.Gt: (">", operator.gt), ast.GtE: (">=", operator.ge), ast.NotEq: ("!=", operator.ne),
    ast.Is: ("is", operator.is_), ast.IsNot: ("is not", operator.is_not),
}  # fmt: skip
# Instructions. LLVM optimises a function again in each caller that it joins, at the same cost.
_WORTH_INLINING = 300


class Definition(NamedTuple):
    """A function's syntax tree, and its global names."""

    tree: ast.FunctionDef
    namespace: Mapping[str, Any]
    apart: bool = False  # whether to keep it out of its callers


class Unit(Module):
    """Functions that are compiled together. `find` gives the definition of one of Python's."""

    def __init__(self, find: Callable[[FunctionType], Definition]) -> None:
        super().__init__()
        self._find = find
        self._made: dict[Any, tuple[str, Any]] = {}

    def call(self, b: Builder, function: FunctionType | Definition, arguments: tuple) -> Any:
        """Write a call, and the function too if it has not had such arguments before."""
        definition = function if isinstance(function, Definition) else self._find(function)
        key = definition.tree, type_of(arguments)
        if key not in self._made:
            name = f"@{definition.tree.name}.{next(self.numbers)}"
            self._made[key] = name, _Function(self, definition).write(name, key[1])
        name, result = self._made[key]
        packed = b.call(_structure(result), name, *map(scalar, leaves(arguments)))
        places = iter(range(len([*leaves(result)])))
        return mapped(lambda kind: b.emit(kind, f"extractvalue {packed}, {next(places)}"), result)


def _structure(types: Any) -> str:
    return f"{{{', '.join(leaves(types))}}}"


class _Function(ast.NodeVisitor):
    """A method for each kind of node. Those for expressions return a value, as in `values.py`."""

    def __init__(self, unit: Unit, definition: Definition) -> None:
        self.unit, self.definition, self.b = unit, definition, Builder(unit)
        self.variables: dict[str, Any] = {}  # the result is kept as one, named "return"
        self.loops: list[tuple[str, str]] = []
        [self.end] = self.b.labels(1)

    def write(self, name: str, types: tuple) -> Any:
        """Add the function to the unit, and return the type of its result."""
        b, tree = self.b, self.definition.tree
        arguments = mapped(b.register, types)
        for parameter, value in zip(tree.args.args, arguments, strict=True):
            as_float = getattr(parameter.annotation, "id", None) == "float"
            self.set(parameter.arg, b.convert(value, FLOAT) if as_float else value)
        self.block(tree.body[ast.get_docstring(tree) is not None :])
        b.jump(self.end, self.end)
        result = b.load(self.variables.get("return"))
        returns, listed = _structure(type_of(result)), ", ".join(map(str, leaves(arguments)))
        apart = self.definition.apart or len(b.lines) > _WORTH_INLINING
        header = f"internal {returns} {name}({listed}) #0" + " noinline" * apart
        self.unit.add(b.text(header, [*leaves(result)], returns))
        return type_of(result)

    def generic_visit(self, node: ast.AST) -> None:
        raise CompileError(f"{type(node).__name__} is not compiled")

    # Statements

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self.visit(statement)
            except CompileError as error:
                error.add_note(f"in {self.definition.tree.name}, line {statement.lineno}")
                raise

    def set(self, name: str, value: Any) -> None:
        if name not in self.variables:
            self.variables[name] = self.b.variable(type_of(value))
        self.b.store(self.variables[name], value)

    def assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value, strict=True):
                self.assign(part, item)
        elif isinstance(target, ast.Subscript):
            element = self.view(self.visit(target.value), target.slice)
            if element.shape:
                raise CompileError("only single elements can be assigned to")
            self.b.store(element.data, value)
        elif not isinstance(target, ast.Name):
            self.generic_visit(target)
        elif target.id != "_":
            self.set(target.id, value)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self.assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        old = self.visit(node.target)
        self.assign(node.target, self.operate(old, node.op, self.visit(node.value)))

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Return(self, node: ast.Return) -> None:
        self.set("return", node.value and self.visit(node.value))
        self.b.jump(self.end)

    def visit_If(self, node: ast.If) -> None:
        self.either(self.visit(node.test), node.body, node.orelse, self.block)

    def either(self, condition: Any, yes: Any, no: Any, write: Callable[[Any], None]) -> None:
        if not isinstance(condition, Scalar):
            return write(yes if condition else no)
        first, second, after = self.b.labels(3)
        self.b.branch(condition, first, second)
        write(yes)
        self.b.jump(after, second)
        write(no)
        self.b.jump(after, after)

    def visit_While(self, node: ast.While) -> None:
        test, body, done = self.b.labels(3)
        self.b.jump(test, test)
        self.b.branch(self.visit(node.test), body, done)
        self.repeated(node, test, done)
        self.b.jump(test, done)

    def visit_For(self, node: ast.For) -> None:
        """A loop over `range` or `lanes`. One over a tuple is unrolled."""
        counted = node.iter if isinstance(node.iter, ast.Call) else None
        if counted is None or (kind := self.visit(counted.func)) not in (range, lanes):
            [done] = self.b.labels(1)
            for item in self.items(self.visit(node.iter)):
                self.assign(node.target, item)
                self.repeated(node, again := self.b.labels(1)[0], done)
                self.b.jump(again, again)
            return self.b.jump(done, done)
        first, *others = self.listed(counted.args)
        if kind is lanes:
            loop = self.b.loop(0, first, vectors=others[0] if others else 1)
        else:
            loop = self.b.loop(first, *others) if others else self.b.loop(0, first)
        with loop as (index, again, done):
            self.assign(node.target, index)
            self.repeated(node, again, done)

    def repeated(self, loop: ast.For | ast.While, again: str, done: str) -> None:
        if loop.orelse:
            raise CompileError("a loop cannot have an else")
        self.loops.append((again, done))
        self.block(loop.body)
        self.loops.pop()

    def visit_Continue(self, node: ast.Continue) -> None:
        self.b.jump(self.loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self.b.jump(self.loops[-1][1])

    # Expressions

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self.variables:
            return self.b.load(self.variables[node.id])
        for names in self.definition.namespace, vars(builtins):
            if node.id in names:
                value = names[node.id]
                return self.table(value) if isinstance(value, np.ndarray) else value
        raise CompileError(f"{node.id} has no value yet")

    def table(self, array: np.ndarray) -> Array:
        """A global array, as a constant of the unit."""
        kind, name = ELEMENTS[array.dtype], f"@table.{next(self.unit.numbers)}"
        whole, items = f"[{array.size} x {kind}]", map(scalar, array.ravel().tolist())
        self.unit.add(f"{name} = private constant {whole} [{', '.join(map(str, items))}]")
        data = self.b.emit(f"{kind}*", f"bitcast {whole}* {name} to {kind}*")
        return self.b.packed(data, array.shape)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return getattr(self.visit(node.value), node.attr)

    def visit_Tuple(self, node: ast.Tuple) -> tuple:
        return self.listed(node.elts)

    def listed(self, nodes: list[ast.expr]) -> tuple:
        values: list[Any] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                values += self.items(self.visit(node.value))
            else:
                values.append(self.visit(node))
        return tuple(values)

    def items(self, value: Any) -> tuple:
        if isinstance(value, Array) or not isinstance(value, tuple):
            raise CompileError("only a tuple can be unpacked or looped over")
        return value

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if isinstance(whole := self.visit(node.value), Array):
            part = self.view(whole, node.slice)
            return part if part.shape else self.b.load(part.data)
        if not isinstance(index := self.visit(node.slice), Scalar):
            return whole[index]
        found = whole[0]
        for k, item in enumerate(whole[1:], 1):
            found = self.b.select(self.b.operate(index, "==", k), item, found)
        return found

    def visit_Slice(self, node: ast.Slice) -> slice:
        return slice(*(end and self.visit(end) for end in (node.lower, node.upper, node.step)))

    def view(self, array: Array, indices: ast.expr) -> Array:
        """The part of `array` that integers and slices pick."""
        b, (data, shape, strides) = self.b, array
        nodes = indices.elts if isinstance(indices, ast.Tuple) else [indices]
        if len(nodes) > len(shape):
            raise CompileError("there are too many indices")
        kept = []
        for node, length, stride in zip(nodes, shape, strides, strict=False):
            if isinstance(node, ast.Slice) and node.step is None:
                first = self.position(node.lower, length) if node.lower else 0
                last = self.position(node.upper, length) if node.upper else length
                kept.append((b.operate(last, "-", first), stride))
            else:
                first = self.position(node, length)
            data = b.moved(data, first, stride)
        kept += zip(shape[len(nodes) :], strides[len(nodes) :], strict=True)
        return Array(data, tuple(axis[0] for axis in kept), tuple(axis[1] for axis in kept))

    def position(self, node: ast.expr, length: Any) -> Any:
        index = self.visit(node)
        return self.b.operate(length, "+", index) if isinstance(index, int) and index < 0 else index

    def visit_Call(self, node: ast.Call) -> Any:
        function, arguments = self.visit(node.func), self.listed(node.args)
        options = {keyword.arg or "": self.visit(keyword.value) for keyword in node.keywords}
        if isinstance(function, type) and issubclass(function, tuple):
            return function(*arguments, **options)
        if not isinstance(function, Definition) and function in LIBRARY:
            return LIBRARY[function](self.b, *arguments, **options)
        if options or not isinstance(function, FunctionType | Definition):
            raise CompileError(f"this call of {ast.unparse(node.func)} is not compiled")
        return self.unit.call(self.b, function, arguments)

    def operate(self, left: Any, node: ast.AST, right: Any) -> Any:
        if type(node) not in _OPERATORS:
            self.generic_visit(node)
        symbol, function = _OPERATORS[type(node)]
        known = not isinstance(left, Scalar) and not isinstance(right, Scalar)
        if symbol.startswith("is") or (known and not (symbol == "/" and right == 0)):
            return function(left, right)
        if symbol != "**":
            return self.b.operate(left, symbol, right)
        if right == 2:
            return self.b.operate(left, "*", left)
        return LIBRARY[math.pow](self.b, left, right)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.operate(self.visit(node.left), node.op, self.visit(node.right))

    def visit_Compare(self, node: ast.Compare) -> Any:
        values = self.listed([node.left, *node.comparators])
        tests = map(self.operate, values, node.ops, values[1:])
        return reduce(lambda a, b: self.operate(a, ast.BitAnd(), b), tests)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return self.operate(value, ast.Eq(), 0)
        if not isinstance(node.op, ast.USub):
            self.generic_visit(node.op)
        if isinstance(value, Scalar) and value.type == FLOAT:
            return self.b.emit(FLOAT, f"fneg {value}")
        return self.b.operate(0, "-", value) if isinstance(value, Scalar) else -value

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        return self.chosen(self.visit(node.test), node.body, node.orelse)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        value = self.visit(node.values[0])
        for other in node.values[1:]:
            choices = (other, value) if isinstance(node.op, ast.And) else (value, other)
            value = self.chosen(value, *choices)
        return value

    def chosen(self, condition: Any, yes: Any, no: Any) -> Any:
        """One of two values or nodes. Only that one is worked out."""
        outcomes = []

        def write(choice: Any) -> None:
            value = self.visit(choice) if isinstance(choice, ast.AST) else choice
            outcomes.append(self.b.variable(type_of(value)))
            self.b.store(outcomes[-1], value)

        self.either(condition, yes, no, write)
        if len(outcomes) == 1:
            return self.b.load(outcomes[0])
        first, second = map(self.b.load, outcomes)
        if mapped(type, first) != mapped(type, second):
            raise CompileError("the two choices differ in form")
        others = leaves(second)
        return mapped(lambda leaf: self.b.select(condition, leaf, next(others)), first)
