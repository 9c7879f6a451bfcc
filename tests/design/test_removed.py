"""The difference of the lanes is what a chain removes, and hardly any of what it keeps."""

import numpy as np
import pytest
from scipy import signal

from streamfilt import Bandpass, Bandstop, DesignError, Gain, Highpass, Lowpass, Notch, Sections
from streamfilt.design.removed import design_lanes

RATE = 48000
FAMILIES = "butterworth", "chebyshev1", "chebyshev2", "elliptic", "bessel", "linkwitz-riley"


def removed(stages, frequencies_hz, channel=0, channels=1):
    lanes = design_lanes(stages, RATE, channels)
    allpass, kept = (lanes.response(frequencies_hz, n * channels + channel) for n in (1, 2))
    return np.abs(allpass - kept)


def removed_db(*arguments):
    return 20 * np.log10(np.maximum(removed(*arguments), 1e-15))


def sections(sos):
    return Sections(sos=sos, sample_rate=RATE)


def test_a_chain_removes_the_power_that_scipys_filters_do_not_pass():
    stages = [Highpass(cutoff_hz=80, order=3), Notch(frequency_hz=100), Lowpass(cutoff_hz=9000)]
    sos = np.concatenate(
        [
            signal.butter(3, 80, "highpass", fs=RATE, output="sos"),
            [np.concatenate(signal.iirnotch(100, 30, RATE))],
            signal.butter(4, 9000, fs=RATE, output="sos"),
        ]
    )
    hz = np.geomspace(1, 23999, 2000)
    passed = np.abs(signal.sosfreqz(sos, hz, fs=RATE)[1]) ** 2
    np.testing.assert_allclose(removed(stages, hz), 1 - passed, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("order", [1, 2, 3, 4, 8, 12])
def test_rumble_and_hum_keep_their_level_and_the_voice_is_40_db_down(family, order):
    order *= 2 if family == "linkwitz-riley" else 1
    stages = [
        Gain(gain_db=-9),
        Highpass(cutoff_hz=80, family=family, order=order),
        Notch(frequency_hz=60, harmonics=4),
    ]
    assert np.abs(removed_db(stages, [0, 20, 40, 60, 120, 180, 240])).max() < 1
    assert removed_db(stages, np.geomspace(500, 24000, 500)).max() < -40


def test_a_steep_filters_removed_part_is_as_steep():
    stage = Highpass(cutoff_hz=80, family="elliptic", order=8)
    below, above = removed_db([stage], [74, 90])
    assert below > -1
    assert above < -40


@pytest.mark.parametrize("family", ["butterworth", "chebyshev1"])
def test_band_filters_give_the_band_that_they_reject(family):
    hz = [20, 1000, 20000]
    outside = removed([Bandpass(cutoff_hz=(200, 5000), family=family)], hz)
    inside = removed([Bandstop(cutoff_hz=(200, 5000), family=family)], hz)
    np.testing.assert_allclose([outside, inside], [[1, 0, 1], [0, 1, 0]], atol=0.01)


def test_nothing_is_removed_by_a_gain_a_bypassed_stage_or_a_stage_of_another_channel():
    stages = [Gain(gain_db=-20), Notch(frequency_hz=20, enabled=False)]
    stages.append(Highpass(cutoff_hz=80, channels=[2]))
    assert removed(stages, [20], 0, 2) == 0
    assert removed(stages, [20], 1, 2) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("gain", [0.25, 0.95, 1, 4])
def test_the_gain_of_given_sections_is_not_taken_for_removal(gain):
    sos = signal.butter(4, 80, "highpass", fs=RATE, output="sos")
    sos[0, :3] *= gain
    rumble, voice = removed_db([sections(sos)], [20, 500])
    assert rumble == pytest.approx(0, abs=0.01)
    assert voice < -100


def test_a_mild_resonance_in_given_sections_does_not_bring_the_passband_in():
    omega = 2 * np.pi * 80
    sos = signal.tf2sos(*signal.bilinear([1, 0, 0], [1, omega, omega**2], RATE))  # Q is 1.
    rumble, voice = removed_db([sections(sos)], [20, 2000])
    assert rumble > -1
    assert voice < -40


def test_sections_that_boost_are_refused_with_the_reason():
    peak, poles = signal.iirpeak(1000, 2, RATE)
    with pytest.raises(DesignError, match=r"boost some frequencies by 6\.0 dB"):
        design_lanes([sections([[*(poles + peak), *poles]])], RATE, 1)
