"""Gillespie's loop over the events of one path, written out for a given model.

It is the direct method of Gillespie (1977), "Exact stochastic simulation of coupled chemical
reactions". Rates that depend on time are simulated by thinning, after Lewis and Shedler (1979),
"Simulation of nonhomogeneous Poisson processes by thinning": candidates arrive at a rate that
bounds the total over a window of time, and those beyond the true total are rejected. The bound
comes from interval arithmetic, so no spike is too brief for it. Without `t` it is the total itself.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import accumulate, product
from math import pi
from typing import Any

import sympy

from epilab._kernels.codegen import NAMES, Program
from epilab._kernels.compiler import generated
from epilab._kernels.drivers import driver_step, switching_rates
from epilab.models.calculus import TIME
from epilab.models.driven import COORDINATE, Driver
from epilab.models.functions import BY_NODE, operands
from epilab.models.program import Names
from epilab.models.system import System
from epilab.models.terms import Vector

# The entries of a path's record `w`: its time, the integral of the rate that is left before the
# next candidate, the window, the passes of the loop so far, when the regime next switches,
# the states, and the drivers' coordinates.
NOW, HAZARD, OPENS, CLOSES, WIDTH, WORK, SWITCH, STATES = range(8)
# Why the loop ended: at `until` or for a rest, at a rejection, at the target, or at a bad rate.
PAUSED, REJECTED, PASSED, INVALID = range(4)

# The next candidate comes when ∫ bound dt reaches an exponential variable, the `hazard`. A uniform
# mark in (0, bound) then picks the event whose stretch of the running total of rates it falls in.
_TEMPLATE = """
def advance(until: float, below: float, slack: float, w: floats, stream: ints, c: floats):
    t, hazard, opens, closes = w[{NOW}], w[{HAZARD}], w[{OPENS}], w[{CLOSES}]
    {head}
    status, work = {PAUSED}, 0
    while work < 50_000:
        work += 1
        if {infected} <= below:
            status = {PASSED}
            break
        {bounds}
        now = minimum(t + hazard / {bound}, until)
        {rates}
        if not ({valid}):
            status, t = {INVALID}, {when}
            break
        if now == until:
            t, hazard = now, maximum(hazard - scaled(now - t, {bound}), 0.0)
            break
        t, hazard = now, -log(uniform(stream))
        mark = uniform(stream) * {bound}
        if mark >= {total}:
            status = {REJECTED}
            break
        {fire}
    {store}
    w[{NOW}], w[{HAZARD}], w[{WORK}] = t, hazard, w[{WORK}] + work
    return status


def drive(h: float, w: floats, stream: ints, c: floats):
    {drive}
    return 0


def switch(due: int, w: floats, stream: ints, c: floats):
    {switch}
    return 0
