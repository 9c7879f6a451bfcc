"""The desktop's devices, on real PipeWire and PulseAudio servers."""

import contextlib
import json
import statistics
import subprocess
import sys
import time

import numpy as np
import pulsectl
import pytest
import soundfile

from streamfilt import Config, DeviceError, LiveFilter
from streamfilt.errors import MissingExtraError
from streamfilt.live import audio_process as audio_process_module
from streamfilt.live.routing import Router
from tests.live.desktop.rig import (
    FILTERED,
    HIGHPASS,
    add_other_microphone,
    gains,
    only_on,
    own_streams,
    quick_on,
    tones,
    wait_to_hear,
)
from tests.live.support import audio_process, offline
from tests.support import streamfilt, wait_until


@quick_on("pipewire")
def test_devices_are_listed_by_the_names_that_the_desktop_shows(desktop):
    desktop.add_sink("tv", "TV (HDMI)", "rate=44100 channels=6")
    listed = {d["name"]: d for d in json.loads(streamfilt("devices", "--json").stdout)}
    microphone, speakers, tv = listed["USB Microphone"], listed["Speakers"], listed["TV (HDMI)"]
    assert (microphone["id"], microphone["input_channels"]) == ("usb_mic", 2)
    assert microphone["host_api"].lower() == desktop.server
    assert [d for d in listed.values() if d["default_input"]] == [microphone]
    assert [d for d in listed.values() if d["default_output"]] == [speakers]
    assert tv["output_channels"] == 6
    assert tv["sample_rate"] == (48000 if desktop.server == "pipewire" else 44100)
    assert not any(name.startswith("Monitor") for name in listed)
    assert "USB Microphone" in streamfilt("devices").stdout.splitlines()[1]
    with LiveFilter(HIGHPASS, input=microphone["index"], output=tv["index"]) as live:
        assert live.status().route == "USB Microphone -> TV (HDMI)"


@pytest.mark.slow
def test_named_devices_are_filtered_and_mixers_show_streamfilt(desktop, events):
    add_other_microphone(desktop)
    desktop.set_default("other_mic")
    desktop.set_default("hall")
    with LiveFilter(HIGHPASS, input="usb", output="speak", on_event=events):
        wait_to_hear(desktop.record("speakers.monitor"), FILTERED | {3000: 0})
        assert [len(streams) for streams in own_streams(desktop)] == [1, 1]
    assert not events.matching("default")
    assert len(events.matching("for a lower delay")) == (desktop.server == "pulseaudio")


@pytest.mark.slow
@only_on("pipewire")
@pytest.mark.parametrize(("block_size", "frames"), [(None, 256), (512, 512)])
def test_the_delay_on_pipewire_is_one_block_and_is_shown(desktop, block_size, frames):
    with LiveFilter(Config(), block_size=block_size) as live:
        measured_ms = statistics.median(filter(None, desktop.delays_ms(seconds=2)))
        status = live.status()
    assert measured_ms == pytest.approx(frames / 48)
    assert status.latency_ms == pytest.approx(measured_ms, abs=1)
    assert (status.block_size, status.drift_ppm, status.output_sample_rate) == (frames, None, 48000)


@pytest.mark.slow
@only_on("pipewire")
def test_the_output_on_pipewire_is_exact(desktop):
    samples = np.random.default_rng(0).uniform(-0.3, 0.3, (12000, 2)).astype(np.float32)
    samples[4800:] = 0  # The filter comes to rest before each repeat.
    expected = offline(samples, 200)[:4800]

    def is_exact():
        heard = speakers.next(0.6)
        starts = np.flatnonzero(np.abs(heard[:-4800] - expected[0]).max(axis=1) < 1e-6)
        return any(np.allclose(heard[s : s + 4800], expected, atol=1e-6) for s in starts)

    with LiveFilter(HIGHPASS):
        desktop.play(samples)
        speakers = desktop.record("speakers.monitor")
        wait_until(is_exact)


