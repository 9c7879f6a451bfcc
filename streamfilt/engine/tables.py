"""A designed chain as the back ends take it: coefficients and steady state for every channel."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilt.design import Chain
from streamfilt.engine.rounding import needs_literal_form

Doubles = NDArray[np.float64]

WARM_UP_DECAY_DB = 180  # Past what the float32 history can resolve.


class Tables(NamedTuple):
    """Arrays are (channels, sections, columns), with the columns that `kernel/kernel.h` names.

    Channels with fewer sections than others are padded with sections that change nothing.
    """

    chain: Chain
    coefficients: Doubles
    steady: Doubles  # The state after a constant input of 1.
    steady_literal: Doubles  # The same for sosfilt's recurrence, in the last two columns.
    literal: bool  # Whether only sosfilt's own order of operations stays close enough to it.
    warm_up_frames: int

    @property
    def channels(self) -> int:
        return len(self.coefficients)

    def same_filter(self, other: "Tables") -> bool:
        mine, theirs = self.coefficients, other.coefficients
        return mine.shape == theirs.shape and mine.tobytes() == theirs.tobytes()


def tabulate(chain: Chain) -> Tables:
    depth = max(len(route.sos) for route in chain.routes)
    channels = sum(len(route.channels) for route in chain.routes)
    table = np.zeros((channels, depth, 9 + 6 + 6))
    literal, warm_up_frames = False, 0
    for route in chain.routes:
        sections = route.sos.tolist()
        poles = [_slowest_pole(a1, a2) for *_, a1, a2 in sections]
        warm_up_frames = max(warm_up_frames, _warm_up_frames(poles))
        if depth:
            sections += [[1.0, 0.0, 0.0, 1.0, 0.0, 0.0]] * (depth - len(sections))
            table[list(route.channels)] = _rows(sections)
        literal = literal or needs_literal_form(route.sos, poles, channels)
    coefficients, steady, steady_literal = table[..., :9], table[..., 9:15], table[..., 15:]
    return Tables(chain, coefficients.copy(), steady, steady_literal, literal, warm_up_frames)


def _rows(sections: list[list[float]]) -> list[list[float]]:
    rows, x = [], 1.0
    for b0, b1, b2, _, a1, a2 in sections:
        u = math.fsum((b0, b1, b2)) * x
        y = u / math.fsum((1, a1, a2))
        steady = [x, x, u, u * (1 - a1 + a2), y, y]
        steady_literal = [0, 0, 0, 0, y - b0 * x, b2 * x - a2 * y]
        rows.append([b0, b1, b2, a1, a2, *_look_ahead(a1, a2), *steady, *steady_literal])
        x = y
    return rows


def _look_ahead(a1: float, a2: float) -> list[float]:
    """The denominators whose poles are the squares, then the fourth powers, of this one's.

    Worked out in integers: a low pole is held by the last digits of a1 and a2, which
    floating-point squaring would lose.
    """
    (c1, unit1), (c2, unit2) = a1.as_integer_ratio(), a2.as_integer_ratio()
    c1, c2, unit = c1 * unit2, c2 * unit1, unit1 * unit2
    squared = []
    for _ in range(2):
        c1, c2, unit = 2 * c2 * unit - c1 * c1, c2 * c2, unit * unit
        squared += [c1 / unit, c2 / unit]
    return squared


def _slowest_pole(a1: float, a2: float) -> complex:
    root = complex(a1 * a1 / 4 - a2) ** 0.5
    return max(-a1 / 2 + root, -a1 / 2 - root, key=abs)


def _warm_up_frames(poles: list[complex]) -> int:
    """How much input decides the state. Poles in a row delay each other's decay, hence the sum."""
    time_constants = [1 / max(1 - abs(pole), 1e-12) for pole in poles]
    slowest = max(time_constants, default=0)
    return math.ceil(slowest * WARM_UP_DECAY_DB / 20 * math.log(10) + 2 * sum(time_constants))
