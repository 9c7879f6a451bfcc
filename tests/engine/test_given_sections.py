"""A `Sections` stage runs any stable rows as `sosfilt` does, and changes like any other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from streamfilt import (
    Config,
    DesignError,
    Highpass,
    Processor,
    Sections,
    design_filter,
    process_array,
)
from streamfilt.design.sections import group_delay_frames
from tests.engine.signals import RATE, click_dbfs, low_tones, noise, run, thump_dbfs

DESIGNS = {
    "odd elliptic": signal.ellip(5, 0.5, 60, 80, "highpass", fs=RATE, output="sos"),
    "tiny first gain": signal.butter(16, 100, fs=RATE, output="sos"),
    "narrow band": signal.cheby1(6, 1, [990, 1010], "bandpass", fs=RATE, output="sos"),
    "peak": signal.tf2sos(*signal.iirpeak(12000, 50, RATE)),
    "FIR": signal.tf2sos(signal.firwin(20, 0.3), 1),
    "long FIR": np.tile([0.5, 0.3, 0.2, 1, 0, 0], (100, 1)),
    "delay": np.array([[0.0, 0, 1, 1, 0, 0]]),
    "allpass": np.array([[0.81, -1.7, 1, 1, -1.7, 0.81]]),
    "silence": np.array([[0.0, 0, 0, 1, 0, 0]]),
}


def sections(name):
    return Sections(sos=DESIGNS[name], sample_rate=RATE)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("name", DESIGNS)
def test_scipys_designs_equal_sosfilt(name):
    for channels in 1, 2, 7:
        x = noise(4000, channels)
        y = run(Processor(sections(name), RATE, channels), x, (333,))
        assert np.abs(y - signal.sosfilt(DESIGNS[name], x, axis=0)).max() <= 1e-9


@pytest.mark.parametrize("name", DESIGNS)
def test_zero_phase_equals_sosfiltfilt(name):
    x, config = noise(4000) + 0.5, Config(stages=[sections(name)], output={"zero_phase": True})
    expected = signal.sosfiltfilt(DESIGNS[name], x, axis=0)
    assert np.abs(process_array(x, config, RATE) - expected).max() <= 1e-9


@st.composite
def stable_rows(draw):
    first, second = (draw(st.floats(-0.9999, 0.9999)) for _ in range(2))  # Reflection coefficients.
    return [*(draw(st.floats(-2, 2)) for _ in range(3)), 1, first * (1 + second), second]


@settings(max_examples=100, deadline=None)
@given(st.lists(stable_rows(), min_size=1, max_size=4), st.sampled_from([1, 2, 3]))
def test_any_stable_rows_equal_sosfilt(rows, channels):
    x = noise(2000, channels)
    y = Processor(Sections(sos=rows, sample_rate=RATE), RATE, channels).process(x)
    assert np.abs(y - signal.sosfilt(rows, x, axis=0)).max() <= 1e-9


@pytest.mark.parametrize("name", DESIGNS)
def test_a_change_to_given_sections_leaves_no_click_and_no_thump(name):
    x, old = low_tones(1.5), Highpass(cutoff_hz=80)
    y = run(Processor(old, RATE), x, updates={RATE: sections(name)})
    outputs = (
        signal.sosfilt(sos, x, axis=0) for sos in (design_filter(old, RATE).sos, DESIGNS[name])
    )
    assert click_dbfs(y) <= -120
    assert thump_dbfs(y, *outputs) <= -140


def test_rows_are_divided_by_a0_and_copied():
    rows = np.array([[2.0, -2, 0, 2, -1, 0]])
    stage = Sections(sos=rows, sample_rate=RATE)
    rows[:] = 0
    assert design_filter(stage, RATE).sos.tolist() == [[1, -1, 0, 1, -0.5, 0]]


@pytest.mark.parametrize("name", ["odd elliptic", "peak", "FIR", "delay", "allpass"])
def test_the_roots_and_the_group_delay_describe_the_given_rows(name):
    design, frequencies = design_filter(sections(name), RATE), np.array([300.0, 2000, 5000])
    _, expected = signal.freqz_zpk(design.zeros, design.poles, design.gain, frequencies, fs=RATE)
    assert design.response(frequencies) == pytest.approx(expected, rel=1e-6)
    turn = np.angle(design.response(frequencies - 0.01) / design.response(frequencies + 0.01))
    delay = turn * RATE / (2 * np.pi * 0.02)
    assert group_delay_frames(design.sos, frequencies, RATE) == pytest.approx(delay, abs=1e-4)


def test_another_sample_rate_is_refused_and_both_are_named():
    with pytest.raises(DesignError, match=r"stage 1: sample_rate is 48000, but .* 44100 Hz"):
        Processor(sections("peak"), 44100)
