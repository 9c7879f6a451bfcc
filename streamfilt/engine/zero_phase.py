"""The two ends of a forward and a backward pass, padded as `scipy.signal.sosfiltfilt` pads them."""

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.backends import Floats
from streamfilt.engine.coefficients import Doubles
from streamfilt.engine.plan import Plan, check_reversible
from streamfilt.engine.processor import Processor
from streamfilt.engine.sample_formats import zero_nonfinite


class ZeroPhase:
    """Creates the processors for both passes over one signal of at least one frame.

    `edge_frames` is how much input is needed from each end, unless the signal is shorter.
    """

    def __init__(self, plan: Plan) -> None:
        check_reversible(plan)
        self._plan = plan._replace(settled=True)
        # SciPy's default for each channel: three times the number of taps of its sections.
        self._pads = np.zeros(plan.channels, np.intp)
        for route in plan.chain.routes:
            unused = min(np.count_nonzero(route.sos[:, column] == 0) for column in (2, 5))
            self._pads[list(route.channels)] = 3 * (2 * len(route.sos) + 1 - unused)
        self.edge_frames = int(self._pads.max()) + 1

    def forward(self, head: Doubles) -> Processor:
        """Return a processor for the forward pass, given the first input frames."""
        return self._started(self.odd_extension(head))

    def backward(self, forward: Processor, tail: Doubles) -> Processor:
        """Return a processor for the backward pass, given the last input frames.

        `forward` must have processed all the input. Give the result reversed views, from the end.
        """
        beyond = np.asarray(forward.process(self.odd_extension(tail[::-1])), np.float64)
        return self._started(_hold_ends(beyond, np.minimum(self._pads, len(beyond))))

    def _started(self, outward: Doubles) -> Processor:
        processor = Processor(self._plan, self._plan.sample_rate, len(self._pads), updatable=False)
        processor.process(outward[::-1].copy())
        return processor

    def odd_extension(self, inward: Floats) -> Doubles:
        """Reflect the signal through its edge, `inward[0]`, in order away from that edge."""
        edge = np.array(inward[: self.edge_frames], np.float64)
        zero_nonfinite(edge)
        # SciPy refuses a signal that is no longer than its padding. We shorten the padding.
        return _hold_ends(2 * edge[0] - edge[1:], np.minimum(self._pads, len(edge) - 1))


def _hold_ends(outward: Doubles, pads: NDArray[np.intp]) -> Doubles:
    """Cut padding to length. A channel with less than the others holds its outermost value.

    A filter that starts settled on a value stays settled while that value lasts, so this is the
    same as starting that channel later.
    """
    rows = np.minimum(np.arange(pads.max())[:, None], pads - 1)
    return np.take_along_axis(outward, rows, axis=0)
