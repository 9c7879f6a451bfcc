import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from streamfilt import Bandstop, Config, Gain, Highpass, Notch, UsageError, design_filter
from streamfilt.config import AdaptiveHighpass, Sections
from streamfilt.render.plots import plot_filter
from tests.design.support import SPECIFICATION_EXAMPLE


def panel(figure, words):
    (axes,) = (axes for axes in figure.axes if words in axes.get_title())
    return axes


def value_at(line, x):
    xs, ys = map(np.asarray, line.get_data())
    return np.interp(x, np.sort(xs), ys[xs.argsort()])


def test_several_orders_share_each_panel_and_meet_at_the_cutoff():
    figure = plot_filter(Highpass(cutoff_hz=40), 100, orders=[2, 3, 5, 7])
    magnitudes, phases, delays = (panel(figure, t).lines for t in ("Magnitude", "Phase", "Group"))
    assert [line.get_label() for line in magnitudes] == ["order 2", "order 3", "order 5", "order 7"]
    assert_allclose([value_at(line, 40) for line in magnitudes], -3.01, atol=0.01)
    assert_allclose([value_at(line, 40) for line in phases], [90, 135, 225, 315], atol=0.1)
    _, frames = signal.group_delay(signal.butter(5, 40, "high", fs=100), [40], fs=100)
    assert value_at(delays[2], 40) == pytest.approx(frames[0] * 10, rel=1e-3)


def test_the_plane_shows_every_pole_and_counts_repeated_zeros():
    stage = Highpass(cutoff_hz=40, order=5)
    axes = panel(plot_filter(stage, 100), "Poles")
    (crosses,) = (line for line in axes.lines if line.get_marker() == "x")
    assert_allclose(crosses.get_xydata() @ [1, 1j], design_filter(stage, 100).poles)
    assert [text.get_text() for text in axes.texts] == ["5"]


@pytest.mark.parametrize(
    ("stage", "forbidden", "allowed"),
    [
        (Highpass(**SPECIFICATION_EXAMPLE), [(11e3, -19), (19e3, -1)], [(11e3, -21), (15e3, -9)]),
        (
            Bandstop(
                **SPECIFICATION_EXAMPLE | {"passband_hz": (50, 900), "stopband_hz": (150, 300)}
            ),
            [(40, -1), (200, -19), (1000, -1)],
            [(40, 0), (100, -10), (200, -21), (1000, 0)],
        ),
    ],
)
def test_the_mask_covers_what_the_specification_forbids(stage, forbidden, allowed):
    axes = panel(plot_filter(stage, 48_000), "Magnitude")
    masks = [path for area in axes.collections for path in area.get_paths()]
    covered = [any(mask.contains_point(point) for mask in masks) for point in forbidden + allowed]
    assert covered == [True] * len(forbidden) + [False] * len(allowed)


def test_the_intermediate_lowpasses_have_the_expected_levels():
    figure = plot_filter(Highpass(**SPECIFICATION_EXAMPLE), 48_000, explain=True)
    (analog,), (digital,) = (
        panel(figure, f"{kind} lowpass").lines for kind in ("analog", "digital")
    )
    assert_allclose(value_at(analog, [0.4142, 1]), [-0.42, -20.75], atol=0.01)
    assert_allclose(value_at(digital, [6000, 12_000]), [-0.42, -20.75], atol=0.01)


def test_orders_of_a_specification_keep_its_cutoff():
    figure = plot_filter(Highpass(**SPECIFICATION_EXAMPLE), 48_000, orders=[3, 4])
    curves = panel(figure, "Magnitude").lines[:2]
    assert_allclose([value_at(line, 16_306.33) for line in curves], -3.01, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stages", "curves"),
    [
        ([], 1),
        ([Gain(gain_db=12)], 1),
        ([Highpass(cutoff_hz=80), Notch(frequency_hz=50, channels=[2])], 2),
    ],
)
def test_any_chain_is_drawn_with_a_curve_for_each_group_of_channels(stages, curves):
    figure = plot_filter(Config(stages=stages), 48_000, explain=True)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert len(panel(figure, "Magnitude").lines) == curves


def test_a_notch_has_no_orders_to_compare():
    with pytest.raises(UsageError, match="first stage"):
        plot_filter(Notch(frequency_hz=50), 48_000, orders=[2])


def test_a_notebook_can_show_the_figure_without_pyplot():
    figure = pickle.loads(pickle.dumps(plot_filter(Gain(gain_db=0), 48_000)))
    assert figure._repr_png_().startswith(b"\x89PNG")  # IPython calls this.


def test_an_adaptive_stage_is_drawn_at_rest_and_fully_raised():
    figure = plot_filter(AdaptiveHighpass(cutoff_hz=50, max_cutoff_hz=300), 48_000)
    resting, raised = panel(figure, "Magnitude").lines
    assert (resting.get_label(), raised.get_label()) == ("at rest", "fully raised")
    assert_allclose([value_at(resting, 50), value_at(raised, 300)], -3.01, atol=0.01)


def test_given_sections_are_drawn_where_they_act_with_all_their_zeros():
    sos = [*signal.butter(2, 30, "high", fs=48_000, output="sos"), [0.5, -1, 0, 1, -0.5, 0]]
    figure = plot_filter(Sections(sos=sos, sample_rate=48_000), 48_000)
    magnitude = panel(figure, "Magnitude")
    assert (magnitude.get_xscale(), magnitude.get_xlim()[0]) == ("log", pytest.approx(3, 0.01))
    assert value_at(magnitude.lines[0], 30) == pytest.approx(-3.01, abs=0.01)
    assert panel(figure, "Poles").get_xlim()[1] > 2
