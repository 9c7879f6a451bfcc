"""Converts a designed chain to the tables of coefficients and states that the back ends use."""

import cmath
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from streamfilt.design import Chain
from streamfilt.design.sections import slowest_pole

Doubles = NDArray[np.float64]

WARM_UP_DECAY_DB = 180  # Below the resolution of the float32 history.
_TOLERANCE = 1e-9  # The largest difference from sosfilt that is allowed.
_UNIT_ROUNDOFF = 2.0**-53
_ROUNDINGS_PER_FRAME = 6  # On a constant input the errors repeat, so they add up in full.


class NodeDesign(Protocol):
    """What a node is made from; see `nodes.py`."""

    @property
    def latency_frames(self) -> int:
        """How late the node's output is."""

    @property
    def warm_up_frames(self) -> int:
        """How much past input a new node needs to match one that has always run."""


class CoefficientTables(NamedTuple):
    """Arrays are (channels, sections, columns), with the columns that `kernel/kernel.h` names.

    Channels with fewer sections than others are padded with sections that change nothing.
    If there are `nodes`, they run instead, and the sections only describe them at rest.
    """

    chain: Chain
    coefficients: Doubles
    steady: Doubles  # The state after a constant input of 1.
    steady_literal: Doubles  # The same for sosfilt's recurrence, in the last two columns.
    literal: bool  # Whether the kernel must use sosfilt's exact order of operations.
    warm_up_frames: int
    latency_frames: int = 0
    nodes: tuple[NodeDesign, ...] = ()

    @property
    def channels(self) -> int:
        return len(self.coefficients)

    def same_filter(self, other: "CoefficientTables") -> bool:
        return self._identity() == other._identity()

    def _identity(self) -> object:
        nodes = [n._identity() if isinstance(n, CoefficientTables) else n for n in self.nodes]
        return self.coefficients.shape, self.coefficients.tobytes(), nodes


def tabulate(chain: Chain) -> CoefficientTables:
    depth = max(len(route.sos) for route in chain.routes)
    channels = sum(len(route.channels) for route in chain.routes)
    table = np.zeros((channels, depth, 9 + 6 + 6))
    literal = False
    for route in chain.routes:
        sections = route.sos.tolist()
        poles = [slowest_pole(a1, a2) for *_, a1, a2 in sections]
        if depth:
            sections += [[1.0, 0.0, 0.0, 1.0, 0.0, 0.0]] * (depth - len(sections))
            table[list(route.channels)] = _rows(sections)
        if poles and not _rounding_error(route.sos, poles, channels) < _TOLERANCE:
            literal = True
    warm_up_frames = settling_frames(chain, WARM_UP_DECAY_DB)
    coefficients, steady, steady_literal = table[..., :9], table[..., 9:15], table[..., 15:]
    return CoefficientTables(
        chain, coefficients.copy(), steady, steady_literal, literal, warm_up_frames
    )


def tabulate_rows(sos: Doubles) -> tuple[Doubles, Doubles]:
    """Return the `coefficients` and `steady` tables for (filters, sections, 6), without checks."""
    rows = _rows(sos.transpose(1, 2, 0))
    table = np.empty((*sos.shape[:2], 9 + 6))
    for section, row in enumerate(rows):
        for column, values in enumerate(row[:15]):
            table[:, section, column] = values
    return table[..., :9].copy(), table[..., 9:].copy()


def _rows(sections: Iterable[Any]) -> list[list[Any]]:
    """Return a row of the tables for each section. Its coefficients are floats, or arrays."""
    rows, x = [], 1.0
    for b0, b1, b2, _, a1, a2 in sections:
        u = _sum_of_three(b0, b1, b2) * x
        y = u / _sum_of_three(1, a1, a2)
        steady = [x, x, u, u * (1 - a1 + a2), y, y]
        steady_literal = [0, 0, 0, 0, y - b0 * x, b2 * x - a2 * y]
        rows.append([b0, b1, b2, a1, a2, *_look_ahead(a1, a2), *steady, *steady_literal])
        x = y
    return rows


