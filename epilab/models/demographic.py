"""The chance of single births, infections and deaths, as white noise."""

from dataclasses import dataclass

import sympy

from epilab.errors import EpilabError
from epilab.models.features import Feature
from epilab.models.system import Noise, System
from epilab.models.terms import Column


@dataclass(frozen=True, repr=False)
class Demographic(Noise):
    """Add demographic stochasticity: each arrow fires a little more or less often than its rate.

    This is the chemical Langevin equation, with a Brownian motion of intensity √rate along each
    transition. States must be counts. One that reaches 0 stops there until something flows in.
    It is much quicker than ``method="gillespie"`` for large counts, and less exact for small ones.
    See Gillespie (2000), "The chemical Langevin equation", J. Chem. Phys. 113, 297–306.

    Examples
    --------
    >>> decay = el.Model(["X -> : k*X"], parameters={"k": 0.5}, initial={"X": 100})
    >>> decay.with_noise(el.Demographic()).diffusion
    Matrix([[-sqrt(X*k)]])
    """

    _feature = Feature.DEMOGRAPHIC

    def _add_to(self, system: System) -> None:
        if not system.transitions:
            raise EpilabError(
                "Demographic noise needs transitions, and equations do not say what an event is. "
                'Write the model with arrows, as in Model(["S -> I : beta*S*I/N", ...], ...).'
            )
        if any(column.counts for column in system.columns):
            raise EpilabError("The model has Demographic noise already. Give it once.")
        for event in system.transitions:
            shape, root = [sympy.S.Zero] * len(system.states), sympy.sqrt(event.rate)
            for i, change in event.changed:
                shape[i] = change * root
            system.columns.append(Column(sympy.S.One, tuple(shape), counts=True))
