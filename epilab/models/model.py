"""`Model`: equations, and the numbers that go into them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import sympy

from epilab import arguments
from epilab.errors import EpilabError, shown, suggestion
from epilab.models import typeset
from epilab.models.calculus import evaluate
from epilab.models.expressions import declared, normal
from epilab.models.features import NOISE, NOTHING, Feature
from epilab.models.mistakes import warn_of_mistyped_rates
from epilab.models.pulses import Pulse
from epilab.models.refusals import refuse_meaningless_terms, refuse_other_features
from epilab.models.start import check_history, start_formula, start_value
from epilab.models.system import Noise, Pairs, Setting, Source, System, parsed, setting

MAX_STATES = 200
MAX_ENTRIES = 5_000  # transitions, parameters or helpers
_LEFT_OUT_IF_EMPTY = ("limits", "history", "pulses")  # of a pickle, so earlier versions open it


class Model:
    """A compartmental model: arrows that move individuals between states, each at its own rate.

    A model never changes: each ``with_`` method returns a copy.

    Parameters
    ----------
    transitions
        Arrows with their whole propensity: ``"S -> I : beta*S*I/N"``, ``"-> S : Lambda"``,
        ``"I -> : mu*I"`` or ``"2 P -> Q : k*P^2"``. Repeated arrows add up. A rate draws a warning
        if it is negative at the start, or stays above 0 when the state that it drains is empty.
        ``I(t - tau)`` in a rate is the value of I a fixed time ago.
    parameters
        The value of each parameter.
    initial
        The value of each state at time 0. Its keys are the states, in order. A value may be an
        expression in the parameters, such as ``"N - 1"``, and then follows them.
    infected
        The states that carry the disease.
    where
        Helper expressions such as ``{"N": "S + I"}``. They may use each other.
    name
        A title for displays.
    history
        For a model with delays, the past of any state: a number, or an expression in `t` ≤ 0 and
        the parameters. By default a state has always been at its initial value.

    Examples
    --------
    >>> sir = el.Model(
    ...     ["S -> I : beta*S*I/N", "I -> R : gamma*I"],
    ...     parameters={"beta": 0.5, "gamma": 0.2},
    ...     initial={"S": 990, "I": 10, "R": 0},
    ...     infected=["I"],
    ...     where={"N": "S + I + R"},
    ... )
    >>> round(el.reproduction_number(sir), 2)
    2.5
    """

    __slots__ = ("_initial", "_name", "_parameters", "_start", "_system")
    _system: System
    _parameters: dict[str, float]
    _initial: dict[str, float]
    _start: dict[str, Setting]  # the same, with each expression as it was typed
    _name: str | None

    def __init__(
        self,
        transitions: Iterable[str],
        *,
        parameters: Mapping[str, float],
        initial: Mapping[str, Setting],
        infected: Iterable[str] = (),
        where: Mapping[str, Setting] | None = None,
        name: str | None = None,
        history: Mapping[str, Setting] | None = None,
    ) -> None:
        if isinstance(transitions, Mapping):
            raise EpilabError("Model takes a list of arrows. For a dict, use Model.from_equations.")
        arrows = arguments.sequence(transitions, "transitions", '["S -> I : beta*S*I"]')
        if not 0 < len(arrows) <= MAX_ENTRIES or not all(isinstance(a, str) for a in arrows):
            raise EpilabError(
                f"transitions must hold 1 to {MAX_ENTRIES:,} strings such as "
                '"S -> I : beta*S*I". For noise alone, use Model.from_equations({"X": "0"}, ...).'
            )
        self._declare(
            parameters, initial, infected, where, name, history, transitions=tuple(arrows)
        )
        warn_of_mistyped_rates(self._system.with_all_delays, self._parameters, self._initial)

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, Setting],
        *,
        parameters: Mapping[str, float],
        initial: Mapping[str, Setting],
        infected: Iterable[str] = (),
        where: Mapping[str, Setting] | None = None,
        name: str | None = None,
        new_infections: Mapping[str, Setting] | None = None,
        history: Mapping[str, Setting] | None = None,
    ) -> "Model":
        """A model from its differential equations, as a paper prints them.

        Equations do not say what an event is, so event simulation is refused.

        Parameters
        ----------
        equations
            The right-hand side for each state: ``{"S": "-beta*S*I", ...}``.
        parameters, initial, infected, where, name, history
            As in `Model`.
        new_infections
            The terms that are infections, such as ``{"I": "beta*S*I"}``. Equations do not say which
            they are, and R0 needs them.

        Examples
        --------
        >>> growth = el.Model.from_equations({"X": "r*X"}, parameters={"r": 1}, initial={"X": 1})
        >>> round(float(el.solve(growth, 1)["X"][-1]), 3)
        2.718
        """
        sides = named_expressions(equations, "equations", "a state")
        gains = named_expressions(new_infections, "new_infections", "a state")
        model = object.__new__(cls)
        text = {"equations": sides, "new_infections": gains}
        model._declare(parameters, initial, infected, where, name, history, **text)
        if missing := [state for state in model.states if state not in dict(sides)]:
            raise EpilabError(f'{missing[0]} has no equation. Give it one, "0" if it is constant.')
        if healthy := [state for state, _ in gains if state not in model.infected]:
            raise EpilabError(f"new_infections enter {healthy[0]}, so list it in `infected`.")
        return model

    def _declare(
        self,
        parameters: Any,
        initial: Any,
        infected: Any,
        where: Any,
        name: Any,
        history: Any,
        **text: Any,
    ) -> None:
        values = _named(parameters, "parameters", "a parameter")
        start = _named(initial, "initial", "a state")
        helpers = named_expressions(where, "where", "a helper")
        if not 0 < len(start) <= MAX_STATES:
            raise EpilabError(f'initial must hold 1 to {MAX_STATES} states, as in {{"S": 990}}.')
        if name is not None and not isinstance(name, str):
            raise EpilabError(f"name must be text, not {shown(name)}.")
        listed = [infected] if isinstance(infected, str) else infected
        listed = arguments.sequence(listed, "infected", '["I"]')
        carriers = tuple(dict.fromkeys(_known(x, start, "infected", "state") for x in listed))
        past = named_expressions(history, "history", "a state")
        source = Source(tuple(start), tuple(values), carriers, helpers, history=past, **text)
        self._fill(source, values, start, name)

    def _fill(self, source: Source, parameters: Any, initial: Any, name: str | None) -> "Model":
        seen: set[str] = set()
        for word in (*source.states, *source.parameters, *dict(source.where)):
            if word in seen:
                raise EpilabError(
                    f"{word} is in more than one of initial, parameters and where. Rename one."
                )
            seen.add(word)
        values = {p: arguments.number(v, f"The parameter {p}") for p, v in parameters.items()}
        system = parsed(replace(source, zero_delays=frozenset()) if source.zero_delays else source)
        refuse_meaningless_terms(system)
        system.check(values)
        check_history(system, values)
        if zero := {lag.delay for lag in system.lags if evaluate(lag.delay, values) == 0}:
            system = parsed(replace(source, zero_delays=frozenset(zero)))
        numbers = {x: start_value(system, x, v, values) for x, v in initial.items()}
        start = {x: str(v) if isinstance(v, str) else numbers[x] for x, v in initial.items()}
        slots = numbers, name, values, start, system
        for slot, value in zip(Model.__slots__, slots, strict=True):
            object.__setattr__(self, slot, value)
        return self

    def _copy(self, source: Source, parameters: Any = (), initial: Any = ()) -> "Model":
        return object.__new__(Model)._fill(
            source, self._parameters | dict(parameters), self._start | dict(initial), self._name
        )

    def with_parameters(
        self, values: Mapping[str, float] | None = None, /, **named: float
    ) -> "Model":
        """A copy of the model with other parameter values, given as a dict or as keywords.

        A name such as ``lambda`` needs the dict.

        Examples
        --------
        >>> cases = el.Model(["I -> : gamma*I"], parameters={"gamma": 0.2}, initial={"I": 10})
        >>> cases.with_parameters(gamma=0.5).parameters["gamma"], cases.parameters["gamma"]
        (0.5, 0.2)
        """
        changes = _changes(values, named, self._parameters, "with_parameters", "parameter")
        for name in sorted(overridden_parameters(self) & changes.keys()):
            if arguments.number(changes[name], f"The parameter {name}") != self._parameters[name]:
                raise EpilabError(
                    f"{name} switches between levels that do not use its set value, so changing it "
                    f'would do nothing. Write the levels with it, as in ["0.5*{name}", "2*{name}"].'
                )
        return self._copy(self._system.source, parameters=changes)

    def with_initial(
        self, values: Mapping[str, Setting] | None = None, /, **named: Setting
    ) -> "Model":
        """A copy of the model that starts from other values, given as a dict or as keywords.

        Each is a number, or an expression in the parameters.

        Examples
        --------
        >>> cases = el.Model(["I -> : gamma*I"], parameters={"gamma": 0.2}, initial={"I": 10})
        >>> cases.with_initial(I=50).initial["I"]
        50.0
        """
        changes = _changes(values, named, self._initial, "with_initial", "state")
        return self._copy(self._system.source, initial=changes)

    def with_noise(self, /, *noises: Noise, **new_parameters: float) -> "Model":
        """A copy of the model with `noises`, such as `WhiteNoise` or `OU`, added to any it has.

        Keywords give the values of the parameters that they bring.

        Examples
        --------
        >>> cases = el.Model(["I -> : gamma*I"], parameters={"gamma": 0.2}, initial={"I": 10})
        >>> noisy = cases.with_noise(el.WhiteNoise("gamma", "sigma"), sigma=0.1)
        >>> dict(noisy.parameters)
        {'gamma': 0.2, 'sigma': 0.1}
        """
        if any(isinstance(noise, Pulse) for noise in noises):
            raise EpilabError("A Pulse is not a noise, as its times are fixed. Use with_pulses.")
        if not noises or not all(isinstance(noise, Noise) for noise in noises):
            raise EpilabError(
                'with_noise takes one or more noises, as in with_noise(WhiteNoise("beta", 0.1)).'
            )
        values = _named(new_parameters, "The new parameters", "a parameter")
        source = self._system.source
        names = tuple(self._parameters | values)
        noisy = self._copy(replace(source, parameters=names, noises=source.noises + noises), values)
        for noise in noises:
            noise._review(noisy._system, noisy._parameters)
        return noisy

    def with_pulses(self, /, *pulses: Pulse, **new_parameters: float) -> "Model":
        """A copy of the model with `pulses`, each a `Pulse`, added to any it has.

        Keywords give the values of the parameters that they bring.

        Examples
        --------
        >>> cases = el.Model(["I -> : gamma*I"], parameters={"gamma": 0.2}, initial={"I": 10})
        >>> imported = cases.with_pulses(el.Pulse("-> I", "arrivals", at=[5]), arrivals=20)
        >>> el.solve(imported, 5, save=[5])["I"].values.round(1)  # 10/e + 20
        array([23.7])
        """
        if not pulses or not all(isinstance(pulse, Pulse) for pulse in pulses):
            raise EpilabError(
                'with_pulses takes one or more pulses, as in with_pulses(Pulse("S -> V", 0.2, '
                "every=5))."
            )
        values = _named(new_parameters, "The new parameters", "a parameter")
        source, names = self._system.source, tuple(self._parameters | values)
        return self._copy(replace(source, parameters=names, pulses=source.pulses + pulses), values)

    def deterministic(self) -> "Model":
        """A copy of the model without noise. It keeps any delays and pulses.

        Each parameter stays at its set value: its long-run mean, or its median under
        ``LogOU(..., center="median")``. A switched parameter is put at its long-run mean.

        Examples
        --------
        >>> cases = el.Model(["I -> : gamma*I"], parameters={"gamma": 0.2}, initial={"I": 10})
        >>> cases.with_noise(el.WhiteNoise("gamma", 0.1)).deterministic() == cases
        True
        """
        source = _without(self._system.source, NOISE)
        # The start stays where it was, even if it uses a switched parameter's set value.
        switched = self._system.chain.symbols if self._system.chain else ()
        kept = {x: self._initial[x] for x, f in start_formulas(self).items() if f.has(*switched)}
        return self._copy(source, self._system.averaged(self._parameters), kept)

    @property
    def name(self) -> str | None:
        """The title given to the model, if any."""
        return self._name

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of `initial`."""
        return self._system.source.states

    @property
    def infected(self) -> tuple[str, ...]:
        """The states that carry the disease."""
        return self._system.source.infected

    @property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter, read-only."""
        return MappingProxyType(self._parameters)

    @property
    def initial(self) -> Mapping[str, float]:
        """The value of each state at time 0, as a number, read-only."""
        return MappingProxyType(self._initial)

    @property
    def drift(self) -> sympy.ImmutableMatrix:
        """The Itô drift, a row per state. A parameter with OU noise stays a parameter here."""
        return sympy.ImmutableMatrix(self._system.drift)

    @property
    def diffusion(self) -> sympy.ImmutableMatrix:
        """The Itô noise coefficients, a row per state and a column per Brownian motion."""
        columns = [column.entries for column in self._system.columns]
        return sympy.ImmutableMatrix(len(self.states), len(columns), lambda i, j: columns[j][i])

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model never changes. Use with_parameters or with_initial.")

    def __getstate__(self) -> dict[str, Any]:
        # The typed text, not sympy's trees, so that a pickle outlives a change in either.
        text = {k: v for k, v in vars(self._system.source).items() if k != "zero_delays"}
        return {
            "source": {k: v for k, v in text.items() if v or k not in _LEFT_OUT_IF_EMPTY},
            "parameters": self._parameters,
            "initial": self._start,
            "name": self._name,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fill(Source(**state["source"]), state["parameters"], state["initial"], state["name"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.__getstate__() == other.__getstate__()

    def __hash__(self) -> int:
        return hash((self._system.source, *self._parameters.values(), *self._initial.values()))

    def __repr__(self) -> str:
        """Code that rebuilds this model, given ``import epilab as el``."""
        return typeset.code(self._system.source, self._parameters, self._start, self._name)

    def _repr_markdown_(self) -> str:
        formulas = start_formulas(self)
        return typeset.markdown(self._system, self._parameters, self._initial, formulas, self._name)


def system_of(model: Model) -> System:
    """The equations of a model, apart from its numbers."""
    return model._system


def start_formulas(model: Model) -> dict[str, sympy.Expr]:
    """The start of each state that has an expression for it."""
    texts = {x: text for x, text in model._start.items() if isinstance(text, str)}
    return {x: start_formula(model._system, x, text) for x, text in texts.items()}


def start_parameters(model: Model) -> set[str]:
    """The parameters that the start follows."""
    return {p.name for formula in start_formulas(model).values() for p in formula.free_symbols}


def overridden_parameters(model: Model) -> set[str]:
    """The switched parameters whose set value neither the equations nor the start use."""
    return model._system.overridden - start_parameters(model)


def noise_free(model: Model) -> Model:
    """Like `deterministic`, but a switched parameter's mean still follows the other parameters."""
    return model._copy(_without(model._system.source, NOISE & ~Feature.SWITCHING))


