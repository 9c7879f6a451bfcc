import math

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from streamfilt import ConfigError, DesignError, Highpass, design_filter
from streamfilt.design.pass_filters import mirrored_lowpass, resolve
from tests.design.support import (
    SPECIFICATION_EXAMPLE,
    TYPES,
    levels_db,
    log_uniform,
    rising_frequencies,
)

SCIPY_ORDERS = {
    "butterworth": signal.buttord,
    "chebyshev1": signal.cheb1ord,
    "chebyshev2": signal.cheb2ord,
    "elliptic": signal.ellipord,
}


def test_the_specification_example_matches_at_every_step():
    stage = Highpass(**SPECIFICATION_EXAMPLE)
    lowpass, exact_order, fit = resolve(stage, 48_000).selection
    design = design_filter(stage, 48_000)

    assert (lowpass.passband, lowpass.stopband) == pytest.approx((0.4142, 1), abs=5e-5)
    assert (round(exact_order, 2), design.order) == (3.80, 4)
    assert fit[:3] == pytest.approx((0.5388, 0.5630, 0.5509), abs=5e-5)
    assert levels_db(design, 18_000) == pytest.approx(-0.42, abs=0.005)
    assert levels_db(design, 12_000) == pytest.approx(-20.7496, abs=5e-5)
    assert design.cutoff_hz == pytest.approx(16_306.33, abs=0.005)


@pytest.mark.parametrize(
    ("match", "edge_hz", "level_db"), [("passband", 18_000, -0.5), ("stopband", 12_000, -20)]
)
def test_match_meets_its_edge_exactly(match, edge_hz, level_db):
    design = design_filter(Highpass(**SPECIFICATION_EXAMPLE, match=match), 48_000)
    assert levels_db(design, edge_hz) == pytest.approx(level_db, abs=1e-9)


def specified_at_order(order, cutoff_hz, **more):
    """A specification that this Butterworth highpass just meets."""
    warped = math.tan(math.pi * cutoff_hz / 48_000)
    edges = (48_000 / math.pi * math.atan(warped * ratio) for ratio in (1.05, 0.7))
    losses = (10 * math.log10(1 + ratio ** (-2 * order)) for ratio in (1.05, 0.7))
    return Highpass(**dict(zip(SPECIFICATION_EXAMPLE, (*edges, *losses), strict=True)), **more)


@pytest.mark.parametrize("cutoff_hz", [1, 80, 5000, 23_990])
def test_order_and_cutoff_match_buttord(cutoff_hz):
    for order in range(1, 33):
        stage = specified_at_order(order - 0.3, cutoff_hz, match="passband")
        asked = (getattr(stage, key) for key in SPECIFICATION_EXAMPLE)
        design = design_filter(stage, 48_000)
        assert design.order == order
        assert (order, design.cutoff_hz) == pytest.approx(signal.buttord(*asked, fs=48_000), 1e-10)


def test_an_order_that_fits_exactly_is_not_rounded_up():
    orders = [design_filter(specified_at_order(order, 80), 48_000).order for order in range(1, 33)]
    assert orders == list(range(1, 33))


@pytest.mark.parametrize("cutoff_hz", [20, 1000, 16_000, 23_000])
def test_lowpass_then_bilinear_then_mirror_equals_the_six_step_design(cutoff_hz):
    frequencies = np.geomspace(cutoff_hz / 2, 23_999, 50)
    for order in range(1, 33):
        stage = specified_at_order(order - 0.5, cutoff_hz)
        resolved = resolve(stage, 48_000)
        analog = signal.butter(order, resolved.selection.cutoff.chosen, analog=True, output="zpk")
        zeros, poles, gain = signal.bilinear_zpk(*analog, fs=0.5)  # s = (z - 1)/(z + 1)

        _, highpass = signal.freqz_zpk(-zeros, -poles, gain, frequencies, fs=48_000)
        assert_allclose(design_filter(stage, 48_000).response(frequencies), highpass, rtol=1e-7)
        _, lowpass = signal.freqz_zpk(zeros, poles, gain, frequencies, fs=48_000)
        assert_allclose(
            mirrored_lowpass(resolved, 48_000).response(frequencies), lowpass, rtol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", SCIPY_ORDERS)
@pytest.mark.parametrize("kind", TYPES)
@settings(max_examples=30)
@given(data=st.data(), loss_db=log_uniform(0.01, 3), attenuation_db=log_uniform(10, 120))
def test_a_design_meets_its_specification_at_no_higher_order_than_scipy(
    family, kind, data, loss_db, attenuation_db
):
    rate = data.draw(st.sampled_from([8000, 44_100, 96_000]))
    a, b, c, d = data.draw(rising_frequencies(4, rate))
    if kind.startswith("band"):
        edges, spans = [(b, c), (a, d)], [[(b, c)], [(1, a), (d, rate / 2)]]
    else:
        edges, spans = [c, b], [[(c, rate / 2)], [(1, b)]]
    if kind in ("lowpass", "bandstop"):
        edges, spans = edges[::-1], spans[::-1]
    asked = (*edges, loss_db, attenuation_db)
    stage = TYPES[kind](family=family, **dict(zip(SPECIFICATION_EXAMPLE, asked, strict=True)))
    scipy_order, _ = SCIPY_ORDERS[family](*asked, fs=rate)
    try:
        design = design_filter(stage, rate)
    except DesignError:
        if scipy_order <= 32:
            raise
        reject()

    passband, stopband = (
        levels_db(design, np.ravel([np.geomspace(*span, 300) for span in band])) for band in spans
    )
    assert design.order <= scipy_order
    assert np.abs(design.poles).max() < 1
    assert -loss_db - 0.001 <= passband.min() <= passband.max() <= 0.001
    assert stopband.max() <= -attenuation_db + 0.001


def test_a_specification_past_the_highest_order_is_refused_with_the_order_it_needs():
    stage = Highpass(passband_hz=80, stopband_hz=75, passband_loss_db=1, stopband_attenuation_db=60)
    needed, _ = signal.buttord(80, 75, 1, 60, fs=48_000)
    with pytest.raises(DesignError, match=f"needs order {needed} .* limit is 32.*elliptic"):
        design_filter(stage, 48_000)
    assert design_filter(stage.patched({"family": "elliptic"}), 48_000).order <= 32


@pytest.mark.parametrize("family", ["bessel", "linkwitz-riley"])
def test_families_without_an_order_formula_refuse_a_specification(family):
    with pytest.raises(ConfigError, match="cannot be designed from a specification"):
        design_filter(Highpass(**SPECIFICATION_EXAMPLE, family=family), 48_000)


@pytest.mark.parametrize(
    ("family", "key", "level_db"),
    [("chebyshev1", "passband_loss_db", 6), ("elliptic", "stopband_attenuation_db", 2)],
)
def test_ripple_across_the_cutoffs_level_is_refused(family, key, level_db):
    asked = SPECIFICATION_EXAMPLE | {key: level_db}
    with pytest.raises(DesignError, match=rf"{key} is {level_db}, .* 3\.01 dB"):
        design_filter(Highpass(**asked, family=family), 48_000)
    assert design_filter(Highpass(**asked), 48_000).order <= 4
