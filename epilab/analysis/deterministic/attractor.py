"""Where the noise-free solution goes in the long run: to an equilibrium, or a periodic orbit."""

import sys
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np

from epilab.analysis.deterministic.vector_field import Field, growing_modes
from epilab.integrators.failures import Stalled
from epilab.integrators.ode import integrate, probe
from epilab.models.absence import Inflows

_FIRST_SPAN = 30  # over the fastest rate: long enough for the fastest process to finish
_SPANS = 14  # each ten times the last. No model's rates lie further apart than that
_ARRIVED = 1e-6  # the relative distance from a root at which the solution has reached it
_VANISHED = 1e-12  # a state that falls by this factor is lost in the solver's tolerance
_UNBOUNDED = 1e6  # growth by this factor, with no root in sight, is taken to go on
_NEUTRAL = 1e-9  # a growth rate this small, beside the Jacobian's entries, is rounding
_PERIODIC = 1e-8  # how closely an orbit must come back after a period
_DIFFERENCE = 1e-5  # for the period map's derivatives: about the root of the solver's tolerance
_ORBIT_RTOL = 1e-11  # that tolerance. A 70-year life damps so little in a year that errors build up
_NEWTON_STEPS = 30  # one or two are enough where the equations are linear

_REPEATED = 1e-9  # how closely a solution with delays must come back, from half its time to the end


class Attractor(NamedTuple):
    """`state` is the equilibrium reached. If there is none, `obstacle` says what happens."""

    fate: Literal["rests", "grows", "negative", "unknown"]
    state: np.ndarray | None = None
    obstacle: str = ""


def attractor(field: Field, start: np.ndarray, held: Collection[int] = ()) -> Attractor:
    """Follow `start`, with the states `held` kept at 0 and any rates in t as they are at t = 0.

    Damped epidemic cycles can take centuries to die down, through troughs too deep to follow.
    Then the answer is the stable equilibrium, if the states present have just one.
    """
    system, x = field.system, start.copy()
    f, J = (np.abs(np.nan_to_num(part[0], posinf=0, neginf=0)) for part in field.slopes(x[None]))
    f[[*field.tallies, *held]] = 0
    if not f.any():
        return Attractor("rests", x)
    values = dict(zip(system.source.parameters, field.parameters, strict=True))
    inflows = Inflows(system, values, noise=False)
    absent = sorted({*held, *inflows.staying(np.flatnonzero(x == 0).tolist(), held)})
    present = ~np.isin(np.arange(len(x)), absent + field.tallies)
    span = _FIRST_SPAN / (J.diagonal().max() or f.max() / (x.max() or 1))
    for _ in range(_SPANS):
        before, times = x, np.array([span])
        path, visited, failure = probe(
            system, field.parameters, x.tolist(), times, held=held, frozen=True, floored=True
        )
        if failure is None:
            x = path[0]
        elif len(visited):
            x = visited[-1, 1:]
        if (below := present & (x < -_ARRIVED * np.abs(x).max())).any():
            return _negative(system.source.states[below.argmax()])
        x = x * (x > _VANISHED * before)
        for root in field.roots(x[None], steps=8) if failure is None else ():
            if (abs(root - x) <= _ARRIVED * np.max([root, before, field.initial], axis=0)).all():
                if not _grows_back(field, root, present & (root == 0)):
                    return Attractor("rests", root)
                return _only_stable_root(field, root, absent)
        if isinstance(failure, Stalled) and not _has_grown(x, start, present).any():
            return _only_stable_root(field, x, absent)
        if failure is not None:
            break
        span *= 10
    if (grown := _has_grown(x, start, present)).any():
        names = ", ".join(np.array(system.source.states)[grown])
        return Attractor("grows", obstacle=f"{names} would grow without bound.")
    return Attractor("unknown", obstacle="the solution could not be followed to an equilibrium.")


def time_to_repeat(
    field: Field, start: np.ndarray, held: Collection[int], window: float
) -> tuple[float, np.ndarray] | None:
    """A multiple of `window` by which the solution repeats itself, and its states in the next one.

    Equations with delays have the whole past as their state, so this simply lets time pass.
    """
    phases, moving = np.linspace(0, window, 16), ~np.isin(np.arange(len(start)), field.tallies)
    phases = phases[:-1] + window / 37  # between the times that pulses are likely to have
    for span in window * 4.0 ** np.arange(2, _SPANS):
        times = np.concatenate([span / 2 + phases, span + phases])
        path, _, error = probe(
            field.system, field.parameters, start, times, rtol=_ORBIT_RTOL, held=held
        )
        if error:
            break
        early, late = np.split(path, 2)
        sizes = np.maximum(np.abs(late).max(axis=0), _ARRIVED * start.max())
        if (np.abs(late - early) <= _REPEATED * sizes)[:, moving].all():
            return span, late
    return None