@pytest.mark.slow
@only_on("pipewire")
def test_without_pipewires_own_socket_it_works_and_says_so_once(desktop, events, monkeypatch):
    monkeypatch.setenv("PIPEWIRE_REMOTE", "absent")
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, input="USB", on_event=events) as live:
        desktop.unplug("usb_mic")
        wait_until(lambda: live.status().state == "reconnecting")
        desktop.plug("usb_mic", "USB Microphone")
        events.wait_for("reconnected")
        wait_to_hear(desktop.record("speakers.monitor"), FILTERED)
    assert len(events.matching("for a lower delay")) == 1


@pytest.mark.slow
@only_on("pipewire")
@pytest.mark.parametrize(
    "fault",
    [
        "pipewire._connect = os.abort",
        "pipewire._format_pod = lambda *_: 1 / 0",
        "pipewire._Node.connect = lambda node, triggered: None",
        "pipewire.PipeWireStream._trigger_followers = lambda self: "
        "self._leader.time.now > late_ns and os.abort()",
    ],
    ids=["crash", "exception", "no audio", "later crashes"],
)
def test_if_libpipewire_fails_the_pulseaudio_socket_takes_over(desktop, events, monkeypatch, fault):
    worker = f"""if True:
        import os, resource, time
        from streamfilt.live.child import worker
        from streamfilt.live.child.hosts import pipewire
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        late_ns = time.monotonic_ns() + 3e9
        {fault}
        worker.main()"""
    monkeypatch.setattr(audio_process_module, "WORKER", ("-c", worker))
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, on_event=events):
        events.wait_for("libpipewire failed")
        wait_to_hear(desktop.record("speakers.monitor"), FILTERED)


@pytest.mark.slow
@only_on("pipewire")
@pytest.mark.parametrize("remote", ["pipewire-0", "absent"], ids=["libpipewire", "libpulse"])
def test_a_microphone_unplugged_during_the_start_is_not_replaced(desktop, monkeypatch, remote):
    monkeypatch.setenv("PIPEWIRE_REMOTE", remote)
    add_other_microphone(desktop)
    request = Router.request

    def request_and_unplug(*arguments):
        found = request(*arguments)
        if "other_mic" in desktop.sources():
            desktop.unplug("other_mic")
        return found

    monkeypatch.setattr(Router, "request", request_and_unplug)
    with pytest.raises(DeviceError, match="Webcam"), LiveFilter(HIGHPASS, input="Webcam"):
        pass


