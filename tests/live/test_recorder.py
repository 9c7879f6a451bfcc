import threading
import time

import numpy as np
import pytest
import soundfile

from streamfilt import Config, DeviceError, FileError, Highpass, LiveFilter, Output, UsageError
from streamfilt.formats.wav.writer import GrowingWav
from streamfilt.live import recorder
from streamfilt.live.protocol import Format
from tests.live.rig import NEEDS
from tests.live.support import ON_RIG, assert_plays, audio_process, noise, offline
from tests.support import wait_until

HIGHPASS = Highpass(cutoff_hz=200)


@pytest.fixture
def take(tmp_path):
    return tmp_path / "take.wav"


@pytest.mark.slow
@pytest.mark.needs(*NEEDS)
def test_a_recording_without_an_output_continues_across_a_reconnection(rig, events, take):
    with LiveFilter(HIGHPASS, input="rig", output="none", record=take, on_event=events) as live:
        assert live.status().recording == str(take)
        rig.wait_for_stream()
        assert not rig.play(noise()).any()
        rig.wait_for_stream()
        audio_process().kill()
        events.wait_for("reconnected")
        rig.wait_for_stream()
        rig.play(noise())
    recorded, expected = soundfile.read(take)[0], offline(noise(), 200)
    first, second = np.flatnonzero(np.abs(recorded - expected[0]).max(axis=1) < 1e-7)
    for start in first, second:
        np.testing.assert_allclose(recorded[start : start + len(expected)], expected, atol=1e-7)
    assert live.status().recording is None


@pytest.mark.slow
@pytest.mark.needs(*NEEDS)
def test_a_stuck_disk_is_reported_and_the_audio_continues(rig, events, take, monkeypatch):
    disk_works, write = threading.Event(), GrowingWav.write
    monkeypatch.setattr(GrowingWav, "write", lambda *call: disk_works.wait() and write(*call))
    monkeypatch.setattr(recorder, "_SLOW_S", 0.1)
    monkeypatch.setattr(recorder, "_MAX_QUEUED_BYTES", 400_000)
    with LiveFilter(HIGHPASS, record=take, on_event=events, **ON_RIG):
        events.wait_for("warning: the disk is slow")
        events.wait_for("is losing audio")
        assert_plays(rig, 200)
        disk_works.set()
        events.wait_for("has caught up")
    assert soundfile.info(take).frames >= 400_000 // 8


@pytest.mark.needs(*NEEDS)
def test_a_start_that_fails_leaves_the_old_recording_alone(rig, take):
    take.write_text("mine")
    with pytest.raises(DeviceError):
        LiveFilter(HIGHPASS, input="banjo", record=take, overwrite=True).start()
    assert take.read_text() == "mine"


def test_a_recording_replaces_a_file_only_when_asked_and_never_its_input(take, tmp_path):
    source = tmp_path / "in.wav"
    soundfile.write(source, noise(), 48000)
    take.write_text("mine")
    options = {"input_file": source, "output": "none"}
    with pytest.raises(FileError, match="--overwrite"):
        LiveFilter(HIGHPASS, record=take, **options)
    with pytest.raises(FileError, match="it is the input"):
        LiveFilter(HIGHPASS, record=source, overwrite=True, **options)
    with pytest.raises(UsageError, match=r"ending in \.wav"):
        LiveFilter(HIGHPASS, record=tmp_path / "take.mp3", **options)
    with pytest.raises(FileError, match="cannot record to"):
        LiveFilter(HIGHPASS, record=take / "under-a-file.wav", **options).start()
    assert take.read_text() == "mine"

    config = Config(output=Output(encoding="pcm24", dither="none"))
    with LiveFilter(config, record=take, overwrite=True, **options):
        wait_until(lambda: soundfile.info(take).frames >= 1000)
    assert soundfile.info(take).subtype == "PCM_24"
    np.testing.assert_array_equal(soundfile.read(take, 1000)[0], soundfile.read(source, 1000)[0])


def test_a_nearly_full_disk_is_reported_once_until_it_has_room_again(take, monkeypatch):
    outcomes, write, levels = iter([False, True] * 3 + [True] * 10), GrowingWav.write, []

    def write_or_fail(*call):
        if not next(outcomes):
            raise OSError(28, "No space left on device")
        write(*call)

    recording = recorder.Recorder(
        take, False, None, Output(), lambda level, _: levels.append(level)
    )
    recording.start(Format(48000, 2))
    monkeypatch.setattr(GrowingWav, "write", write_or_fail)
    for _ in range(16):
        recording.add(Format(48000, 2), noise(4800), 0)
    wait_until(lambda: "info" in levels)
    recording.stop()
    assert levels == ["error", "info"]


def record_and_stop(take, monkeypatch, write_slowly):
    """Queue 30 blocks for a disk that `write_slowly` delays, then stop. Return the messages."""
    monkeypatch.setattr(recorder, "_SLOW_S", 0.2)
    write, messages = GrowingWav.write, []
    recording = recorder.Recorder(
        take, False, None, Output(), lambda *event: messages.append(event)
    )
    recording.start(Format(48000, 2))
    monkeypatch.setattr(GrowingWav, "write", lambda *call: (write_slowly(), write(*call)))
    for _ in range(30):
        recording.add(Format(48000, 2), noise(100), 0)
    recording.stop()
    return messages


@pytest.mark.slow
def test_a_stop_waits_for_a_slow_disk_for_as_long_as_it_makes_progress(take, monkeypatch):
    monkeypatch.setattr(recorder, "_STUCK_S", 1.0)
    messages = record_and_stop(take, monkeypatch, lambda: time.sleep(0.08))
    assert soundfile.info(take).frames == 3000
    assert messages == [("info", f"waiting for the disk to finish {take}")]


def test_a_stop_gives_up_on_a_disk_that_does_not_respond(take, monkeypatch):
    monkeypatch.setattr(recorder, "_STUCK_S", 0.2)
    disk_works = threading.Event()
    messages = record_and_stop(take, monkeypatch, disk_works.wait)
    disk_works.set()
    assert messages[-1] == ("error", f"{take} is incomplete: the disk does not respond")
