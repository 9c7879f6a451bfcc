"""`patched` changes a stage, and drops the old keys that conflict with the change."""

from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilt.config import Bandpass, Gain, Highpass, Lowpass, Notch, load_config
from streamfilt.config.family_rules import Family
from streamfilt.config.stages import STAGE_TYPES
from tests.config.support import LATER_KEYS, SPECIFICATION, VERSION_1, refusal

SPECIFIED = Highpass(**SPECIFICATION, match="passband")
STEEP = Highpass(cutoff_hz=80, order=5, channels=[2])


@pytest.mark.parametrize(
    ("before", "changes", "after"),
    [
        (STEEP, {}, STEEP),
        (STEEP, {"cutoff_hz": "0.1 kHz"}, Highpass(cutoff_hz=100, order=5, channels=[2])),
        (STEEP, {"order": None, "channels": "all"}, Highpass(cutoff_hz=80)),
        (STEEP, {"order": "default", "channels": None}, Highpass(cutoff_hz=80)),
        (
            STEEP,
            {"slope_db_per_octave": 12},
            Highpass(cutoff_hz=80, slope_db_per_octave=12, channels=[2]),
        ),
        (
            Highpass(cutoff_hz=8, slope_db_per_octave=6),
            {"order": 3},
            Highpass(cutoff_hz=8, order=3),
        ),
        (STEEP, SPECIFICATION, Highpass(**SPECIFICATION, channels=[2])),
        (SPECIFIED, {"cutoff_hz": 80}, Highpass(cutoff_hz=80)),
        (SPECIFIED, {"passband_loss_db": 1}, Highpass(**vars(SPECIFIED) | {"passband_loss_db": 1})),
        (SPECIFIED, {"family": "elliptic"}, Highpass(**SPECIFICATION, family="elliptic")),
        (SPECIFIED, {"family": "bessel"}, Highpass(cutoff_hz=77.4597, family="bessel")),
        (STEEP, {"family": "LR"}, Highpass(cutoff_hz=80, order=6, family="LR", channels=[2])),
        (STEEP, {"type": "lowpass"}, Lowpass(cutoff_hz=80, order=5, channels=[2])),
        (STEEP, {"type": "notch", "q": 5}, Notch(frequency_hz=80, q=5, channels=[2])),
        (STEEP, {"type": "gain"}, Gain(gain_db=0, channels=[2])),
        (Notch(frequency_hz=1000), {"type": "bandpass"}, Bandpass(cutoff_hz=[707.107, 1414.21])),
        (Bandpass(cutoff_hz=[100, 400]), {"type": "highpass"}, Highpass(cutoff_hz=200)),
        (
            Highpass(**SPECIFICATION),
            {"type": "lowpass"},
            Lowpass(**SPECIFICATION | {"passband_hz": 50, "stopband_hz": 120}),
        ),
    ],
)
def test_a_change_keeps_what_still_applies(before, changes, after):
    assert before.patched(changes) == after


def test_a_ripple_survives_a_change_of_family_and_back():
    elliptic = Highpass(cutoff_hz=80, family="elliptic", passband_loss_db=0.1)
    assert elliptic.patched({"family": "butterworth"}).patched({"family": "elliptic"}) == elliptic


STAGES = [
    *load_config(VERSION_1 / "every-key.toml").stages,
    *load_config(LATER_KEYS).stages,
    Highpass(cutoff_hz=80, order=31, passband_loss_db=6, stopband_attenuation_db=2),
    Highpass(cutoff_hz=80, slope_db_per_octave=6),
    Highpass(**SPECIFICATION | {"passband_loss_db": 6}, family="chebyshev1"),
]
SWITCHES = [{"type": name} for name in STAGE_TYPES if name != "sections"]
SWITCHES += [{"family": family} for family in get_args(Family)]


@given(st.sampled_from(STAGES), st.lists(st.sampled_from(SWITCHES), min_size=1, max_size=12))
def test_any_run_of_new_types_and_families_gives_valid_stages(stage, switches):
    routing = stage.channels, stage.enabled
    for switch in switches:
        if switch.keys() <= vars(stage).keys():
            stage = stage.patched(switch)
            assert switch.items() <= vars(stage).items()
            assert (stage.channels, stage.enabled) == routing


@pytest.mark.parametrize(
    ("before", "changes", "message"),
    [
        (STEEP, {"family": "LR", "order": 5}, "even order"),
        (STEEP, {"order": 2, "slope_db_per_octave": 12}, "keep one of the two"),
        (STEEP, {"cutoff_hz": None}, "needs cutoff_hz"),
        (STEEP, {"passband_hz": 120}, "also needs stopband_hz"),
        (STEEP, {"gain_db": 3}, "does not apply to a highpass"),
        (STEEP, {"ordre": None}, "did you mean order?"),
        (STEEP, SPECIFICATION | {"family": "bessel"}, "cannot be designed"),
        (STEEP, [1], "must be a table"),
        (SPECIFIED, {"order": 6}, "finds its own order"),
    ],
)
def test_an_invalid_change_is_refused_and_never_adjusted(before, changes, message):
    assert message in str(refusal(before.patched, changes))
