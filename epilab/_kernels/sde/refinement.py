"""Shorter steps for the paths on which noise that grows faster than the state has become strong.

Under dX = X² dW no fixed step will do: the flow of the noise alone reaches infinity, although X
never does. So each path halves its own step for as long as the noise's local rate is too high for
it, as in Fang and Giles (2020), "Adaptive Euler-Maruyama method for SDEs with nonglobally Lipschitz
drift". The halves share the step's increments by a Brownian bridge, as in Gaines and Lyons (1997),
"Variable step size control in the numerical solution of stochastic differential equations".
"""

import math

import numpy as np

from epilab._kernels.compiler import kernel
from epilab._kernels.intrinsics import bits, call
from epilab._kernels.random import LANES, hashed_uniform, normals_from
from epilab._kernels.sde.splitting import SUCCESS, Code, Failure, Steps, advance, copy_rows

_MOST_HALVINGS = 1000  # a step that needs more is near the smallest float: the path explodes
# A step that passed the test of its rate can still fail, on a rare large increment, and is then
# halved too. A path that fails this often, and in more than one step of so many, has really ended.
_MOST_FAILURES = 100


@kernel
def advance_refined(
    code: Code, steps: Steps, x: np.ndarray, live: int, violations: np.ndarray, z: np.ndarray,
    stream: np.ndarray, out: np.ndarray, first: int, stop: np.ndarray, work: np.ndarray,
    redo: np.ndarray,
) -> Failure:  # fmt: skip
    """As `splitting.advance`, for a scheme whose extra last stage flags a step that is too long."""
    rows, noises = len(x) - 1, z.shape[1]
    start, single = np.empty(x.shape), np.empty(x.shape)
    halves, own = np.empty((_MOST_HALVINGS + 1, noises + 1)), np.empty((1, noises, LANES))
    nodes, unsaved, closed = np.zeros(2), np.full(1, -1), np.full(1, True, np.bool_)
    for k in range(len(steps.slots)):
        if stop[0]:
            break
        t, h = steps.nodes[k], steps.nodes[k + 1] - steps.nodes[k]
        _too_long(code, live, t, h, x)
        copy_rows(start, x)
        for i in range(live):
            redo[i] = x[rows, i] != 0
        nodes[1] = h
        step = Steps(nodes, unsaved, closed, 0.0, steps.before + k, t)
        draws = normals_from(z, stream, k)
        advance(code, step, x, live, violations, draws, stream[:0], out, first, stop, work, redo)
        for i in range(live):
            if redo[i]:
                for row in range(rows):
                    single[row, 0] = start[row, i]
                for noise in range(noises):
                    halves[0, noise + 1] = draws[0, noise, i]
                halves[0, 0] = h
                failure = _refine(code, step, single, violations, i, own, halves, out, stop, work)
                if failure[0] >= 0:
                    return failure
                for row in range(rows):
                    x[row, i] = single[row, 0]
        if steps.slots[k] >= 0 and len(out) > 0:
            for row in range(rows):
                for i in range(live):
                    out[row, first + i, steps.slots[k]] = x[row, i]
    return SUCCESS


def _too_long(code: Code, live: int, t: float, h: float, x: np.ndarray) -> bool:
    """Flag the paths for which a step of `h` is too long. Are there any?"""
    return bool(call(code.stages[-1], live, t, h, x, x, code.constants))


def _refine(
    code: Code, whole: Steps, x: np.ndarray, violations: np.ndarray, lane: int, z: np.ndarray,
    halves: np.ndarray, out: np.ndarray, stop: np.ndarray, work: np.ndarray,
) -> Failure:  # fmt: skip
    """Take the first lane of `x` through the `whole` step, in as many parts as it needs.

    `halves` is the stack of the parts to come, the next on top: a length, then normal variables.
    """
    nodes, unsaved, closed, _, before, t = whole
    no_stream = np.empty(0, dtype=np.int64)
    noted, failed = np.full((2, 1), np.inf), np.zeros(1, dtype=np.bool_)
    _halve(halves, 0)
    top, taken, failures = 1, 0, 0
    while top >= 0 and not stop[0]:
        h = nodes[1] = halves[top, 0]
        size = 0.0
        for row in range(len(x) - 1):
            x[row, 1] = x[row, 0]  # to go back to
            size = max(size, abs(x[row, 0]) * (row < code.states))
        if _too_long(code, 1, t, h, x):
            failure = t, size
        else:
            for noise in range(z.shape[1]):
                z[0, noise, 0] = halves[top, noise + 1]
            failed[0], step = False, Steps(nodes, unsaved, closed, 0.0, before + taken, t)
            failure = advance(code, step, x, 1, noted, z, no_stream, out, lane, stop, work, failed)
            if failure[0] < 0:
                t, top, taken = t + h, top - 1, taken + 1
                continue
            failures += 1
            for row in range(len(x) - 1):
                x[row, 0] = x[row, 1]
        if h == 0 or top == _MOST_HALVINGS or failures > _MOST_FAILURES + taken // _MOST_FAILURES:
            return failure
        _halve(halves, top)
        top += 1
    if noted[0, 0] < violations[0, lane]:
        violations[0, lane], violations[1, lane] = noted[0, 0], noted[1, 0]
    return SUCCESS


def _halve(halves: np.ndarray, top: int) -> None:
    """Replace the part on top by its second half, and put its first half above that.

    If z and y are independent standard normal variables, so are (z ± y)/√2, and the increments of
    the halves add up to the whole one. y is a hash of z, so no other path or step changes.
    """
    halves[top, 0] = halves[top + 1, 0] = halves[top, 0] / 2
    for noise in range(1, halves.shape[1]):
        z = halves[top, noise]
        word = bits(z)
        radius = math.sqrt(-2 * math.log(hashed_uniform(word, -1)))
        y = radius * math.cos(math.tau * hashed_uniform(word, -2))
        halves[top, noise] = (z - y) * math.sqrt(0.5)
        halves[top + 1, noise] = (z + y) * math.sqrt(0.5)
