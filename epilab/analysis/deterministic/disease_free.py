"""What carries the disease, and what the other states do without it.

In the long run those states, the residents, reach an equilibrium or a periodic orbit, grow or
shrink in constant proportions, or have no limit. `reproduction_number`, `invasion_rate`,
`equilibria` and `explore` all ask here which it is.
"""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import sympy

from epilab import arguments
from epilab.analysis.deterministic.attractor import (
    Attractor,
    accurate_solution,
    attractor,
    delayed_attractor,
    periodic_orbit,
    time_to_repeat,
)
from epilab.analysis.deterministic.renewal import latent_cohorts, passive_cohorts
from epilab.analysis.deterministic.residents_start import (
    after_pulses_at_zero,
    after_single_pulses,
    cleared,
    exact_start,
    in_the_long_run,
    pending_flows,
)
from epilab.analysis.deterministic.totals import conserved_totals
from epilab.analysis.deterministic.vector_field import Field
from epilab.errors import EpilabError, warn
from epilab.integrators.ode import integrate
from epilab.models.absence import Inflows, at_zero, singular_zeros
from epilab.models.calculus import TIME, evaluate, evaluate_all, exact_numbers
from epilab.models.delays import delays_of, lags_in, present_symbols, undelayed
from epilab.models.model import Model, system_of
from epilab.models.terms import Impulse, Vector

_INFINITESIMAL = 1e-60  # of each host: it changes no sum, but gives 0/0 a value
_TRACE = 1e-6  # the fraction put in empty states, to see whether they would come to dominate
_FAR, _TOO_FAR = 1e8, 1e100  # changes of size: enough to show such a trace; close to overflow
_CONSTANT = 1e-8  # the relative change in the invaders' rates that the solver's error allows
_DOUBLINGS = 100  # of the time. Growth in a straight line may need 60
_GROWING = 1.2  # from one half of a long run to the next. Growth in a straight line gives up to 2


def disease_free(model: Model, invader: Any = None) -> "DiseaseFree":
    """The model without the states `invader`, by default the infected, if they can be absent."""
    system = system_of(model)
    listed = [invader] if isinstance(invader, str) else invader
    names = arguments.sequence(model.infected if invader is None else listed, "invader", '["I"]')
    if not names:
        raise EpilabError('The model has no infected states. Name them, as in infected=["I"].')
    return _disease_free(model, frozenset(system.index(name, "invader") for name in names))


@lru_cache(maxsize=256)
def _disease_free(model: Model, named: frozenset[int]) -> "DiseaseFree":
    system = system_of(model)
    inflows = Inflows(system, model.parameters, noise=True)
    infected = {model.states.index(name) for name in model.infected}
    # Naming I names the E that it passes through, but not a rival strain.
    invaders = inflows.cycle_through(named, infected)
    if (typed := system.with_all_delays).lags:
        # No rate uses a latent cohort, so it is in no cycle, and papers often leave it out.
        invaders |= {i for i in infected if named & latent_cohorts(typed, {i})}
        invaders = inflows.cycle_through(invaders, infected)
        invaders |= inflows.staying(latent_cohorts(typed, invaders), invaders)
    if not named & infected and any(inflows.sources(i, invaders) is not None for i in named):
        # A host that the infected breed is rare only if they are rare too.
        others = sorted({*range(len(model.states))} - invaders - infected)
        if not len(conserved_totals(system, model.parameters, without=others)):
            invaders |= infected
    empty = inflows.staying([i for i, x in enumerate(model.initial.values()) if not x], invaders)
    if carriers := inflows.cycle_through(invaders, empty) - invaders:
        raise EpilabError(
            f"{_listed(model, carriers)} turns into infected states with no contact, so it carries "
            "the disease too. In `infected`, list every state that feeds "
            f"{_listed(model, invaders)}."
        )
    start = cleared(model, sorted(invaders), np.array([*model.initial.values()]))
    empty = inflows.staying(np.flatnonzero(start == 0).tolist(), invaders)
    for i in sorted(invaders):
        if (sources := inflows.sources(i, invaders | empty)) is not None:
            name, through = model.states[i], f", through {_listed(model, sources)}" * bool(sources)
            imported = any(pulse.target == i for pulse in system.pulses)
            causes = "pulse or inflow, which imports cases" if imported else "inflow or noise"
            raise EpilabError(
                f"There is no disease-free state: {name} grows even while "
                f"{_listed(model, invaders)} = 0{through}. Remove that {causes}, or list "
                f"every state that feeds {name} as infected, as it carries the disease too."
            )
    rare = tuple(sorted(invaders))
    return DiseaseFree(in_the_long_run(model, rare), model, rare, start, inflows)


