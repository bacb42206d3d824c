"""The loop over paths and their pauses, the same for every model: it calls `eventcode`'s code."""

import math

import numpy as np

from epilab._kernels.compiler import kernel
from epilab._kernels.events import eventcode
from epilab._kernels.events.eventcode import CLOSES, HAZARD, NOW, OPENS, STATES, SWITCH, WIDTH, WORK
from epilab._kernels.intrinsics import call
from epilab._kernels.random import uniform

_BETWEEN_LOOKS = 200_000  # events between two looks at the interrupt


@kernel
def run_paths(
    code: tuple[int, int, int], c: np.ndarray, blank: np.ndarray, x: np.ndarray, times: np.ndarray,
    dt: float, below: float, streams: np.ndarray, w: np.ndarray, cursor: np.ndarray,
    out: np.ndarray, first: int,
) -> bool:  # fmt: skip
    """Go on for a while, one path of x[row, path] after another. False means that a rate was bad.

    `w` is the record of the path under way, and `blank` its start. `cursor` holds the number of
    finished paths, their work, the next save and the steps taken towards it.
    """
    path, work, slot, step = cursor[0], cursor[1], cursor[2], cursor[3]
    rest, slack = work + w[WORK] + _BETWEEN_LOOKS, 1e-9 / (times[-1] or 1.0)
    while path < len(streams) and work + w[WORK] < rest:
        stream, environment = streams[path, 0], streams[path, 1]
        if w[WORK] == 0:
            for row in range(len(x)):
                w[STATES + row] = x[row, path]
            call(code[2], 0, w, environment, c)
            w[HAZARD] = -math.log(uniform(stream))
            if below >= 0:
                out[0, first + path, 0] = np.inf
        gap = times[slot] - (times[slot - 1] if slot else blank[NOW])
        steps = max(1.0, np.ceil(gap / dt - 1e-9))
        node = times[slot] - (steps - step - 1) * (gap / steps)
        until = min(node, w[CLOSES], w[SWITCH])
        status = call(code[0], until, below, slack, w, stream, c)
        if status == eventcode.INVALID:
            return False
        if status == eventcode.PASSED:
            out[0, first + path, 0], slot = w[NOW], len(times)
        elif status == eventcode.REJECTED or w[NOW] == w[CLOSES]:
            _next_window(w, 0.5 if status == eventcode.REJECTED else 2.0)
        elif w[NOW] >= w[SWITCH]:
            call(code[2], 1, w, environment, c)
        elif w[NOW] >= node:
            step += 1
            if gap:
                call(code[1], gap / steps, w, environment, c)
            if step == steps:
                for row in range(len(x) if below < 0 else 0):
                    out[row, first + path, slot] = w[STATES + row]
                slot, step = slot + 1, 0
        if slot == len(times):
            for row in range(len(x)):
                x[row, path] = w[STATES + row]
            path, work, slot, step = path + 1, work + int(w[WORK]), 0, 0
            for i in range(len(w)):
                w[i] = blank[i]
    cursor[0], cursor[1], cursor[2], cursor[3] = path, work, slot, step
    return True


def _next_window(w: np.ndarray, factor: float) -> None:
    """Open a window now. Narrowing after a rejection and widening otherwise keeps both rare."""
    narrowest = 1e-14 * w[NOW] + 1e-30
    w[WIDTH] = max(factor * w[WIDTH], narrowest)
    w[CLOSES] = w[NOW] + w[WIDTH]
    # At the limit of rounding a window is a point, which gets past sin(t)/t at 0.
    w[OPENS] = w[NOW] if w[WIDTH] > narrowest else w[CLOSES]
