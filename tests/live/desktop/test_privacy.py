"""Nothing leaks into a call, on real PipeWire and PulseAudio servers."""

import contextlib
import shutil
import signal

import pytest

from streamfilt import DeviceError, Gain, LiveFilter
from tests.live.desktop.rig import FILTERED, HIGHPASS, gains, quick_on, tones, wait_to_hear
from tests.live.support import Command
from tests.support import wait_until

# Keeps the peak of every block, so that a leak of a single block shows.
CALL_PAGE = """
<script>
async function call(label) {
  const devices = await navigator.mediaDevices.enumerateDevices();
  const device = devices.find((d) => d.kind == "audioinput" && d.label == label);
  const raw = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  const audio = { deviceId: { exact: device.deviceId }, ...raw };
  const [track] = (await navigator.mediaDevices.getUserMedia({ audio })).getTracks();
  const reader = new MediaStreamTrackProcessor({ track, maxBufferSize: 1000 }).readable.getReader();
  window.peaks = [];
  (async () => {
    for (let block; (block = (await reader.read()).value); block.close()) {
      const samples = new Float32Array(block.numberOfFrames);
      block.copyTo(samples, { planeIndex: 0, format: "f32-planar" });
      peaks.push(Math.max(...samples.map(Math.abs)));
    }
  })();
}
</script>
"""


@pytest.fixture
def without_pinning(desktop, tmp_path, monkeypatch):
    """Take away what pins a call to the default source."""
    if desktop.server == "pulseaudio":
        (module,) = (m for m in desktop.pulse.module_list() if m.name == "module-stream-restore")
        desktop.pulse.module_unload(module.index)
    else:
        monkeypatch.setenv("PATH", str(tmp_path))


def mute(desktop, on=True):
    desktop.pulse.mute(desktop.pulse.get_source_by_name("streamfilt"), on)


def mute_until_silent(desktop, call):
    """Mute the virtual microphone, and return the frame from which the call is silent."""
    mute(desktop)
    wait_until(lambda: not call.next(0.2).any())
    return len(call.all())


def replug(desktop, events):
    desktop.unplug("usb_mic")
    events.wait_for("is not connected")
    wait_until(lambda: desktop.default("source") != "usb_mic")
    desktop.plug("usb_mic", "USB Microphone")
    events.wait_for("reconnected")


def test_a_muted_call_stays_silent_through_a_replug_and_a_stop(desktop, events):
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        call = desktop.record("streamfilt")
        wait_to_hear(call, FILTERED)
        start = mute_until_silent(desktop, call)
        replug(desktop, events)
        call.next(0.3)
        assert not call.all()[start:].any()
        assert desktop.default("source") == "usb_mic"
        mute(desktop, False)
        wait_to_hear(call, FILTERED)
        start = mute_until_silent(desktop, call)
    call.next(0.3)
    assert not call.all()[start:].any()
    assert events.matching("a call was muted, so streamfilt muted 'USB Microphone'")
    desktop.pulse.mute(desktop.pulse.get_source_by_name("usb_mic"), False)
    wait_to_hear(call, {30: 1, 1000: 1})


@pytest.mark.slow
@pytest.mark.parametrize("can_pin", [True, False])
def test_a_call_that_starts_while_the_microphone_is_unplugged_stays_too(
    desktop, events, request, can_pin
):
    if not can_pin:
        request.getfixturevalue("without_pinning")
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        desktop.unplug("usb_mic")
        events.wait_for("is not connected")
        wait_until(lambda: desktop.default("source") != "usb_mic")
        call = desktop.record("streamfilt")
        mute_until_silent(desktop, call)
        desktop.plug("usb_mic", "USB Microphone")
        events.wait_for("reconnected")
        call.next(0.3)
        assert not call.all().any()
        mute(desktop, False)
        wait_to_hear(call, FILTERED)
        call.process.terminate()
        wait_until(lambda: desktop.default("source") == "usb_mic")


@pytest.mark.slow
@pytest.mark.parametrize("before_the_stop", ["it is the default", "no microphone is left"])
def test_a_muted_call_stays_silent_wherever_a_stop_moves_it(desktop, tmp_path, before_the_stop):
    for sink in "room", "speakers":
        desktop.play(tones(30, 1000), sink)
    live = Command(desktop, tmp_path, "--cutoff", 200, "--virtual-mic", devices=())
    call = desktop.record("streamfilt")
    wait_to_hear(call, FILTERED)
    start = mute_until_silent(desktop, call)
    if before_the_stop == "it is the default":
        desktop.set_default("streamfilt")
    else:
        desktop.unplug("usb_mic")
        live.wait_for("is not connected")
    live.process.terminate()
    assert live.process.wait(10) == 0
    call.next(0.3)
    assert not call.all()[start:].any()
    assert "a call was muted" in live.log


def switch_to_a_new_microphone(desktop):
    """Do what module-switch-on-connect does."""
    desktop.plug("webcam", "Webcam")
    desktop.set_default("webcam")


