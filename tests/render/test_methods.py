"""The methods sentence gives all that is needed to build the same filter."""

import pytest
from scipy import signal

from streamfilt import (
    AdaptiveHighpass,
    Bandpass,
    Config,
    Gain,
    Highpass,
    Notch,
    Sections,
)
from streamfilt.render.methods import methods_sentence, short_label


def sentence(*stages, **config):
    return methods_sentence(Config(stages=stages, **config), 48000, "1.2.3")


def test_it_names_family_order_cutoff_notches_phase_and_version():
    stages = Highpass(cutoff_hz=72.5, slope_db_per_octave=36), Notch(frequency_hz=50, harmonics=3)
    assert sentence(*stages, output={"zero_phase": True}) == (
        "The audio was filtered with streamfilt 1.2.3, using a Butterworth highpass of order 6 "
        "with its -3 dB cutoff at 72.5 Hz, then second-order notches at 50, 100 and 150 Hz (Q 30), "
        "applied forward and backward (zero phase, which doubles the attenuation in dB)."
    )


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ([Highpass(cutoff_hz=80, family="linkwitz-riley")], "with its -6 dB cutoff at 80 Hz,"),
        (
            [Bandpass(cutoff_hz=(300, 3400), family="elliptic", order=3)],
            "an elliptic bandpass of order 3 per edge with its -3 dB cutoffs at 300 and 3400 Hz "
            "(0.5 dB of passband ripple, 60 dB of stopband attenuation)",
        ),
        ([Notch(frequency_hz=50.02, q=17), Notch(frequency_hz=100.04)], "(Q 17 and 30)"),
        ([Gain(gain_db=-3, channels=[1, 3])], "a gain of -3 dB on channels 1, 3,"),
        ([AdaptiveHighpass()], "rests at 40 Hz and rises to at most 500 Hz"),
        ([Sections(sos=[1, -1, 0, 1, -0.9, 0], sample_rate=48000)], "1 second-order section with"),
        ([Highpass(cutoff_hz=80, enabled=False)], "with no filter."),
    ],
)
def test_every_kind_of_stage_is_described(stages, words):
    assert words in sentence(*stages)
    assert short_label(Config(stages=stages), 48000)


def test_a_specification_is_given_as_the_order_and_cutoff_that_met_it():
    order, cutoff_hz = signal.buttord(120, 50, 0.5, 40, fs=48000)
    edges = {"passband_hz": 120, "stopband_hz": 50, "match": "passband"}
    stage = Highpass(**edges, passband_loss_db=0.5, stopband_attenuation_db=40)
    assert f"order {order} with its -3 dB cutoff at {cutoff_hz:.5g} Hz" in sentence(stage)


def test_automation_and_a_change_of_rate_are_part_of_the_sentence():
    automation = [
        {"at_s": 12, "set": {"cutoff_hz": 200}, "over_s": 2},
        {"at_s": 8, "set": {"enabled": True}},
    ]
    stage = Highpass(cutoff_hz=80, enabled=False)
    text = sentence(stage, automation=automation, output={"sample_rate": 16000})
    assert text.endswith(
        "80 Hz (bypassed at first), applied forward only (not zero phase), and then resampled to "
        "16000 Hz; at 8 s the highpass stage was switched on; at 12 s the highpass stage was swept "
        "over 2 s to cutoff 200 Hz."
    )


def test_long_automation_is_summed_up():
    automation = [{"at_s": n, "set": {"cutoff_hz": 50 + n}} for n in range(1, 101)]
    text = sentence(Highpass(cutoff_hz=80), automation=automation)
    assert text.endswith("; the settings were changed 100 times from 1 to 100 s.")
