"""What a stage takes, what it refuses, and how it says so."""

import math
import pickle
import re
from decimal import Decimal

import numpy as np
import pytest
from pydantic import ValidationError

from streamfilt.config import Bandpass, Bandstop, Gain, Highpass, Lowpass, Notch, parse_config
from tests.config.support import SPECIFICATION, refusal


def stage(**keys):
    return parse_config({"stages": [keys]}).stages[0]


def test_a_cutoff_alone_is_a_butterworth_highpass_of_order_4_on_all_channels():
    highpass = stage(cutoff_hz=80)
    assert highpass == Highpass(cutoff_hz=80.0, family="butterworth", enabled=True)
    assert (highpass.effective_order, highpass.channels) == (4, None)
    assert not highpass.by_specification
    assert stage(**SPECIFICATION).by_specification


@pytest.mark.parametrize(("slope", "order"), [(6, 1), ("24 dB/oct", 4), (192, 32)])
def test_a_slope_gives_an_order_for_every_6_db(slope, order):
    assert Highpass(cutoff_hz=80, slope_db_per_octave=slope).effective_order == order


@pytest.mark.parametrize(
    ("typed", "hertz"),
    [
        ("80", 80),
        ("80 Hz", 80),
        (" 80hz ", 80),
        ("80\xa0Hz", 80),
        ("1.1 kHz", 1100),
        ("1.2k", 1200),
        ("1,2 kHz", 1200),
        ("0,500", 0.5),
        ("1,200.5", 1200.5),
        ("1.200,5", 1200.5),
        ("1\u202f200", 1200),
        ("1'200 Hz", 1200),
        ("1.200", 1.2),
        ("1e3", 1000),
        (".5", 0.5),
        ("\uff18\uff10", 80),
        (np.float32(80.5), 80.5),
        (np.int64(80), 80),
        (np.array(80.0), 80),
        (Decimal("80.5"), 80.5),
    ],
)
def test_a_frequency_is_read_as_people_type_it(typed, hertz):
    cutoff = Highpass(cutoff_hz=typed).cutoff_hz
    assert (cutoff, type(cutoff)) == (hertz, float)


@pytest.mark.parametrize(
    "band", [[300, 3400], ("300 Hz", "3.4 kHz"), np.array([300, 3400]), "300-3400", "300 to 3.4k"]
)
def test_a_band_is_a_pair_of_floats_however_it_is_given(band):
    assert Bandpass(cutoff_hz=band).cutoff_hz == (300.0, 3400.0)


@pytest.mark.parametrize(
    ("key", "typed", "value"),
    [
        ("type", "High-Pass", "highpass"),
        ("type", "low cut", "highpass"),
        ("type", "LOW_PASS", "lowpass"),
        ("family", "Butterworth", "butterworth"),
        ("family", "Chebyshev II", "chebyshev2"),
        ("family", "Linkwitz\u2013Riley", "linkwitz-riley"),
        ("family", "\uff4c\uff52", "linkwitz-riley"),
        ("order", 6.0, 6),
        ("order", "6", 6),
        ("enabled", "Off", False),
        ("enabled", np.False_, False),
        ("enabled", None, True),
        ("channels", np.array([2, 1]), (1, 2)),
        ("channels", range(1, 3), (1, 2)),
        ("channels", "all", None),
    ],
)
def test_spellings_are_normalised(key, typed, value):
    read = getattr(stage(cutoff_hz=80, **{key: typed}), key)
    assert (read, type(read)) == (value, type(value))


def test_a_typeset_minus_is_a_minus():
    assert Gain(gain_db="\u22123,5 dB").gain_db == -3.5


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (0, "0"),
        (-80, "-80"),
        (math.nan, "nan"),
        (math.inf, "inf"),
        (True, "true"),
        (np.True_, "true"),
        ("nan", '"nan"'),
        ("1e999", '"1e999"'),
        ("80 dB", '"80 dB"'),
        ("8 0", '"8 0"'),
        (10**400, "a huge number"),
        (80j, "a complex"),
        ({}, "a table"),
        ("\x1b[31m\n", r'"\x1b[31m\n"'),
    ],
)
def test_a_bad_cutoff_is_refused_with_its_key_its_value_and_the_rule(value, shown):
    error = refusal(Highpass, cutoff_hz=value)
    assert str(error) == f"cutoff_hz is {shown}, but it must be a number above 0 Hz"
    assert error.problems == ((("cutoff_hz",), str(error)),)


