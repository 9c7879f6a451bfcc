"""Windows, macOS and ALSA's card names, through a fake sounddevice. None is really run."""

import os

import pytest

from streamfilt import DeviceError, Highpass, LiveFilter
from streamfilt.live import routing
from tests.live.fake_sounddevice import WASAPI, WINDOWS, System
from tests.live.support import audio_process

HIGHPASS = Highpass(cutoff_hz=200)
USB, TWIN = "Microphone (USB PnP Audio Device)", "Microphone (2- USB PnP Audio Device)"
ARRAY, SPEAKERS = "Microphone Array (Realtek Audio)", "Speakers (Realtek Audio)"


@pytest.fixture
def windows(tmp_path, monkeypatch):
    system = System(tmp_path, monkeypatch, WINDOWS)
    system.connect([ARRAY, USB], [SPEAKERS])
    return system


@pytest.mark.parametrize(
    ("name", "host", "device"),
    [
        (None, WASAPI, ARRAY),
        ("USB", WASAPI, USB),
        (USB[:31], WASAPI, USB),
        ("usb, MME", "MME", USB),
        (f"{USB} MME", "MME", USB),
        ("USB (Windows DirectSound)", "Windows DirectSound", USB),
    ],
)
@pytest.mark.slow
def test_wasapi_is_preferred_unless_the_name_has_a_host_api(windows, name, host, device):
    with LiveFilter(HIGHPASS, input=name) as live:
        status = live.status()
    assert set(windows.opened()) == {(host, device, 44100), (host, SPEAKERS, 48000)}
    assert (status.input, status.sample_rate, status.output_sample_rate) == (device, 44100, 48000)
    assert status.drift_ppm is not None


def test_wasapi_converts_a_rate_that_is_not_the_devices(windows):
    with LiveFilter(HIGHPASS, output="none", sample_rate=16000):
        assert windows.opened() == [(WASAPI, ARRAY, 16000)]


@pytest.mark.needs("samplerate")
def test_two_host_apis_need_the_resampler(windows):
    devices = {"input": "USB, MME", "output": "Speakers, WASAPI"}
    with LiveFilter(HIGHPASS, **devices):
        assert {host for host, _, _ in windows.opened()} == {"MME", WASAPI}
    with pytest.raises(DeviceError, match="cannot share one stream; use --resample auto"):
        LiveFilter(HIGHPASS, resample="never", **devices).start()


@pytest.mark.needs("samplerate")
def test_denied_access_names_the_privacy_setting(windows):
    windows.connect([USB], [SPEAKERS], denied=True)
    with pytest.raises(DeviceError, match="Settings > Privacy & security > Microphone"):
        LiveFilter(HIGHPASS).start()


@pytest.mark.slow
def test_a_microphone_on_another_usb_port_is_found_again(windows, events):
    with LiveFilter(HIGHPASS, input=USB, output="none", on_event=events):
        windows.connect([ARRAY, TWIN], [SPEAKERS])
        events.wait_for(f"reconnected: {TWIN}")
    with LiveFilter(HIGHPASS, input=USB, output="none") as live:
        assert live.status().input == TWIN


@pytest.mark.slow
def test_a_twin_does_not_replace_the_microphone(windows, events):
    windows.connect([USB, TWIN], [SPEAKERS])
    with LiveFilter(HIGHPASS, input=USB, output="none", on_event=events):
        windows.connect([TWIN], [SPEAKERS])
        events.wait_for("is not connected")
        windows.connect([TWIN, USB], [SPEAKERS])
        events.wait_for("reconnected")
    assert {name for _, name, _ in windows.opened()} == {USB}


@pytest.mark.slow
@pytest.mark.parametrize("hosts", [WINDOWS, ["Core Audio"]])
def test_a_run_on_the_default_follows_it(tmp_path, monkeypatch, events, hosts):
    monkeypatch.setattr(routing, "DEFAULTS_POLL_S", 0.2)
    system = System(tmp_path, monkeypatch, hosts)
    system.connect([ARRAY], [SPEAKERS])
    with LiveFilter(HIGHPASS, output="none", on_event=events) as live:
        system.connect([USB, ARRAY], [SPEAKERS])
        events.wait_for(f"the default input is now '{USB}'")
        assert live.status().last_error is None


@pytest.mark.posix
def test_the_audio_process_does_not_read_its_commands_from_descriptor_0(windows):
    """On Windows, importing NumPy would wait for that read, and the start would never end."""
    with LiveFilter(HIGHPASS, output="none"):
        assert os.readlink(f"/proc/{audio_process().pid}/fd/0") == os.devnull


@pytest.mark.parametrize(
    ("source", "target", "settings", "resampled"),
    [
        ("USB (hw:7,0)", "USB (hw:7,1)", [[2, 2], 44100, "low", 0], False),
        ("USB (hw:7,0)", "HDA (hw:8,0)", [[0, 2], 44100, "low", 0], True),
        ("default", "default", [[0, 2], 48000, "high", 0], True),
    ],
)
@pytest.mark.needs("samplerate")
def test_on_alsa_only_one_card_is_known_to_have_one_clock(
    tmp_path, monkeypatch, source, target, settings, resampled
):
    system = System(tmp_path, monkeypatch, ["ALSA"])
    system.connect([source], [target])
    with LiveFilter(HIGHPASS) as live:
        assert (live.status().drift_ppm is not None) == resampled
    assert system.settings() == settings