@quick_on("pipewire")
@pytest.mark.parametrize("default_first", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_muted_call_stays_silent_when_the_default_moves_on_from_it(
    desktop, tmp_path, default_first
):
    desktop.play(tones(30, 1000))
    live = Command(desktop, tmp_path, "--cutoff", 200, "--virtual-mic", devices=())
    if default_first:
        desktop.set_default("streamfilt")
    call = desktop.record("@DEFAULT_SOURCE@" if default_first else "streamfilt")
    wait_to_hear(call, FILTERED)
    desktop.set_default("streamfilt")
    start = mute_until_silent(desktop, call)
    live.process.send_signal(signal.SIGSTOP)  # A leak would last for as long as it is late.
    switch_to_a_new_microphone(desktop)
    call.next(0.3)
    live.process.send_signal(signal.SIGCONT)
    assert not call.all()[start:].any()
    mute(desktop, False)
    wait_to_hear(call, FILTERED)


@pytest.mark.slow
def test_a_call_that_cannot_be_pinned_gets_a_warning_and_is_taken_back(
    desktop, events, without_pinning
):
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, input="USB", virtual_mic=True, on_event=events):
        desktop.set_default("streamfilt")
        call = desktop.record("streamfilt")
        wait_to_hear(call, FILTERED)
        events.wait_for("could hear a newly plugged microphone")
        switch_to_a_new_microphone(desktop)
        wait_to_hear(call, FILTERED)


@pytest.mark.slow
def test_pinning_a_call_leaves_its_programs_other_stream_where_it_is(desktop):
    desktop.play(tones(30, 1000))
    with LiveFilter(HIGHPASS, virtual_mic=True):
        desktop.set_default("streamfilt")
        raw = desktop.record("usb_mic")
        wait_to_hear(raw, {30: 1, 1000: 1})
        wait_to_hear(desktop.record("streamfilt"), FILTERED)
        wait_to_hear(raw, {30: 1, 1000: 1})


@pytest.mark.slow
def test_a_stop_without_a_muted_call_mutes_nothing(desktop, events):
    with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
        mute(desktop)
    assert not desktop.pulse.get_source_by_name("usb_mic").mute
    assert not events.matching("muted")


@pytest.mark.slow
@pytest.mark.needs("chromium", "playwright")
def test_a_muted_call_in_chromium_stays_silent_through_a_replug_and_a_stop(
    desktop, events, tmp_path
):
    from playwright.sync_api import sync_playwright

    def next_peaks(blocks=30):
        start = page.evaluate("peaks.length")
        page.wait_for_function(f"peaks.length >= {start + blocks}", polling=50)
        return sorted(page.evaluate(f"peaks.slice({start})"))

    def wait_for_filtered():  # One tone of 0.2 is left. Unfiltered, the two reach 0.4.
        wait_until(lambda: next_peaks()[15] == pytest.approx(0.2, abs=0.01))

    def mute_and_forget():
        mute(desktop)
        wait_until(lambda: not any(next_peaks()))
        page.evaluate("peaks.length = 0")

    desktop.play(tones(30, 1000))
    (tmp_path / "call.html").write_text(CALL_PAGE)
    flags = ["--use-fake-ui-for-media-stream", "--disable-background-networking", "--disable-gpu"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        with contextlib.closing(browser):
            page = browser.new_page(permissions=["microphone"])
            page.goto((tmp_path / "call.html").as_uri())
            with LiveFilter(HIGHPASS, virtual_mic=True, on_event=events):
                page.evaluate("call('streamfilt microphone')")
                wait_for_filtered()
                mute_and_forget()
                replug(desktop, events)
                next_peaks(100)
                assert not any(page.evaluate("peaks"))
                mute(desktop, False)
                wait_for_filtered()
                mute_and_forget()
            next_peaks(100)
            assert not any(page.evaluate("peaks"))


@quick_on("pipewire")
def test_music_never_reaches_the_call_when_the_last_output_goes(desktop):
    sinks = desktop.sinks()
    with LiveFilter(HIGHPASS, input_file="samples/voice.wav", virtual_mic=True) as live:
        assert desktop.sinks() == sinks  # There is no output through which it could.
        live.update(Gain(gain_db=-120))
        call = desktop.record("streamfilt")
        wait_until(lambda: abs(call.next(0.2)).max() < 1e-5)
        start = len(call.all())
        desktop.play(tones(3000), None)
        wait_to_hear(desktop.record("speakers.monitor"), {3000: 1})
        for name in "usb_mic", "room", "speakers":
            desktop.unplug(name)
        desktop.play(tones(3000), None)
        call.next(0.6)
        assert abs(call.all()[start:]).max() < 1e-5


@pytest.mark.slow
def test_what_the_speakers_play_is_never_taken_for_a_missing_microphone(desktop):
    desktop.add_sink("headphones", "Headphones")
    desktop.unplug("usb_mic")
    with pytest.raises(DeviceError, match="no input device was found"):
        LiveFilter(HIGHPASS, virtual_mic=True, output="Headphones").start()


@quick_on("pulseaudio")
@pytest.mark.parametrize(
    "output",
    [
        None,
        pytest.param("Speakers", marks=pytest.mark.slow),
        pytest.param("pulse", marks=[pytest.mark.slow, pytest.mark.needs("libportaudio")]),
    ],
)
def test_filtering_the_speakers_into_themselves_is_refused(desktop, output):
    with pytest.raises(DeviceError, match=r"hears what 'Speakers' plays.*--virtual-speaker"):
        LiveFilter(HIGHPASS, input="Monitor of Speakers", output=output).start()


@pytest.mark.slow
def test_a_change_of_default_that_would_make_a_loop_is_not_followed(desktop, events):
    desktop.play(tones(30, 1000))
    room = desktop.record("room.monitor")
    with LiveFilter(HIGHPASS, input="Monitor of Room", on_event=events) as live:
        desktop.set_default("room")
        events.wait_for("warning: not following the default output to 'Room'")
        wait_to_hear(desktop.record("speakers.monitor"), FILTERED)
        desktop.unplug("speakers")
        events.wait_for("'Speakers' is not connected")
        assert live.status().state == "reconnecting"
    assert gains(room.all(), 1000).max() < 1.05
    assert len(events.matching("not following")) == 1