def _look_ahead(a1: Any, a2: Any) -> list[Any]:
    """Return the denominators whose poles are the squares and the fourth powers of these poles.

    The position of a low pole depends on the last digits of a1 and a2, which plain squaring would
    lose. So each number is kept as a float and its rounding error (Dekker's double length).
    """
    c1, c2, squared = (a1, 0.0), (a2, 0.0), []
    for _ in range(2):
        square = _square(*c1)
        difference, error = _exact_sum(2 * c2[0], -square[0])
        c1, c2 = _exact_sum(difference, error + (2 * c2[1] - square[1])), _square(*c2)
        squared += [c1[0], c2[0]]
    return squared


def _exact_sum(a: Any, b: Any) -> tuple[Any, Any]:
    total = a + b
    b_rounded = total - a
    return total, (a - (total - b_rounded)) + (b - b_rounded)


def _sum_of_three(a: Any, b: Any, c: Any) -> Any:
    """Add terms that nearly cancel, as `math.fsum` would, which does not take arrays."""
    partial, first_error = _exact_sum(a, b)
    total, second_error = _exact_sum(partial, c)
    return total + (first_error + second_error)


def _square(value: Any, error: Any) -> tuple[Any, Any]:
    scaled = value * (2.0**27 + 1)
    high = scaled - (scaled - value)  # Half of the digits, so that the products below are exact.
    low, square = value - high, value * value
    return _exact_sum(
        square, (high * high - square) + 2 * high * low + low * low + 2 * value * error
    )


def settling_frames(chain: Chain, decay_db: float) -> int:
    """Return how long any channel's response takes to decay. The sum allows for repeated poles."""
    frames = 0.0
    for route in chain.routes:
        radii = [abs(slowest_pole(a1, a2)) for *_, a1, a2 in route.sos.tolist()]
        time_constants = [1 / max(1 - radius, 1e-12) for radius in radii]
        slowest = max(time_constants, default=0)
        frames = max(frames, slowest * decay_db / 20 * math.log(10) + 2 * sum(time_constants))
    return math.ceil(frames)


def _rounding_error(sos: Doubles, poles: list[complex], channels: int) -> float:
    """Estimate the largest difference between the fast forms and sosfilt at full scale.

    It exceeds the tolerance only for extreme designs, where sosfilt's own rounding noise is that
    large or look-ahead moves a pole to where it is ill-conditioned.

    Each section rounds at the level of the signal in it. That error rings in the section's own
    feedback, and then passes through the sections after it.
    """
    frames_per_step = {1: 4, 2: 2}.get(channels, 1)
    ringing = [max(_peak_gain(pole), _peak_gain(pole**frames_per_step)) for pole in poles]
    # Gains peak near the poles or at the ends of the band.
    delay = np.exp(-1j * np.array([0, np.pi, *(abs(cmath.phase(pole)) for pole in poles)]))
    powers = delay ** np.arange(3)[:, None]
    with np.errstate(all="ignore"):
        gains = np.abs((sos[:, :3] @ powers) / (sos[:, 3:] @ powers))
        ones = np.ones_like(gains[:1])
        up_to = np.cumprod(np.concatenate([ones, gains]), axis=0).max(axis=1)
        after = np.cumprod(np.concatenate([ones, gains[:0:-1]]), axis=0).max(axis=1)[::-1]
        level = np.maximum(up_to[:-1] * np.abs(sos[:, :3]).max(axis=1), up_to[1:])
        return float(_ROUNDINGS_PER_FRAME * _UNIT_ROUNDOFF * (level * ringing * after).sum())


def _peak_gain(pole: complex) -> float:
    """Estimate the peak of 1 / A(z) for this pole and its conjugate."""
    margin = max(1 - abs(pole), _UNIT_ROUNDOFF)
    return 1 / (margin * (margin + 2 * abs(pole.imag)))
