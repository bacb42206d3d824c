"""How equations depend on time itself: where they jump, and how fast they vary."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy

from epilab.errors import EpilabError
from epilab.models.calculus import TIME, derivative, evaluate

_SAMPLES = 4_096
_MAX_SAMPLES = 20_000_000


class Forcing:
    """The parts of `expressions` that hold only `t` and the parameters in `values`."""

    def __init__(self, expressions: Sequence[sympy.Expr], values: Mapping[str, float]) -> None:
        self.values = values
        self.parts = _timed_parts(tuple(expressions), frozenset(values))

    def _at(self, expression: sympy.Expr) -> Callable[[np.ndarray], np.ndarray]:
        return lambda t: np.broadcast_to(evaluate(expression, {**self.values, "t": t}), t.shape)

    def rate(self, t_end: float) -> tuple[float, sympy.Expr | None]:
        """The fastest rate at which a smooth part varies up to `t_end`, and that part."""
        fastest: tuple[float, sympy.Expr | None] = (0.0, None)
        times = np.linspace(0, t_end, _SAMPLES + 1)
        for part in self.parts:
            if isinstance(part, sympy.sin | sympy.cos):
                speeds = np.abs(self._at(derivative(part.args[0], TIME))(times))
                rate = speeds[np.isfinite(speeds)].max(initial=0)
            elif not part.has(sympy.Heaviside):
                # Half the share of its range that it can cross in unit time: θ for e^(-2θt).
                curve = np.nan_to_num(self._at(part)(times), posinf=0, neginf=0) / 4
                span = np.ptp(curve)
                rate = np.abs(np.diff(curve)).max() / span / (2 * times[1]) if span else 0.0
            else:
                continue
            if rate > fastest[0]:
                fastest = float(rate), part
        return fastest

    def jumps(self, t_end: float) -> np.ndarray:
        """The times in (0, `t_end`) at which a `step` changes its value, in order."""
        insides = [part.args[0] for part in self.parts if isinstance(part, sympy.Heaviside)]
        if not insides:
            return np.empty(0)
        samples = _SAMPLES + 16 * self.rate(t_end)[0] * t_end
        if samples > _MAX_SAMPLES:
            raise EpilabError(
                "A step of t can jump millions of times in this run. Shorten the run."
            )
        grid = np.linspace(0, t_end, int(samples))
        found = []
        for inside in insides:
            # With its turning points among the samples, no brief pulse is missed.
            turns = _crossings(self._at(derivative(inside, TIME)), grid)
            found.append(_crossings(self._at(inside), np.union1d(grid, turns)))
        times = np.unique(np.concatenate(found))
        return times[(times > 1e-15 * t_end) & (times < t_end)]


def _crossings(curve: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> np.ndarray:
    """Where `curve` passes between negative and not, by bisection of all crossings at once."""
    sides = curve(grid) >= 0
    at = np.flatnonzero(sides[:-1] != sides[1:])
    low, high = grid[at], grid[at + 1]
    for _ in range(64 if at.size else 0):
        middle = (low + high) / 2
        before = (curve(middle) >= 0) == sides[at]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


@lru_cache(maxsize=256)
def _timed_parts(expressions: tuple[sympy.Expr, ...], fixed: frozenset[str]) -> list[sympy.Expr]:
    parts = {
        node
        for expression in expressions
        if expression.has(TIME)
        for node in sympy.preorder_traversal(expression)
        if node.is_Function or isinstance(node, sympy.Min | sympy.Max) or _is_peak(node)
    }
    timed = [part for part in parts if {x.name for x in part.free_symbols} - fixed == {"t"}]
    return sorted(timed, key=sympy.default_sort_key)


def _is_peak(node: sympy.Basic) -> bool:
    """A power such as 1/(1 + t^2) or 2^-t. A root is steep at 0, but harmlessly so."""
    return bool(node.is_Pow and not node.exp.is_positive)
