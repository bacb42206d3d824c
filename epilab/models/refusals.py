"""Terms that have no meaning together, and features that a function does not handle."""

from functools import lru_cache

import sympy

from epilab.errors import EpilabError, shown
from epilab.models.calculus import TIME
from epilab.models.features import NOISE, Feature
from epilab.models.system import System
from epilab.models.trees import symbols_in, symbols_of


def refuse_other_features(system: System, caller: str, handles: Feature, ignores: Feature) -> None:
    """Refuse, by name, any feature that `caller` neither handles nor may ignore."""
    for noise in system.source.noises:
        if noise._is_one_of(handles | ignores):
            continue
        if noise._is_one_of(NOISE):
            raise EpilabError(
                f"{caller} cannot handle {type(noise).__name__} noise. Use simulate, "
                "stationary or extinction_times with the default method, or leave it out."
            )
        raise EpilabError(
            f"{caller} cannot handle {type(noise).__name__}, and will not ignore it. "
            "Leave it out of the model."
        )
    if others := system.delays_and_pulses & ~(handles | ignores):
        example = f", such as {system.lags[0]}" if system.lags else ""
        name = f"delays{example}" if Feature.DELAYS in others else "pulses"
        raise EpilabError(
            f"{caller} cannot handle {name}, and will not ignore them. Use solve, or simulate "
            "with its default method, for paths, and invasion_rate for the threshold."
        )
    if Feature.TIME in handles | ignores:
        return
    seen = system.rhs if Feature.WHITE_NOISE in ignores else system.coefficients
    if TIME in symbols_of(seen):
        raise EpilabError(
            f"{caller} needs rates that do not depend on t. Write the model with constant "
            "rates, or use solve for its solution and invasion_rate for its threshold."
        )


@lru_cache(maxsize=256)
def refuse_meaningless_terms(system: System) -> None:
    """Refuse a noise that contradicts another term, or has nothing to act on."""
    _refuse_products_of_white_noise(system)
    _refuse_settings_with_ou_noise(system)
    _refuse_random_delays_and_pulses(system)
    for p, shape in system.white_noises.items():
        if all(entry == 0 for entry in shape):
            raise EpilabError(f"No equation uses {p}, so noise on it does nothing. Choose another.")


def _refuse_settings_with_ou_noise(system: System) -> None:
    with_ou_noise = {*system.driven} - {*(system.chain.symbols if system.chain else ())}
    settings = [("Jumps", (jump.rate, *jump.sizes)) for jump in system.jumps]
    for kind, uses in [*settings, ("Switching", system.chain.settings if system.chain else ())]:
        if used := sympy.Tuple(*uses).free_symbols & with_ou_noise:
            raise EpilabError(
                f"{kind} uses {min(map(str, used))}, which has OU noise, but cannot follow "
                "its path. Give it a parameter of its own."
            )


def _refuse_random_delays_and_pulses(system: System) -> None:
    if system.lags and any(g.counts for g in system.columns):
        raise EpilabError(
            "Demographic noise cannot be combined with delays: those who leave a state after a "
            "fixed time are the ones who entered, not a new random number. Use another noise, "
            "or a chain of stages in place of the delay."
        )
    noisy = {*system.driven, *system.white_noises}
    settings = [(f"The delay in {lag}", (lag.delay,)) for lag in system.lags]
    settings += [(f"The pulse {shown(p.arrow.strip())}", p.settings) for p in system.pulses]
    for what, uses in settings if noisy else ():
        if used := sympy.Tuple(*uses).free_symbols & noisy:
            raise EpilabError(
                f"{what} uses {min(map(str, used))}, which has noise, but must be fixed in "
                "advance. Give it a parameter of its own."
            )


def _refuse_products_of_white_noise(system: System) -> None:
    for p in sorted(system.white_noises, key=str):
        for entry in system.white_noises[p]:
            if others := symbols_in(entry) & system.white_noises.keys():
                raise EpilabError(
                    f"{p} multiplies {min(map(str, others))}, and a product of two white "
                    "noises has no meaning. Use OU or LogOU noise on one of them."
                )
