"""The equations of a model, in sympy, apart from the values of its parameters."""

import itertools
import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Protocol

import sympy

from epilab import arguments
from epilab.errors import EpilabError, shown, suggestion, warn
from epilab.models.calculus import TIME, along, evaluate, numpy_function
from epilab.models.delays import Lagged, delays_of, lags_in, undelayed
from epilab.models.driven import Chain, Driver, OrnsteinUhlenbeck, Values
from epilab.models.expressions import MAX_LENGTH, normal, parse
from epilab.models.features import NOTHING, Feature
from epilab.models.scope import Scope
from epilab.models.terms import Column, Impulse, Jump, Vector
from epilab.models.trees import parts_of, symbols_of

Setting = float | str
Pairs = tuple[tuple[str, Setting], ...]

_USE_DIFFUSION = "For noise that depends on the states, use Diffusion."
#: The remedy for an unknown name in a noise.
NEW_PARAMETER = "A new parameter needs a value, as in with_noise(..., {name}=0.1)."
_TERM = re.compile(r"(?:([1-9][0-9]{0,5})\s*\*?\s*)?(\S+)")


def setting(value: Any, what: str) -> Setting:
    """An expression as it was typed, or a finite number."""
    return str(value) if isinstance(value, str) else arguments.number(value, what)


@dataclass(frozen=True, repr=False)
class Noise:
    """A kind of noise, which adds its own terms to a `System`. It prints as its own call."""

    #: What it adds to a model. Every function refuses a term that does not say.
    _feature: ClassVar[Feature | None] = None

    def _is_one_of(self, features: Feature) -> bool:
        return self._feature is not None and self._feature in features

    def _add_to(self, system: "System") -> None:
        raise EpilabError(
            f"{type(self).__name__} is not a kind of noise that epilab knows. Write it with "
            "WhiteNoise, Proportional or Diffusion."
        )

    @property
    def _drives(self) -> Collection[str]:
        """The parameters to which it gives a path of their own."""
        return ()

    def _review(self, system: "System", values: Values) -> None:
        """Warn, when the noise is added to a model, if it looks mistyped."""

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        parts = []
        for field in fields(self):
            value = getattr(self, field.name)
            text = repr(dict(value) if isinstance(value, tuple) else value)
            if not field.kw_only:
                parts.append(text)
            elif value != field.default:
                parts.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(parts)})"


class Term(Protocol):
    """What adds its own terms to a `System`, as a `Pulse` does."""

    def _add_to(self, system: "System") -> None: ...


