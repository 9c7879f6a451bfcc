"""A highpass with its own cutoff for each signal of a batch.

Designing and checking one filter takes far longer than running it over a short clip. So the
filters are designed together as arrays, and only a grid of cutoffs around them is checked.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from streamfilt.design.families import design_highpasses
from streamfilt.design.pass_filters import resolve
from streamfilt.engine import backends
from streamfilt.engine.backends import Floats
from streamfilt.engine.coefficients import Doubles, tabulate_rows
from streamfilt.engine.plan import Plan, prepare
from streamfilt.engine.sample_formats import zero_nonfinite
from streamfilt.engine.zero_phase import ZeroPhase
from streamfilt.errors import ConfigError

if TYPE_CHECKING:
    from streamfilt.config import Config, Highpass

if backends.KERNEL_PATHS:
    from streamfilt.engine._kernel import KernelCascade

_GRID_PER_OCTAVE = 2


def filter_ordinary_rows(
    x: Floats, out: Floats, cutoffs_hz: Doubles, config: Config, sample_rate: float
) -> NDArray[np.bool_]:
    """Filter the contiguous rows of `x`, and return which were done.

    `config` is one highpass, whose cutoff is ignored. A row is left to the caller if its cutoff
    is invalid, or so extreme that it needs its own checks or the kernel's literal form.
    """
    backend, stage = backends.chosen_backend(), config.stages[0]
    assert stage.type == "highpass"
    stage = stage.model_copy(update={"cutoff_hz": sample_rate / 4})
    done = np.zeros(len(x), bool)
    plan = _ordinary_plan(stage, sample_rate, 0)
    if backend == backends.SCIPY or not stage.enabled or plan is None:
        return done
    ends = ZeroPhase(plan)
    if x.shape[1] < ends.edge_frames:
        return done

    valid = (cutoffs_hz > 0) & (cutoffs_hz < sample_rate / 2)
    warped = np.tan(np.pi / sample_rate * cutoffs_hz[valid])
    cells = np.floor(_GRID_PER_OCTAVE * np.log2(np.maximum(warped, 1e-30))).astype(int).tolist()
    ordinary = {
        cell: all(_ordinary_plan(stage, sample_rate, edge) for edge in (cell, cell + 1))
        for cell in set(cells)
    }
    done[valid] = [ordinary[cell] for cell in cells]
    sos = design_highpasses(resolve(stage, sample_rate).parameters, cutoffs_hz[done], sample_rate)
    coefficients, steady = tabulate_rows(sos)
    rows = np.flatnonzero(done).tolist()
    cascades = (KernelCascade(table, False, backend) for table in coefficients[:, None])
    if config.output.zero_phase:
        _filter_both_ways(x, out, rows, cascades, steady, ends)
        return done
    first = np.array(x[rows, 0], np.float64)
    zero_nonfinite(first)
    for row, cascade, state in zip(rows, cascades, steady * first[:, None, None], strict=True):
        if config.start == "settled":
            cascade.set_state(state[None])
        cascade.process(x[row], out[row], None, 0)
    return done


@lru_cache(maxsize=256)
def _ordinary_plan(stage: Highpass, sample_rate: float, grid_point: int) -> Plan | None:
    """Return the plan for a cutoff on the grid, or None unless the fast forms can run it."""
    cutoff_hz = sample_rate / np.pi * np.arctan(2 ** (grid_point / _GRID_PER_OCTAVE))
    try:
        plan = prepare(stage.patched({"cutoff_hz": cutoff_hz}), sample_rate, 1)
    except ConfigError:
        return None
    return None if plan.tables.literal else plan


def _filter_both_ways(
    x: Floats,
    out: Floats,
    rows: list[int],
    cascades: Iterable[KernelCascade],
    steady: Doubles,
    ends: ZeroPhase,
) -> None:
    pad = ends.edge_frames - 1
    heads = ends.odd_extension(x[rows, : pad + 1].T)[::-1].T
    tails = ends.odd_extension(x[rows, -pad - 1 :].T[::-1]).T
    padded = np.empty(x.shape[1] + 2 * pad)  # Stays in the cache between the two passes.
    before, middle, after = padded[:pad], padded[pad:-pad], padded[-pad:]
    for index, (row, cascade) in enumerate(zip(rows, cascades, strict=True)):
        state = steady[index : index + 1]
        before[...], middle[...], after[...] = heads[index], x[row], tails[index]
        cascade.set_state(state * padded[0])
        cascade.process(padded, padded, None, 0)
        cascade.set_state(state * padded[-1])
        cascade.process(padded, padded, None, 0, (), True)
        out[row] = middle
