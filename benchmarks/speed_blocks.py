"""`Processor.process` against `scipy.signal.sosfilt`, with the history for changes kept."""

import ctypes
import importlib
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from paired import OTHER, OURS, Table, Timer, in_turns
from scipy.signal import butter, sosfilt, sosfiltfilt

import streamfilt
from streamfilt import Highpass, Processor, design_filter, highpass
from streamfilt.engine.backends import KERNEL_PATHS

RATE, FRAMES, ROUNDS = 48000, 65536, 151
FILL_HISTORY_FRAMES = 40 * RATE


def timer(call: Callable[[], object], repeats: int) -> Timer:
    def seconds_per_call() -> float:
        call()  # Each side starts with its own data in the cache.
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - start) / repeats

    return seconds_per_call


def noise(frames: int, channels: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (frames, channels))


def processor_from(checkout: Path, channels: int, **stage: Any) -> Any:
    """Create a processor with another checkout's code, imported beside ours."""
    with mock.patch.dict(sys.modules), mock.patch.object(sys, "path", [str(checkout), *sys.path]):
        for name in [name for name in sys.modules if name.split(".")[0] == "streamfilt"]:
            del sys.modules[name]
        other = importlib.import_module("streamfilt")
        assert other.__file__ != streamfilt.__file__
        return other.Processor(other.Highpass(**stage), RATE, channels)


def ipp_filter(sos: np.ndarray, x: np.ndarray) -> Callable[[], np.ndarray] | None:
    """Return a call of Intel IPP's `ippsIIR_64f` on mono `x`, if the `ipp` package is installed."""
    try:
        files = metadata.files("ipp") or []
    except metadata.PackageNotFoundError:
        return None
    # IPP's dispatcher looks for file names that the wheel lacks, so load this CPU's variant.
    variant = {"avx512": "k0", "avx2": "l9"}.get((*KERNEL_PATHS, "")[0], "y8")
    libraries = [
        ctypes.CDLL(str(file.locate()))
        for name in ("libippcore.so*", f"libipps{variant}.so*")
        for file in files
        if file.match(name)
    ]
    if len(libraries) < 2:
        return None
    ipp = libraries[-1]

    def address(array: np.ndarray) -> ctypes.c_void_p:
        return array.ctypes.data_as(ctypes.c_void_p)

    size, state, out = ctypes.c_int(), ctypes.c_void_p(), np.empty_like(x)
    ipp.ippsIIRGetStateSize_BiQuad_64f(len(sos), ctypes.byref(size))
    memory = np.zeros(size.value, np.uint8)
    ipp.ippsIIRInit_BiQuad_64f(ctypes.byref(state), address(sos), len(sos), None, address(memory))
    arguments = address(x), address(out), len(x), state

    def call(_state_memory: np.ndarray = memory) -> np.ndarray:
        ipp.ippsIIR_64f(*arguments)
        return out

    return call


