"""`--virtual-speaker`, on real PipeWire and PulseAudio servers."""

import os
import signal

import numpy as np
import pytest

from streamfilt import DeviceError, LiveFilter, UsageError
from tests.live.desktop.rig import FILTERED, HIGHPASS, RATE, gains, quick_on, tones, wait_to_hear
from tests.live.support import Command
from tests.support import wait_until

pytestmark = pytest.mark.needs("samplerate")

UNFILTERED = {30: 1, 1000: 1}
SURROUND = "channels=6 channel_map=front-left,front-right,rear-left,rear-right,front-center,lfe"


def speaker(events=None, **live):
    return LiveFilter(HIGHPASS, virtual_speaker=True, on_event=events, **live)


def listen(desktop, sink="speakers", *options):
    """Record what a real output plays. PipeWire would move a plain recording with the default."""
    return desktop.record(f"{sink}.monitor", "--property=node.dont-reconnect=true", *options)


def sink(desktop, name="streamfilt_speaker"):
    return desktop.pulse.get_sink_by_name(name)


@quick_on("pipewire")
def test_it_filters_what_plays_and_the_volume_keys_work_the_real_output(desktop):
    desktop.play(tones(30, 1000), None)
    desktop.pulse.volume_set_all_chans(sink(desktop, "speakers"), 0.5)  # The scale is cubic.
    speakers, before = listen(desktop), desktop.sinks()
    with speaker() as live:
        assert live.status().route == "streamfilt speaker -> Speakers"
        wait_to_hear(speakers, {30: 0, 1000: 0.5**3})
        assert desktop.default("sink") == "streamfilt_speaker"
        assert sink(desktop).volume.value_flat == pytest.approx(0.5, abs=1e-3)
        desktop.pulse.volume_set_all_chans(sink(desktop), 0.8)
        wait_to_hear(speakers, {30: 0, 1000: 0.8**3})
        desktop.pulse.mute(sink(desktop))
        wait_until(lambda: sink(desktop, "speakers").mute)
        desktop.pulse.mute(sink(desktop), False)
        wait_until(lambda: not sink(desktop, "speakers").mute)
    wait_to_hear(speakers, {30: 0.8**3, 1000: 0.8**3})
    assert (desktop.default("sink"), desktop.sinks()) == ("speakers", before)
    assert gains(speakers.all(), 1000).max() < 0.8**3 * 1.05


@pytest.mark.slow
def test_it_follows_the_users_choice_and_an_unplugged_output(desktop, events):
    desktop.unplug("usb_mic")
    desktop.unplug("room")
    desktop.add_sink("headphones", "Headphones")
    desktop.play(tones(30, 1000), None)
    with speaker(events):
        desktop.pulse.sink_default_set("headphones")
        events.wait_for("the default output is now 'Headphones'")
        wait_to_hear(listen(desktop, "headphones"), FILTERED)
        assert desktop.default("sink") == "streamfilt_speaker"
        desktop.unplug("headphones")
        events.wait_for("the default output is now 'Speakers'")
        wait_to_hear(listen(desktop), FILTERED)
        desktop.add_sink("headphones", "Headphones")
        wait_to_hear(listen(desktop, "headphones"), FILTERED)
    wait_until(lambda: desktop.default("sink") == "headphones")


@pytest.mark.slow
def test_every_channel_of_5_1_stays_in_its_place_also_after_starting_on_stereo(desktop, events):
    desktop.add_sink("cinema", "Cinema", f"rate={RATE} {SURROUND}")
    layout = [f"--{option.replace('_', '-')}" for option in SURROUND.split()]
    frequencies = [1000 - 100 * channel for channel in range(6)]
    with speaker(events) as live:
        desktop.play(np.column_stack([tones(30, hz)[:, 0] for hz in frequencies]), None, *layout)
        desktop.pulse.sink_default_set("cinema")
        events.wait_for("the default output is now 'Cinema'")
        assert live.status().channels == 6
        cinema = listen(desktop, "cinema", *layout)
        wait_to_hear(cinema, FILTERED)
        heard = cinema.next(1)
    found = [[np.median(gains(heard[:, [c]], hz)) for hz in (*frequencies, 30)] for c in range(6)]
    np.testing.assert_allclose(found, np.eye(6, 7), atol=0.02)


@pytest.mark.slow
def test_sound_comes_back_after_kill_9(desktop, tmp_path):
    desktop.play(tones(30, 1000), None)
    speakers, before = listen(desktop), desktop.sinks()
    arguments = "--cutoff", 200, "--virtual-speaker"
    live = Command(desktop, tmp_path, *arguments, devices=(), start_new_session=True)
    wait_to_hear(speakers, FILTERED)
    os.killpg(live.process.pid, signal.SIGKILL)
    wait_until(lambda: desktop.sinks() == before)
    wait_to_hear(speakers, UNFILTERED)
    assert desktop.default("sink") == "speakers"


@pytest.mark.slow
def test_a_named_output_is_kept_and_a_bad_name_changes_nothing(desktop):
    before = desktop.sinks()
    with pytest.raises(DeviceError, match="no output device matches 'banjo'"):
        speaker(output="banjo").start()
    assert (desktop.default("sink"), desktop.sinks()) == ("speakers", before)
    desktop.play(tones(30, 1000), None)
    with speaker(output="Room"):
        wait_to_hear(listen(desktop, "room"), FILTERED)
        with pytest.raises(DeviceError, match="loop"):
            LiveFilter(HIGHPASS, input="Monitor of Room").start()
    wait_until(lambda: desktop.default("sink") == "speakers")


@pytest.mark.parametrize(
    ("live", "flag"),
    [
        ({"input": "USB"}, "--input"),
        ({"virtual_mic": True}, "--virtual-mic"),
        ({"channels": 1}, "--channels"),
        ({"output": "none"}, "--output none"),
    ],
)
def test_settings_that_make_no_sense_with_it_are_refused(live, flag):
    with pytest.raises(UsageError, match=f"cannot be combined with {flag};"):
        speaker(**live).start()
