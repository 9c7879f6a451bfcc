"""The transfer function as two polynomials, b and a: good to read, and unsafe to filter with."""

from __future__ import annotations

from decimal import Decimal, localcontext
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.design.sections import Floats

if TYPE_CHECKING:
    from streamfilt.design.result import Design

UNSTABLE = "this filter is unstable as b and a, even in float64; filter with its sections"


def expand(design: Design) -> tuple[Floats, Floats]:
    sos, length = design.sos, len(design.poles) + 1
    return reduce(np.convolve, sos[:, :3])[:length], reduce(np.convolve, sos[:, 3:])[:length]


def has_stable_roots(a: Floats) -> bool:
    """The Schur-Cohn test, in long arithmetic: in float64 it would suffer just as `a` does."""
    if not np.isfinite(a).all():
        return False
    with localcontext(prec=400):
        terms = [Decimal(term) for term in a.tolist()]
        while len(terms) > 1:
            reflection = terms[-1] / terms[0]
            if abs(reflection) >= 1:
                return False
            terms = [x - reflection * y for x, y in zip(terms[:-1], terms[:0:-1], strict=True)]
    return True
