"""The warning for an arrow that is legal, but probably not what was meant."""

from collections.abc import Iterator

import numpy as np

from epilab.errors import shown, warn
from epilab.models.delays import lags_in
from epilab.models.driven import Values
from epilab.models.system import System, Transition

_FEW = 1e-3  # of the smallest state that starts above 0. It stands in for one that starts empty
_VANISHED = 1e-6  # of its size: a smooth switch, such as a logistic one, never quite reaches 0

_NEGATIVE = (
    "is negative {when}, so the flow runs backwards. The arrow gives the direction, so a rate "
    "needs no minus sign."
)
_NOT_VANISHING = (
    "is not 0 when {x} is, so {x} can go negative. A rate is the whole flow, not the flow per "
    "individual: is *{x} missing? If a fixed flow h is meant, write min(h, 100*{x})."
)


def warn_of_mistyped_rates(system: System, parameters: Values, initial: Values) -> None:
    """Warn once if a rate is negative at the start, or does not vanish with its source."""
    if mistakes := list(_mistakes(system, parameters, initial)):
        (event, problem), *others = mistakes
        also = ", ".join(shown(other.text) for other, _ in others[:3])
        warn(f"The rate of {shown(event.text)} {problem}" + (f" Check {also} too." if also else ""))


def _mistakes(
    system: System, parameters: Values, initial: Values
) -> Iterator[tuple[Transition, str]]:
    start = np.array([*initial.values()])
    occupied = np.where(start > 0, start, _FEW * start[start > 0].min(initial=1))
    # The points: the start, the start with no state empty, and that with each state at 0 in turn.
    points = np.vstack([start, occupied, occupied * (1 - np.eye(len(start)))])
    function = system.function([event.rate for event in system.transitions])
    rates = function(np.float64(0), points.T, np.array([*parameters.values()]))
    for event, rate in zip(system.transitions, rates, strict=True):
        at_start, at_occupied = (everywhere := np.broadcast_to(rate, len(points)))[:2]
        has_minus, at_empty = event.rate.as_coeff_Mul()[0].is_negative, everywhere[2:]
        still_drained = [
            system.states[i]
            for i, change in event.changed
            if change < 0 and at_empty[i] > _VANISHED * abs(at_occupied)
        ]
        if at_start < 0:
            yield event, _NEGATIVE.format(when="at the start")
        elif at_start == 0 and has_minus and at_occupied < 0:
            yield event, _NEGATIVE.format(when="as soon as it is not 0")
        elif still_drained and not (lags_in([event.rate]) or _is_harvesting(system, event)):
            yield event, _NOT_VANISHING.format(x=still_drained[0])


def _is_harvesting(system: System, event: Transition) -> bool:
    """Whether `event` is a removal at a fixed rate, and nothing says that it was meant per capita.

    A named rate is taken as per capita if it removes the infected, or is per capita elsewhere.
    """
    if any(event.gives) or event.rate.has(*system.states):
        return False
    named = event.rate.free_symbols & {*system.parameters}
    elsewhere = (other.rate for other in system.transitions if other.rate.has(*system.states))
    infected = any(event.takes[system.source.states.index(x)] for x in system.source.infected)
    return not named or not (infected or any(rate.has(*named) for rate in elsewhere))
