"""Whole runs through PortAudio, on virtual ALSA cards.

Each measurement is made once, after a fixed wait. A busy machine can spoil any one window, so the
tests judge the median of several.
"""

import contextlib
import time

import numpy as np
import pytest
import soundfile

from streamfilt import Config, DeviceError, Highpass, LiveFilter
from tests.live import rig as jack
from tests.live.alsa_rig import NEEDS, AlsaRig, Card, fit_tone
from tests.support import wait_until

pytestmark = [pytest.mark.needs(*NEEDS, "samplerate"), pytest.mark.alone]

TONES_HZ = (997, 2)  # The second is slow enough for its phase to give the delay.
WINDOWS = 9
SETTLE_S = 15  # As documented. Before that, the resampler may still be bending the pitch.


@contextlib.contextmanager
def running(source, target, config=None, **options):
    devices = {"input": source.name, "output": target.name}
    with (
        AlsaRig(*{source, target}) as rig,
        rig.visible(),
        LiveFilter(config or Config(), **devices, **options) as live,
    ):
        yield live


def tones(card, channel, frequency_hz):
    times, samples = card.record(WINDOWS / 4)
    windows = zip(
        np.array_split(times, WINDOWS), np.array_split(samples[:, channel], WINDOWS), strict=True
    )
    return [fit_tone(*window, frequency_hz, fit_pitch=frequency_hz > 100) for window in windows]


def residual_db(card, channel=0):
    return np.median([tone.residual_db for tone in tones(card, channel, TONES_HZ[0])])


def delay_ms(card):
    return 1000 * np.median([tone.delay_s for tone in tones(card, 1, TONES_HZ[1])])


def test_two_cards_play_cleanly_and_the_recording_is_not_resampled(tmp_path):
    mic = Card("mic", 44100, tones_hz=TONES_HZ, ppm=200)
    speakers, take = Card("speakers", outputs=2, ppm=-200), tmp_path / "take.wav"
    with running(mic, speakers, Highpass(cutoff_hz=80, channels=[1]), record=take) as live:
        time.sleep(SETTLE_S)
        assert residual_db(speakers) < -85
        assert live.status().drift_ppm == pytest.approx(400, abs=10)
        assert (live.status().sample_rate, live.status().output_sample_rate) == (44100, 48000)
        assert live.status().latency_ms == pytest.approx(delay_ms(speakers), abs=1)
    recorded, rate = soundfile.read(take)
    assert rate == 44100
    windows = recorded[-5 * 4410 :, 0].reshape(5, -1)
    fits = [fit_tone(np.arange(4410) / rate, window, TONES_HZ[0]) for window in windows]
    assert np.median([fit.pitch_error_ppm for fit in fits]) == pytest.approx(-200, abs=0.1)


@pytest.mark.slow
def test_a_stall_on_either_side_leaves_the_delay_as_it_was():
    mic = Card("mic", tones_hz=TONES_HZ, ppm=-500)
    speakers = Card("speakers", 44100, outputs=2)
    with running(mic, speakers) as live:
        time.sleep(SETTLE_S)
        before_ms = delay_ms(speakers)
        for card in mic, speakers:
            dropouts = live.status().dropouts
            card.stall(0.3)
            wait_until(lambda dropouts=dropouts: live.status().dropouts > dropouts)
            assert residual_db(speakers) < -60
            assert delay_ms(speakers) == pytest.approx(before_ms, abs=1)
        assert live.status().reconnections == 0


@pytest.mark.slow
@pytest.mark.parametrize("side", [0, 1], ids=["input", "output"])
def test_an_unplugged_card_is_waited_for(side):
    cards = Card("mic", 16000, tones_hz=TONES_HZ), Card("speakers", outputs=2)
    with running(*cards) as live:
        cards[side].unplug()
        wait_until(lambda: live.status().state == "reconnecting")
        cards[side].plug()
        wait_until(lambda: live.status().state == "running")
        time.sleep(SETTLE_S)
        assert residual_db(cards[1]) < -60


@pytest.mark.slow
def test_one_card_is_exact_and_shows_its_true_delay():
    card = Card("interface", tones_hz=TONES_HZ, outputs=2, ppm=300)
    with running(card, card) as live:
        assert live.status().drift_ppm is None
        assert residual_db(card) < -145  # Beyond what the resampler reaches.
        assert live.status().latency_ms == pytest.approx(delay_ms(card), abs=1)


@pytest.mark.slow
def test_always_resamples_one_card_and_never_joins_two():
    card = Card("interface", tones_hz=TONES_HZ, outputs=2, ppm=300)
    with running(card, card, resample="always") as live:
        time.sleep(SETTLE_S)
        assert live.status().drift_ppm == pytest.approx(0, abs=20)
    with running(card, Card("speakers", outputs=2), resample="never") as live:
        assert live.status().drift_ppm is None
    with pytest.raises(DeviceError, match="--resample auto"):
        running(Card("mic", 44100, tones_hz=TONES_HZ), card, resample="never").__enter__()


@pytest.mark.slow
def test_input_2_of_an_interface_plays_on_both_speakers():
    card = Card("interface", tones_hz=(300, TONES_HZ[0], 500, 700), outputs=2)
    with running(card, card, input_channels=[2]) as live:
        assert live.status().channels == 1
        assert max(residual_db(card, 0), residual_db(card, 1)) < -140


@pytest.mark.slow
def test_a_file_at_another_rate_plays_at_its_own_pitch(tmp_path):
    tone = np.sin(2 * np.pi * TONES_HZ[0] * np.arange(22050) / 22050) / 2
    soundfile.write(tmp_path / "in.wav", tone, 22050, "FLOAT")
    speakers = Card("speakers", outputs=2, ppm=400)
    with (
        AlsaRig(speakers) as rig,
        rig.visible(),
        LiveFilter(Config(), input_file=tmp_path / "in.wav", output="speakers"),
    ):
        time.sleep(SETTLE_S)
        assert residual_db(speakers) < -70
        errors_ppm = [tone.pitch_error_ppm for tone in tones(speakers, 0, TONES_HZ[0])]
        assert abs(np.median(errors_ppm)) < 200


@pytest.mark.slow
@pytest.mark.needs(*jack.NEEDS)
def test_an_alsa_microphone_plays_on_jack(monkeypatch):
    with (
        # A server that waits for late clients would have no steady clock to follow.
        jack.JackRig(block_size=1024, sync=False, realtime=True) as rig,
        rig.visible(),
        AlsaRig(Card("usbmic", 44100, tones_hz=TONES_HZ[:1])) as cards,
    ):
        monkeypatch.setenv("ALSA_CONFIG_PATH", cards.env["ALSA_CONFIG_PATH"])
        with LiveFilter(Config(), input="usbmic", output="rig"):
            time.sleep(SETTLE_S)
            heard = rig.play(np.zeros((WINDOWS * 4800, 2)))[:, 1].reshape(WINDOWS, -1)
    fits = [fit_tone(np.arange(4800) / 48000, window, TONES_HZ[0]) for window in heard]
    assert np.median([fit.residual_db for fit in fits]) < -50
    assert np.median([fit.amplitude for fit in fits]) == pytest.approx(0.5, rel=0.01)
