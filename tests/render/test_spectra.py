"""The picture of `analyze --plot`."""

import numpy as np
import pytest

from streamfilt import analyze
from streamfilt.analysis.spectrum import Spectrum
from streamfilt.render.spectra import plot_findings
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
