"""`--virtual-mic`, on real PipeWire and PulseAudio servers."""

import sys

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt import DeviceError, Gain, LiveFilter, load_preset
from streamfilt.live.desktop import server
from tests.live.desktop.rig import (
    FILTERED,
    HIGHPASS,
    add_other_microphone,
    gains,
    only_on,
    quick_on,
    tones,
    wait_to_hear,
)
from tests.live.support import Command, audio_process
from tests.support import ROOT, wait_until


def virtual_mics(desktop):
    return [name for name in desktop.sources() if name.startswith("streamfilt")]


def everything(desktop):
    return desktop.sources(), desktop.sinks(), len(desktop.pulse.module_list())


@quick_on("pipewire")
def test_the_readmes_command_gives_a_call_a_filtered_microphone(desktop, tmp_path):
    command = "streamfilt live --preset voice --virtual-mic"
    assert command in (ROOT / "README.md").read_text()
    (stage,) = load_preset("voice").stages
    sos = signal.butter(stage.effective_order, stage.cutoff_hz, "highpass", fs=48000, output="sos")
    frequencies = [30, 80, 1000]
    expected = np.abs(signal.sosfreqz(sos, frequencies, fs=48000)[1])
    desktop.play(tones(*frequencies))
    speakers, before = desktop.record("speakers.monitor"), everything(desktop)

    live = Command(desktop, tmp_path, *command.split()[2:], devices=())
    assert virtual_mics(desktop) == ["streamfilt"]
    wait_to_hear(desktop.record("streamfilt"), dict(zip(frequencies, expected, strict=True)))
    live.process.terminate()
    assert live.process.wait(10) == 0
    assert everything(desktop) == before
    assert not speakers.all().any()
    assert "running: USB Microphone -> streamfilt microphone" in live.log
    assert "libpipewire failed" not in live.log
    assert "choose 'streamfilt microphone' as the input" in live.log


@pytest.mark.slow
def test_a_call_keeps_it_through_changes_crashes_and_an_unplugged_microphone(desktop, events):
    add_other_microphone(desktop)
    with LiveFilter(HIGHPASS, input="USB", virtual_mic=True, on_event=events) as live:
        index = desktop.pulse.get_source_by_name("streamfilt").index
        call = desktop.record("streamfilt")
        live.modify(lambda config: config.patch_section("live", {"channels": 1}))
        events.wait_for("running:", count=2)
        live.modify(lambda c: c.patch_section("live", {"input": "banjo", "virtual_mic": False}))
        events.wait_for("running:", count=3)
        audio_process().kill()
        events.wait_for("reconnected")
        desktop.unplug("usb_mic")
        events.wait_for("is not connected")
        assert not call.next(0.2).any()
        desktop.plug("usb_mic", "USB Microphone")
        wait_to_hear(call, FILTERED | {3000: 0})
        assert desktop.pulse.get_source_by_name("streamfilt").index == index


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [None, pytest.param("pulse", marks=pytest.mark.needs("libportaudio"))]
)
def test_it_never_feeds_itself_as_the_default_source(desktop, events, source):
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, input=source, virtual_mic=True, on_event=events) as live:
        desktop.set_default("streamfilt")
        call = desktop.record("streamfilt")
        wait_to_hear(call, FILTERED)
        audio_process().kill()
        events.wait_for("reconnected")
        wait_to_hear(call, FILTERED)
        assert live.status().input == "USB Microphone"


@pytest.mark.slow
def test_naming_it_as_the_input_is_refused_and_leaves_nothing_behind(desktop):
    before = everything(desktop)
    with pytest.raises(DeviceError, match="this run's own virtual microphone"):
        LiveFilter(HIGHPASS, input="streamfilt", virtual_mic=True).start()
    assert everything(desktop) == before


@pytest.mark.slow
def test_after_a_kill_the_next_run_takes_it_over_with_the_same_microphone(desktop, tmp_path):
    add_other_microphone(desktop)
    desktop.set_default("other_mic")
    before = everything(desktop)
    killed = [
        Command(desktop, tmp_path, "--cutoff", 200, "--virtual-mic", devices=()) for _ in range(2)
    ]
    assert virtual_mics(desktop) == ["streamfilt", "streamfilt_2"]
    desktop.set_default("streamfilt")
    call = desktop.record("streamfilt")
    for live in killed:
        live.process.kill()
        live.process.wait()
    with LiveFilter(HIGHPASS, virtual_mic=True):
        assert virtual_mics(desktop) == ["streamfilt"]
        wait_to_hear(call, {1000: 0, 3000: 1})
    assert everything(desktop) == before