class Blocks:
    """The rows for blocks, in groups that can be chosen by name."""

    def __init__(self, table: Table, other: Path | None) -> None:
        self._table, self._other = table, other

    def _ours(
        self, x: np.ndarray, expected: np.ndarray, repeats: int, **stage: Any
    ) -> dict[str, Timer]:
        channels = x.shape[1]
        processors = {OURS: Processor(Highpass(**stage), RATE, channels)}
        if self._other:
            processors[OTHER] = processor_from(self._other, channels, **stage)
        tolerance = 1e-9 if x.dtype == np.float64 else 2e-7
        for processor in processors.values():
            np.testing.assert_allclose(processor.process(x), expected, rtol=0, atol=tolerance)
            while processor.position < FILL_HISTORY_FRAMES:
                processor.process(x)
        return {name: timer(partial(p.process, x), repeats) for name, p in processors.items()}

    def _large(
        self, work: str, channels: int, least: float = 0, path: str = "", **settings: Any
    ) -> None:
        stage, x = {"cutoff_hz": 80} | settings, noise(FRAMES, channels)
        sos = design_filter(Highpass(**stage), RATE).sos
        # sosfilt is fastest with each channel contiguous.
        peer = partial(sosfilt, sos, np.ascontiguousarray(x.T))
        with mock.patch.dict(os.environ, {"STREAMFILT_BACKEND": path} if path else {}):
            timers = self._ours(x, peer().T, 10, **stage) | {"`sosfilt`": timer(peer, 2)}
        if channels == 1 and not path and (ipp := ipp_filter(sos, x)):
            np.testing.assert_allclose(ipp(), peer().T, rtol=0, atol=1e-9)
            timers["Intel IPP"] = timer(ipp, 10)
        self._table.compare(work, in_turns(timers, ROUNDS), {"`sosfilt`": least})

    def main(self) -> None:
        for channels, least in (1, 4), (2, 5), (8, 8):
            self._large(f"65,536 float64 frames, {channels} ch", channels, least)
        sos, x = design_filter(Highpass(cutoff_hz=80), RATE).sos, noise(128, 2).astype(np.float32)
        name, peer = "`sosfilt` with `zi`", partial(sosfilt, sos, x, 0, np.zeros((2, 2, 2)))
        timers = self._ours(x, peer()[0], 2000, cutoff_hz=80) | {name: timer(peer, 100)}
        self._table.compare("128 float32 frames, 2 ch", in_turns(timers, ROUNDS), {name: 10})

    def programs(self) -> None:
        for rate in 16000, 48000:
            self._integer_frames(rate)
        for dtype in np.float32, np.float64:
            self._cutoff_for_each_row(dtype, zero_phase=False, least=8)
            self._cutoff_for_each_row(dtype, zero_phase=True, least=5)

    def _integer_frames(self, rate: int) -> None:
        """A call's 20 ms frames. The peer is timed on floats, and with the conversions it needs."""
        stage, pcm = Highpass(cutoff_hz=80), (noise(rate // 50, 1)[:, 0] * 8000).astype(np.int16)
        sos, processor = design_filter(stage, rate).sos, Processor(stage, rate)
        state = np.zeros((len(sos), 2))

        def converting() -> np.ndarray:
            filtered, _ = sosfilt(sos, pcm, zi=state)
            return np.rint(filtered).clip(-32768, 32767).astype(np.int16)

        np.testing.assert_array_equal(processor.process(pcm), converting())
        while processor.position < 40 * rate:
            processor.process(pcm)
        timers = {
            OURS: timer(partial(processor.process, pcm), 2000),
            "`sosfilt`, floats": timer(partial(sosfilt, sos, pcm / 32768, zi=state), 100),
            "`sosfilt`, converting": timer(converting, 100),
        }
        work = f"20 ms of int16 at {rate // 1000} kHz"
        self._table.compare(work, in_turns(timers, ROUNDS), dict.fromkeys(timers, 15))

    def _cutoff_for_each_row(self, dtype: type, *, zero_phase: bool, least: float) -> None:
        """Every call draws new cutoffs, as data augmentation does, so no design is reused."""
        rate, clips = 16000, noise(64, 16000).astype(dtype)
        scipy_filter = sosfiltfilt if zero_phase else sosfilt

        def ours(random: np.random.Generator) -> np.ndarray:
            cutoffs = random.uniform(20, 400, len(clips))
            return highpass(clips, cutoffs, rate, axis=-1, zero_phase=zero_phase)

        def loop(random: np.random.Generator) -> np.ndarray:
            out = np.empty_like(clips)
            for row, cutoff in enumerate(random.uniform(20, 400, len(clips))):
                sos = butter(4, cutoff, "highpass", fs=rate, output="sos")
                out[row] = scipy_filter(sos, clips[row])
            return out

        mine, theirs = np.random.default_rng(1), np.random.default_rng(1)
        tolerance = 1e-9 if dtype is np.float64 else 1e-6
        np.testing.assert_allclose(ours(mine), loop(theirs), rtol=0, atol=tolerance)
        name = f"`butter` and `{scipy_filter.__name__}`"
        timers = {OURS: timer(partial(ours, mine), 5), name: timer(partial(loop, theirs), 1)}
        work = f"64 clips of 1 s at 16 kHz, a cutoff for each, {dtype.__name__}"
        self._table.compare(work, in_turns(timers, 31), {name: least})

    def variations(self) -> None:
        for channels in 3, 6:
            self._large(f"{channels} ch", channels)
        for order in 2, 8, 16:
            self._large(f"2 ch, order {order}", 2, order=order)
        self._large("2 ch, cutoff 5 Hz (literal form)", 2, cutoff_hz=5)
        for path in KERNEL_PATHS[1:]:
            for channels in 1, 2, 8:
                self._large(f"{path} path, {channels} ch", channels, path=path)
        self._silence()

    def _silence(self) -> None:
        """Eight blocks that begin with one of noise, against eight of noise."""
        loud, quiet = noise(FRAMES, 2), noise(FRAMES, 2) * 0
        processor = Processor(Highpass(cutoff_hz=80), RATE, 2)

        def play(rest: np.ndarray) -> None:
            for block in [loud] + [rest] * 7:
                processor.process(block)

        timers = {OURS: timer(partial(play, quiet), 2), "noise": timer(partial(play, loud), 2)}
        self._table.compare("Silence after a signal, 2 ch", in_turns(timers, ROUNDS))


GROUPS: dict[str, Callable[[Blocks], None]] = {
    "blocks": Blocks.main,
    "programs": Blocks.programs,
    "block-variations": Blocks.variations,
}
