import signal

import pytest
import soundfile

from streamfilt import DesignError, Highpass, LiveFilter
from streamfilt.live.routing import list_devices
from tests.live.rig import NEEDS
from tests.live.support import ON_RIG, assert_plays, audio_process, is_alive
from tests.support import wait_until

pytestmark = pytest.mark.needs(*NEEDS)

HIGHPASS = Highpass(cutoff_hz=200)


def index_of(name):
    return next(device.number for device in list_devices() if device.name == name)


def test_a_killed_server_is_waited_for_and_the_device_found_by_name(rig, events):
    index = index_of("rig")
    with LiveFilter(HIGHPASS, input=index, output=index, on_event=events) as live:
        hung = audio_process()
        rig.stop_server(signal.SIGKILL)
        events.wait_for("still trying")
        assert live.status().state == "reconnecting"
        assert not is_alive(hung)
        live.update(Highpass(cutoff_hz=300))
        rig.start_server(ahead=["other"])
        events.wait_for("reconnected: rig -> rig")
        assert_plays(rig, 300)
        assert index_of("other") == index
        assert (live.status().state, live.status().reconnections) == ("running", 1)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGKILL", "SIGSTOP"])
def test_a_killed_or_stalled_audio_process_is_replaced(rig, events, how):
    with LiveFilter(HIGHPASS, on_event=events, **ON_RIG) as live:
        child = audio_process()
        child.send_signal(signal.Signals[how])
        events.wait_for("reconnected")
        assert_plays(rig, 200)
        assert not is_alive(child)
        assert ("killed by signal 9" if how == "SIGKILL" else "stalled") in events[1]
        assert live.status().last_error


@pytest.mark.slow
def test_a_device_that_returns_in_another_format_gets_a_new_design_and_file(rig, events, tmp_path):
    (tmp_path / "take-2.wav").write_text("mine")
    options = {"sample_rate": 48000, "channels": 2, "record": tmp_path / "take.wav"}
    with LiveFilter(HIGHPASS, on_event=events, **ON_RIG, **options):
        rig.stop_server()
        rig.sample_rate, rig.channels = 32000, 1
        rig.start_server()
        events.wait_for("warning: the device changed from 48000 Hz, 2 channels to 32000 Hz, 1 ch")
        assert_plays(rig, 200)
    assert events.matching(f"continues in {tmp_path / 'take-3.wav'}")
    first, second = (soundfile.info(tmp_path / name) for name in ("take.wav", "take-3.wav"))
    assert (first.samplerate, first.channels) == (48000, 2)
    assert (second.samplerate, second.channels) == (32000, 1)
    assert (tmp_path / "take-2.wav").read_text() == "mine"


@pytest.mark.slow
def test_a_rate_that_the_config_does_not_fit_waits_for_a_config_that_does(rig, events):
    with LiveFilter(Highpass(cutoff_hz=10000), on_event=events, **ON_RIG) as live:
        rig.stop_server()
        rig.sample_rate = 16000
        rig.start_server()
        assert "8000" in events.wait_for("10000")
        assert live.status().state == "reconnecting"
        with pytest.raises(DesignError):
            live.update(Highpass(cutoff_hz=9000))
        live.update(HIGHPASS)
        events.wait_for("reconnected")
        assert_plays(rig, 200)


@pytest.mark.slow
def test_a_change_to_live_reopens_the_stream(rig):
    with LiveFilter(HIGHPASS, **ON_RIG) as live:
        live.modify(lambda config: config.patch_section("live", {"channels": 1}))
        wait_until(lambda: live.status().channels == 1)
        status = live.status()
    assert (status.state, status.reconnections, status.last_error) == ("running", 0, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("live_changes", "cutoff_hz", "kept_hz"),
    [({"output": "banjo"}, 300, 300), ({"sample_rate": 96000}, 30000, 200)],
)
def test_a_new_device_that_fails_is_replaced_by_the_previous_one(
    rig, events, live_changes, cutoff_hz, kept_hz
):
    with LiveFilter(HIGHPASS, on_event=events, **ON_RIG) as live:
        before = live.config
        live.update(
            before.patch_section("live", live_changes).patch_stage(1, {"cutoff_hz": cutoff_hz})
        )
        events.wait_for("reverting")
        events.wait_for("running:", count=2)
        assert_plays(rig, kept_hz)
        assert live.config == before.patch_stage(1, {"cutoff_hz": kept_hz})


@pytest.mark.slow
def test_a_failing_event_handler_does_not_end_the_run(rig, caplog):
    with LiveFilter(HIGHPASS, on_event=lambda event: 1 / 0, **ON_RIG) as live:
        audio_process().kill()
        wait_until(lambda: live.status().reconnections)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.slow
def test_a_jack_client_that_quits_is_waited_for(rig, events):
    rig.add_device("synth")
    with LiveFilter(HIGHPASS, input="synth", output="rig", on_event=events) as live:
        rig.remove_device("synth")
        events.wait_for("the input device 'synth' was disconnected")
        events.wait_for("still trying")
        assert live.status().state == "reconnecting"
        rig.add_device("synth")
        events.wait_for("reconnected: synth -> rig")


@pytest.mark.slow
def test_a_latency_that_jack_does_not_state_is_unknown(rig, events):
    rig.add_device("synth", latency_blocks=0)
    with LiveFilter(HIGHPASS, input="synth", output="rig", on_event=events) as live:
        assert live.status().latency_ms is None
    assert events[0].endswith("latency unknown")


@pytest.mark.slow
def test_the_latency_of_jacks_card_is_the_one_that_jack_states(rig):
    with LiveFilter(HIGHPASS, input="system", output="system") as live:
        # The dummy driver states one block for each direction.
        assert live.status().latency_ms == pytest.approx(2 * 256 / 48)
