"""Lyapunov functions for a global solution, a stationary law and extinction.

A function is coercive if it tends to infinity at the boundary of the state space. In reading order:

check.py        `check_lyapunov` and its arguments
theorems.py     the hypotheses of each theorem, tested in turn
verdict.py      the result, and its words
condition.py    V and LV of a model, as functions to maximise
region.py       a region's inequalities, and whether paths can leave it
remainder.py    a remainder, and its long-run mean
boundary.py     whether V is coercive, and LV ≤ -1 outside a compact set
supremum.py     the least upper bound of a function
domain.py       whether a function is defined everywhere
space.py        the state space within its totals and region, cut into charts
charts.py       coordinates for one such part
search.py       numerical maximisation, which proposes points
curves.py       curves from those points to the boundary
asymptotics.py  leading terms, which settle the limit along a curve
signomials.py   expressions multiplied out exactly, and evaluated without overflow
"""

from epilab import _loading

__getattr__ = _loading.on_first_use(__name__)
