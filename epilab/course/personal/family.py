"""The models of the personal assignment, and how a key and a student's id pick one.

Each has susceptibles S, a protected class P, infectives I and one class after I. With no disease
the drift of S and P is linear, and so is the growth rate of a rare I. The invasion rate therefore
has a formula, and one plan for a Lyapunov function serves them all.

A lecturer may upgrade between dealing and marking, so the tables, their order and the labels of
the draws must never change. A new family needs a new assignment.
"""

import hmac
import itertools
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property

from epilab.analysis.stochastic.generator import generator
from epilab.analysis.stochastic.invasion import invasion_rate
from epilab.models.calculus import evaluate
from epilab.models.model import Model
from epilab.models.noise import Diffusion

Column = dict[str, str]  # the coefficient of one Brownian motion in each equation


@dataclass(frozen=True)
class Part:
    """A feature of a model, in words and in arrows. `f` stands for the force of infection."""

    words: str
    arrows: tuple[str, ...]


_LATER = Part("Susceptibles are vaccinated.", ("-> S : Lambda", "S -> P : phi*S"))
_AT_BIRTH = Part("A share of newborns is vaccinated.", ("-> S : (1 - p)*Lambda", "-> P : p*Lambda"))
_BOTH = Part(
    "A share of newborns is vaccinated, and so are susceptibles.",
    (*_AT_BIRTH.arrows, "S -> P : phi*S"),
)
_WANING = Part("The protection wanes.", ("P -> S : theta*P",))
_LEAKY = Part("The protection is partial.", ("P -> I : epsilon*f*P",))
_WEAK = Part("The protection is partial, and wanes.", _WANING.arrows + _LEAKY.arrows)

#: A leaky vaccine at birth alone would leave S and P uncoupled, which is easier than the rest.
VACCINES = [
    pair
    for pair in itertools.product((_LATER, _AT_BIRTH, _BOTH), (_WANING, _LEAKY, _WEAK))
    if pair != (_AT_BIRTH, _LEAKY)
]
EMIGRATIONS = [
    Part("Susceptibles also emigrate.", ("S -> : nu*S",)),
    Part("The protected also emigrate.", ("P -> : nu*P",)),
]
FORCES = [
    ("Infection is by mass action.", "beta*I"),
    ("The force of infection saturates.", "beta*I/(a + I)"),
    ("The force of infection falls again when cases are many.", "beta*I/(1 + a*I^2)"),
    ("People drop some of their contacts as cases rise.", "beta*I*(1 + kappa/(1 + a*I))"),
]
REMOVALS = [
    Part("The disease can kill.", ("I -> : alpha*I",)),
    Part("Treatment cures, but slows as cases rise.", ("I -> S : rho*I/(1 + h*I)",)),
    Part("Treatment cures, up to a greatest capacity.", ("I -> S : rho*I/(h + I)",)),
]
SEQUELS = [
    ("R", Part("The recovered, $R$, are immune for life.", ("I -> R : gamma*I",))),
    ("R", Part("The recovered, $R$, lose their immunity.", ("I -> R : gamma*I", "R -> S : eta*R"))),
    (
        "Q",
        Part(
            "Cases are isolated in $Q$, infect nobody there, and leave it susceptible.",
            ("I -> Q : delta*I", "Q -> S : eta*Q"),
        ),
    ),
    (
        "H",
        Part(
            "Cases go to hospital, $H$, infect nobody there, and leave it protected.",
            ("I -> H : delta*I", "H -> P : eta*H"),
        ),
    ),
]
#: X is the class after I. The letters after sigma only tell the intensities apart.
_EVERYONE = {x: f"sigmaA*{x}" for x in "SPIX"}
NOISES: list[tuple[Column, ...]] = [
    ({"S": "sigmaA*S"}, {"P": "sigmaB*P"}, {"I": "sigmaC*I"}),
    (_EVERYONE | {"I": "(sigmaA + sigmaB)*I"},),
    (_EVERYONE, {"I": "sigmaB*I"}),
    ({"S": "sigmaA*S"}, {"I": "sigmaB*I", "X": "sigmaC*X"}),
    ({"S": "sigmaA*S", "P": "sigmaA*P"}, {"I": "sigmaB*I/(1 + I)"}),
]
TABLES: tuple[Sized, ...] = (VACCINES, EMIGRATIONS, FORCES, REMOVALS, SEQUELS, NOISES)

#: Each value is log-uniform in its range, and otherwise in `_RATES`. Populations are of order 1,
#: so that a constant M of a thousand is large.
_RANGES = {
    "Lambda": (0.4, 1.2),
    "mu": (0.2, 0.5),
    "p": (0.2, 0.7),
    "epsilon": (0.1, 0.6),
    **dict.fromkeys(("a", "h", "kappa"), (0.3, 3.0)),
}
_RATES = (0.1, 0.6)
_NOISE = (0.2, 0.45)  # in units of √μ: students may assume that every σ² is below μ/4
_PARAMETER = re.compile(r"\b(?!f\b)(?:Lambda|[a-z]\w*)")


