"""`highpass` takes arrays in any layout, and equals SciPy on each signal in them."""

from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from streamfilt import BlockError, ConfigError, Highpass, design_filter, highpass
from streamfilt.config.family_rules import Family
from tests.engine.signals import RATE

pytestmark = pytest.mark.filterwarnings("error")

SOS = signal.butter(4, 80, "highpass", fs=RATE, output="sos")


def samples(*shape):
    return np.random.default_rng(0).uniform(-0.5, 1, shape)


def settled_sosfilt(sos, x, axis):
    rows = np.moveaxis(x, axis, -1)
    state = signal.sosfilt_zi(sos).reshape(2, *[1] * (x.ndim - 1), 2) * rows[..., :1]
    return np.moveaxis(signal.sosfilt(sos, rows, zi=state)[0], -1, axis)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("frames", [40, 33_000])
@pytest.mark.parametrize(
    ("others", "axis"),
    [((), 0), ((2,), 0), ((2,), -1), ((3, 2), 0), ((3, 2), 1), ((3, 2), -1), ((2, 1, 3), -2)],
)
@pytest.mark.parametrize(
    ("options", "oracle"),
    [
        ({}, signal.sosfilt),
        ({"start": "settled"}, settled_sosfilt),
        ({"zero_phase": True}, signal.sosfiltfilt),
    ],
)
def test_any_axis_equals_scipy(options, oracle, others, axis, frames, dtype):
    x = np.ascontiguousarray(np.moveaxis(samples(frames, *others), 0, axis), dtype)
    original = x.copy()
    y = highpass(x, 80, RATE, axis=axis, **options)
    assert (y.shape, y.dtype, y.flags.c_contiguous) == (x.shape, dtype, True)
    expected = oracle(SOS, x.astype(np.float64), axis)
    assert np.abs(y - expected).max() <= (1e-9 if dtype is np.float64 else 1e-7)
    assert np.array_equal(x, original)


def test_a_batch_may_have_more_signals_than_a_processor_has_channels():
    x = samples(700, 3, 20)
    assert np.abs(highpass(x, 80, RATE, axis=-1) - signal.sosfilt(SOS, x)).max() <= 1e-9


@pytest.mark.parametrize("zero_phase", [False, True])
@pytest.mark.parametrize("shape", [(0,), (2, 0), (0, 5), (1,), (3, 1)])
def test_empty_and_tiny_arrays_keep_their_shape(shape, zero_phase):
    assert highpass(np.ones(shape), 80, RATE, axis=-1, zero_phase=zero_phase).shape == shape


def test_zero_phase_shortens_its_padding_for_a_short_signal():
    x = samples(10)
    expected = signal.sosfiltfilt(SOS, x, padlen=9)
    assert highpass(x, 80, RATE, zero_phase=True) == pytest.approx(expected, abs=1e-9)


def test_zero_phase_takes_a_nan_at_the_edge_as_zero():
    x = samples(100)
    x[[0, -2]] = np.nan
    expected = signal.sosfiltfilt(SOS, np.nan_to_num(x))
    assert highpass(x, 80, RATE, zero_phase=True) == pytest.approx(expected, abs=1e-9)


def test_a_shape_that_looks_transposed_warns_and_keeps_its_result():
    x = samples(2, 512)
    with pytest.warns(UserWarning, match=r"\(2, 512\).*2 frames.*axis=-1") as caught:
        y = highpass(x, 80, RATE)
    assert caught[0].filename == __file__
    assert y == pytest.approx(signal.sosfilt(SOS, x, axis=0), abs=1e-9)
    assert np.array_equal(highpass(x, 80, RATE, axis=0), y)


@pytest.mark.parametrize(
    ("x", "axis", "message"),
    [
        (np.zeros((2, RATE)), None, "axis=-1"),
        (np.zeros((2, 9)), 2, "axis is 2.*from -2 to 1"),
        (np.zeros((2, 9)), 1.0, "axis is 1.0"),
        (1.0, None, "single number"),
        (np.zeros(9, np.int16), None, "x / 32768"),
    ],
)
def test_a_bad_array_or_axis_is_refused_with_advice(x, axis, message):
    with pytest.raises(BlockError, match=message):
        highpass(x, 80, RATE, axis=axis)


def test_a_list_of_floats_is_an_array():
    assert np.array_equal(highpass([1.0, 0.0], 80, RATE), highpass(np.array([1.0, 0.0]), 80, RATE))


def test_a_slope_replaces_the_default_order_but_not_a_given_one():
    x = samples(100)
    assert np.array_equal(highpass(x, 80, RATE, slope_db_per_octave=12), highpass(x, 80, RATE, 2))
    with pytest.raises(ConfigError, match="order"):
        highpass(x, 80, RATE, 4, slope_db_per_octave=12)


