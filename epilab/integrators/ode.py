"""`solve`: the noise-free solution, from scipy's LSODA."""

import math
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import sympy
import xarray as xr
from scipy.integrate import odeint

from epilab.compiling.codegen import function
from epilab.errors import EpilabError, warn
from epilab.integrators import results
from epilab.integrators.forcing import Forcing
from epilab.integrators.timeline import save_times
from epilab.models.absence import Inflows, at_zero
from epilab.models.calculus import TIME
from epilab.models.model import Model, require_model
from epilab.models.system import System
from epilab.models.terms import Vector

_LSODA = threading.RLock()  # older scipy keeps the solver's state in one place per process
# odeint warns when it fails, and to catch a warning changes the filters of every thread. This copy
# of it has a `warnings` of its own that does nothing, and we read the failure from its report.
_SILENT = odeint.__globals__ | {"warnings": SimpleNamespace(warn=lambda *_, **__: None)}
_odeint = FunctionType(odeint.__code__, _SILENT, None, odeint.__defaults__, odeint.__closure__)

# Absolute tolerances. The first is almost purely relative, to follow a disease through a trough.
_FINEST = 1e-280
# The others are shares of the largest state: for one that starts at 0, which has no relative
# error to control, and for a quick look or a last resort, which is a little above rounding.
_FROM_ZERO, _ROUGH, _LAST_RESORT = 1e-40, 1e-14, 1e-13
_UNDERSHOOT = 1e3  # a value within so many tolerances below 0 is the solver's error, and is 0
_TOO_SHORT = 1e-14  # beside the time itself: LSODA cannot start on such an interval
# Evaluations allowed, at about 10 µs each: for a quick look, a run, one through a trough, and the
# last resort. Each radian of a seasonal rate, and each jump, is allowed some more.
_QUICK, _USUAL, _TROUGH, _PATIENT, _PER_RADIAN = 20_000, 100_000, 300_000, 3_000_000, 300
_DEEP = 1e-100  # states below this are in a trough, where their equations are linear
_LOST = 1e15 * _FINEST  # below this a state no longer has all its digits
_OVERFLOW = 1e300  # the next operation on such a slope may overflow
_HUGE = 1e12  # a solution that ends with a state past this blew up: no population is so large
_RAMP = 1e-6  # the width of a step of a state: too narrow to see, wide enough for the tolerance


class Stalled(EpilabError):
    """The solver cannot go on, although the solution is still finite."""


def solve(model: Model, t_end: float, *, save: float | Iterable[float] | None = None) -> xr.Dataset:
    """Follow a model through time without noise, by solving its differential equations.

    Any noise is ignored, and each parameter stays at its long-run mean. The equations may be stiff.

    Parameters
    ----------
    model, t_end
        The model, and the time at which to stop. It starts from `model.initial` at time 0.
    save
        A list of times to keep, or a spacing, which includes 0 and `t_end`. By default there are
        201 even times.

    Returns
    -------
    xarray.Dataset
        A variable for each state, over the dimension `time`.

    Examples
    --------
    >>> cases = el.Model(["I -> : I"], parameters={}, initial={"I": 100})
    >>> el.solve(cases, 2, save=1)["I"].values.round(1)
    array([100. ,  36.8,  13.5])
    """
    system = require_model(model)
    times = save_times(t_end, save)
    values = results.allocate((len(model.states), len(times)), "Save fewer times.")
    parameters, initial = [*model.parameters.values()], [*model.initial.values()]
    values[:] = integrate(system, parameters, initial, times, troughs=True).T
    if (values < 0).any():
        when, state = np.argwhere(values.T < 0)[0]
        warn(went_negative(model.states[state], times[when]))
    return results.dataset(
        model.states, values, {"time": times}, results.attributes(model, "lsoda")
    )


def went_negative(state: str, time: float, where: str = "") -> str:
    """The warning for equations that leave the non-negative region."""
    return (
        f"The equations take {state} below zero by t = {time:.4g}{where}, and the result follows "
        f"them. If {state} counts individuals, make every loss from it vanish at {state} = 0."
    )