def _listed(model: Model, states: Iterable[int]) -> str:
    return ", ".join(model.states[i] for i in sorted(states))


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """The residents, which are all states but the `invaders`. Its arrays must not be changed."""

    model: Model  # `in_the_long_run`
    typed: Model  # as it was given
    invaders: tuple[int, ...]
    initial: np.ndarray  # the initial values, with the invaders back where they came from
    inflows: Inflows

    @cached_property
    def start(self) -> np.ndarray:
        """`initial`, moved on by all that is under way. The long run of `model` follows from it."""
        if not system_of(self.typed).delays_and_pulses:
            return self.initial
        pending = [float(evaluate(amount, self.model.parameters)) for amount in self._pending]
        x = self.initial + pending
        return after_single_pulses(self.typed, self.invaders, x * (x > _CONSTANT * self.initial))

    @cached_property
    def outset(self) -> np.ndarray:
        """What the first cases meet: `initial`, after any pulses at time 0."""
        x = after_pulses_at_zero(self.typed, [*map(sympy.Float, self.initial)])
        return np.array(evaluate_all(x, self.typed.parameters))

    @cached_property
    def _pending(self) -> list[sympy.Expr]:
        if not system_of(self.typed).lags:
            return [sympy.S.Zero] * len(self.initial)
        return pending_flows(self.typed, self.invaders, self.initial)

    @cached_property
    def zeros(self) -> frozenset[sympy.Symbol]:
        """The invaders, and the parameters that are 0."""
        states = system_of(self.model).states
        return frozenset(states[i] for i in self.invaders) | self.inflows.zeros

    @property
    def residents(self) -> list[int]:
        """Those that are not tallies."""
        return sorted({*range(len(self.initial))} - {*self.invaders, *self.field.tallies})

    def pulses_on(self, rows: Collection[int]) -> tuple[Impulse, ...]:
        """The pulses that move these states. Invaders are too few to move a resident."""
        zeros = {True: self.inflows.zeros, False: self.zeros}
        return tuple(
            pulse
            for pulse in system_of(self.model).pulses
            if any(at_zero(pulse.change[i], zeros[i in self.invaders]) != 0 for i in rows)
        )

    @property
    def names(self) -> str:
        return _listed(self.model, self.invaders)

    @cached_property
    def infectious(self) -> tuple[int, ...]:
        """The invaders, less any tally such as the dead, whose rate of 0 would hide a decline.

        So would the false rate of a cohort that infects nobody: see `renewal.py`.
        """
        system = system_of(self.model)
        fields = [system.drift, *(pulse.change for pulse in system.pulses)]
        sides = sympy.Tuple(*(field[i] for field in fields for i in self.invaders))
        used = present_symbols(sides)
        typed = system.with_all_delays
        passive = passive_cohorts(typed, self.invaders) if typed.lags else ()
        kept = (i for i in self.invaders if system.states[i] in used and i not in passive)
        return tuple(kept) or self.invaders

    @cached_property
    def singular(self) -> frozenset[sympy.Symbol]:
        """The parameters at 0 that change the invaders' slopes, as a capacity of 0 does."""
        system = system_of(self.model)
        fields = [system.drift, *(column.entries for column in system.columns)]
        sides = tuple(undelayed(field[i]) for field in fields for i in self.invaders)
        rare = tuple(system.states[i] for i in self.invaders)
        return singular_zeros(sides, rare, self.inflows.zeros)

    @cached_property
    def symbolic_start(self) -> Vector:
        """`symbolic_initial`, moved on as `start` is, except by single pulses."""
        return tuple(map(sympy.Add, self.symbolic_initial, self._pending))

    @cached_property
    def symbolic_initial(self) -> Vector:
        """`initial` in exact numbers, and in the parameters that it follows."""
        start = np.array([*exact_start(self.model).values()], dtype=object)
        return tuple(map(exact_numbers, cleared(self.model, [*self.invaders], start)))

    @cached_property
    def field(self) -> Field:
        return Field(self.model.with_initial(dict(zip(self.model.states, self.start, strict=True))))

    @cached_property
    def seasonal(self) -> bool:
        """Whether the residents' own rates depend on t, or they have pulses."""
        return any(f.has(TIME) for f in self._own_rates) or bool(self.pulses_on(self.residents))

    @cached_property
    def delay(self) -> float:
        """The longest delay in the residents' own rates, or 0."""
        return max(delays_of(lags_in(self._own_rates), self.model.parameters), default=0.0)

    @cached_property
    def _own_rates(self) -> list[sympy.Expr]:
        return [at_zero(self.field.system.rhs[i], self.zeros) for i in self.residents]

    @cached_property
    def unforced(self) -> Attractor:
        """Where the residents go without noise, with their rates held as at t = 0."""
        if self.delay and not self.seasonal:
            return delayed_attractor(self.field, self.start, self.invaders, self.delay)
        return attractor(self.field, self.start, self.invaders)

    @property
    def equilibrium(self) -> np.ndarray | None:
        """The disease-free equilibrium that `start` leads to, if it leads to one."""
        return None if self.seasonal else self.unforced.state

    @cached_property
    def limit(self) -> np.ndarray | None:
        """A state at which the invaders meet their long-run rates, if those are constant.

        It is the `equilibrium`, unless the population grows or shrinks for ever. Under standard
        incidence only its proportions matter then, and this is a state late in that process.
        """
        if self.equilibrium is not None and not self.died_out:
            return self.equilibrium
        if self.died_out or self.unforced.fate == "grows":
            return self._asymptotic_state()
        return None

    @cached_property
    def died_out(self) -> bool:
        """Whether the residents end where the invaders' rates are 0/0, as S/N is with no hosts."""
        if self.equilibrium is None:
            return False
        nearby = self.equilibrium + _INFINITESIMAL * (self.start > 0) * (self.equilibrium == 0)
        there, inside = (np.nan_to_num(self.rates(x)) for x in (self.equilibrium, nearby))
        return not np.allclose(there, inside, atol=np.sqrt(_INFINITESIMAL))

    def rates(self, x: np.ndarray) -> np.ndarray:
        """The matrix of the invaders' equations, linearised among residents at `x`, at t = 0."""
        return self.field.slopes(x[None])[1][0][np.ix_(self.invaders, self.invaders)]

    def growth(self, x: np.ndarray) -> float:
        """Its top eigenvalue."""
        return float(np.linalg.eigvals(np.nan_to_num(self.rates(x))).real.max())

    @property
    def initial_growth_rate(self) -> float:
        """The invaders' growth rate at t = 0 without noise, before the residents have moved."""
        return self.growth(self.outset)

    def describe_residents(self, died_out: Collection[str] = ()) -> str:
        """Who is invaded, if the invaders have rivals among the infected. Otherwise "".

        `died_out` names the residents that a run with noise has lost.
        """
        model = self.model
        state = np.ones_like(self.start) if self.equilibrium is None else self.equilibrium
        others = {*range(len(model.states))} - {*self.invaders, *self.field.tallies}
        rivals = {i for i in others if model.states[i] in model.infected}
        if not rivals:
            return ""
        unseeded = self.inflows.staying(np.flatnonzero(self.start == 0).tolist(), self.invaders)
        lost = {i for i in others - unseeded if model.states[i] in died_out or not state[i]}
        text = f"{self.names} invading {_listed(model, others - unseeded - lost) or 'nobody'}"
        if rivals & unseeded:
            text += f"; not resident, with a start of 0: {_listed(model, rivals & unseeded)}"
        if rivals & lost:
            text += f"; not resident, having died out: {_listed(model, rivals & lost)}"
        return text

    def solution(self, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The states at `times` without noise or invaders, a row for each."""
        return accurate_solution(self.field, start, times, self.invaders)

    def cycle(self, period: float) -> Callable[[np.ndarray], np.ndarray]:
        """The `solution` on the residents' stable orbit, when their rates have this period."""
        if self.delay:
            window = period * math.ceil(self.delay / period)
            if found := time_to_repeat(self.field, self.start, self.invaders, window):
                return lambda times: self.solution(self.start, found[0] + times)
        elif (orbit := self._periodic_orbit(period)) is not None:
            return partial(self.solution, orbit)
        raise EpilabError(
            f"There is no R0: without {self.names}, no stable cycle of the other states was "
            f'found with the period {period:.6g} of the rates. Use invasion_rate, or at="initial".'
        )

    def _periodic_orbit(self, period: float) -> np.ndarray | None:
        # A rival strain would take centuries to near its orbit from its first cases.
        guess, rivals = self.unforced.state, np.isin(self.model.states, self.model.infected)
        if guess is not None and self.pulses_on(self.residents) and not guess[self.residents].any():
            return guess  # as when each campaign takes a share of susceptibles that nothing renews
        rivals &= False if guess is None else guess > 0
        if guess is None or not rivals.any():
            guess = self.solution(self.start, np.array([3 * period]))[0]
        return periodic_orbit(self.field, guess, period, self.invaders, rivals)

    def require_bounded(self, residents: list[int], span: float) -> None:
        """Refuse if these residents are still growing after `span`, on average over any seasons."""
        unforced, grows = self.unforced.state, self.unforced.fate == "grows"
        # If they reach a positive equilibrium without seasonal forcing, treat them as bounded.
        if self.equilibrium is not None or unforced is not None and unforced[self.start > 0].all():
            return
        field, times = self.field, np.linspace(0, span, 500)
        try:
            path = integrate(
                field.system, field.parameters, self.start, times, rtol=1e-6, held=self.invaders
            )
        except EpilabError:
            if grows:
                raise self.refusal() from None
            return  # a cycle too long to follow here. A simulation will tell if it blows up
        early, late = np.abs(path[:, residents]).reshape(2, -1, len(residents)).max(axis=1)
        growing = np.array(residents)[late > _GROWING * early]
        if growing.size and (self.seasonal or grows):
            raise EpilabError(
                f"There is no disease-free state to invade: without {self.names}, "
                f"{_listed(self.model, growing)} would grow without bound. Balance the births and "
                "deaths, or write the model in proportions."
            )

    def _asymptotic_state(self) -> np.ndarray | None:
        """A state so late in the residents' growth or decline that their proportions are fixed."""
        field, healthy = self.field, ~np.isin(self.model.states, self.model.infected)
        healthy[[*self.invaders, *field.tallies]] = False
        if self.seasonal or self.delay or not self.start[healthy].any():
            return None
        seeded = healthy & (self.start == 0)
        x = self.start + _TRACE * self.start.max() * seeded
        span = 1 / (np.abs(field.slopes(x[None])[1][0].diagonal()).max() or 1)
        for doubling in range(_DOUBLINGS):
            before, times = self.rates(x), np.array([span * 2.0**doubling])
            try:
                x = integrate(field.system, field.parameters, x, times, held=self.invaders)[0]
            except EpilabError:
                break
            change = x[healthy].max() / self.start[healthy].max()
            if not 1 / _TOO_FAR < change < _TOO_FAR:
                break
            moved = np.abs(self.rates(x) - before) / (np.abs(before) + 1 / span)
            if not 1 / _FAR < change < _FAR and moved.max() <= _CONSTANT:
                x[seeded & (x < 10 * _TRACE * x[healthy].max())] = 0
                tidy = x * (x > _CONSTANT * x[healthy].max())  # so that the size can cancel
                return tidy if np.allclose(self.rates(tidy), self.rates(x), atol=0) else x
        return None

    def refusal(self) -> EpilabError:
        """Why there is no `limit`."""
        if self.died_out:
            return EpilabError(
                f"There is no threshold: without {self.names} the hosts have died out in the long "
                "run, and a proportion such as S/N is 0/0. Use reproduction_number with "
                'at="initial".'
            )
        remedy = {
            "grows": " Balance the births and deaths, or write the model in proportions.",
            "unknown": " Use invasion_rate, which can follow a cycle.",
        }.get(self.unforced.fate, "")
        return EpilabError(
            f"There is no disease-free state: without {self.names}, {self.unforced.obstacle}"
            + remedy
        )

    def warn_if_exhausted(self) -> None:
        """Warn if the long run says nothing of an outbreak now, as the susceptibles run out."""
        late_state = self.unforced.state
        if late_state is None or self.died_out:
            return
        late = self.growth(late_state)
        emptied = [
            i
            for i in np.flatnonzero((self.outset > 0) & (late_state == 0)).tolist()
            if self.growth(np.where(np.arange(len(late_state)) == i, self.outset, late_state))
            > late + _CONSTANT * abs(late)
        ]
        immune = late_state.any() and np.allclose(
            self.rates(late_state), self.rates(0 * late_state), atol=0
        )
        if emptied and (immune or late <= 0 < self.initial_growth_rate):
            warn(
                f"The long run has no susceptibles left in {_listed(self.model, emptied)}, even "
                "without the disease, and the result is for that long run. For an outbreak that "
                'starts now, use reproduction_number with at="initial".'
            )
