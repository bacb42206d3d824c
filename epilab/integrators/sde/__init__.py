"""Stochastic differential equations: the solver and its step size."""

from epilab import _loading

__getattr__ = _loading.on_first_use(__name__)