@dataclass(frozen=True)
class Structure:
    """A model without its numbers."""

    words: str
    states: tuple[str, ...]
    arrows: tuple[str, ...]
    noises: tuple[Column, ...]

    @property
    def parameters(self) -> list[str]:
        texts = [*self.arrows, *(text for column in self.noises for text in column.values())]
        return sorted(set(_PARAMETER.findall(" ".join(texts))))


def structure(choices: Sequence[int]) -> Structure:
    """The structure made of these rows of `TABLES`."""
    vaccine, emigration, force, removal, sequel, noise = choices
    (incidence, f), (last, after) = FORCES[force], SEQUELS[sequel]
    infection = Part(incidence, ("S -> I : f*S",))
    parts = [*VACCINES[vaccine], EMIGRATIONS[emigration], infection, REMOVALS[removal], after]
    states = ("S", "P", "I", last)
    arrows = [arrow.replace("f*", f"{f}*") for part in parts for arrow in part.arrows]
    noises = tuple(
        {x.replace("X", last): text.replace("X", last) for x, text in column.items()}
        for column in NOISES[noise]
    )
    deaths = [f"{x} -> : mu*{x}" for x in states]
    return Structure(" ".join(part.words for part in parts), states, (*arrows, *deaths), noises)


def family() -> Iterator[Structure]:
    """Every structure that a student can be dealt."""
    return map(structure, itertools.product(*(range(len(table)) for table in TABLES)))


class Deal:
    """One student's model. Each choice is an HMAC of their id, from which no key can be found."""

    def __init__(self, key: bytes, student: str) -> None:
        self._key, self.student = key, unicodedata.normalize("NFC", student)
        self.choices = tuple(
            int(self._uniform(f"table {i}") * len(table)) for i, table in enumerate(TABLES)
        )
        self.structure = structure(self.choices)
        # Two structures can share an answer. Subscripts keep even that from being copied as it is.
        digits = sorted("123456789", key=lambda digit: self._uniform(f"sigma {digit}"))
        self.names = {
            name: f"sigma{digits.pop()}"
            if name.startswith("sigma")
            else f"{name}{1 + int(9 * self._uniform(f'subscript {name}'))}"
            for name in self.structure.parameters
        }
        self.arrows = [self._lettered(arrow) for arrow in self.structure.arrows]
        self.noises = [
            {x: self._lettered(text) for x, text in column.items()}
            for column in self.structure.noises
        ]

    def is_in(self, text: str) -> bool:
        """Whether `text` has this model's arrows, as a handout does."""
        return all(arrow in text for arrow in self.arrows)

    def _uniform(self, label: str) -> float:
        digest = hmac.digest(self._key, json.dumps([self.student, label]).encode(), "sha256")
        return int.from_bytes(digest[:6]) / 2**48

    def _lettered(self, text: str) -> str:
        return _PARAMETER.sub(lambda match: self.names[match[0]], text)

    def model(self, label: str, surplus: float, figures: int = 6) -> Model:
        """The model at the values that `label` draws, to so many significant `figures`.

        β is set so that a rare infection gains 1 + `surplus` times what it loses, noise included.
        """
        values = {}
        for name in self.names:
            low, high = _NOISE if name.startswith("sigma") else _RANGES.get(name, _RATES)
            values[name] = low * (high / low) ** self._uniform(f"{label} {name}")
        values |= {name: values[name] * values["mu"] ** 0.5 for name in values if "sigma" in name}
        model = Model(
            self.arrows,
            parameters={
                self.names[name]: _rounded(value, figures) for name, value in values.items()
            },
            initial=dict.fromkeys(self.structure.states, 1),
            infected=["I"],
        ).with_noise(*map(Diffusion, self.noises))
        beta = self.names["beta"]
        once, twice = (exact_invasion_rate(model.with_parameters({beta: b})) for b in (1, 2))
        gain = twice - once
        needed = (1 + surplus) * (gain - once) / gain
        return model.with_parameters({beta: _rounded(needed, figures)})

    @cached_property
    def shown(self) -> Model:
        """The model at the values that the student sees."""
        return self.model("shown", surplus=1.0, figures=2)


def exact_invasion_rate(model: Model) -> float:
    """The invasion rate of a model of the family, with no sampling error to cost a student marks.

    A rare I feels only the means of S and P, which Itô noise does not move. So λ is the rate
    without noise, plus Itô's term in the drift of ln I at I = 0.
    """
    calm = model.deterministic()
    ito = generator(model, "log(I)") - generator(calm, "log(I)")
    return invasion_rate(calm).value + float(evaluate(ito, {**model.parameters, "I": 0}))


def _rounded(value: float, figures: int) -> float:
    return float(f"{value:.{figures}g}")
