"""Questions about expressions, in a time proportional to the number of their distinct parts.

In a model of n groups, each of n² terms can hold the same few sums of n terms. sympy's own
`free_symbols`, `has` and `xreplace` go through such a sum every time that they meet it.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from fractions import Fraction
from functools import lru_cache

import sympy

Powers = dict[sympy.Expr, Fraction | int]


def parts_of(expressions: Iterable[sympy.Basic]) -> set[sympy.Basic]:
    """The expressions and everything in them."""
    found = set(expressions)
    latest = found
    while latest := {part for node in latest for part in node.args} - found:
        found |= latest
    return found


def symbols_of(expressions: Iterable[sympy.Basic]) -> set[sympy.Symbol]:
    """The symbols that any of `expressions` uses."""
    return {part for part in parts_of(expressions) if part.is_Symbol}


@lru_cache(maxsize=20_000)
def symbols_in(node: sympy.Basic) -> frozenset[sympy.Symbol]:
    """The same for one expression, remembered for it and for each of its parts."""
    return frozenset([node] if node.is_Symbol else ()).union(*map(symbols_in, node.args))


def replaced(
    expressions: Iterable[sympy.Expr], changes: Mapping[sympy.Symbol, sympy.Expr]
) -> tuple[sympy.Expr, ...]:
    """Each expression with these `changes` of its symbols, as by `xreplace`."""
    known = dict(changes)

    def new(node: sympy.Expr) -> sympy.Expr:
        if (result := known.get(node)) is None:
            parts = [*map(new, node.args)]
            same = all(a is b for a, b in zip(parts, node.args, strict=True))
            result = known[node] = node if same else node.func(*parts)
        return result

    return tuple(map(new, expressions) if changes else expressions)


def only_of(symbols: Collection[sympy.Symbol]) -> Callable[[sympy.Expr], bool]:
    """A test of whether an expression uses no symbols but these."""
    known = dict.fromkeys(symbols, True)

    def test(node: sympy.Expr) -> bool:
        if (result := known.get(node)) is None:
            result = known[node] = not node.is_Symbol and all(map(test, node.args))
        return result

    return test


def unsigned(node: sympy.Expr) -> tuple[bool, sympy.Expr]:
    """Whether a term has a minus sign, and the term without it."""
    if node.is_Mul and node.args[0].is_Number:
        number, *factors = node.args
        if not float(number) < 0:  # sympy's own test of a new number takes far longer
            return False, node
        return True, product_of(factors if number is sympy.S.NegativeOne else [-number, *factors])
    negative = not (node.is_Mul or node.is_Symbol) and node.could_extract_minus_sign()
    return negative, -node if negative else node


def product_of(factors: list[sympy.Expr]) -> sympy.Expr:
    """The product of some factors of a product, in their order, which needs no simplifying."""
    if len(factors) < 2:
        return factors[0] if factors else sympy.S.One
    return sympy.Mul(*factors, evaluate=False)


@lru_cache(maxsize=4_096)
def factored(node: sympy.Expr) -> sympy.Expr:
    """`node` with what the terms of each sum have in common taken out, as x(1 - x) for x - x².

    sympy's `factor_terms` does the same, and takes several times as long.
    """
    if not (node.is_Add or node.is_Mul or node.is_Pow):
        return node
    parts = [part if part.is_Atom else factored(part) for part in node.args]
    if node.is_Add:
        signs, terms = zip(*map(_powers, parts), strict=True)
        common = {}
        for base in set(terms[0]).intersection(*terms):
            exponents = [term[base] for term in terms]
            if min(exponents) * max(exponents) > 0:
                common[base] = min(exponents, key=abs)
        if common:
            rests = (
                sympy.Mul(sign * signs[0], *_raised(term, common))
                for sign, term in zip(signs, terms, strict=True)
            )
            return sympy.Mul(signs[0], *_raised(common, {}), sympy.Add(*rests))
    same = all(a is b or a == b for a, b in zip(parts, node.args, strict=True))
    return node if same else node.func(*parts)


def _powers(term: sympy.Expr) -> tuple[int, Powers]:
    """The sign of a product, and the exponent of each base in it."""
    sign, powers = 1, Powers()
    for factor in sympy.Mul.make_args(term):
        if factor.is_Number and float(factor) < 0:
            sign, factor = -sign, -factor
        if factor.is_Pow and factor.exp.is_Rational:
            powers[factor.base] = powers.get(factor.base, 0) + Fraction(factor.exp.p, factor.exp.q)
        elif factor is not sympy.S.One:
            powers[factor] = powers.get(factor, 0) + 1
    return sign, powers


def _raised(powers: Powers, less: Powers) -> list[sympy.Expr]:
    left = ((base, exponent - less.get(base, 0)) for base, exponent in powers.items())
    return [base if k == 1 else base ** sympy.Rational(k) for base, k in left if k]
