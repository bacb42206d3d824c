"""How equations depend on time itself. Every solver and analysis asks here."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
import sympy

from epilab.errors import EpilabError
from epilab.models.absence import at_zero
from epilab.models.calculus import TIME, derivative, evaluate, exact, exact_numbers, sign_changes
from epilab.models.functions import BY_NODE
from epilab.models.model import Model, system_of
from epilab.models.terms import Impulse
from epilab.models.trees import parts_of, symbols_in

#: From before anything has happened until after everything has, in any unit of time.
TIMES = np.append(0, np.geomspace(1e-6, 1e12, 255))
_OVER = 0.01  # a passing change is over when this fraction of it is left
_UNBOUNDED = 100  # a rate this many times larger at the end of TIMES than before still grows
_MOST_TURNS = 12  # of the slowest wave in a common period, as for weeks in a 365-day year
_SAME_RATIO = 1e-10  # frequencies this near a whole ratio drift apart too slowly to matter
_ROUNDING = 1e-14  # a wave that varies by this fraction of its size is constant
_SAMPLES = 4_096  # of a run, or of a period
_PHASES = 48  # of a period, for a rough mean: a school term's share is then right to 2%
_MAX_SAMPLES = 20_000_000

_PASSING = sympy.Heaviside(sympy.Rational(1, 10**7) - TIME, 1)  # a change that is over at once

Kind = Literal["constant", "relaxing", "periodic", "irregular"]
Curve = Callable[[np.ndarray], np.ndarray]


class TimeDependence:
    """How `expressions` change with t, at the parameters' `values`. Nothing is found until asked.

    The `driven` parameters have random paths, so a value of 0 for one of them removes no term.
    Those of the `pulses` that repeat count as waves, and the others as passing changes.
    """

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        values: Mapping[str, float],
        driven: Collection[sympy.Symbol] = (),
        pulses: Sequence[Impulse] = (),
    ) -> None:
        self.expressions, self.values, self.driven = tuple(expressions), values, driven
        self.pulses = pulses

    @cached_property
    def kind(self) -> Kind:
        """One of four words.

        constant   nothing changes, even if t is written, as in step(sin(t) + 3)
        relaxing   each expression tends to a limit, as after a lockdown
        periodic   each repeats with the `period`, from t = 0
        irregular  anything else, such as a lockdown on top of seasons
        """
        if not any(expression.has(TIME) for expression in self._simplified):
            return "constant"
        if not any(expression.has(TIME) for expression in self._late):
            return "relaxing"
        if all(map(_only_waves, self._simplified)) and _common_period(self._simplified)[1]:
            return "periodic"
        return "irregular"

    @cached_property
    def period(self) -> float:
        """The period of the waves that last, or 0. If they have none in common, the nearest."""
        return _common_period(self._late)[0]

    @cached_property
    def settling_time(self) -> float:
        """When every passing change is over. It is 0 if there is none."""
        parts = _timed_parts(self._simplified, frozenset(self.values))
        passing = (part for part in parts if _is_plain(part) or not _late_form(part).has(TIME))
        ends = [*map(self._end_of_change, passing)]
        for pulse in self.pulses:
            ends += pulse.listed_times(self.values)
            if pulse.first is not None:
                ends.append(float(evaluate(pulse.first - pulse.every, self.values)))
        return max([0.0, *ends])

    @cached_property
    def unbounded(self) -> bool:
        """Whether some expression grows with t for ever."""
        for expression in itertools.filterfalse(_only_waves, self._late):
            others = sorted(expression.free_symbols - {TIME}, key=str)
            point = {x.name: np.log(3 + k) for k, x in enumerate(others)}  # any positive values
            sizes = np.abs(_curve(expression, point)(TIMES))
            if not sizes[-8:].max() <= _UNBOUNDED * sizes[:-40].max() < np.inf:
                return True
        return False

    def fastest_rate(self, t_end: float) -> tuple[float, sympy.Expr | None]:
        """The fastest rate at which a smooth part varies up to `t_end`, and that part."""
        rates = [(self._rate(part, t_end), part) for part in self._parts]
        moving = (pair for pair in rates if pair[0] > 0)
        return max(moving, key=lambda pair: pair[0], default=(0.0, None))

    def break_points(self, t_end: float) -> np.ndarray:
        """The times in (0, `t_end`) at which a `step` changes its value, in order."""
        insides = [part.args[0] for part in self._parts if isinstance(part, sympy.Heaviside)]
        if not insides:
            return np.empty(0)
        samples = _SAMPLES + 16 * self.fastest_rate(t_end)[0] * t_end
        if samples > _MAX_SAMPLES:
            raise EpilabError(
                "A step of t can jump millions of times in this run. Shorten the run."
            )
        grid = np.linspace(0, t_end, int(samples))
        found = [
            sign_changes(inside, TIME, self.values, _with_extremes([inside], self.values, grid))
            for inside in insides
        ]
        times = np.unique(np.concatenate(found))
        return times[(times > 1e-15 * t_end) & (times < t_end)]

    @property
    def _parts(self) -> list[sympy.Expr]:
        return _timed_parts(self.expressions, frozenset(self.values))

    @cached_property
    def _simplified(self) -> tuple[sympy.Expr, ...]:
        """The expressions that hold t, with numbers for the parameters and for constant parts."""
        timed = (expression for expression in self.expressions if expression.has(TIME))
        rates = (_simplified(_with_numbers(f, self.values, self.driven)) for f in timed)
        return *rates, *map(self._stand_in, self.pulses)

    def _stand_in(self, pulse: Impulse) -> sympy.Expr:
        """A function of t with the same period as `pulse`, or like it with none."""
        period = pulse.period(self.values)
        return sympy.cos(2 * sympy.pi * TIME / exact(period)) if period else _PASSING

    @cached_property
    def _late(self) -> tuple[sympy.Expr, ...]:
        return tuple(map(_late_form, self._simplified))

    def _rate(self, part: sympy.Expr, t_end: float) -> float:
        times = np.linspace(0, t_end, _SAMPLES + 1)
        if isinstance(part, sympy.sin | sympy.cos):
            speeds = np.abs(_curve(derivative(part.args[0], TIME), self.values)(times))
            return float(speeds[np.isfinite(speeds)].max(initial=0))
        if part.has(sympy.Heaviside):
            return 0.0
        # Half the fraction of its range that it can cross in unit time: θ for e^(-2θt).
        curve = np.nan_to_num(_curve(part, self.values)(times), posinf=0, neginf=0) / 4
        span = np.ptp(curve)
        return float(np.abs(np.diff(curve)).max() / span / (2 * times[1])) if span else 0.0

    def _end_of_change(self, part: sympy.Expr) -> float:
        """The first of TIMES from which `part` stays near its last value, or 0 if it has none."""
        times = _with_extremes(part.args, self.values, TIMES)
        curve = np.clip(_curve(part, self.values)(times), -1e300, 1e300)
        gap = np.abs(curve - curve[-1])
        if not (gap[-2] < _OVER * gap.max() and abs(curve[-1]) < 1e300):
            return 0.0
        last = times[gap > _OVER * gap.max()][-1]
        return float(TIMES[np.searchsorted(TIMES, last, side="right")])


@lru_cache(maxsize=256)
def time_dependence(
    model: Model,
    expressions: tuple[sympy.Expr, ...] | None = None,
    pulses: tuple[Impulse, ...] = (),
) -> TimeDependence:
    """How the model's drift and noise depend on time, or else some `expressions` and `pulses`."""
    system = system_of(model)
    if expressions is None:
        expressions, pulses = system.coefficients, tuple(system.pulses)
    return TimeDependence(expressions, model.parameters, system.driven, pulses)


