import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from streamfilt import Bandpass, Gain, Highpass, Lowpass, Notch, design_filter
from streamfilt.design import decay_frames
from streamfilt.design.sections import group_delay_frames, is_stable, response
from tests.design.support import scipy_response

STAGES = [
    Highpass(cutoff_hz=80, order=1),
    Highpass(cutoff_hz=80, order=2, family="linkwitz-riley"),
    Highpass(cutoff_hz=80, order=7),
    Lowpass(cutoff_hz=23_000, order=5, family="elliptic"),
    Bandpass(cutoff_hz=(30, 9000), order=1),
    Notch(frequency_hz=50),
]


@pytest.mark.parametrize("stage", [*STAGES, Gain(gain_db=3)])
def test_group_delay_is_the_slope_of_the_phase(stage):
    sos, frequencies = design_filter(stage, 48_000).sos, np.geomspace(20, 23_000, 40)
    below, above = (scipy_response(sos, frequencies + step, 48_000) for step in (-0.001, 0.001))
    slopes = np.angle(below / above) / (2 * np.pi * 0.002 / 48_000)
    assert_allclose(group_delay_frames(sos, frequencies, 48_000), slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("stage", STAGES)
def test_decay_frames_follows_the_slowest_pole(stage):
    design = design_filter(stage, 48_000)
    frames = -120 / (20 * np.log10(np.abs(design.poles).max()))
    assert decay_frames(design.sos, 120) == pytest.approx(frames + 0.5, abs=0.6)


def test_an_impulse_response_falls_60_db_in_the_frames_stated():
    sos = design_filter(Notch(frequency_hz=1000), 48_000).sos
    frames = decay_frames(sos, 60)
    ringing = np.abs(signal.sosfilt(sos, signal.unit_impulse(2 * frames))[1:])
    assert ringing[frames:].max() / ringing.max() == pytest.approx(0.001, rel=0.1)


def test_nothing_decays_without_poles():
    assert decay_frames(np.empty((0, 6)), 120) == 0
    assert decay_frames(design_filter(Gain(gain_db=3), 48_000).sos, 120) == 0


@pytest.mark.parametrize(
    ("a1", "a2", "stable"),
    [(0, 0, True), (-1.9, 0.91, True), (-2, 1, False), (1.5, 0.5, False), (0, 1.01, False)],
)
def test_a_pole_on_or_past_the_unit_circle_is_unstable(a1, a2, stable):
    assert is_stable(np.array([[1, 0, 0, 1, a1, a2]])) == stable


def test_a_long_cascade_is_the_sum_of_its_parts():
    sos, frequencies = design_filter(Highpass(cutoff_hz=80), 48_000).sos, [70, 100, 1000]
    long = np.tile(sos, (35, 1))
    assert_allclose(response(long, frequencies, 48_000), response(sos, frequencies, 48_000) ** 35)
    delays = group_delay_frames(sos, frequencies, 48_000)
    assert_allclose(group_delay_frames(long, frequencies, 48_000), 35 * delays)