def test_auto_is_refused_in_favour_of_process_array():
    with pytest.raises(ConfigError, match="process_array"):
        highpass(samples(100), "auto", RATE)


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [("out", r"Processor.process\(x, out=y\)"), ("zerophase", "zero_phase"), ("latency", "help")],
)
def test_an_unknown_keyword_gets_advice_about_python_and_not_about_config_files(keyword, advice):
    with pytest.raises(ConfigError, match=f"no argument {keyword};.*{advice}") as refusal:
        highpass(samples(9), 80, RATE, **{keyword: samples(9)})
    assert "[live]" not in str(refusal.value)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8"])
@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize(
    ("options", "oracle"),
    [
        ({}, signal.sosfilt),
        ({"start": "settled"}, settled_sosfilt),
        ({"zero_phase": True}, signal.sosfiltfilt),
    ],
)
def test_each_row_gets_its_own_cutoff(options, oracle, axis, dtype):
    cutoffs, x = [80, 10, 23000, 400.5, 12000], samples(5, 3001).astype(dtype)
    y = highpass(np.moveaxis(x, 1, axis), cutoffs, RATE, axis=axis, **options)
    assert (y.dtype, y.flags.c_contiguous) == (x.dtype, True)
    for row, result, cutoff in zip(x, np.moveaxis(y, axis, 1), cutoffs, strict=True):
        sos = signal.butter(4, cutoff, "highpass", fs=RATE, output="sos")
        error = np.abs(result - oracle(sos, row.astype(float), 0)).max()
        assert error <= (1e-7 if dtype == "f4" else 1e-9)


@settings(max_examples=60, deadline=None)
@given(
    family=st.sampled_from(get_args(Family)),
    order=st.integers(1, 12),
    cutoffs=st.lists(st.floats(0, 4.37).map(lambda power: 10**power), min_size=1, max_size=4),
    frames=st.sampled_from([1, 9, 27, 28, 5000]),
    options=st.sampled_from([{}, {"start": "settled"}, {"zero_phase": True}]),
)
def test_a_batch_equals_its_rows_filtered_one_by_one(family, order, cutoffs, frames, options):
    x = samples(len(cutoffs), frames)
    x[0, 0] = np.nan
    options = options | {"family": family, "order": order + order % 2 * family.startswith("link")}
    rows = [highpass(row, cutoff, RATE, **options) for row, cutoff in zip(x, cutoffs, strict=True)]
    assert np.abs(highpass(x, cutoffs, RATE, axis=-1, **options) - rows).max() <= 1e-9


@pytest.mark.parametrize("shape", [(2,), (2, 1), (2, 1, 1)])
def test_the_channels_of_a_clip_share_its_cutoff_unless_each_has_one(shape):
    x = samples(2, 2, 500)
    y = highpass(x, np.reshape([80, 900], shape), RATE, axis=-1)
    assert y[1] == pytest.approx(highpass(x[1], 900, RATE, axis=-1), abs=1e-9)
    assert np.array_equal(y, highpass(x, [[80, 80], [900, 900]], RATE, axis=-1))


@pytest.mark.parametrize("shape", [(0, 50), (3, 0)])
def test_an_empty_batch_keeps_its_shape(shape):
    assert highpass(np.ones(shape), np.full(shape[0], 80), RATE, axis=-1).shape == shape


@pytest.mark.parametrize(
    ("cutoffs", "message"),
    [
        ([80, 90], r"shape \(2,\), but x has shape \(3, 99\).*in shape \(3,\)"),
        (np.ones((3, 99)), r"has shape \(3, 99\), but"),
        ([80, 24000, 90], "row 1: cutoff_hz is 24000, but the audio is sampled at 48000"),
        ([80, 90, 0], "row 2: cutoff_hz is 0"),
        ([np.nan, 80, 90], "row 0: cutoff_hz is nan"),
        ([80, 1e-9, 90], "row 1: .*beyond double precision"),
        ([80, "auto", 90], "array of numbers"),
        ([True, False, True], "array of numbers"),
        ([80, [1, 2], 90], "array of numbers"),
    ],
)
def test_cutoffs_that_do_not_fit_are_refused_with_their_row(cutoffs, message):
    with pytest.raises(ConfigError, match=message):
        highpass(samples(3, 99), cutoffs, RATE, axis=-1)


def test_a_row_with_an_extreme_cutoff_is_still_exact():
    x, cutoffs = np.ones((2, 200_000)), [0.5, 80]
    for row, cutoff in zip(highpass(x, cutoffs, 192_000, axis=-1), cutoffs, strict=True):
        sos = design_filter(Highpass(cutoff_hz=cutoff), 192_000).sos
        assert np.abs(row - signal.sosfilt(sos, x[0])).max() <= 1e-9