def late_form(expression: sympy.Expr) -> sympy.Expr:
    """What `expression` approaches as t grows, with any other symbols held still.

    A symbol that is declared real is a parameter, and its declared sign may decide a limit.
    """
    return _late_form(_simplified(expression))


def limit(expression: sympy.Expr) -> sympy.Expr | None:
    """The same if that is constant in time, and otherwise None."""
    late = late_form(expression)
    return None if late.has(TIME) else late


def limiting_model(model: Model) -> Model | None:
    """The noise-free model with each rate at its limit as t grows, or None if one has none.

    A rate that held t has numbers in place of its parameters, so do not change those afterwards.
    """
    model = model.deterministic()
    system = system_of(model)
    rates = [event.rate for event in system.transitions] or system.written
    limits = {
        rate: limit(_with_numbers(rate, model.parameters))
        for rate in (*rates, *system.new_infections)
        if rate.has(TIME)
    }
    if None in limits.values():
        return None
    return model._copy(replace(system.source, limits=tuple(limits.items())))


def averaged_model(model: Model, period: float) -> Model:
    """The model with each seasonal rate at about its mean, and the same caveat."""
    system = system_of(model)
    phases = [sympy.Float(t) for t in (np.arange(_PHASES) + 0.5) * period / _PHASES]

    def mean(rate: sympy.Expr) -> sympy.Expr:
        rate = _with_numbers(rate, model.parameters, system.driven)
        return sympy.Add(*(rate.xreplace({TIME: t}).evalf() / _PHASES for t in phases))

    rates = [event.rate for event in system.transitions] or system.written
    means = tuple((rate, mean(rate)) for rate in rates if rate.has(TIME))
    return model._copy(replace(system.source, limits=means))


