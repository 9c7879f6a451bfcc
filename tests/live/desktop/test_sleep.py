"""A run releases its devices while nobody uses its virtual device."""

import time

import numpy as np
import pytest

from streamfilt import LiveFilter
from streamfilt.live import supervisor
from tests.live.desktop.rig import (
    FILTERED,
    HIGHPASS,
    add_other_microphone,
    only_on,
    own_streams,
    quick_on,
    tones,
    wait_to_hear,
)
from tests.live.desktop.test_speaker import listen, speaker
from tests.live.support import audio_process
from tests.support import wait_until

SLEEP_AFTER_S = 0.3


@pytest.fixture(autouse=True)
def _sleep_soon(monkeypatch):
    monkeypatch.setattr(supervisor, "SLEEP_AFTER_S", SLEEP_AFTER_S)


def wait_for_sleep(desktop, live):
    wait_until(lambda: live.status().sleeping and own_streams(desktop) == [[], []])


@quick_on("pulseaudio")
def test_it_releases_the_microphone_and_wakes_for_a_call_without_a_thump(desktop):
    player = desktop.play(tones(3000))
    with LiveFilter(HIGHPASS, virtual_mic=True) as live:
        process, earlier = audio_process(), desktop.record("streamfilt")
        wait_to_hear(earlier, {3000: 1})
        earlier.process.terminate()
        wait_for_sleep(desktop, live)
        assert (live.status().state, live.status().input_peak) == ("running", (0, 0))
        player.terminate()
        desktop.play(0.5 + tones(1000) / 20)  # A step to this offset would be a thump.
        time.sleep(1)
        assert live.status().sleeping
        call = desktop.record("streamfilt")
        wait_to_hear(call, {1000: 0.05})
        assert np.abs(call.all()[:12000]).max() < 0.015  # Nor is there any of the earlier call.
        assert (audio_process(), live.status().sleeping) == (process, False)
        assert live.status().reconnections == 0


@pytest.mark.slow
def test_a_capture_wakes_it_and_a_recording_keeps_it_awake(desktop, tmp_path):
    desktop.play(tones(1000))
    with (
        LiveFilter(HIGHPASS, virtual_mic=True) as live,
        LiveFilter(HIGHPASS, virtual_mic=True, record=tmp_path / "take.wav") as recording,
    ):
        wait_until(lambda: live.status().sleeping)
        assert live.capture_input(3 * SLEEP_AFTER_S).max() == pytest.approx(0.2, abs=0.01)
        wait_until(lambda: live.status().sleeping)
        live.recent_audio(0)
        wait_until(lambda: not live.status().sleeping)
        assert not recording.status().sleeping


@pytest.mark.slow
def test_changes_that_come_while_it_sleeps_are_in_place_when_it_wakes(desktop, events):
    add_other_microphone(desktop)
    with LiveFilter([], input="USB", virtual_mic=True, on_event=events) as live:
        wait_for_sleep(desktop, live)
        desktop.unplug("usb_mic")
        events.wait_for("is not connected")
        desktop.plug("usb_mic", "USB Microphone")
        events.wait_for("reconnected")
        wait_for_sleep(desktop, live)
        live.update(HIGHPASS)
        wait_to_hear(desktop.record("streamfilt"), FILTERED | {3000: 0})


@pytest.mark.slow
@only_on("pipewire")
def test_a_jack_client_wakes_it_and_keeps_it_awake(desktop):
    with LiveFilter([], virtual_mic=True) as live:
        wait_for_sleep(desktop, live)
        delays_ms = desktop.delays_ms("streamfilt microphone:capture", seconds=3)
        assert None not in delays_ms[2:]
        wait_for_sleep(desktop, live)


@pytest.mark.slow
@pytest.mark.needs("samplerate")
def test_the_virtual_speaker_sleeps_while_nothing_plays(desktop):
    speakers = listen(desktop)
    with speaker() as live:
        for _ in range(2):
            wait_for_sleep(desktop, live)
            player = desktop.play(tones(30, 1000), None)
            wait_to_hear(speakers, FILTERED)
            player.terminate()
        assert live.status().reconnections == 0