def delayed_attractor(
    field: Field, start: np.ndarray, held: Collection[int], delay: float
) -> Attractor:
    """As `attractor`, for constant rates and states that depend on their own past."""
    if (found := time_to_repeat(field, start, held, delay)) is None:
        if (ordinary := attractor(field, start, held)).fate == "grows":
            return ordinary
        return Attractor("unknown", obstacle="the solution keeps moving, as a delay can make it.")
    x = np.where(np.isin(np.arange(len(start)), field.tallies), start, found[1][0])
    if (below := x < -_ARRIVED * np.abs(x).max()).any():
        name = field.system.source.states[below.argmax()]
        obstacle = f"{name} goes negative. Check that the past, or `history`, fits the start."
        return Attractor("negative", obstacle=obstacle)
    return Attractor("rests", x * (x > _VANISHED * start.max()))


def _has_grown(x: np.ndarray, start: np.ndarray, present: np.ndarray) -> np.ndarray:
    return present & (x > _UNBOUNDED * (start.max() or 1))


def _negative(name: str) -> Attractor:
    return Attractor(
        "negative",
        obstacle=f"{name} goes negative. If {name} is the logarithm of a fluctuating rate, make "
        "that rate a parameter with LogOU noise. If it counts individuals, make every loss from "
        f"it vanish at {name} = 0.",
    )


def _grows_back(field: Field, root: np.ndarray, lost: np.ndarray) -> bool:
    """Whether the states `lost`, which the solver let fall to 0, would invade `root`."""
    J = np.nan_to_num(field.slopes(root[None])[1][0][lost][:, lost], posinf=0, neginf=0)
    return bool(np.linalg.eigvals(J).real.max(initial=0) > _NEUTRAL * np.abs(J).max(initial=0))


def _only_stable_root(field: Field, near: np.ndarray, absent: list[int]) -> Attractor:
    """The one root that attracts while the states `absent` stay at 0, if there is just one."""
    stable = []
    for root in field.scattered_roots([*field.roots(near[None])], absent):
        J = np.nan_to_num(field.slopes(root[None])[1][0][absent][:, absent], posinf=0, neginf=0)
        spectrum, invading = field.eigenvalues(root), growing_modes(np.linalg.eigvals(J))
        unsettled = len(spectrum) - growing_modes(-spectrum) - np.sum(spectrum == 0)
        if not root[absent].any() and unsettled <= invading:
            stable.append(root)
    if len(stable) == 1:
        return Attractor("rests", stable[0])
    why = "has several stable equilibria" if stable else "has no stable equilibrium"
    return Attractor("unknown", obstacle=f"the solution keeps moving, and {why}.")


def accurate_solution(
    field: Field, start: np.ndarray, times: np.ndarray, held: Collection[int]
) -> np.ndarray:
    """The states at `times`, a row for each, accurately enough to follow a periodic orbit."""
    return integrate(field.system, field.parameters, start, times, rtol=_ORBIT_RTOL, held=held)


def periodic_orbit(
    field: Field, guess: np.ndarray, period: float, held: Collection[int], logarithmic: np.ndarray
) -> np.ndarray | None:
    """The state at t = 0 on a stable orbit of this period, if one is found from `guess`.

    This is the shooting method: Newton's method on the period map, with conserved totals kept.
    It works on the logarithms of the states marked `logarithmic`, which grow exponentially.
    """
    x, times = np.array(guess), np.array([period])
    rows = [i for i in range(len(x)) if x[i] > 0 and i not in field.tallies]
    for _ in range(_NEWTON_STEPS):
        shifted = [x * (1 + _DIFFERENCE * (np.arange(len(x)) == i)) for i in rows]
        after, *others = (accurate_solution(field, y, times, held)[0] for y in (x, *shifted))
        # Everything is relative to the states, so that their units do not matter.
        changes, logs = np.array([after, *others])[:, rows] / x[rows] - 1, logarithmic[rows]
        changes[:, logs] = np.log(np.maximum(1 + changes[:, logs], sys.float_info.min))
        monodromy = (changes[1:] - changes[0]).T / _DIFFERENCE
        totals = field.weights[:, rows] * x[rows]
        totals /= np.abs(totals).max(axis=1, keepdims=True, initial=sys.float_info.min)
        matrix = np.vstack([np.eye(len(rows)) - monodromy, totals])
        residual = np.append(changes[0], np.zeros(len(totals)))
        step = np.linalg.lstsq(matrix, residual, rcond=_DIFFERENCE / 10)[0]
        stable = np.abs(np.linalg.eigvals(monodromy)).max() < 1 + 100 * _DIFFERENCE
        if stable and np.abs(residual).max() < _PERIODIC and np.abs(step).max() < 10 * _PERIODIC:
            return x
        if stable or logarithmic.any():
            x[rows] *= np.where(logs, np.exp(step.clip(-1, 1)), 1 + step.clip(-1))
        else:  # far from a stable orbit, letting time pass is the safer way towards it
            x[rows] = after[rows]
        x[np.abs(x) < _PERIODIC * np.abs(after)] = 0
        if not (rows := [i for i in rows if x[i] > 0]):
            break
    return None