# Expressions as t grows


def _with_numbers(
    expression: sympy.Expr, values: Mapping[str, float], driven: Collection[sympy.Symbol] = ()
) -> sympy.Expr:
    fixed = {p for p in expression.free_symbols if p.name in values and p not in driven}
    reduced = at_zero(expression, frozenset(p for p in fixed if values[p.name] == 0))
    if reduced.has(sympy.nan, sympy.zoo):  # as t/tau with tau = 0, about which nothing is known
        return expression
    numbers = {p: exact(values[p.name]) for p in fixed}
    return exact_numbers(reduced.xreplace(numbers))


@lru_cache(maxsize=4_096)
def _simplified(node: sympy.Expr) -> sympy.Expr:
    """`node` with a number for each part that holds t but never changes."""
    if node == TIME or not node.has(TIME):
        return node
    parts = _grouped(node, lambda part: part.free_symbols == {TIME})  # as sin(t)^2 + cos(t)^2
    if (simpler := tuple(map(_simplified, parts))) != parts:
        node = node.func(*simpler)
    if node.free_symbols != {TIME}:
        return node
    if isinstance(node, sympy.Heaviside | sympy.Min | sympy.Max):
        decided = node.xreplace({TIME: sympy.Dummy(positive=True)})  # as step(t + 1)
        if decided.is_number:
            return decided
    return _constant_wave(node)


def _constant_wave(node: sympy.Expr) -> sympy.Expr:
    """The value of a function of t, if it is periodic and does not vary. Otherwise `node`."""
    period, repeats = _common_period([node])
    if not (repeats and _only_waves(node)):
        return node

    def varies(times: np.ndarray) -> bool:
        values = _curve(node, {})(times)
        return not np.ptp(values) <= _ROUNDING * np.abs(values).max() < np.inf

    turns = period * max(_frequencies([node])) / (2 * math.pi)
    grid = np.linspace(0, period, _SAMPLES + 16 * min(round(turns), _SAMPLES) + 1)
    gaps = [a - b for a, b in itertools.combinations(node.args, 2)]  # where a min changes sides
    if varies(grid) or varies(_with_extremes([*node.args, *gaps], {}, grid)):
        return node
    return node.xreplace({TIME: sympy.S.Zero})


@lru_cache(maxsize=4_096)
def _late_form(node: sympy.Expr) -> sympy.Expr:
    """What `node` approaches as t grows: each part that has a limit is replaced by it."""
    node = _last_branches(node)
    if node == TIME or not node.has(TIME):
        return node
    if _of_time_alone(node) and (value := _finite_limit(node)) is not None:
        return value
    # t/(1 + t) has a limit, though its factor t has none.
    late = [_late_form(part) for part in _grouped(node, _is_plain)]
    # A part that tends to 0 cannot be replaced while another may grow, as in (X + t)/(1 + t).
    if node.is_Add or isinstance(node, sympy.sin | sympy.cos) or all(map(_only_waves, late)):
        return _simplified(node.func(*late))
    return node


def _last_branches(node: sympy.Expr) -> sympy.Expr:
    """`node` with each step, min or max of t alone on the branch that it ends on."""
    if node == TIME or not node.has(TIME):
        return node
    if (parts := tuple(map(_last_branches, node.args))) != node.args:
        node = node.func(*parts)
    branches = isinstance(node, sympy.Heaviside | sympy.Min | sympy.Max)
    if not (branches and _is_plain(node) and node.free_symbols == {TIME}):
        return node
    last = {TIME.name: TIMES[-1]}
    if isinstance(node, sympy.Heaviside):
        return sympy.Integer(int(evaluate(node, last)))
    choose = min if isinstance(node, sympy.Min) else max
    return choose(node.args, key=lambda branch: evaluate(branch, last))