"""
# Box and Muller's normal variable, from two uniform ones.
_NORMAL = "sqrt(-2 * log(uniform(stream))) * cos(2 * pi * uniform(stream))"

Span = tuple[str, str]


class _Intervals(Program):
    """Code that can also bound an expression over the times from `opens` to `closes`."""

    def span(self, node: sympy.Expr, names: Names) -> Span:
        """The names of a lower and an upper bound."""
        if node == TIME:
            return "opens", "closes"
        if not node.has(TIME):
            [value] = self.emit([node], names)
            return value, value
        arguments = operands(node) if type(node) in BY_NODE else node.args
        if node.is_Mul:  # kept whole, the timeless factors keep the rule that 0/0 is 0
            steady, timed = node.as_independent(TIME, as_Add=False)
            arguments = (*sympy.Mul.make_args(timed), steady)
        spans = [self.span(argument, names) for argument in arguments]
        low, high = spans[0]
        if node.is_Mul:
            return reduce(self._times, spans)
        if node.is_Pow:
            # A power is monotone on each side of 0, where a pole may have either sign.
            zero = self.line("select(({0} <= 0.0) & ({1} >= 0.0), 0.0, {1})", low, high)
            minus = self.line("select(({0} < 0.0) & ({1} >= 0.0), -0.0, {1})", low, high)
            corners = product([high, zero, minus, low], spans[1])
            return self._hull([self.line("power({}, {})", *corner) for corner in corners])
        if isinstance(node, sympy.sin | sympy.cos):
            ends = [self.line(type(node).__name__ + "({})", end) for end in (low, high)]
            crest = pi / 2 if isinstance(node, sympy.sin) else 0.0
            for phase, level in ((crest, 1.0), (crest + pi, -1.0)):
                last = f"floor(({{1}} - {phase}) / {2 * pi}) * {2 * pi} + {phase}"
                ends.append(
                    self.line(f"select({last} >= {{0}}, {level}, {{2}})", low, high, ends[0])
                )
            return self._hull(ends[::-1])
        lows, highs = zip(*spans, strict=True)
        if node.is_Add:
            return self.fold("{} + {}", lows), self.fold("{} + {}", highs)
        function = BY_NODE[type(node)]
        if not function.increasing:
            return "-inf", "inf"
        if function.variadic:
            template = function.compiled + "({}, {})"
            return self.fold(template, lows), self.fold(template, highs)
        inside = "maximum({}, 0.0)" if isinstance(node, sympy.log) else "{}"  # its domain
        template = f"{function.compiled}({inside})"
        return self.line(template, low), self.line(template, high)

    def _times(self, first: Span, second: Span) -> Span:
        template = "select({1} == 0.0, 0.0, scaled({0}, {1}))"
        return self._hull([self.line(template, *corner) for corner in product(first, second)])

    def _hull(self, values: list[str]) -> Span:
        """The least and the greatest. A NaN after the first value is passed over."""
        values = list(dict.fromkeys(values))
        return self.fold("minimum({1}, {0})", values), self.fold("maximum({1}, {0})", values)


def _generate(system: System) -> tuple[str, Vector]:
    """The module's source, and the constants that it reads."""
    constants: dict[sympy.Expr, int] = {}
    events = system.transitions
    code = _Intervals(set(system.parameters) - set(system.driven), constants)
    held = {x: code.line(f"w[{i}]") for i, x in enumerate(system.states, STATES)}
    held |= _driven_values(code, system, system.drivers)
    counts, names = [held[x] for x in system.states], held | {TIME: "now"}
    code.varying.update([*counts, "now"])

    def possible(rates: list[str]) -> list[str]:
        """Each rate, or 0 while the individuals that its transition takes are not there."""
        for j, event in enumerate(events):
            for count, taken in zip(counts, event.takes, strict=True):
                if taken:
                    rates[j] = code.line(f"select({{}} >= {taken}.0, {{}}, 0.0)", count, rates[j])
        return rates

    def running_totals(rates: list[str]) -> list[str]:
        positive = (code.line("maximum({}, 0.0)", rate) for rate in rates)
        return list(accumulate(positive, lambda a, b: code.line("{} + {}", a, b)))

    highs = [code.span(event.rate, names)[1] for event in events]
    if timed := depends_on_time(system):
        highs = [code.line("minimum({}, inf)", high) for high in highs]  # NaN means no bound
    bound = running_totals(possible(highs))[-1]
    split = len(code.body)
    rates = possible(code.emit([event.rate for event in events], names))
    totals = running_totals(rates)
    least = code.line("-slack - 1e-12 * {}", totals[-1])  # 0.3 - 0.1*3 is not a negative rate
    valid = [code.line("{} < inf", totals[-1]), *(code.line("{} >= {}", r, least) for r in rates)]
    verdict = code.fold("{} & {}", valid)

    fire = []  # by selection: a branch on which event came would be mispredicted half the time
    for count, changes in zip(counts, zip(*(e.change for e in events), strict=True), strict=True):
        fire.append(f"change = {changes[0]}.0")
        for total, before, after in zip(totals, changes, changes[1:], strict=False):
            if after != before:
                fire.append(f"change = select(mark >= {total}, {after}.0, change)")
        fire.append(f"{count} += change")

    outer, inner = "\n" + " " * 4, "\n" + " " * 8
    source = _TEMPLATE.format(
        **{name: value for name, value in globals().items() if isinstance(value, int)},
        drive=outer.join(_drive(system, constants)),
        switch=outer.join(_switch(system, constants)),
        head=outer.join(code.head),
        infected=" + ".join(held[sympy.Symbol(x)] for x in system.source.infected) or "0.0",
        bounds=inner.join(code.body[:split]),
        bound=bound,
        rates=inner.join(code.body[split:]),
        valid=verdict,
        when="now" if timed else "t",
        total=totals[-1],
        fire=inner.join(fire),
        store=outer.join(f"w[{i}] = {count}" for i, count in enumerate(counts, STATES)),
    )
    return source, tuple(constants)


def _slot(system: System, driver: Driver) -> str:
    return f"w[{STATES + len(system.states) + system.drivers.index(driver)}]"


def _driven_values(code: Program, system: System, drivers: Sequence[Driver]) -> dict[Any, str]:
    """The names of the parameters that `drivers` set."""
    values = {p: code.constant(p) for p in system.driven}
    return {
        p: code.emit([value], values | {COORDINATE: code.line(_slot(system, driver))})[0]
        for driver in drivers
        for p, value in driver.parameters.items()
    }


def _drive(system: System, constants: dict[sympy.Expr, int]) -> list[str]:
    """A step of length h for each driver but the chain."""
    code, moves = Program(system.parameters, constants), []
    code.switched = _driven_values(code, system, [system.chain] if system.chain else [])
    for driver in system.drivers:
        if driver is not system.chain:
            y = _slot(system, driver)
            z = code.line(f"{_NORMAL}  # for {y}")
            moves.append(f"{y} = {driver_step(code, driver, code.line(y), z, True)}")
    return code.head + moves


def _switch(system: System, constants: dict[sympy.Expr, int]) -> list[str]:
    """The chain's switch, if it is `due`, and the exponential wait for the next."""
    if system.chain is None:
        return [f"w[{SWITCH}] = inf"]
    code, y = Program(system.parameters, constants), _slot(system, system.chain)
    rates = switching_rates(code, system.chain)
    return [
        *code.head,
        f"{y} = destination({y}, uniform(stream), {rates}) if due else {y}",
        f"w[{SWITCH}] = w[{NOW}] - log(uniform(stream)) / exit_rate({y}, {rates})",
    ]


def depends_on_time(system: System) -> bool:
    """Whether any rate holds `t`."""
    return any(event.rate.has(TIME) for event in system.transitions)


@lru_cache(maxsize=256)
def compiled(system: System) -> tuple[tuple[int, int, int], Vector]:
    """The addresses of `advance`, `drive` and `switch`, and the expressions that make up `c`."""
    source, constants = _generate(system)
    addresses = generated(source, NAMES)
    return (addresses["advance"], addresses["drive"], addresses["switch"]), constants