BAND_SPECIFICATION = SPECIFICATION | {"passband_hz": [300, 3400], "stopband_hz": [100, 5000]}
LINKWITZ = {"cutoff_hz": 80, "family": "linkwitz-riley"}


@pytest.mark.parametrize(
    ("model", "keys", "key", "message"),
    [
        (Highpass, {"cutoff_hz": "1,200"}, "cutoff_hz", "or decimals; write 1200 or 1.2"),
        (Highpass, {}, "cutoff_hz", "a highpass needs cutoff_hz, or a specification"),
        (Highpass, {"cutoff": 80}, "cutoff", 'key "cutoff"; did you mean cutoff_hz?'),
        (Highpass, {"cutoff_hz": [1, 200]}, "cutoff_hz", "only a bandpass or a bandstop"),
        (Highpass, {"cutoff_hz": 80, "order": 0}, "order", "0, but it must be a whole number from"),
        (Highpass, {"cutoff_hz": 80, "order": 33}, "order", "from 1 to 32"),
        (Highpass, {"cutoff_hz": 80, "order": 2.5}, "order", "whole number"),
        (Highpass, {"cutoff_hz": 80, "family": "besel"}, "family", "did you mean bessel?"),
        (Highpass, {"cutoff_hz": 80, "type": "lowpass"}, "type", "it must be highpass"),
        (Highpass, {"cutoff_hz": 80, "q": 1}, "q", "not apply to a highpass stage; it needs type"),
        (Highpass, {"cutoff_hz": 80, "fade_ms": 1}, "fade_ms", "it belongs at the top"),
        (Highpass, {"cutoff_hz": 80, "match": "passband"}, "match", "by specification"),
        (Highpass, {"cutoff_hz": 80, "channels": 2}, "channels", "as in [2] or [1, 2]"),
        (Highpass, {"cutoff_hz": 80, "channels": []}, "channels", "must list channels"),
        (Highpass, {"cutoff_hz": 80, "channels": [0]}, "channels", "from 1 to 1024"),
        (Highpass, {"cutoff_hz": 80, "channels": [1025]}, "channels", "from 1 to 1024"),
        (Highpass, {"cutoff_hz": 80, "channels": [1, 1]}, "channels", "each channel once"),
        (Highpass, {"cutoff_hz": 80, "enabled": 2}, "enabled", "true or false"),
        (Highpass, {"cutoff_hz": 8, "slope_db_per_octave": 20}, "slope_db_per_octave", "18 or 24"),
        (Highpass, LINKWITZ | {"order": 3}, "order", "even order; choose 2 or 4"),
        (Highpass, LINKWITZ | {"slope_db_per_octave": 18}, "slope_db_per_octave", "12 or 24"),
        (
            Highpass,
            {"cutoff_hz": 80, "order": 4, "slope_db_per_octave": 24},
            "slope_db_per_octave",
            "keep one of the two",
        ),
        (
            Highpass,
            {"cutoff_hz": 80, "family": "elliptic", "passband_loss_db": 4},
            "passband_loss_db",
            "below 3.01 dB",
        ),
        (
            Highpass,
            {"cutoff_hz": 80, "family": "chebyshev2", "stopband_attenuation_db": 3},
            "stopband_attenuation_db",
            "above 3.01 dB",
        ),
        (Highpass, SPECIFICATION | {"cutoff_hz": 80}, "cutoff_hz", "keep either"),
        (Highpass, SPECIFICATION | {"order": 4}, "order", "finds its own order"),
        (Highpass, SPECIFICATION | {"family": "bessel"}, "family", "give cutoff_hz and order"),
        (Highpass, SPECIFICATION | {"family": "LR"}, "family", "cannot be designed from a spec"),
        (Highpass, SPECIFICATION | {"stopband_hz": None}, "stopband_hz", "also needs stopband_hz"),
        (Highpass, SPECIFICATION | {"stopband_hz": 120}, "stopband_hz", "below passband_hz"),
        (Highpass, SPECIFICATION | {"stopband_hz": 200}, "stopband_hz", "is 120; swap the two"),
        (Lowpass, SPECIFICATION, "stopband_hz", "50, but in a lowpass it must lie above"),
        (
            Highpass,
            SPECIFICATION | {"passband_loss_db": 20},
            "stopband_attenuation_db",
            "above passband_loss_db, which is 20",
        ),
        (Bandpass, {"cutoff_hz": 300}, "cutoff_hz", "a band needs two frequencies"),
        (Bandpass, {"cutoff_hz": [3400, 300]}, "cutoff_hz", "the low edge must come first"),
        (Bandpass, BAND_SPECIFICATION | {"stopband_hz": [100, 3000]}, "stopband_hz", "outside"),
        (Bandstop, BAND_SPECIFICATION, "stopband_hz", "inside"),
        (Notch, {}, "frequency_hz", "frequency_hz is missing"),
        (Notch, {"frequency_hz": 50, "q": 0}, "q", "from 0.1 to 1000"),
        (Notch, {"frequency_hz": 50, "harmonics": 65}, "harmonics", "from 1 to 64"),
        (Gain, {"gain_db": 121}, "gain_db", "from -120 to 120 dB"),
    ],
)
def test_a_fault_is_reported_once_at_its_key(model, keys, key, message):
    (problem,) = refusal(model, **keys).problems
    assert problem.path == (key,)
    assert message in problem.message