@dataclass(frozen=True)
class Source:
    """A model's text, as it was typed. Either `transitions` or `equations` is empty."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    infected: tuple[str, ...]
    where: Pairs
    transitions: tuple[str, ...] = ()
    equations: Pairs = ()
    new_infections: Pairs = ()
    noises: tuple[Noise, ...] = ()
    history: Pairs = ()
    pulses: tuple[Term, ...] = ()
    #: The delays that are 0 at the model's values. Their lagged values are read as present ones.
    zero_delays: frozenset[sympy.Expr] = frozenset()
    #: In a `limiting_model`, each rate that holds t, and the limit that replaces it.
    limits: tuple[tuple[sympy.Expr, sympy.Expr], ...] = ()


@dataclass(frozen=True)
class Transition:
    """An event: how many of each state it takes and gives, and its propensity."""

    text: str
    takes: tuple[int, ...]
    gives: tuple[int, ...]
    rate: sympy.Expr

    @cached_property
    def change(self) -> tuple[int, ...]:
        return tuple(map(operator.sub, self.gives, self.takes))

    @cached_property
    def changed(self) -> list[tuple[int, int]]:
        """The position and the change of each state that it changes."""
        return [*itertools.compress(enumerate(self.change), self.change)]


class System:
    """A parsed `Source`. Models that differ only in their numbers share one, and its compiled code.

    Every expression has the helpers of `where` written out, and uses plain sympy symbols.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.states = tuple(map(sympy.Symbol, source.states))
        self.positions = {x: i for i, x in enumerate(self.states)}
        self.parameters = tuple(map(sympy.Symbol, source.parameters))
        names = {x.name: x for x in self.states + self.parameters}
        driven = [sympy.Symbol(p) for noise in source.noises for p in noise._drives]
        self.scope = Scope(names, dict(source.where), self.states, driven)
        self.where = {name: self.scope[name] for name, _ in source.where}
        self.transitions = tuple(map(self._transition, source.transitions))
        #: The right-hand sides as they were written.
        self.written: Vector = self.vector(source.equations, "An equation") or self._net_flows()
        self.new_infections = self.vector(source.new_infections, "new_infections")
        self.columns: list[Column] = []
        self.drivers: list[Driver] = []
        self.surrogates: list[OrnsteinUhlenbeck] = []  # their parameters relax, but have no path
        self.chain: Chain | None = None  # one of the drivers
        self.jumps: list[Jump] = []
        self.pulses: list[Impulse] = []
        #: The parameters with white noise, and the derivative of the equations in each.
        self.white_noises: dict[sympy.Symbol, Vector] = {}
        for term in (*source.noises, *source.pulses):
            term._add_to(self)
        rates = (event.rate for event in self.transitions)
        self.lags_in_noise = lags_in(g for column in self.columns for g in column.shape)
        lags = lags_in([*self.written, *rates, *self.lags_in_noise])
        #: The lagged values of states.
        self.lags: tuple[Lagged, ...] = tuple(lag for lag in lags if lag.state in self.states)
        #: What holds each parameter with noise still, for its own lagged values.
        self.steady = {lag: lag.state for lag in lags if lag.state not in self.states}
        #: The past of each state that does not simply stay at its start.
        self.history = {
            self.states[self.index(x, "history")]: self.setting(
                text, f"The history of {x}", True, "A number holds it constant.", remedy=""
            )
            for x, text in source.history
        }

    def _net_flows(self) -> Vector:
        terms: list[list[sympy.Expr]] = [[] for _ in self.states]
        for event in self.transitions:
            for i, change in event.changed:
                terms[i].append(event.rate if change == 1 else change * event.rate)
        return tuple(sympy.Add(*flows) for flows in terms)

    @cached_property
    def rhs(self) -> Vector:
        """The noise-free right-hand sides, with each switched parameter at its long-run mean."""
        sides = (f.xreplace(self.steady) for f in self.written)
        return tuple(f.xreplace(self.chain.means) if self.chain else f for f in sides)

    @cached_property
    def mean_rhs(self) -> Vector:
        """An ordinary equation like the model's, to guess its long run and its time scales from.

        It has no delays, and has a steady flow in place of each pulse that repeats.
        """
        repeating = [pulse for pulse in self.pulses if pulse.every is not None]
        flows = ([change / pulse.every for change in pulse.change] for pulse in repeating)
        return tuple(
            sympy.Add(undelayed(f), *rest) for f, *rest in zip(self.rhs, *flows, strict=True)
        )

    def delays(self, values: Values) -> list[float]:
        """The delay of each lagged value."""
        return delays_of(self.lags, values)

    @property
    def with_all_delays(self) -> "System":
        """The system as it was typed, with the delays that are 0 still in it."""
        zero = self.source.zero_delays
        return parsed(replace(self.source, zero_delays=frozenset())) if zero else self

    def without_zero_delays(self, expression: sympy.Expr) -> sympy.Expr:
        """An expression of `with_all_delays`, as it is here."""
        if not (zero := self.source.zero_delays):
            return expression
        return expression.xreplace({x: x.state for x in lags_in([expression]) if x.delay in zero})

    @property
    def delays_and_pulses(self) -> Feature:
        """Which of these two features the model has."""
        delays = Feature.DELAYS if self.with_all_delays.lags else NOTHING
        return delays | (Feature.PULSES if self.pulses else NOTHING)

    def averaged(self, values: Values) -> dict[str, float]:
        """The values of the parameters without noise."""
        means = self.chain.means if self.chain else {}
        return {**values, **{p.name: float(evaluate(mean, values)) for p, mean in means.items()}}

    def regimes(self, values: Values) -> list[dict[str, float]]:
        """The values of the parameters in each regime. Without switching there is one."""
        return [
            {**values, **own} for own in (self.chain.typical(values, 0) if self.chain else [{}])
        ]

    def driver_rates(self, driver: Driver, values: Values) -> tuple[float, float]:
        """A driver's slowest and fastest rates, over all regimes."""
        each = [values] if isinstance(driver, Chain) else self.regimes(values)
        slow, fast = zip(*map(driver.rates, each), strict=True)
        return min(slow), max(fast)

    @cached_property
    def overridden(self) -> set[str]:
        """The switched parameters whose set value nothing uses."""
        if self.chain is None:
            return set()
        used = sympy.Tuple(*self.chain.settings).free_symbols
        return {p.name for p in self.chain.symbols if p not in used}

    @cached_property
    def surrogate_means(self) -> dict[sympy.Symbol, sympy.Expr]:
        """The mean at time t of each parameter with `SurrogateOU` noise."""
        return {
            s.symbol: s.symbol + (s.start - s.symbol) * sympy.exp(-s.theta * TIME)
            for s in self.surrogates
        }

    @cached_property
    def drift(self) -> Vector:
        """The Itô drift, with the Stratonovich corrections and the compensators of any jumps."""
        drift = [f.xreplace(self.surrogate_means) for f in self.written]
        for column in self.columns:
            if column.stratonovich:
                correction = along(column.entries, column.entries, self.states)  # (g·∇)g
                drift = [f + c / 2 for f, c in zip(drift, correction, strict=True)]
        for jump in self.jumps:
            if jump.compensated:
                rows = zip(drift, jump.sizes, self.states, strict=True)
                drift = [f - jump.rate * size * x for f, size, x in rows]
        return tuple(drift)

    @property
    def driven(self) -> tuple[sympy.Symbol, ...]:
        """The parameters that have a path of their own."""
        return tuple(p for driver in self.drivers for p in driver.parameters)

    def check(self, values: Values) -> None:
        """Refuse values of the parameters that a noise, a delay or a pulse cannot take."""
        for lag in self.lags:
            arguments.non_negative(evaluate(lag.delay, values), f"The delay in {lag}")
        for pulse in self.pulses:
            pulse.check(values)
        if self.chain:
            self.chain.check(values)
        for regime in self.regimes(values):
            for driver in (*self.drivers, *self.surrogates):
                if driver is not self.chain:
                    driver.check(regime)
            for jump in self.jumps:
                jump.check(regime, self.source.states)

    @cached_property
    def coefficients(self) -> Vector:
        """The drift, and then the entries of each column."""
        return *self.drift, *(g for column in self.columns for g in column.entries)

    def function(self, expressions: Sequence[sympy.Expr]) -> Callable[..., list[Any]]:
        """``f(t, x, p)`` for `expressions`, with the states and parameters in their order here.

        It takes the past to be the same as x.
        """
        at_rest = tuple(map(undelayed, expressions) if self.lags else expressions)
        return numpy_function(at_rest, self.states, self.parameters)

    def warn_of_shares(self, initial: Values) -> None:
        """Warn if a noise that needs counts is about to run from what look like proportions."""
        shares = sum(initial.values()) < 2 and any(value % 1 for value in initial.values())
        if shares and any(column.counts for column in self.columns):
            warn(
                "Demographic noise takes the states to be numbers of individuals, but these look "
                "like proportions of a population. Multiply them by its size."
            )

    def parse(self, text: Setting, remedy: str = "", *, delays: bool = False) -> sympy.Expr:
        """An expression in this model's names. With `delays`, it may use lagged values."""
        with_past = self.states if delays else ()
        expression = parse(
            str(text), self.scope, remedy=remedy, with_past=with_past, driven=self.scope.driven
        )
        expression = self.without_zero_delays(expression)
        return dict(self.source.limits).get(expression, expression)

    def index(self, state: Any, context: str) -> int:
        """The position of a state that the user named in `context`."""
        if not isinstance(state, str) or normal(state) not in self.source.states:
            advice = suggestion(state, self.source.states)
            raise EpilabError(
                f"{context} names {shown(state)}, which is not a state (a key of `initial`). "
                + advice
            )
        return self.source.states.index(normal(state))

    def arrow(self, text: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """How many of each state an arrow such as "2 P -> Q" takes and gives."""
        sides = [side.strip() for side in text.replace("→", "->").split("->")]
        if len(sides) != 2 or not any(sides):
            raise EpilabError(
                f"{shown(text.strip())} is not an arrow. "
                'Write "S -> I", "-> S", "I ->" or "2 P -> Q".'
            )
        counts = [[0] * len(self.states) for _ in sides]
        for side, count in zip(sides, counts, strict=True):
            for term in side.split("+") if side else ():
                match = _TERM.fullmatch(" ".join(term.split()))
                many, state = match.groups() if match else (None, term.strip())
                count[self.index(state, f"The arrow {shown(text.strip())}")] += int(many or 1)
        return tuple(counts[0]), tuple(counts[1])

    def _transition(self, text: str) -> Transition:
        arrow, _, rate = text.partition(":")
        if not rate.strip() or len(arrow) > MAX_LENGTH:
            raise EpilabError(
                f"The transition {shown(text)} must be an arrow, a colon and a rate, "
                'as in "S -> I : beta*S*I".'
            )
        if "->" in rate or "→" in rate:
            raise EpilabError(
                f"The transition {shown(text)} holds more than one arrow. Is a comma missing? Give "
                'each its own quotes, as in ["S -> I : beta*S*I", "I -> R : gamma*I"].'
            )
        return Transition(text, *self.arrow(arrow), self.parse(rate.strip(), delays=True))

    def vector(self, pairs: Pairs, context: str, remedy: str = "") -> Vector:
        """An expression per state, from texts by state. Those left out are 0."""
        entries = {self.index(x, context): self.parse(f, remedy, delays=True) for x, f in pairs}
        return tuple(entries.get(i, sympy.S.Zero) for i in range(len(self.states)) if pairs)

    def setting(
        self,
        text: Setting,
        what: str,
        timed: bool = False,
        instead: str = _USE_DIFFUSION,
        remedy: str = NEW_PARAMETER,
    ) -> sympy.Expr:
        """An expression in the parameters, and in t if `timed`. `instead` is for using a state."""
        value = self.parse(text, remedy)
        if barred := value.free_symbols - {*self.parameters, *([TIME] if timed else [])}:
            name = min(barred, key=str)
            raise EpilabError(
                f"{what} is {shown(text)}, but cannot use {name}. Use numbers and parameters. "
                + ("Put what changes with time in the equations." if name == TIME else instead)
            )
        return value

    def parameter(self, name: str, noise: Noise, *, unclaimed: bool = False) -> sympy.Symbol:
        """The parameter that `noise` is on. If `unclaimed`, no other noise may be moving it."""
        if name not in self.source.parameters:
            advice = suggestion(name, self.source.parameters)
            if name in self.source.states:
                advice = "For noise on a state, use Proportional, Diffusion or Jumps."
            elif noise._feature is Feature.SWITCHING:
                advice += " A new parameter needs a value, as in with_noise(..., sigma=0)."
            raise EpilabError(
                f"{type(noise).__name__} is on {shown(name)}, which is not a parameter. {advice}"
            )
        p = sympy.Symbol(name)
        if unclaimed and p in (*self.driven, *(other.symbol for other in self.surrogates)):
            raise EpilabError(
                f"{p} already has mean-reverting or switching noise. To replace it, call "
                ".deterministic() first."
            )
        return p

    def add_white_noise(
        self, p: sympy.Symbol, sigma: sympy.Expr, stratonovich: bool = False
    ) -> None:
        """Add the column of white noise on the parameter `p`."""
        shape = along(self.written, [sympy.S.One], [p])
        steps = (part for part in parts_of(self.written) if isinstance(part, sympy.Heaviside))
        if p in symbols_of([*steps, *shape]):
            raise EpilabError(
                f"White noise on {p} has no meaning, as the equations are not linear in {p}. "
                "Use OU or LogOU noise instead."
            )
        self.columns.append(Column(sigma, shape, stratonovich))
        self.white_noises[p] = shape


@lru_cache(maxsize=256)
def parsed(source: Source) -> System:
    """The one `System` of this text."""
    try:
        return System(source)
    except RecursionError:
        raise EpilabError("The names in `where` are nested too deeply. Write some out.") from None
