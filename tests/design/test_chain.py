import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamfilt import DesignError, Gain, Highpass, Notch, design_filter
from streamfilt.design import design_chain

HIGHPASS, NOTCH = Highpass(cutoff_hz=80), Notch(frequency_hz=50, channels=[2, 4])


def test_channels_that_go_through_the_same_stages_share_a_route():
    stages = [HIGHPASS, Gain(gain_db=6, enabled=False), NOTCH]
    plain, notched = design_chain(stages, 48_000, 5).routes
    highpass, notch = (design_filter(stage, 48_000).sos for stage in (HIGHPASS, NOTCH))
    assert (plain.channels, notched.channels) == ((0, 2, 4), (1, 3))
    assert_array_equal(plain.sos, highpass)
    assert_array_equal(notched.sos, np.vstack([highpass, notch]))


@pytest.mark.parametrize("stages", [[], [Highpass(cutoff_hz=90_000, channels=[9], enabled=False)]])
def test_without_enabled_stages_all_channels_pass(stages):
    chain = design_chain(stages, 48_000, 2)
    assert [(route.channels, route.sos.shape) for route in chain.routes] == [((0, 1), (0, 6))]
    assert chain.response([50, 1000]).tolist() == [1, 1]


def test_each_channel_has_its_own_response():
    chain = design_chain([HIGHPASS, Gain(gain_db=-20, channels=[2])], 48_000, 2)
    assert_allclose(chain.response([40, 80], channel=1), chain.response([40, 80]) / 10)
    with pytest.raises(IndexError, match="no channel 2"):
        chain.response([80], channel=2)


def test_one_error_lists_every_stage_that_fails():
    with pytest.raises(DesignError) as refused:
        design_chain([Highpass(cutoff_hz=9000), HIGHPASS, NOTCH], 8000, 2)
    assert str(refused.value).splitlines() == [
        "stage 1: cutoff_hz is 9000, but the audio is sampled at 8000 Hz; "
        "choose a frequency below 4000.",
        "stage 3: channels has 4, but the audio has 2 channels; choose from 1 to 2.",
    ]
    paths = [problem.path for problem in refused.value.problems]
    assert paths == [("stages", 0, "cutoff_hz"), ("stages", 2, "channels")]


def modules_loaded_by(code, given=b""):
    script = f"import pickle, sys; {code}; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], input=given, capture_output=True, check=True
    )
    return set(done.stdout.decode().split())


def test_a_pickled_chain_is_used_without_pydantic_or_scipy():
    chain = design_chain([HIGHPASS.patched({"family": "elliptic"})], 48_000, 2)
    loaded = modules_loaded_by("pickle.load(sys.stdin.buffer).response([80])", pickle.dumps(chain))
    assert loaded & {"numpy", "pydantic", "scipy"} == {"numpy"}


def test_butterworth_linkwitz_riley_notch_and_gain_need_no_scipy():
    stages = (
        "Highpass(cutoff_hz=80), Lowpass(cutoff_hz=80, family='linkwitz-riley'), Gain(gain_db=1),"
        "Bandpass(cutoff_hz=(80, 90)), Bandstop(cutoff_hz=(80, 90)), Notch(frequency_hz=50),"
        "Highpass(passband_hz=80, stopband_hz=40, passband_loss_db=1, stopband_attenuation_db=20)"
    )
    code = (
        "from streamfilt.config import *; from streamfilt.design import design_chain;"
        f"design_chain([{stages}], 48000, 1)"
    )
    assert modules_loaded_by(code) & {"numpy", "scipy"} == {"numpy"}
