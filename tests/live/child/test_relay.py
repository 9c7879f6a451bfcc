"""The C callbacks for PipeWire, between stand-ins for its streams, against the Python callback."""

import sys
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest

from streamfilt import AdaptiveHighpass, Gain, Highpass, Processor
from streamfilt.config import as_config
from streamfilt.engine.removed import prepare_lanes
from streamfilt.live.child.callback import Callback
from streamfilt.live.child.hosts.relay import ffi, new_relay
from streamfilt.live.protocol import Format
from streamfilt.live.shared import BLOCK_SIZE, DROPOUTS, FRAMES, NONFINITE, PROGRESS, SharedAudio
from tests.live.support import noise, offline

pytestmark = [pytest.mark.posix, pytest.mark.skipif(sys.platform == "darwin", reason="Linux only")]

RATE = 48000
HIGHPASS = Highpass(cutoff_hz=80)


class Graph:
    """Runs one cycle for each block. With `relay=False`, Python takes every block."""

    def __init__(self, config=HIGHPASS, inputs=2, picks=(), outputs=2, relay=True):
        channels = len(picks) or inputs
        with tempfile.TemporaryFile() as file:
            self.shared = SharedAudio(file.fileno(), Format(RATE, channels))
        self.processor = Processor(config, RATE, channels)
        self.callback = Callback(self.processor, self.shared, RATE, picks)
        self.relay = new_relay(self.callback, self.shared, RATE)
        self._uses_relay, self._outputs, self._waiting = relay, outputs, {}
        self.tick, self.rate, self.output_runs, self.blocks_in_python = 1, RATE, True, 0
        self.expected_ticks = []
        self._pipewire = pipewire = SimpleNamespace(
            pw_stream_dequeue_buffer=ffi.callback("Buffer *(void *)", self._dequeue),
            pw_stream_queue_buffer=ffi.callback("int(void *, Buffer *)", lambda *_: 0),
            pw_stream_trigger_process=ffi.callback("int(void *)", self._trigger),
            pw_stream_get_time_n=ffi.callback("int(void *, Time *, size_t)", self._get_time),
        )
        self._python = [ffi.callback("void(void *)", f) for f in (self._capture, lambda _: None)]
        self._ports = [
            self.relay.attach(pipewire, index, ffi.cast("void *", index), count, python)
            for index, (count, python) in enumerate(
                zip((inputs, outputs), self._python, strict=True)
            )
        ]

    def play(self, samples, frames=256):
        return np.concatenate(
            [self._cycle(samples[i : i + frames].copy()) for i in range(0, len(samples), frames)]
        )

    def update(self, config):
        with self.relay.stopped():
            self.processor.update(config)

    def _cycle(self, block):
        self._block, self._played = block, np.full((len(block), self._outputs), 9, np.float32)
        self._waiting, self._memory = {0: block, 1: self._played}, []
        capture, port = self._ports[0]
        capture(port)
        self.tick += len(block)
        return self._played

    def _capture(self, _port):
        self.expected_ticks.append(self.relay.stop())
        self.blocks_in_python += 1
        self.callback.run(self._block, self._played, False)
        if self._uses_relay:
            self.relay.start(self.tick + len(self._block))

    def _dequeue(self, stream):
        if (samples := self._waiting.pop(int(ffi.cast("size_t", stream)), None)) is None:
            return ffi.NULL
        chunk, memory = ffi.new("Chunk *", {"size": samples.nbytes}), ffi.from_buffer(samples)
        plane = ffi.new("Plane *", {"capacity": samples.nbytes, "bytes": memory, "chunk": chunk})
        planes = ffi.new("Planes *", {"planes": plane})
        self._memory += [chunk, plane, planes, ffi.new("Buffer *", {"content": planes})]
        return self._memory[-1]

    def _trigger(self, _stream):
        play, port = self._ports[1]
        if self.output_runs:
            play(port)
        return 0

    def _get_time(self, _stream, time, _size):
        time.ticks, time.tick_num, time.tick_denom = self.tick, 1, self.rate
        return 0


