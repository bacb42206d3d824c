"""Solvers, in plain Python: ODEs, ensembles of SDE paths, events and space."""

from epilab import _loading

__getattr__ = _loading.on_first_use(__name__)
