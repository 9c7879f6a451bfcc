"""`Processor.process` against `scipy.signal.sosfilt`, with the history for changes kept."""

import os
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
from paired import Table, Timer, paired
from scipy.signal import sosfilt

from streamfilt import Highpass, Processor, design_filter
from streamfilt.engine.backends import KERNEL_PATHS

RATE, FRAMES, ROUNDS = 48000, 65536, 151


def timer(call: Callable[[], object], repeats: int) -> Timer:
    def seconds_a_call() -> float:
        call()  # Each side starts with its own data in the cache.
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - start) / repeats

    return seconds_a_call


def noise(frames: int, channels: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (frames, channels))


def large_block(
    channels: int, order: int = 4, cutoff_hz: float = 80, path: str = ""
) -> tuple[float, float, float]:
    stage, x = Highpass(cutoff_hz=cutoff_hz, order=order), noise(FRAMES, channels)
    with mock.patch.dict(os.environ, {"STREAMFILT_BACKEND": path} if path else {}):
        ours = partial(Processor(stage, RATE, channels).process, x)
    # sosfilt is fastest with each channel contiguous.
    peer = partial(sosfilt, design_filter(stage, RATE).sos, np.ascontiguousarray(x.T))
    np.testing.assert_allclose(ours(), peer().T, rtol=0, atol=1e-9)
    return paired(timer(ours, 10), timer(peer, 2), ROUNDS)


def small_block() -> tuple[float, float, float]:
    stage, x = Highpass(cutoff_hz=80), noise(128, 2).astype(np.float32)
    ours = partial(Processor(stage, RATE, 2).process, x)
    peer = partial(sosfilt, design_filter(stage, RATE).sos, x, axis=0, zi=np.zeros((2, 2, 2)))
    np.testing.assert_allclose(ours(), peer()[0], rtol=0, atol=2e-7)
    return paired(timer(ours, 2000), timer(peer, 100), ROUNDS)


def silence_after_a_signal() -> tuple[float, float, float]:
    """Eight blocks that begin with one of noise, against eight of noise."""
    loud, quiet = noise(FRAMES, 2), noise(FRAMES, 2) * 0
    processor = Processor(Highpass(cutoff_hz=80), RATE, 2)

    def play(rest: np.ndarray) -> None:
        for block in [loud] + [rest] * 7:
            processor.process(block)

    return paired(timer(partial(play, quiet), 2), timer(partial(play, loud), 2), ROUNDS)


def measure(table: Table) -> None:
    table.section("Blocks")
    for channels, least in (1, 4), (2, 5), (8, 8):
        work = f"65,536 float64 frames, {channels} ch"
        table.speedup(work, "`sosfilt`", large_block(channels), least)
    table.speedup("128 float32 frames, 2 ch", "`sosfilt` with `zi`", small_block(), 10)
    for channels in 3, 6:
        table.speedup(f"{channels} ch", "`sosfilt`", large_block(channels))
    for order in 2, 8, 16:
        table.speedup(f"2 ch, order {order}", "`sosfilt`", large_block(2, order))
    table.speedup("2 ch, cutoff 5 Hz (literal form)", "`sosfilt`", large_block(2, cutoff_hz=5))
    for path in KERNEL_PATHS[1:]:
        for channels in 1, 2, 8:
            work = f"{path} path, {channels} ch"
            table.speedup(work, "`sosfilt`", large_block(channels, path=path))
    table.speedup("Silence after a signal, 2 ch", "ourselves on noise", silence_after_a_signal())