@pytest.mark.parametrize(
    ("inputs", "picks", "outputs"), [(2, (), 2), (1, (), 2), (2, (), 1), (4, (3, 1), 2), (6, (), 6)]
)
def test_c_plays_and_shares_what_python_does_also_where_the_rings_wrap(inputs, picks, outputs):
    samples = 4 * noise(5 * RATE, inputs)  # It clips.
    samples[RATE, -1], samples[2 * RATE, -1] = np.nan, np.inf
    c, python = (Graph(HIGHPASS, inputs, picks, outputs, relay) for relay in (True, False))
    played = c.play(samples, 1024)
    np.testing.assert_array_equal(played, python.play(samples, 1024))
    assert (c.blocks_in_python, abs(played).max()) == (3, 1)  # The fade-in takes three.
    np.testing.assert_array_equal(c.shared.input, python.shared.input)
    np.testing.assert_array_equal(c.shared.output, python.shared.output)
    counters = c.shared.counters
    assert (counters[FRAMES], counters[NONFINITE], counters[DROPOUTS]) == (len(samples), 2, 0)
    assert counters[PROGRESS] == -(-len(samples) // 1024) - 3


def test_a_change_warms_up_on_what_c_heard_and_goes_back_to_c():
    samples, graph = noise(2 * RATE), Graph()
    samples[9000, 0] = np.nan
    graph.play(samples[:RATE], 480)
    graph.update(Highpass(cutoff_hz=10))
    played = graph.play(samples[RATE:], 480)
    expected = offline(np.nan_to_num(samples), 10)[RATE:]
    np.testing.assert_allclose(played[960:], expected[960:], atol=1e-6)
    assert graph.expected_ticks == [0] * 5 + [1 + RATE, 0]  # The fade-in, and then the change.
    assert graph.shared.counters[NONFINITE] == 1


def test_c_gets_no_block_while_another_thread_changes_the_filter():
    graph = Graph()
    graph.play(noise(4800), 480)
    with graph.relay.stopped():
        graph.play(noise(4800), 480)
    assert (graph.blocks_in_python, graph.processor.position) == (15, 9600)


def test_a_cycle_that_passed_without_the_filter_is_a_dropout():
    graph = Graph()
    graph.play(noise(4800), 480)
    graph.tick += 480
    graph.play(noise(4800), 480)
    assert (graph.shared.counters[DROPOUTS], graph.blocks_in_python) == (1, 5)


@pytest.mark.parametrize(
    ("disturb", "blocks"),
    [
        (lambda graph: setattr(graph, "rate", 44100), 10),
        (lambda graph: setattr(graph, "output_runs", False), 5),
        (lambda graph: graph.relay.detach(), 10),
        (lambda graph: graph.update(AdaptiveHighpass(cutoff_hz=40)), 10),
    ],
    ids=["another rate", "a stuck output", "a lost stream", "an adaptive stage"],
)
def test_python_takes_over_when_something_is_unusual(disturb, blocks):
    graph = Graph()
    graph.play(noise(4800), 480)
    disturb(graph)
    graph.play(noise(4800), 480)
    assert graph.blocks_in_python == 5 + blocks


def test_python_learns_of_a_new_block_size():
    graph = Graph()
    graph.play(noise(4800), 480)
    graph.play(noise(1280), 128)
    assert (graph.blocks_in_python, graph.shared.counters[BLOCK_SIZE]) == (6, 128)


def test_python_plays_what_is_removed():
    graph = Graph(Gain(gain_db=0))
    graph.play(noise(4800), 480)
    with graph.relay.stopped():
        graph.callback.play_removed(prepare_lanes(as_config(Gain(gain_db=0)), RATE, 2))
    assert abs(graph.play(noise(9600), 480)[4800:]).max() < 1e-6
