"""The picture of `analyze --plot`."""

import numpy as np
import pytest
import soundfile

from streamfilt import analyze
from streamfilt.analysis.spectrum import Spectrum, peaks_over_time
from streamfilt.render.spectra import plot_findings
from tests.analysis.signals import RATE, voice, with_events
from tests.support import ROOT


def lines_for(name):
    spectrum, findings = Spectrum(), analyze(ROOT / "samples" / name)
    spectrum.add(ROOT / "samples" / name)
    axes = plot_findings(spectrum, findings, {name: findings}, findings.stages).axes
    return findings, [np.array(line.get_data()) for one in axes for line in one.lines]


def test_the_findings_and_the_curve_are_drawn_where_they_belong():
    findings, (spectrum, pitch, hum, curve) = lines_for("voice.wav")
    assert list(pitch[0]) == [findings.lowest_pitch_hz] * 2
    assert hum[0] == pytest.approx([50, 100, 150], abs=0.1)
    assert np.interp(50, *spectrum) == pytest.approx(hum[1, 0], abs=3)
    assert np.interp(findings.cutoff_hz, *curve) == pytest.approx(-3, abs=0.3)
    assert np.interp(hum[0], *curve).max() < -40


def test_without_a_voice_or_hum_only_the_spectrum_and_the_curve_are_drawn():
    _, (_, curve) = lines_for("field.wav")
    assert np.interp(20, *curve) == pytest.approx(-3, abs=0.1)


def test_events_and_peaks_are_drawn_at_their_times(tmp_path):
    soundfile.write(path := tmp_path / "talk.wav", with_events(voice(130, seed=130)[0]), RATE)
    spectrum, findings = Spectrum(), analyze(path)
    spectrum.add(path)
    times_s, peaks_db = peaks = peaks_over_time(path, 120)
    expected = np.abs(soundfile.read(path)[0]).reshape(120, -1).max(axis=1)
    np.testing.assert_allclose(peaks_db, 20 * np.log10(expected))
    np.testing.assert_allclose(times_s, np.linspace(0.05, 11.95, 120))
    figure = plot_findings(spectrum, findings, {"channel 1": findings}, findings.stages, peaks)
    (axes,) = (axes for axes in figure.axes if axes.get_xlabel() == "Time")
    drawn = {bars.get_label(): bars.get_paths()[0].get_extents() for bars in axes.collections}
    assert axes.get_xlim() == (0, 12)
    assert len(drawn) == len(findings.events) == 2
    for event in findings.events:
        assert list(drawn[event.kind].intervalx) == pytest.approx([event.start_s, event.end_s])