def _without(source: Source, features: Feature) -> Source:
    kept = tuple(noise for noise in source.noises if not noise._is_one_of(features))
    return replace(source, noises=kept)


def require_model(
    model: Any,
    caller: str,
    *,
    handles: Feature,
    ignores: Feature = NOTHING,
) -> System:
    """The check at the door of the public function `caller`. Returns the model's equations.

    It refuses a model with any feature that the caller neither `handles` nor `ignores`.
    """
    if not isinstance(model, Model):
        hint = "Call it, with ()." if callable(model) else "Check the order of the arguments."
        if hasattr(model, "attrs"):
            hint = "Give the model itself, not a result, and check the order of the arguments."
        elif isinstance(getattr(model, "model", None), Model):
            hint = "Use its .model."
        raise EpilabError(f"model must be an epilab Model, not {shown(model)}. {hint}")
    refuse_other_features(model._system, caller, handles, ignores)
    return model._system


def _named(values: Any, what: str, role: str) -> dict[str, Any]:
    items = arguments.mapping(values, what, '{"name": value}')
    if len(items) > MAX_ENTRIES:
        raise EpilabError(f"{what} has {len(items):,} entries. The limit is {MAX_ENTRIES:,}.")
    named = {declared(name, role): value for name, value in items.items()}
    if len(named) < len(items):
        raise EpilabError(f"{what} has two spellings of one name, such as µ and μ. Keep one.")
    return named


def named_expressions(texts: Any, what: str, role: str) -> Pairs:
    """The entries of the dict `what`, such as `where`, each of which names a `role`."""
    named = {} if texts is None else _named(texts, what, role)
    return tuple((name, setting(text, f"{name} in {what}")) for name, text in named.items())


def _known(name: Any, names: Mapping[str, Any], context: str, role: str) -> str:
    if not isinstance(name, str) or normal(name) not in names:
        raise EpilabError(
            f"{context} names {shown(name)}, which is not a {role}. {suggestion(name, names)}"
        )
    return normal(name)


def _changes(values: Any, named: Any, old: Any, method: str, role: str) -> dict[str, Any]:
    given = {} if values is None else arguments.mapping(values, "The values", '{"name": 0.3}')
    return {_known(name, old, method, role): value for name, value in (given | named).items()}