@pytest.mark.slow
@only_on("pipewire")
def test_after_a_reboot_with_it_as_the_default_the_previous_default_feeds_it(desktop, monkeypatch):
    def microphone_in_use():
        with LiveFilter(HIGHPASS, virtual_mic=True) as live:
            desktop.set_default("streamfilt")
            return live.status().input

    add_other_microphone(desktop)
    desktop.set_default("other_mic")
    assert microphone_in_use() == "Webcam"
    (desktop.home / "streamfilt-microphone.lock").unlink()  # A reboot empties this folder.
    wait_until(lambda: desktop.pulse.server_info().default_source_name == "other_mic")
    list_devices = server._list_devices

    def list_once_it_is_the_default_again(pulse):
        if any(source.name == "streamfilt" for source in pulse.source_list()):
            wait_until(lambda: pulse.server_info().default_source_name == "streamfilt")
        return list_devices(pulse)

    monkeypatch.setattr(server, "_list_devices", list_once_it_is_the_default_again)
    assert microphone_in_use() == "Webcam"


@pytest.mark.slow
def test_it_returns_when_the_server_restarts(desktop, events):
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        desktop.stop_server()
        events.wait_for("the sound server is not running; still trying")
        desktop.start_server()
        events.wait_for("reconnected")
        desktop.play(tones(30, 1000))
        wait_to_hear(desktop.record("streamfilt"), FILTERED)
    assert not virtual_mics(desktop)


@pytest.mark.slow
@only_on("pipewire")
def test_the_config_turns_it_on_and_off(desktop):
    with LiveFilter(HIGHPASS, output="none") as live:
        for wanted in ["streamfilt"], []:
            live.modify(lambda c, on=bool(wanted): c.patch_section("live", {"virtual_mic": on}))
            wait_until(lambda on=bool(wanted): bool(live.status().virtual_mic) == on)
            assert virtual_mics(desktop) == wanted


@pytest.mark.slow
def test_listening_to_what_is_removed_changes_only_the_speakers(desktop, tmp_path):
    desktop.play(tones(30, 1000))
    take = tmp_path / "take.wav"
    with LiveFilter(HIGHPASS, output="Speakers", virtual_mic=True, record=take) as live:
        speakers, call = desktop.record("speakers.monitor"), desktop.record("streamfilt")
        live.monitor_removed = True
        wait_to_hear(speakers, {30: 1, 1000: 0})
        wait_to_hear(call, FILTERED)
        live.monitor_removed = False
        wait_to_hear(speakers, FILTERED)
    recorded = soundfile.read(take)[0]
    assert np.percentile(gains(recorded, 30), 80) < 0.02


@pytest.mark.parametrize(
    ("platform", "cable"), [("linux", "snd-aloop"), ("win32", "VB-CABLE"), ("darwin", "BlackHole")]
)
def test_without_a_sound_server_it_names_a_virtual_cable(monkeypatch, platform, cable):
    live = LiveFilter(HIGHPASS, virtual_mic=True)
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(DeviceError, match=f"needs a PipeWire or PulseAudio server; .*{cable}"):
        live.start()


@pytest.mark.slow
def test_as_the_default_it_takes_the_next_microphone_and_goes_back(desktop, events):
    add_other_microphone(desktop)
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        desktop.set_default("streamfilt")
        call = desktop.record("streamfilt")
        desktop.unplug("usb_mic")
        events.wait_for("the default input is now 'Webcam'")
        wait_to_hear(call, {1000: 0, 3000: 1})
        desktop.plug("usb_mic", "USB Microphone")
        events.wait_for("the default input is now 'USB Microphone'")
        wait_to_hear(call, FILTERED | {3000: 0})
        assert desktop.default("source") == "streamfilt"


@quick_on("pipewire")
@pytest.mark.needs("samplerate")
@pytest.mark.slow
def test_unplugging_the_headphones_stops_only_the_monitoring(desktop, events):
    desktop.add_sink("headphones", "Headphones")
    desktop.play(tones(30, 1000))
    speakers = desktop.record("speakers.monitor")
    with LiveFilter(HIGHPASS, virtual_mic=True, output="Headphones", on_event=events) as live:
        call, process = desktop.record("streamfilt"), audio_process()
        desktop.unplug("headphones")
        events.wait_for("warning: the output device 'Headphones' is not connected; the virtual mic")
        wait_to_hear(call, FILTERED)
        assert (live.status().state, live.status().output) == ("running", "none")
        desktop.add_sink("headphones", "Headphones")
        wait_to_hear(desktop.record("headphones.monitor"), FILTERED)
        wait_to_hear(call, FILTERED)
        assert (audio_process(), live.status().output) == (process, "Headphones")
    assert not speakers.all().any()