def test_a_leftover_ripple_is_ignored_by_a_butterworth():
    assert Highpass(cutoff_hz=80, passband_loss_db=6).family == "butterworth"


def test_a_stage_is_frozen_and_equal_stages_share_a_hash():
    highpass = Highpass(cutoff_hz=80, channels=[1, 2])
    with pytest.raises(ValidationError, match="frozen"):
        highpass.cutoff_hz = 90
    same = [Highpass(cutoff_hz="80 Hz", channels=(2, 1)), pickle.loads(pickle.dumps(highpass))]
    assert {highpass, *same} == {highpass}
    assert repr(highpass) == "Highpass(cutoff_hz=80.0, channels=(1, 2))"


def test_an_adaptive_stage_needs_no_keys_and_keeps_its_range_in_order():
    assert stage(type="Adaptive Highpass").to_data() == {
        "type": "adaptive",
        "cutoff_hz": 40,
        "max_cutoff_hz": 500,
        "sensitivity": 0.5,
        "enabled": True,
    }
    assert "raise max_cutoff_hz" in str(refusal(stage, type="adaptive", cutoff_hz=600))
    assert "needs type adaptive" in str(refusal(stage, cutoff_hz=80, sensitivity=1))
    assert "does not apply" in str(refusal(stage, type="adaptive", order=4))


@pytest.mark.parametrize("cutoff", [80, 900, "auto"])
def test_a_highpass_keeps_its_cutoff_when_it_becomes_adaptive_and_back(cutoff):
    adaptive = Highpass(cutoff_hz=cutoff, order=8).patched({"type": "adaptive"})
    assert adaptive.cutoff_hz == cutoff
    assert adaptive.patched({"type": "highpass"}) == Highpass(cutoff_hz=cutoff)


@pytest.mark.parametrize(
    ("sos", "message"),
    [
        ([], "rows of six numbers"),
        ([[1, 0, 0, 1, 0, 0], [1, 0, 0, 0.5, 0.1]], "row 2 of sos .* six numbers"),
        ((np.ones(3), np.ones(3)), "tf2sos"),
        ([[1, 0, 0, 1, math.nan, 0]], "row 1 of sos is nan.*finite"),
        ([[1, 0, 0, 0, 0, 0]], "a0"),
        ([[1, 0, 0, 1, -1, 0]], "unstable"),
        ([[1, 0, 0, 1, 0, 1]], "unstable"),
        ([[1, -2, 1, 1, 1.98, -0.98]], "unstable.*signs"),
        ([[1, 0, 0, 0.5, 0, 0.6]], "unstable"),
        ([[1, 0, 0, 1, 0, 0]] * 129, "limit of 128"),
    ],
)
def test_bad_sections_are_refused_with_the_reason(sos, message):
    error = refusal(stage, type="sections", sos=sos, sample_rate=8000)
    assert re.search(message, str(error))
    assert error.problems[0].path == ("stages", 0, "sos")
