"""Each preset does what its comments say, measured on the running filter."""

import numpy as np
import pytest
import soundfile

from streamfilt import Processor, load_config, process_array
from streamfilt.config import Highpass, Notch, load_preset, preset_names
from tests.config.support import refusal
from tests.support import ROOT

RATE = 48_000
PRESETS = ROOT / "configs"
GONE = (60, np.inf)


def about(loss_db, tolerance=0.5):
    return loss_db - tolerance, loss_db + tolerance


# The least and the most loss, in dB, at some frequencies.
LOSSES = {
    "voice": {40: about(24), 80: about(3.01, 0.01), 120: about(0.2, 0.05), 1000: about(0, 0.001)},
    "vinyl-rumble": {10: about(36), 20: about(3.01, 0.01), 30: about(0.03, 0.005)},
    "dc-removal": {20: about(0.04, 0.005), 1000: about(0, 0.001)},
    "mains-hum-50": {50: GONE, 100: GONE, 150: GONE, 200: GONE, 75: (0, 0.1), 250: (0, 0.1)},
    "mains-hum-60": {60: GONE, 120: GONE, 180: GONE, 240: GONE, 90: (0, 0.1), 300: (0, 0.1)},
    "wind": {75: about(36), 150: about(3.01, 0.01), 300: about(0, 0.01)},
    "subwoofer": {12: (24, 27), 40: (0, 1), 80: about(6.02, 0.01), 320: about(48)},
    "specification": {50: (40, np.inf), 120: (0, 0.5), 1000: about(0, 0.001)},
}


def filtered(name, signal):
    return Processor(load_config(PRESETS / f"{name}.toml"), RATE, 1).process(signal)


def tone(hertz):
    return np.sin(2 * np.pi * hertz * np.arange(4 * RATE) / RATE)


def loss_db(output, start_s, end_s):
    return -10 * np.log10(2 * np.mean(output[int(start_s * RATE) : int(end_s * RATE)] ** 2))


def test_every_preset_is_tested_and_opens_with_a_comment():
    assert {path.stem for path in PRESETS.iterdir()} == {*LOSSES, "sweep", "speech", "podcast"}
    assert all(path.read_text().startswith("# ") for path in PRESETS.iterdir())


@pytest.mark.parametrize("name", LOSSES)
def test_a_preset_loses_what_it_says(name):
    for hertz, (least, most) in LOSSES[name].items():
        assert least <= loss_db(filtered(name, tone(hertz)), 3, 4) <= most, hertz


def test_a_preset_by_name_is_its_file():
    assert preset_names() == sorted(path.stem for path in PRESETS.iterdir())
    for name in preset_names():
        assert load_preset(name) == load_config(PRESETS / f"{name}.toml")
    assert load_preset("Mains Hum 50") == load_preset("mains-hum-50")


@pytest.mark.parametrize("name", ["vioce", "../configs/voice", "voice.toml", "", None])
def test_any_other_name_is_refused_with_the_list(name):
    assert "must be dc-removal, mains-hum-50" in str(refusal(load_preset, name))


def test_speech_finds_both_the_cutoff_and_the_hum():
    assert load_preset("speech").stages == (Highpass(cutoff_hz="auto"), Notch(frequency_hz="auto"))


def test_podcast_removes_a_pop_that_voice_leaves():
    samples, rate = soundfile.read(ROOT / "samples/pop.wav")
    pop, word = slice(int(2.08 * rate), int(2.15 * rate)), slice(int(0.35 * rate), int(0.9 * rate))
    podcast, voice = (process_array(samples, load_preset(n), rate) for n in ("podcast", "voice"))
    assert podcast[pop].std() < 0.5 * voice[pop].std() < 0.5 * samples[pop].std()
    assert podcast[word].std() == pytest.approx(samples[word].std(), rel=0.01)


def test_dc_removal_has_no_opening_thump():
    assert np.abs(filtered("dc-removal", np.full(RATE, 0.5))).max() < 1e-9


def test_the_sweep_drains_the_bass_and_brings_it_back():
    output = filtered("sweep", tone(250))
    assert loss_db(output, 0.3, 0.5) == pytest.approx(0, abs=0.01)
    assert loss_db(output, 1.48, 1.52) == pytest.approx(3, abs=0.7)  # Halfway in octaves: 245 Hz.
    assert loss_db(output, 2.8, 3) == pytest.approx(72.4, abs=0.5)
    assert loss_db(output, 3.1, 4) == pytest.approx(0, abs=0.01)