def integrate(
    system: System,
    parameters: Sequence[float],
    initial: Sequence[float] | np.ndarray,
    times: np.ndarray,
    *,
    tallies: Sequence[sympy.Expr] = (),
    rtol: float = 1e-9,
    visited: list[Any] | None = None,
    troughs: bool = False,
    held: Collection[int] = (),
    frozen: bool = False,
    floored: bool = False,
) -> np.ndarray:
    """The states at `times`, a row per time, starting from `initial` at time 0.

    The integrals of `tallies` from time 0 follow in further columns. `visited` collects the
    (t, x) at which the equations were evaluated, and then one try with a small budget is enough.
    With `troughs`, states that fall out of the range of floats are followed until they return.
    The states `held` are kept at 0. If `frozen`, rates stay as they are at t = 0. If `floored`,
    they see a negative state as 0, so that the solver's undershoot in a trough cannot grow.
    """
    values = dict(zip(system.source.parameters, parameters, strict=True))
    absent = set(held)
    if empty := [i for i, value in enumerate(initial) if value == 0]:
        absent |= Inflows(system, values, noise=False).staying(empty, held)
    sides = _ramped((*_pinned(system, frozenset(absent), frozen), *tallies), system.states)
    field = function(system, sides)
    if floored:
        field = partial(_floored, field)
    forcing = Forcing(sides, values)
    start = np.array([*initial, *(0.0 for _ in tallies)])
    if times[-1] == 0:
        return start[None]
    rate = forcing.rate(times[-1])[0] if forcing.parts else 0.0
    edges = [0.0, *forcing.jumps(times[-1]), times[-1]]
    scale = np.abs(start).max() or 1.0

    def attempt(field: Any, start: np.ndarray, atol: Any, budget: float, seen: Any) -> np.ndarray:
        more = _PER_RADIAN * (rate * times[-1] + len(edges))
        # A quick look earns that as it advances, so that one which is stuck gives up soon.
        given, income = (more, 0.0) if visited is None else (0.0, more / times[-1])
        slope = _Slope(field, parameters, budget + given, income, seen)
        rows, x = [np.tile(start, (int(times[0] == 0), 1))], start
        for a, b in zip(edges, edges[1:], strict=False):
            wanted = times[(times > a) & (times <= b)]
            slope.side = (a + b) / 2
            if b - a < _TOO_SHORT * b:
                rows.append(np.tile(x, (len(wanted), 1)))
                continue
            stops = np.concatenate(
                [[a], np.where(wanted - a < _TOO_SHORT * wanted, a, wanted), [b]]
            )
            path = slope.follow(x, stops, rtol=rtol, atol=atol, hmax=1 / rate if rate else 0)
            rows.append(path[1:-1])
            x = path[-1]
        values = np.concatenate(rows)
        return np.where((values < 0) & (values > -_UNDERSHOOT * atol), 0.0, values)

    if visited is not None:
        return attempt(field, start, _ROUGH * scale, _QUICK, visited)
    atol = np.where(start == 0, _FROM_ZERO * scale, _FINEST)
    if troughs:
        seen: list[Any] = [(0.0, *start)]
        direct = None
        with suppress(EpilabError):  # lost in a trough, a state can turn negative and blow up
            direct = attempt(field, start, atol, _USUAL, seen)
        if (deep := _lost(np.array(seen)[:, 1:])).any():
            with suppress(EpilabError), np.errstate(all="ignore"):
                lifted = partial(_lifted, field, deep)
                path = attempt(lifted, np.append(start, 0), np.append(atol, rtol), _TROUGH, None)
                return path[:, :-1] * np.where(deep, np.exp(path[:, -1:]), 1)
        if direct is not None:
            return direct
    try:
        return attempt(field, start, atol, _USUAL, None)
    except Stalled:
        return attempt(field, start, _LAST_RESORT * scale, _PATIENT, None)


def _floored(field: Any, t: float, point: Any, *rest: Any) -> Any:
    return field(t, point if min(point) >= 0 else [max(x, 0.0) for x in point], *rest)


def _lost(points: np.ndarray) -> np.ndarray:
    """The states in a trough, if any state fell as far as the solver's tolerance."""
    sizes = np.abs(points)
    fallen = (np.maximum.accumulate(sizes) > _DEEP) & (sizes > 0)
    lows = np.where(fallen, sizes, np.inf).min(axis=0)
    return (lows < _DEEP) & (lows.min() < _LOST)


