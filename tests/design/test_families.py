import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal

from streamfilt import DesignError, Highpass, Lowpass, design_filter
from streamfilt.design.sections import decibels
from streamfilt.render.overview import make_overview
from tests.design.support import (
    FAMILIES,
    HALF_POWER_DB,
    TYPES,
    levels_db,
    log_uniform,
    rising_frequencies,
    scipy_response,
)

SCIPY_PROTOTYPES = {
    "chebyshev1": lambda order: signal.cheb1ap(order, 0.5),
    "chebyshev2": lambda order: signal.cheb2ap(order, 60),
    "elliptic": lambda order: signal.ellipap(order, 0.5, 60),
    "bessel": signal.besselap,
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", TYPES)
@settings(max_examples=20)
@given(
    data=st.data(),
    order=st.integers(1, 32),
    ripple_db=log_uniform(0.001, 3),
    floor_db=log_uniform(4, 150),
)
def test_every_accepted_design_is_finite_stable_and_as_asked(
    family, kind, data, order, ripple_db, floor_db
):
    rate = data.draw(st.sampled_from([8000, 48_000, 192_000]))
    edges = data.draw(rising_frequencies(2 if kind.startswith("band") else 1, rate))
    stage = TYPES[kind](
        family=family,
        cutoff_hz=edges if len(edges) == 2 else edges[0],
        order=order + order % 2 if family == "linkwitz-riley" else order,
        passband_loss_db=ripple_db,
        stopband_attenuation_db=floor_db,
    )
    try:
        design = design_filter(stage, rate)
    except DesignError:
        if family != "elliptic" or (order <= 8 and floor_db >= 40):
            raise
        reject()

    assert np.isfinite(design.sos).all()
    assert max(np.abs(np.roots(row[3:])).max() for row in design.sos) < 1
    assert len(design.poles) == stage.order * len(edges)
    at_cutoff = HALF_POWER_DB * (2 if family == "linkwitz-riley" else 1)
    assert_allclose(decibels(design.response(edges)), at_cutoff, atol=0.001)

    levels = decibels(design.response(make_overview([stage], rate).frequencies_hz(0.01)))
    peaks = levels[signal.argrelmax(levels)]
    troughs = levels[signal.argrelmin(levels)]
    assert levels.max() < 0.002
    if family in ("chebyshev1", "elliptic") and kind != "bandstop":
        assert (troughs[troughs > HALF_POWER_DB] > -ripple_db - 0.002).all()
    if family in ("chebyshev2", "elliptic") and kind != "bandpass":
        assert (peaks[peaks < HALF_POWER_DB - 0.01] < -floor_db + 0.01).all()


@pytest.mark.parametrize("family", SCIPY_PROTOTYPES)
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("order", [1, 2, 5, 12])
def test_a_family_matches_scipy_scaled_to_the_cutoff(family, kind, order):
    prototype = [np.atleast_1d(part) for part in SCIPY_PROTOTYPES[family](order)]
    prototype[2] = prototype[2].item()
    corner = optimize.brentq(
        lambda w: abs(signal.freqs_zpk(*prototype, [w])[1][0]) - 0.5**0.5, 1e-6, 100, xtol=1e-15
    )
    prototype = signal.lp2lp_zpk(*prototype, 1 / corner)
    low, high = np.tan(np.pi * np.array([300, 3400]) / 48_000)
    analog = {
        "highpass": signal.lp2hp_zpk(*prototype, low),
        "lowpass": signal.lp2lp_zpk(*prototype, low),
        "bandpass": signal.lp2bp_zpk(*prototype, np.sqrt(low * high), high - low),
        "bandstop": signal.lp2bs_zpk(*prototype, np.sqrt(low * high), high - low),
    }[kind]
    frequencies = np.geomspace(10, 23_000, 200)
    _, expected = signal.freqz_zpk(*signal.bilinear_zpk(*analog, 0.5), frequencies, fs=48_000)

    cutoff_hz = (300, 3400) if kind.startswith("band") else 300
    design = design_filter(TYPES[kind](family=family, cutoff_hz=cutoff_hz, order=order), 48_000)
    assert_allclose(scipy_response(design.sos, frequencies, 48_000), expected, atol=1e-8)


@pytest.mark.parametrize("order", [2, 4, 6, 8, 30, 32])
def test_a_linkwitz_riley_pair_sums_flat(order):
    frequencies = np.geomspace(10, 23_000, 200)
    low, high = (
        design_filter(kind(family="linkwitz-riley", cutoff_hz=120, order=order), 48_000)
        for kind in (Lowpass, Highpass)
    )
    polarity = (-1) ** (order // 2)
    assert_allclose(abs(low.response(frequencies) + polarity * high.response(frequencies)), 1, 1e-8)
    assert len(high.sos) == order // 2


@pytest.mark.parametrize("family", ["butterworth", "chebyshev1", "bessel", "linkwitz-riley"])
@pytest.mark.parametrize("slope", [12, 24, 48])
def test_a_slope_is_the_fall_over_an_octave(family, slope):
    stage = Highpass(family=family, cutoff_hz=1000, slope_db_per_octave=slope)
    lower, upper = levels_db(design_filter(stage, 48_000), [10, 20])
    assert upper - lower == pytest.approx(slope, rel=0.005)


def rounding_noise(sos):
    """The error of float64 against long double, on noise with DC and a tone near 10 Hz."""
    x = np.random.default_rng(1).uniform(-0.4, 0.4, 24_000) + 0.2
    x += 0.4 * np.sin(2 * np.pi * 11 * np.arange(len(x)) / 48_000)
    # Where long double is only a double, as on Windows, the factor still changes every rounding.
    exact = signal.sosfilt(sos.astype(np.longdouble), 3 * x.astype(np.longdouble)) / 3
    return np.abs(signal.sosfilt(sos, x) - exact).max()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", TYPES)
def test_rounding_noise_stays_below_1e_10_at_order_32_and_10_hz(family, kind):
    for cutoff_hz in [(10, 20_000), (45, 55)] if kind.startswith("band") else [10, 23_900]:
        stage = TYPES[kind](
            family=family, cutoff_hz=cutoff_hz, order=32, stopband_attenuation_db=150
        )
        assert rounding_noise(design_filter(stage, 48_000).sos) < 1e-10


def test_the_same_sections_sorted_by_q_are_far_noisier():
    sos = design_filter(Highpass(family="chebyshev1", cutoff_hz=10, order=32), 48_000).sos
    assert rounding_noise(sos[sos[:, 5].argsort()]) > 1e-8


@pytest.mark.parametrize("family", FAMILIES)
def test_no_partial_cascade_of_a_highpass_rises_above_unit_gain(family):
    sos = design_filter(Highpass(family=family, cutoff_hz=1000, order=16), 48_000).sos
    frequencies = np.append(np.geomspace(100, 23_999, 3000), np.linspace(990, 1050, 3000))
    partials = np.cumprod([scipy_response(row[None], frequencies, 48_000) for row in sos], axis=0)
    assert_allclose(np.abs(partials).max(axis=1), 1, atol=0.02)


def test_an_elliptic_that_scipy_gets_wrong_is_refused():
    levels = {"passband_loss_db": 2.4, "stopband_attenuation_db": 3.43}
    with pytest.raises(DesignError, match="beyond double precision"):
        design_filter(Lowpass(family="elliptic", cutoff_hz=96, order=20, **levels), 48_000)
