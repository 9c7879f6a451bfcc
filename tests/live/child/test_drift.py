"""The control loop alone, between two simulated devices."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from streamfilt.live.child import drift
from streamfilt.live.child.drift import DriftControl, StreamClock

LOOKAHEAD = 50


class Card:
    """A simulated device: the true time of the end of each block, and of its callback."""

    def __init__(self, seconds, rate=48000, block=256, *, ppm=0, wander_ppm=0, jitter_s=30e-6):
        self.rate, self.block = rate, block
        self._random = random = np.random.default_rng([rate, block, abs(ppm), ppm > 0])
        count = round(seconds * rate / block)
        nominal_s = np.arange(count) * block / rate
        # A heating cycle of twenty minutes, and a day.
        cycles = [np.sin(2 * np.pi * (nominal_s / s + random.random())) for s in (1200, 86400)]
        self.ppm = ppm + wander_ppm * (0.2 * cycles[0] + 0.8 * cycles[1])
        self.true_s = 1000 + random.random() / 10 + np.cumsum(block / rate / (1 + self.ppm / 1e6))
        self.late_s = random.exponential(jitter_s, count)
        self.flags = np.zeros(count, bool)

    def index(self, seconds):
        return round(seconds * self.rate / self.block)

    def hiccups(self, share, longest_s):
        chosen = self._random.random(len(self.late_s)) < share
        self.late_s += chosen * self._random.uniform(0, longest_s, len(chosen))
        return self

    def lose(self, at_s, seconds, flagged):
        self.true_s[self.index(at_s) :] += seconds
        self.flags[self.index(at_s)] = flagged
        return self

    def skips(self, start_s, stop_s):
        """More and more wake-ups come just before their block, which then waits for the next.

        Towards the end, only a wake-up that is itself delayed finds its block ready.
        """
        share = np.linspace(0, 1.3, self.index(stop_s) - self.index(start_s))
        skipped = self._random.random(len(share)) < share
        late_s = np.where(skipped, self.block / self.rate, 0.0004 * (share > 0.6))
        self.late_s[self.index(start_s) : self.index(stop_s)] += late_s
        return self

    def bursts(self, start_s, stop_s, every_s):
        part = slice(self.index(start_s), self.index(stop_s))
        self.late_s[part] += -self.true_s[part] % every_s
        return self

    @property
    def callback_s(self):
        return np.maximum.accumulate(self.true_s + self.late_s)


class Result(NamedTuple):
    """A row for each output block. The delay is the true one, and NaN for a silent block."""

    time_s: np.ndarray
    delay_ms: np.ndarray
    step: np.ndarray
    control: DriftControl

    def delays(self, start_s, stop_s=math.inf):
        return self.delay_ms[(start_s <= self.time_s) & (self.time_s < stop_s)]


def simulate(mic, speakers, may_skip=False):
    source, sink = (StreamClock(card.rate, may_skip) for card in (mic, speakers))
    control = DriftControl(source, sink, LOOKAHEAD)
    mic_s, speakers_s = mic.callback_s, speakers.callback_s
    speakers_s = speakers_s[speakers_s < mic_s[-1]]
    arrived = np.searchsorted(mic_s, speakers_s).tolist()
    inputs = zip(mic_s.tolist(), mic.flags.tolist(), strict=True)
    positions, steps = [], []
    for now_s, flag, blocks in zip(speakers_s.tolist(), speakers.flags, arrived, strict=False):
        while source.frames < blocks * mic.block:
            arrival_s, dropped = next(inputs)
            source.tick(arrival_s, mic.block, dropped)
        sink.tick(now_s, speakers.block, flag)
        positions.append(control.position if control.advance(speakers.block) else math.nan)
        steps.append(control.step)
    positions = np.array(positions)
    assert (np.diff(positions[~np.isnan(positions)]) > 0).all(), "audio was played twice"
    captured_s = np.interp(positions / mic.block - 1, np.arange(len(mic_s)), mic.true_s)
    played_s = speakers.true_s[: len(positions)] - speakers.block / speakers.rate
    return Result(played_s - 1000, 1000 * (played_s - captured_s), np.array(steps), control)


@pytest.mark.parametrize("ppm", [500, -500])
@pytest.mark.parametrize("rates", [(48000, 48000), (44100, 48000), (16000, 48000), (48000, 44100)])
def test_the_delay_and_the_pitch_are_steady_from_15_s(rates, ppm):
    mic = Card(60, rates[0], 128, ppm=ppm).hiccups(0.02, 0.003)
    result = simulate(mic, Card(60, rates[1], 192).hiccups(0.02, 0.003))
    assert not np.isnan(result.delays(0.7)).any()
    assert np.ptp(result.delays(15)) < 0.05
    assert result.control.drift_ppm == pytest.approx(ppm, abs=0.1)
    true_step = rates[0] * (1 + ppm / 1e6) / rates[1]
    assert np.abs(result.step[result.time_s > 15] / true_step - 1).max() < 1e-6


@pytest.mark.parametrize("busy_s", [0.5, 5, 30])
@pytest.mark.parametrize("late_s", [0.0003, 0.0008])
@pytest.mark.parametrize("side", [0, 1], ids=["input", "output"])
def test_a_busy_machine_that_delays_every_callback_does_not_bend_the_pitch(side, late_s, busy_s):
    cards = Card(70, 16000, 384, ppm=500), Card(70, block=384)
    busy = cards[side]
    busy.late_s[busy.index(20) : busy.index(20 + busy_s)] += late_s
    result = simulate(*cards)
    steps = result.step[result.time_s > 15]
    ppm_per_s = 1e6 * np.diff(steps) / steps[1:] * 48000 / 384
    assert np.abs(ppm_per_s).max() < 3.8  # Such a glide leaves -85 dB of 997 Hz in 0.25 s.
    assert np.ptp(result.delays(15)) < 0.5


@pytest.mark.parametrize("block", [128, 384])
@pytest.mark.parametrize("side", [0, 1], ids=["input", "output"])
def test_skipped_wakeups_change_neither_the_delay_nor_the_pitch(side, block):
    cards = Card(70, block=block, ppm=500), Card(70, block=block)
    cards[side].skips(20, 60)
    cards[side].late_s[cards[side].index(55)] *= 0.6  # Neither punctual nor a whole block late.
    result = simulate(*cards, may_skip=True)
    assert result.control.dropouts == 0
    assert np.ptp(result.delays(15)) < 0.1
    assert np.abs(result.step[result.time_s > 15] / (1 + 500e-6) - 1).max() < 2e-6


@pytest.mark.parametrize(
    ("may_skip", "blocks", "flagged"), [(True, 1, True), (True, 2, False), (False, 1, False)]
)
@pytest.mark.parametrize("side", [0, 1], ids=["input", "output"])
def test_lost_blocks_are_not_taken_for_a_skipped_wakeup(side, may_skip, blocks, flagged):
    cards = Card(45, ppm=300), Card(45, ppm=-200)
    cards[side].lose(20, blocks * 256 / 48000, flagged)
    result = simulate(*cards, may_skip)
    assert np.abs(result.delays(30) - result.delays(19, 20).mean()).max() < 0.2


@pytest.mark.slow
def test_a_day_of_jitter_and_wandering_clocks_has_no_dropout():
    # Long blocks keep this quick. Each one's jitter stands for the earliest of many short ones.
    mic = Card(86400, 44100, 8192, ppm=250, wander_ppm=50).hiccups(0.01, 0.015)
    speakers = Card(86400, 48000, 8192, ppm=-250, wander_ppm=50).hiccups(0.01, 0.015)
    result = simulate(mic, speakers)
    assert result.time_s[-1] > 86300
    assert result.control.dropouts == 0
    assert np.ptp(result.delays(15)) < 1
    assert result.control.drift_ppm == pytest.approx(mic.ppm[-1] - speakers.ppm[-1], abs=3)


def test_control_without_steering_the_same_clocks_drop_out(monkeypatch):
    monkeypatch.setattr(drift, "_MAX_SKEW", 0)
    monkeypatch.setattr(drift, "_MAX_CORRECTION", 0)
    assert simulate(Card(60, ppm=-500), Card(60)).control.dropouts > 0


@pytest.mark.parametrize("flagged", [True, False], ids=["reported", "unreported"])
@pytest.mark.parametrize("lost_s", [0.002, 0.01, 0.05, 6])
@pytest.mark.parametrize("side", [0, 1], ids=["input", "output"])
def test_the_delay_returns_after_audio_is_lost(side, lost_s, flagged):
    cards = Card(45, ppm=300), Card(45, ppm=-200)
    cards[side].lose(20, lost_s, flagged)
    result = simulate(*cards)
    resumed_s = 20.1 + lost_s + (0.05 if flagged else 0.3)
    assert not np.isnan(result.delays(resumed_s)).any()
    settled_s = resumed_s + (0 if flagged else 8)
    assert np.abs(result.delays(settled_s) - result.delays(19, 20).mean()).max() < 0.2
    assert result.control.drift_ppm == pytest.approx(500, abs=1)


def test_a_late_input_costs_one_dropout_and_no_delay():
    mic = Card(30, ppm=300)
    mic.late_s[mic.index(20)] = 0.1
    result = simulate(mic, Card(30))
    assert result.control.dropouts == 1
    assert np.abs(result.delays(20.3) - result.delays(19, 20).mean()).max() < 0.05


def test_the_buffer_grows_while_the_input_comes_in_bursts_and_shrinks_again():
    result = simulate(Card(70, ppm=100).bursts(20, 40, 0.043), Card(70))
    assert result.delays(24, 40).min() > 40
    assert not np.isnan(result.delays(24)).any()
    assert np.abs(result.delays(65) - result.delays(19, 20).mean()).max() < 0.2


@pytest.mark.parametrize("may_skip", [False, True])
@pytest.mark.parametrize("jitter_s", [0.001, 0.004, 0.015])
def test_a_sound_server_with_milliseconds_of_jitter_keeps_a_steady_delay(jitter_s, may_skip):
    mic, speakers = Card(120, ppm=200), Card(120, block=240)
    for card in mic, speakers:
        card.late_s += np.random.default_rng(card.block).uniform(0, jitter_s, len(card.late_s))
    result = simulate(mic, speakers, may_skip)
    assert result.control.dropouts == 0
    assert np.ptp(result.delays(15)) < 1


@pytest.mark.parametrize("ppm", [20, -500, 5000])
def test_a_sudden_change_of_rate_is_followed(ppm):
    mic = Card(90)
    later = slice(mic.index(30), None)
    mic.true_s[later] -= (mic.true_s[later] - mic.true_s[later][0]) * (1 - 1 / (1 + ppm / 1e6))
    result = simulate(mic, Card(90, block=192))
    assert np.abs(result.delays(60) - result.delays(29, 30).mean()).max() < 0.5
    assert result.control.drift_ppm == pytest.approx(ppm, abs=2)


def test_a_clock_that_is_far_off_cannot_make_the_ratio_run_away():
    result = simulate(Card(30, ppm=80000), Card(30))
    assert np.abs(result.step - 1).max() < 0.015