def _finite_limit(node: sympy.Expr) -> sympy.Expr | None:
    if _only_waves(node):
        return None
    try:
        value = node.subs(TIME, sympy.oo)
        if value.has(sympy.nan) and _is_plain(node):  # with a wave, sympy would take seconds
            value = node.limit(TIME, sympy.oo)
    except (NotImplementedError, ValueError, TypeError, sympy.PoleError):
        return None
    unknown = sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.Limit, sympy.AccumBounds
    return (
        value if (value.free_symbols or value.is_comparable) and not value.has(*unknown) else None
    )


def _grouped(node: sympy.Expr, belongs: Callable[[sympy.Expr], bool]) -> tuple[sympy.Expr, ...]:
    """The arguments of `node`. In a sum or a product, those that belong together count as one."""
    group = [part for part in node.args if belongs(part)] if node.is_Add or node.is_Mul else []
    if not 1 < len(group) < len(node.args):
        return node.args
    return node.func(*group), *(part for part in node.args if part not in group)


def _is_plain(node: sympy.Expr) -> bool:
    """Whether `node` is a function of t alone, with no sine or cosine of it."""
    calls = node.atoms(sympy.sin, sympy.cos)
    return _of_time_alone(node) and not any(call.has(TIME) for call in calls)


def _of_time_alone(node: sympy.Expr) -> bool:
    return {x for x in node.free_symbols if not x.is_real} == {TIME}


# Waves: sines and cosines of a constant frequency


def _speed(node: sympy.Expr) -> sympy.Expr | None:
    """The angular frequency, with its sign, if `node` is a wave."""
    if isinstance(node, sympy.sin | sympy.cos) and node.has(TIME):
        speed = derivative(node.args[0], TIME)
        shifts = any(step.has(TIME) for step in node.atoms(sympy.Heaviside))
        if all(x.is_real for x in speed.free_symbols) and speed != 0 and not shifts:
            return speed
    return None


def _frequencies(expressions: Iterable[sympy.Expr]) -> set[float]:
    calls = (call for f in expressions for call in f.atoms(sympy.sin, sympy.cos))
    speeds = (speed for speed in map(_speed, calls) if speed is not None and speed.is_number)
    return {abs(float(speed)) for speed in speeds}


def _only_waves(node: sympy.Expr) -> bool:
    """Whether t occurs in waves alone, if at all."""
    return node != TIME and (_speed(node) is not None or all(map(_only_waves, node.args)))


def _common_period(expressions: Iterable[sympy.Expr]) -> tuple[float, bool]:
    """A time in which each wave makes nearly a whole number of turns, and whether exactly so."""
    if not (frequencies := _frequencies(expressions)):
        return 0.0, False
    ratios = [frequency / min(frequencies) for frequency in frequencies]
    nearest = [Fraction(ratio).limit_denominator(_MOST_TURNS) for ratio in ratios]
    turns = math.lcm(*(ratio.denominator for ratio in nearest))
    repeats = np.allclose(ratios, np.array(nearest, dtype=float), rtol=_SAME_RATIO, atol=0)
    return 2 * math.pi / min(frequencies) * turns, repeats


# Functions of t, by their values


def _curve(expression: sympy.Expr, values: Mapping[str, float]) -> Curve:
    return lambda t: np.broadcast_to(evaluate(expression, {**values, TIME.name: t}), t.shape)


def _with_extremes(
    expressions: Iterable[sympy.Expr], values: Mapping[str, float], grid: np.ndarray
) -> np.ndarray:
    """`grid` and the turning points of `expressions`, with which no brief pulse is missed."""
    extremes = (sign_changes(derivative(f, TIME), TIME, values, grid) for f in expressions)
    return np.unique(np.concatenate([grid, *extremes]))


@lru_cache(maxsize=256)
def _timed_parts(expressions: tuple[sympy.Expr, ...], fixed: frozenset[str]) -> list[sympy.Expr]:
    """The calls, and the powers such as 1/(1 + t^2), that hold only t and the names `fixed`."""
    parts = {
        node
        for node in parts_of(expressions)
        # A root is left out: it is steep at 0, but harmlessly so.
        if type(node) in BY_NODE or (node.is_Pow and not node.exp.is_positive)
    }
    timed = [part for part in parts if {x.name for x in symbols_in(part)} - fixed == {TIME.name}]
    return sorted(timed, key=sympy.default_sort_key)
