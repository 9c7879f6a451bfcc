"""Live "auto", and what Learn makes of an existing chain."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt import (
    AdaptiveHighpass,
    Bandpass,
    Bandstop,
    Config,
    DesignError,
    DeviceError,
    Gain,
    Highpass,
    LiveFilter,
    Lowpass,
    Notch,
    load_preset,
)
from streamfilt.analysis import HumLine, analyze
from streamfilt.live.learning import Learner, with_findings
from streamfilt.live.status import Status
from tests.analysis.signals import RATE, hum, melody, mix, voice
from tests.support import ROOT, wait_until

VOICE = ROOT / "samples/voice.wav"
AUTO = load_preset("speech")


class Microphones:
    """Stands in for the supervisor, and delivers each sound as fast as it is taken."""

    def __init__(self, config, channels=1):
        self.events, self.state, self.microphone, self._channels = [], "starting", None, channels
        self._sound, self._drained = np.zeros((0, channels)), threading.Event()
        self.learner = Learner(config, lambda level, message: self.events.append(message))
        self.learner.listen_to(self)

    def status(self):
        return Status(self.state, sample_rate=RATE, channels=self._channels)

    def input_blocks(self, wake):
        assert not wake
        sound, self._sound, drained = self._sound, self._sound[:0], self._drained
        try:
            yield from np.array_split(sound, len(sound) // 700 + 1)
            raise DeviceError("asleep")
        finally:
            if len(sound):
                drained.set()

    def hear(self, sound, microphone="USB"):
        """Return the stages that play once the sound has been taken."""
        self._drained = threading.Event()
        self._sound = sound.reshape(len(sound), -1).astype(np.float32)
        self.state, self.microphone = "running", microphone
        self.on_state()
        assert self._drained.wait(60)
        return self.playing

    @property
    def playing(self):
        return [stage for stage in self.learner.settings.config.stages if stage.enabled]


@pytest.fixture
def microphones():
    made = []
    yield lambda *arguments: made.append(Microphones(*arguments)) or made[-1]
    for one in made:
        one.state = "stopped"
        one.on_state()


def is_below(stage, sound):
    return stage.cutoff_hz == pytest.approx(analyze(sound, RATE).cutoff_hz, rel=0.12)


def test_it_stays_gentle_through_silence_and_learns_from_the_first_speech(microphones):
    run = microphones(AUTO)
    assert run.playing == run.hear(np.zeros(20 * RATE)) == [Highpass(cutoff_hz=20)]
    assert (run.learner.waiting, run.events) == (True, [])
    speech = mix(voice(180, 6)[0], hum(60, [1, 2], 6), -15)
    highpass, *notches = run.hear(speech)
    assert is_below(highpass, speech)
    assert [round(notch.frequency_hz) for notch in notches] == [60, 120]
    assert (run.learner.config, run.learner.waiting) == (AUTO, False)
    assert any(event.startswith("learned: highpass at") for event in run.events)


def test_hum_is_removed_before_anyone_speaks(microphones):
    highpass, notch = microphones(AUTO).hear(0.01 * hum(50, [1], 5))
    assert (highpass.cutoff_hz, round(notch.frequency_hz)) == (20, 50)


def test_a_pause_or_music_after_the_speech_changes_nothing(microphones):
    run = microphones(AUTO)
    learned = run.hear(voice(200, 9)[0])
    assert learned == run.hear(np.zeros(17 * RATE)) == run.hear(melody(55, 0.5, 17))
    assert learned[0].cutoff_hz > 90


def test_music_keeps_its_bass_and_turns_the_adaptive_stage_off(microphones):
    run = microphones(Config(stages=[AdaptiveHighpass(cutoff_hz="auto")]))
    assert run.hear(melody(55, 0.5, 9)) == [Highpass(cutoff_hz=20)]


def test_another_microphone_is_learned_again_and_the_first_is_remembered(microphones):
    run = microphones(AUTO)
    high, deep = voice(220, 26)[0], voice(90, 26)[0]
    [first] = run.hear(high)
    assert is_below(first, high)
    assert run.hear(np.zeros(RATE), "Webcam") == [Highpass(cutoff_hz=20)]
    assert is_below(run.hear(deep, "Webcam")[0], deep)
    run.microphone = "USB"
    run.on_state()
    wait_until(lambda: run.playing == [first])


def test_each_channel_is_learned_when_its_speaker_begins(microphones):
    run = microphones(Config(stages=[Highpass(cutoff_hz="auto")], per_channel=True), 2)
    high, deep = voice(220, 32)[0], voice(90, 32)[0]
    sound = np.column_stack([np.append(high, 0 * deep), np.append(0 * high, deep)])
    left, right = run.hear(sound)
    assert (left.channels, right.channels) == ((1,), (2,))
    assert is_below(left, high)
    assert is_below(right, deep)


def test_the_recording_of_a_real_run_loses_its_hum_with_no_number_given(tmp_path):
    take = tmp_path / "take.wav"
    with LiveFilter(AUTO, input_file=VOICE, output="none", record=take) as live:
        assert live.status().learning
        wait_until(lambda: not live.status().learning, 60)
        playing = live.resolve(live.config)
        assert playing.stages[0].cutoff_hz == pytest.approx(analyze(VOICE).cutoff_hz, rel=0.12)
        assert live.config.stages == AUTO.stages
        assert not live.status().unsaved
        with pytest.raises(DesignError, match="stage 3: cutoff_hz is 30000"):
            live.update([*AUTO.stages, Lowpass(cutoff_hz=30000)])
        live.capture_input(1.8)
    recorded = soundfile.read(take)[0]
    first, last = (
        signal.periodogram(part, 48000, "hann")[1][50]
        for part in (recorded[:48000], recorded[-48000:])
    )
    assert 10 * np.log10(last / first) < -30


LINE = HumLine(50.02, -40, 0)
FINDINGS = replace(
    analyze(np.zeros(10), 48000),
    lowest_pitch_hz=164,
    cutoff_hz=110.0,
    hum_hz=50,
    hum_lines=(LINE,),
    content="speech",
    by_channel=(),
)
FOUND, GAIN = FINDINGS.stages, Gain(gain_db=-3)
OFF = {"enabled": False}


@pytest.mark.parametrize(
    ("before", "after", "note"),
    [
        ([], FOUND, None),
        ([GAIN], [GAIN, *FOUND], "kept stage 1, the gain"),
        (
            [Notch(frequency_hz=25, harmonics=2)],
            [Notch(frequency_hz=25, harmonics=2), FOUND[0]],
            None,
        ),
        (
            [Notch(frequency_hz=25)],
            [Notch(frequency_hz=25), *FOUND],
            "kept stage 1, the notch at 25",
        ),
        (
            [Notch(frequency_hz=50, q=10), Highpass(cutoff_hz=80, family="bessel", **OFF)],
            [Notch(frequency_hz=50.02, q=10), Highpass(cutoff_hz=110, family="bessel")],
            None,
        ),
        (
            [Highpass(cutoff_hz=20, **OFF), Highpass(cutoff_hz=80), Notch(frequency_hz=1000)],
            [Highpass(cutoff_hz=20, **OFF), FOUND[0], Notch(frequency_hz=1000), FOUND[1]],
            "kept stage 3, the notch at 1000 Hz",
        ),
        (
            [Highpass(cutoff_hz=80, order=1)],
            [Highpass(cutoff_hz=110, order=4), FOUND[1]],
            "raised from 1 to 4",
        ),
        ([Lowpass(cutoff_hz=80)], [Lowpass(cutoff_hz=80, **OFF), *FOUND], "bypassed stage 1"),
        ([Lowpass(cutoff_hz=9000)], [Lowpass(cutoff_hz=9000), *FOUND], "kept stage 1"),
        (
            [Bandpass(cutoff_hz=(300, 3400))],
            [Bandpass(cutoff_hz=(300, 3400), **OFF), *FOUND],
            "bypassed stage 1",
        ),
        (
            [Bandstop(cutoff_hz=(990, 1010))],
            [Bandstop(cutoff_hz=(990, 1010)), *FOUND],
            "kept stage 1",
        ),
        (
            [Highpass(cutoff_hz=80), Highpass(cutoff_hz=900)],
            [FOUND[0], Highpass(cutoff_hz=900, **OFF), FOUND[1]],
            "bypassed stage 2, the highpass at 900 Hz",
        ),
        (
            [Notch(frequency_hz=60, harmonics=5), Notch(frequency_hz=120.1)],
            FOUND,
            "removed the notch at 60 Hz",
        ),
        (
            [AdaptiveHighpass(), Highpass(cutoff_hz=20)],
            [AdaptiveHighpass(), *FOUND],
            "kept stage 1",
        ),
        (AUTO.stages, FOUND, '"auto" is replaced'),
    ],
)
def test_learn_tunes_what_exists_spares_the_voice_and_names_the_rest(before, after, note):
    learned, notes = with_findings(Config(stages=before), FINDINGS, 48000)
    assert learned == with_findings(learned, FINDINGS, 48000)[0] == Config(stages=after)
    assert notes[:2] == list(FINDINGS.reasons)
    assert note in notes[2] if note else len(notes) == 2


def test_learn_sets_where_an_adaptive_stage_rests_and_says_so():
    learned, notes = with_findings(Config(stages=[AdaptiveHighpass()]), FINDINGS, 48000)
    adaptive, _ = learned.stages
    assert 40 < adaptive.cutoff_hz <= 110
    assert notes[0].startswith(f"adaptive highpass at {adaptive.cutoff_hz:g} Hz")