@pytest.mark.slow
@pytest.mark.needs("samplerate")
def test_a_reconnection_does_not_wait_for_unplugged_headphones(desktop, events):
    desktop.add_sink("headphones", "Headphones")
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True, output="Headphones", on_event=events):
        desktop.unplug("headphones")
        audio_process().kill()
        events.wait_for("reconnected: USB Microphone -> streamfilt microphone")
        wait_to_hear(desktop.record("streamfilt"), FILTERED)
        desktop.add_sink("headphones", "Headphones")
        wait_to_hear(desktop.record("headphones.monitor"), FILTERED)


@pytest.mark.slow
@only_on("pipewire")
@pytest.mark.alone
def test_it_carries_sound_after_every_replug_on_a_busy_machine(desktop, events):
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        call = desktop.record("streamfilt")
        wait_to_hear(call, FILTERED)
        desktop.load_the_machine()
        for _ in range(6):
            count = len(events.matching("reconnected")) + 1
            desktop.unplug("usb_mic")
            desktop.plug("usb_mic", "USB Microphone")
            events.wait_for("reconnected", count)
            wait_to_hear(call, FILTERED)
    assert not events.matching("libpipewire failed")


@pytest.mark.slow
@only_on("pipewire")
def test_a_stream_that_takes_no_audio_is_replaced(desktop, events, tmp_path, monkeypatch):
    # The real fault is too rare to wait for, so the audio process is made to send nothing.
    (fault := tmp_path / "sitecustomize.py").write_text(
        "from streamfilt.live.child.hosts.pipewire import PipeWireStream\n"
        "PipeWireStream._send = lambda *_: None\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        fault.unlink()
        call = desktop.record("streamfilt")
        events.wait_for("stopped taking audio")
        wait_to_hear(call, FILTERED)


@only_on("pipewire")
def test_python_sees_blocks_only_around_a_change(desktop, tmp_path, monkeypatch):
    (blocks := tmp_path / "blocks").touch()
    (tmp_path / "sitecustomize.py").write_text(
        "from streamfilt.live.child.callback import Callback\n"
        f"run, log = Callback.run, open({str(blocks)!r}, 'ab', 0)\n"
        "Callback.run = lambda *arguments: log.write(b'.') and run(*arguments)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)

    def blocks_while_hearing(expected):
        before = blocks.stat().st_size
        wait_to_hear(call, expected)
        return blocks.stat().st_size - before

    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True) as live:
        call = desktop.record("streamfilt")
        wait_to_hear(call, FILTERED)
        assert blocks_while_hearing(FILTERED) < 40  # Of 160 or more.
        live.update(Gain(gain_db=0))
        assert blocks_while_hearing({30: 1, 1000: 1}) > 0
        assert blocks_while_hearing({30: 1, 1000: 1}) < 40


@pytest.mark.slow
@only_on("pipewire")
def test_without_libpipewire_it_works_through_a_pipe(desktop, events, monkeypatch):
    monkeypatch.setenv("PIPEWIRE_REMOTE", "absent")
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        call, index = (
            desktop.record("streamfilt"),
            desktop.pulse.get_source_by_name("streamfilt").index,
        )
        wait_to_hear(call, FILTERED)
        audio_process().kill()
        events.wait_for("reconnected")
        wait_to_hear(call, FILTERED)
        assert desktop.pulse.get_source_by_name("streamfilt").index == index


@pytest.mark.slow
@pytest.mark.needs("samplerate")
def test_a_file_at_another_rate_feeds_it_at_its_own_pitch(desktop, tmp_path):
    soundfile.write(tmp_path / "in.wav", tones(30, 1000)[::3], 16000)
    with LiveFilter(HIGHPASS, input_file=tmp_path / "in.wav", virtual_mic=True):
        wait_to_hear(desktop.record("streamfilt"), FILTERED)


@pytest.mark.slow
def test_what_a_killed_run_of_version_0_1_left_is_replaced(desktop):
    before = everything(desktop)
    desktop.add_sink("to_streamfilt", "Feed for streamfilt microphone")
    desktop.plug("streamfilt", "streamfilt microphone", hears="to_streamfilt")
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True):
        assert (virtual_mics(desktop), desktop.sinks()) == (["streamfilt"], before[1])
        wait_to_hear(desktop.record("streamfilt"), FILTERED)
    assert everything(desktop) == before