@pytest.mark.slow
@only_on("pulseaudio")
def test_it_runs_without_the_private_hook_in_pulsectl(desktop):
    script = """if True:
        import pulsectl, streamfilt
        del pulsectl.pulsectl
        with streamfilt.LiveFilter([], virtual_mic=True) as live:
            print(live.status().route)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "USB Microphone -> streamfilt microphone\n", done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"sample_rate": 16000}, {"resample": "always"}])
def test_another_rate_or_a_resampler_gives_the_same_filter(desktop, options):
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, **options):
        wait_to_hear(desktop.record("speakers.monitor"), FILTERED)


@pytest.mark.slow
def test_one_channel_of_an_interface_plays_on_both_speakers(desktop):
    desktop.play(np.column_stack([tones(3000)[:, 0], tones(1000)[:, 0]]))
    with LiveFilter(HIGHPASS, input_channels=2) as live:
        speakers = desktop.record("speakers.monitor")
        wait_to_hear(speakers, {1000: 1, 3000: 0})
        np.testing.assert_array_equal(*speakers.next(0.1).T)
        assert live.status().channels == 1
    with pytest.raises(DeviceError, match=r"'USB Microphone' has no channel 3; .* from 1 to 2"):
        LiveFilter(HIGHPASS, input_channels=[3]).start()


@pytest.mark.slow
def test_a_file_plays_on_the_speakers_and_a_monitor_can_be_the_input(desktop, tmp_path):
    soundfile.write(tmp_path / "in.wav", tones(30, 1000), 48000)
    with (
        LiveFilter(Config(), input_file=tmp_path / "in.wav", output="Room"),
        LiveFilter(HIGHPASS, input="Monitor of Room"),
    ):
        wait_to_hear(desktop.record("speakers.monitor"), FILTERED)


@pytest.mark.slow
def test_an_unplugged_microphone_is_not_replaced_even_by_its_twin(desktop, events):
    speakers = desktop.record("speakers.monitor")
    with LiveFilter(HIGHPASS, input="USB", output="Speakers", on_event=events) as live:
        add_other_microphone(desktop, "USB Microphone")
        wait_to_hear(speakers, FILTERED)
        desktop.unplug("usb_mic")
        events.wait_for("the input device 'USB Microphone' is not connected; still trying")
        assert (live.status().state, live.status().latency_ms) == ("reconnecting", None)
        assert not speakers.next(0.2).any()
        desktop.plug("usb_mic", "USB Microphone")
        wait_to_hear(speakers, FILTERED)
        assert live.status().reconnections == 1
    assert gains(speakers.all(), 3000).max() < 0.01


@pytest.mark.slow
def test_an_unplugged_output_is_never_replaced_by_the_speakers(desktop, events):
    desktop.add_sink("headphones", "Headphones")
    desktop.play(tones(30, 1000))
    speakers = desktop.record("speakers.monitor")
    with LiveFilter(HIGHPASS, output="Headphones", on_event=events):
        desktop.unplug("headphones")
        events.wait_for("the output device 'Headphones' is not connected")
        desktop.add_sink("headphones", "Headphones")
        wait_to_hear(desktop.record("headphones.monitor"), FILTERED)
    assert not speakers.all().any()


@pytest.mark.slow
def test_the_server_cannot_move_the_stream_to_another_microphone(desktop):
    add_other_microphone(desktop)
    speakers = desktop.record("speakers.monitor")
    with LiveFilter(HIGHPASS, input="USB"):
        (stream,), _ = own_streams(desktop)
        other = desktop.pulse.get_source_by_name("other_mic")
        with contextlib.suppress(pulsectl.PulseOperationFailed):
            desktop.pulse.source_output_move(stream.index, other.index)
        desktop.set_default("other_mic")
        wait_to_hear(speakers, FILTERED)
    assert gains(speakers.all(), 3000).max() < 0.01


@pytest.mark.slow
def test_a_run_on_the_defaults_follows_them_and_says_so(desktop, events):
    add_other_microphone(desktop)
    desktop.add_sink("headphones", "Headphones")
    with LiveFilter(HIGHPASS, on_event=events) as live:
        desktop.set_default("other_mic")
        events.wait_for("the default input is now 'Webcam'")
        desktop.set_default("headphones")
        events.wait_for("the default output is now 'Headphones'")
        headphones = desktop.record("headphones.monitor")
        wait_to_hear(headphones, {1000: 0, 3000: 1})
        assert (live.status().route, live.status().last_error) == ("Webcam -> Headphones", None)
        desktop.set_default("usb_mic")
        wait_to_hear(headphones, FILTERED)
    assert len(events.matching("following the default")) == 2


@pytest.mark.slow
def test_a_run_does_not_follow_the_default_onto_the_speakers_own_monitor(desktop, events):
    with LiveFilter(HIGHPASS, on_event=events) as live:
        desktop.unplug("usb_mic")
        events.wait_for("'USB Microphone' is not connected")
        assert live.status().state == "reconnecting"
        desktop.plug("headset", "Headset")
        desktop.set_default("headset")
        events.wait_for("reconnected: Headset -> Speakers")


@pytest.mark.slow
@only_on("pipewire")
@pytest.mark.needs("libportaudio")
@pytest.mark.parametrize("variable", [None, "other_mic"])
def test_alsas_pulse_device_and_its_variable_still_work(desktop, monkeypatch, variable):
    add_other_microphone(desktop)
    if variable:
        monkeypatch.setenv("PULSE_SOURCE", variable)
    with LiveFilter(HIGHPASS, input="pulse", output="pulse") as live:
        wait_to_hear(desktop.record("speakers.monitor"), {3000: 1} if variable else FILTERED)
        assert [len(streams) for streams in own_streams(desktop)] == [1, 1]
        assert variable or live.status().latency_ms is None


@pytest.mark.slow
@only_on("pipewire")
def test_a_server_that_hangs_does_not_hold_up_a_stop(desktop):
    live = LiveFilter(HIGHPASS, virtual_mic=True).start()
    with desktop.frozen():
        live.stop()
    assert live.status().state == "stopped"


@pytest.mark.slow
@only_on("pulseaudio")
@pytest.mark.needs("samplerate")
@pytest.mark.parametrize("virtual_mic", [False, True])
def test_a_better_microphone_does_not_keep_the_rate_of_a_headset(desktop, events, virtual_mic):
    desktop.plug("headset", "Headset", options="rate=16000")
    desktop.set_default("headset")
    desktop.play(tones(10000))
    with LiveFilter(HIGHPASS, virtual_mic=virtual_mic, on_event=events) as live:
        desktop.set_default("usb_mic")
        events.wait_for("the default input is now 'USB Microphone'")
        assert live.status().sample_rate == 48000
        wait_to_hear(
            desktop.record("streamfilt" if virtual_mic else "speakers.monitor"), {10000: 1}
        )


def stall(process, seconds):
    process.suspend()
    time.sleep(seconds)
    process.resume()


@only_on("pulseaudio")
@pytest.mark.needs("samplerate")
@pytest.mark.parametrize("latency", [None, pytest.param(0.02, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_repeated_dropouts_raise_the_latency_unless_the_user_set_it(desktop, events, latency):
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, latency=latency, on_event=events) as live:
        process = audio_process()

        def dropouts_from_stalls(count):
            before = live.status().dropouts
            for _ in range(count):
                time.sleep(0.25)
                stall(process, 0.06)
            time.sleep(0.1)
            return live.status().dropouts - before

        if latency:
            assert dropouts_from_stalls(8) >= 8
            assert not events.matching("raised")
        else:
            dropouts_from_stalls(10)
            assert events.matching("warning: repeated dropouts; raised the latency to")
            wait_to_hear(desktop.record("speakers.monitor"), FILTERED)
            assert dropouts_from_stalls(6) < 3
        assert audio_process() == process


@pytest.mark.slow
@only_on("pulseaudio")
def test_a_stalled_audio_process_loses_nothing_of_a_call(desktop):
    desktop.play(tones(1000))
    with LiveFilter(HIGHPASS, virtual_mic=True):
        call = desktop.record("streamfilt")
        wait_to_hear(call, {1000: 1})
        start = len(call.all())
        for _ in range(3):
            stall(audio_process(), 0.21)
            call.next(0.1)
        heard = call.all()[start:]
    np.testing.assert_allclose(heard[48:], heard[:-48], atol=1e-4)  # The tone's period.


@only_on("pulseaudio")
def test_without_samplerate_only_a_second_clock_fails_and_says_how_to_get_it(desktop, monkeypatch):
    worker = """if True:
        import sys
        sys.modules["samplerate"] = None
        from streamfilt.live.child import worker
        worker.main()"""
    monkeypatch.setattr(audio_process_module, "WORKER", ("-c", worker))
    LiveFilter(HIGHPASS, virtual_mic=True).start().stop()
    with pytest.raises(MissingExtraError, match=r"'Speakers' .* needs the 'resample' extra.*pip"):
        LiveFilter(HIGHPASS).start()
