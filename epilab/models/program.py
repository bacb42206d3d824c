"""Parsed expressions written out as Python, one operation to a line.

The source holds only names made up here, so no text of the user's is ever run.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import sympy

from epilab.models.functions import BY_NODE, operands
from epilab.models.trees import only_of, product_of, symbols_in, unsigned

TIME = sympy.Symbol("t")
#: Stands for the time inside a `step`. A solver takes it from the middle of its interval, so that
#: an interval which ends at a jump lies wholly on one side of it.
SIDE = sympy.Dummy("side")

Names = Mapping[sympy.Symbol, str]
NameOf = Callable[[sympy.Expr], str]
Test = Callable[[sympy.Expr], bool]


class _Factors(NamedTuple):
    """The factors of a product, by how each is brought in."""

    finite: list[sympy.Expr]
    #: These may be infinite where the others are 0: S^p with p < 0, or beta/N with N = 0.
    guarded: list[sympy.Expr]
    divisors: list[sympy.Expr]


class Program:
    """Assignments such as ``v2 = v0 * v1``, none of them made twice.

    Besides the functions of the language they call sqrt, power, ratio (a/b, with 0/0 = 0) and
    scaled (a*b, with 0*inf = 0). The `fixed` symbols are the parameters. Their fraction of a sum or
    a product is worked out apart, since it is one number even where the states are arrays.
    """

    def __init__(self, fixed: Collection[sympy.Symbol] = ()) -> None:
        self.fixed = set(fixed)
        self.names: dict[str, str] = {}  # the name of each line, by its code, in order
        self._is_fixed = only_of(self.fixed)
        # A scheme writes out the same expressions at several points.
        self._terms = cache(partial(_terms, self._is_fixed))
        self._factors = cache(partial(_factors, self._is_fixed))

    def line(self, template: str, *operands: str) -> str:
        """The name that holds `template` filled in with `operands`."""
        return self.names.setdefault(template.format(*operands), f"v{len(self.names)}")

    def fold(self, template: str, operands: Sequence[str]) -> str:
        """Combine `operands` from left to right."""
        result = operands[0]
        for operand in operands[1:]:
            result = self.line(template, result, operand)
        return result

    def emit(self, expressions: Sequence[sympy.Expr], names: Names) -> list[str]:
        """The names that hold `expressions`, given those that hold their symbols."""
        known: dict[sympy.Expr, str] = dict(names)

        def value(node: sympy.Expr) -> str:
            if (name := known.get(node)) is None:
                name = known[node] = self._operation(node, value, names)
            return name

        return [value(sympy.S(expression)) for expression in expressions]

    def _operation(self, node: sympy.Expr, value: NameOf, names: Names) -> str:
        if node.is_Atom:
            if not node.is_extended_real:
                return self.line("log(-1.0)")
            return f"({float(node)!r})".replace("inf", "1e999")
        if node.is_Add:
            return self._add([(sign, value(term)) for sign, term in self._terms(node)])
        if node.is_Mul or _divides(node):
            return self._product(node, value)
        if node.is_Pow:
            return self._power(node, value)
        function, arguments = BY_NODE[type(node)], operands(node)
        if function.name == "step" and SIDE in names and symbols_in(node) <= self.fixed | {TIME}:
            arguments = (arguments[0].xreplace({TIME: SIDE}),)
        if function.variadic:
            return self.fold(function.compiled + "({}, {})", [*map(value, arguments)])
        return self.line(function.compiled + "({})", value(*arguments))

    def _power(self, node: sympy.Expr, value: NameOf) -> str:
        if not ((2 * node.exp).is_Integer and node.exp <= 4):  # products are quicker up to here
            return self.line("power({}, {})", value(node.base), value(node.exp))
        factors = [value(node.base)] * int(node.exp)
        if not node.exp.is_Integer:
            factors.append(self.line("sqrt({})", value(node.base)))
        return self.fold("{} * {}", factors)

    def _add(self, terms: list[tuple[str, str]]) -> str:
        (sign, total), *others = terms
        if sign == "-":
            total = self.line("-{}", total)
        for sign, name in others:
            total = self.line(f"{{}} {sign} {{}}", total, name)
        return total

    def _product(self, node: sympy.Expr, value: NameOf) -> str:
        negative, size = unsigned(node)
        if negative:
            return self.line("-{}", value(size))
        finite, guarded, divisors = ([*map(value, factors)] for factors in self._factors(node))
        result = self.fold("scaled({}, {})", [self._multiply(finite or ["1.0"]), *guarded])
        if not divisors:
            return result
        return self.line("ratio({}, {})", result, self.fold("{} * {}", divisors))

    def _multiply(self, factors: list[str]) -> str:
        return self.fold("{} * {}", factors)


def _terms(is_fixed: Test, total: sympy.Expr) -> list[tuple[str, sympy.Expr]]:
    """The terms of a sum with their signs, and with those that are fixed as one."""
    terms = [term for term in total.args if not is_fixed(term)]
    if 0 < len(terms) < len(total.args):
        terms.insert(0, sympy.Add(*filter(is_fixed, total.args)))
    # Without its sign, a flow out of one state and into another is computed once.
    return [("-" if minus else "+", term) for minus, term in map(unsigned, terms or total.args)]


def _factors(is_fixed: Test, product: sympy.Expr) -> _Factors:
    """The factors of a product, with those that are fixed as one."""
    factors = sympy.Mul.make_args(product)
    rest = [factor for factor in factors if not is_fixed(factor)]
    fixed = [*filter(is_fixed, factors)] if rest else []
    above, below = _fraction(rest or factors)
    finite, guarded = [f for f in above if not _may_divide(f)], [*filter(_may_divide, above)]
    if fixed:
        (guarded if any(map(_divides, fixed)) else finite).append(product_of(fixed))
    return _Factors(finite, guarded, below)


def fraction(product: sympy.Expr) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """The factors above and below the line."""
    return _fraction(sympy.Mul.make_args(product))


def _fraction(factors: Iterable[sympy.Expr]) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    above, below = [], []
    for factor in factors:
        if _divides(factor):
            below.append(sympy.Pow(factor.base, -factor.exp))
        else:
            above.append(factor)
    return above, below


def _divides(factor: sympy.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.could_extract_minus_sign())


def _may_divide(factor: sympy.Expr) -> bool:
    """Whether `factor` is a power such as S^p, which is a division if p turns out negative."""
    return bool(factor.is_Pow and symbols_in(factor.exp) and symbols_in(factor.base))
