"""The PipeWire export, loaded into a real PipeWire as its first lines say."""

import numpy as np
import pytest
from scipy import signal

from streamfilt import Bandpass, Gain, Highpass, Lowpass, Notch, UsageError
from streamfilt.config import Sections
from streamfilt.design import design_chain
from streamfilt.render.overview import make_overview
from streamfilt.render.pipewire import pipewire
from tests.support import wait_until

RATE = 48_000
TONES_HZ = (40, 80, 150, 1000)
# A shelf, an allpass, a delay with inverted polarity, and a peak.
ROWS = [
    [1.01, -0.97, 0, 1, -0.98, 0],
    [0.9, -1.89, 1, 1, -1.89, 0.9],
    [0, -0.7, 0, 1, 0, 0],
    np.hstack(signal.iirpeak(200, 0.2, RATE)),
]
CHAINS = {
    "by channel": [
        Highpass(cutoff_hz=80, order=5, channels=[1]),
        Notch(frequency_hz=145, q=5, channels=[1]),
        Gain(gain_db=-3),
        Sections(sos=ROWS, sample_rate=RATE, channels=[2]),
    ],
    "elliptic and lowpass": [
        Highpass(cutoff_hz=80, order=6, family="elliptic", stopband_attenuation_db=25),
        Lowpass(cutoff_hz=900, order=3, family="bessel"),
    ],
    "one channel untouched": [Bandpass(cutoff_hz=(70, 200), order=2, channels=[2])],
}


@pytest.mark.needs("pipewire", "pipewire-pulse", "wireplumber", "dbus-daemon", "pacat", "pulsectl")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * bool(i)) for i, name in enumerate(CHAINS)],
)
def test_pipewire_filters_a_microphone_as_we_would(name):
    from tests.live.desktop.rig import Desktop, gains, tones

    text = pipewire(make_overview(CHAINS[name], RATE))

    class WithExport(Desktop):
        def start_server(self):
            path = self.home / text.split("~/")[1].split(",")[0]
            path.parent.mkdir(parents=True)
            path.write_text(text)
            super().start_server()

    with WithExport() as desktop:
        desktop.play(tones(*TONES_HZ))
        recorder = desktop.record("filter_chain.streamfilt")
        wait_until(lambda: recorder.all().any())
        heard = recorder.next(seconds=2)
    chain = design_chain(CHAINS[name], RATE, 2)
    for channel in range(2):
        # The median passes over the blocks that a loaded machine drops.
        found = [float(np.median(gains(heard[:, channel:], hz))) for hz in TONES_HZ]
        assert found == pytest.approx(abs(chain.response(TONES_HZ, channel)).tolist(), abs=0.01)


@pytest.mark.parametrize(
    ("rate", "channels", "words"), [(RATE, 65, "at most 64"), (44100.5, 2, "whole number")]
)
def test_what_pipewire_cannot_run_is_refused(rate, channels, words):
    with pytest.raises(UsageError, match=words):
        pipewire(make_overview([Highpass(cutoff_hz=80)], rate, channels))
