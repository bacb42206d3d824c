"""A `Program` for compiled code, which loops over paths and holds none of a model's numbers."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import sympy

from epilab._kernels import discrete, intrinsics
from epilab._kernels.compiler import lanes
from epilab._kernels.random import uniform
from epilab.models import program
from epilab.models.program import NameOf, Names

#: The global names of generated code.
NAMES: dict[str, Any] = {
    **vars(math),
    **vars(intrinsics),
    **vars(discrete),
    "log": math.log,  # as a rate's argument may be 0 or negative
    "power": math.pow,
    "floor": np.floor,
    "empty": np.empty,
    "lanes": lanes,
    "uniform": uniform,
}


class Program(program.Program):
    """Lines that use a `varying` name go to `body`, and the rest to `head`, before the loop.

    An expression in `fixed` symbols alone is not computed here at all: it joins `constants` and is
    read from the array `c`.
    """

    def __init__(self, fixed: Collection[sympy.Symbol], constants: dict[sympy.Expr, int]) -> None:
        super().__init__(fixed)
        self.constants = constants
        self.head: list[str] = []
        self.body: list[str] = []
        self.varying: set[str] = set()
        self.switched: dict[sympy.Symbol, str] = {}  # the names of the switched parameters' levels

    def line(self, template: str, *operands: str, varying: bool = False) -> str:
        code = template.format(*operands)
        if code not in self.names:
            name = super().line(template, *operands)
            if varying or not self.varying.isdisjoint(operands):
                self.varying.add(name)
            (self.body if name in self.varying else self.head).append(f"{name} = {code}")
        return self.names[code]

    def in_regime(self, expressions: Sequence[sympy.Expr]) -> list[str]:
        """`emit` for expressions in the parameters, with those `switched` at their levels."""
        free = {p: sympy.Symbol(f"{p}(t)") for p in self.switched}  # so that none counts as fixed
        names = {free[p]: name for p, name in self.switched.items()}
        return self.emit([expression.xreplace(free) for expression in expressions], names)

    def constant(self, node: sympy.Expr) -> str:
        """The name that holds `node`, read from the array of constants."""
        return self.line(f"c[{self.constants.setdefault(node, len(self.constants))}]")

    def _operation(self, node: sympy.Expr, value: NameOf, names: Names) -> str:
        if self._is_fixed(node) and not node.is_Rational:
            return self.constant(node)
        return super()._operation(node, value, names)

    # What does not vary is combined first, so that it stays outside the loop.

    def _add(self, terms: list[tuple[str, str]]) -> str:
        return super()._add(sorted(terms, key=lambda term: term[1] in self.varying))

    def _multiply(self, factors: list[str]) -> str:
        shared = [name for name in factors if name not in self.varying]
        own = [name for name in factors if name in self.varying]
        return super()._multiply([self.fold("{} * {}", group) for group in (shared, own) if group])