def _lifted(field: Any, deep: np.ndarray, t: float, point: Any, *rest: Any) -> np.ndarray:
    """The slopes with the states `deep` written as y exp(s), where |y| is constant and s is last.

    Their equations are linear at such depths, so a floor under exp(s) changes nothing.
    """
    x, unit = np.array(point[:-1]), math.exp(min(max(point[-1], -300), 600))
    y, x[deep] = x[deep], x[deep] * unit
    slopes = np.array([*field(t, x.tolist(), *rest), 0.0], dtype=float)
    rates = slopes[:-1][deep] / unit
    slopes[-1] = y @ rates / (y @ y)
    slopes[:-1][deep] = rates - slopes[-1] * y
    return slopes


class _Slope:
    """The right-hand side as LSODA calls it, which stops the solver when there is no hope.

    It may be called `budget` times, and `income` times more for each unit of time covered.
    """

    def __init__(
        self,
        field: Callable[..., Any],
        parameters: Any,
        budget: float,
        income: float,
        visited: list[Any] | None,
    ) -> None:
        self.field, self.parameters, self.visited = field, parameters, visited
        self.budget, self.income = budget, income
        self.time = self.side = 0.0

    def __call__(self, x: np.ndarray, t: float) -> list[float]:
        self.time, self.budget, point = t, self.budget - 1, x.tolist()
        if self.budget + self.income * t < 0 or math.isnan(sum(point)):
            raise self.stalled()
        slope = self.field(t, point, self.parameters, self.side)
        if not abs(sum(map(float, slope))) < _OVERFLOW:
            # A trial step may overshoot 0 under a root, which the solution never does.
            slope = self.field(t, np.maximum(x, 0), self.parameters, self.side)
            if not np.abs(slope).max() < _OVERFLOW:
                raise EpilabError(blew_up(t, np.abs(x).max(), "The noise-free solution"))
        if self.visited is not None:
            self.visited.append((t, *point))
        return slope

    def follow(self, x: np.ndarray, stops: np.ndarray, **options: Any) -> np.ndarray:
        with _LSODA:
            path, report = _odeint(
                self, x, stops, tcrit=stops[-1:], mxstep=2**30, full_output=True, **options
            )
        if report["message"] != "Integration successful.":
            raise self.stalled()
        return path

    def stalled(self) -> Stalled:
        return Stalled(
            f"The solver stalls at t = {self.time:.6g}, where the solution blows up or "
            "changes too fast to follow. Check the rates, or end the run sooner."
        )


def blew_up(time: float, size: float, subject: str) -> str:
    """The refusal for a solution that cannot be continued, at which the largest state is `size`."""
    if not size < _HUGE:
        return f"{subject} blows up at t = {time:.6g}. End the run sooner, or limit the growth."
    return (
        f"{subject} ends at t = {time:.6g}, where a rate is infinite or undefined. "
        "Look for a division by 0, or a root or logarithm of a negative number."
    )


@lru_cache(maxsize=256)
def _pinned(system: System, absent: frozenset[int], frozen: bool) -> Vector:
    """The equations without the states `absent`, in which rounding could seed an outbreak."""
    zeros = frozenset([*(system.states[i] for i in absent), *[TIME] * frozen])
    sides = []
    for i, side in enumerate(system.rhs):
        reduced = sympy.S.Zero if i in absent else at_zero(side, zeros)
        sides.append(side if reduced.has(sympy.nan, sympy.zoo) else reduced)
    return tuple(sides)


@lru_cache(maxsize=256)
def _ramped(sides: tuple[sympy.Expr, ...], states: tuple[sympy.Symbol, ...]) -> list[sympy.Expr]:
    """Each `step` of a state as a ramp a millionth wide, so a solution can slide along its edge."""

    def ramp(inside: sympy.Expr, *at_zero: sympy.Expr) -> sympy.Expr:
        if not inside.has(*states):
            return sympy.Heaviside(inside, *at_zero)
        width = _RAMP * sum(sympy.Max(term, -term) for term in sympy.Add.make_args(inside))
        return sympy.Max(0, 1 + sympy.Min(0, inside) / width)

    return [side.replace(sympy.Heaviside, ramp) for side in sides]
