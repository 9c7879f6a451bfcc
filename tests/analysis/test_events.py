"""Finding wind and bursts, in synthesized and in real recordings."""

import pickle
import runpy

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt.analysis.events import EventFinder, wind_seconds
from tests.support import ROOT, shared_file

RATE = 8000


def find(x, rate=RATE, frames=10**9):
    x = x.reshape(len(x), -1)
    finder = EventFinder(rate, x.shape[1])
    for start in range(0, len(x), frames):
        finder.feed(x[start : start + frames])
    return finder.events()


def kinds(events):
    return [event.kind for event in events]


def noise(seconds, low_hz, high_hz, rms, seed=0):
    band = signal.butter(2, [low_hz, high_hz], "bandpass", fs=RATE, output="sos")
    x = signal.sosfilt(band, np.random.default_rng(seed).standard_normal(round(seconds * RATE)))
    return rms * x / x.std()


def talk(seconds):
    """The first words of the sample, over and over."""
    x, rate = soundfile.read(ROOT / "samples/pop.wav", frames=86400)
    return np.resize(signal.resample_poly(x, RATE, rate), seconds * RATE)


def add_pop(x, at_s):
    t = np.arange(len(x)) / RATE - at_s
    x += 0.6 * np.exp(-((t / 0.02) ** 2)) * np.cos(2 * np.pi * 30 * t)


def add_gust(x, start_s, seconds):
    gust = noise(seconds, 20, 150, 0.1)
    x[start_s * RATE :][: len(gust)] += gust * signal.windows.tukey(len(gust), 0.2 / seconds)


def test_an_event_has_its_kind_time_channels_and_level():
    x = np.column_stack([talk(12)] * 3)
    add_pop(x[:, 1], 2.5)
    add_gust(x[:, 0], 6, 3)
    add_gust(x[:, 2], 7, 3)
    burst, wind = events = find(x)
    assert (burst.kind, burst.channels, wind.kind, wind.channels) == ("burst", (2,), "wind", (1, 3))
    assert 2.4 < burst.start_s < 2.5 < burst.end_s < 2.62
    assert (wind.start_s, wind.end_s) == pytest.approx((6, 10), abs=0.3)
    assert wind.level_dbfs == pytest.approx(-20, abs=1.5)
    assert wind_seconds(events) == pytest.approx(4, abs=0.5)


def test_a_long_recording_is_covered_to_its_end_in_blocks_of_any_size():
    x = talk(130)
    for at_s in 1, 33.5, 129.7:
        add_pop(x, at_s)
    add_gust(x, 60, 50)
    events = find(x)
    assert kinds(events) == ["burst", "burst", "wind", "burst"]
    assert events[2].end_s - events[2].start_s == pytest.approx(50, abs=0.5)
    assert find(x, frames=4999) == events


def test_asking_for_the_events_does_not_disturb_those_to_come():
    x, finder = talk(10), EventFinder(RATE, 1)
    add_gust(x, 3, 4)
    for block in np.split(x[:, None], 10):
        finder.feed(block)
        events = finder.events()
    assert events == find(x) != ()


def test_memory_does_not_grow_with_the_recording():
    finder, minute, sizes = EventFinder(RATE, 1), talk(60)[:, None], []
    for _ in range(8):
        finder.feed(minute)
        sizes.append(len(pickle.dumps(finder)))
    assert max(sizes) < 100_000  # The slices of a minute take 90 kB.


def hum(hz, seconds=8):
    t = np.arange(seconds * RATE) / RATE
    return sum(0.1 / k * np.sin(2 * np.pi * k * hz * t) for k in range(1, 6))


def barks():
    t = np.arange(8 * RATE) / RATE
    rough = np.sin(2 * np.pi * 330 * t + 6 * noise(8, 5, 80, 1)) + noise(8, 150, 2000, 0.7, 1)
    return 0.3 * rough * np.sin(np.pi * t / 0.4) ** 4


CALM = {
    "silence": lambda: np.zeros(8 * RATE),
    "an offset": lambda: talk(8) + 0.5,
    "room tone before the first word": lambda: (
        noise(8, 15, 200, 0.002) + np.r_[[0] * 4 * RATE, talk(4)]
    ),
    "hum": lambda: hum(50),
    "hum under speech": lambda: hum(60) + talk(8),
    "hum that fades in": lambda: hum(50) * np.clip(np.arange(8 * RATE) / RATE - 3, 0, 1) + talk(8),
    "steady rumble": lambda: noise(8, 14, 38, 0.07) + talk(8),
    "barks": barks,
}


@pytest.mark.parametrize("name", CALM)
def test_other_sounds_are_no_events(name):
    assert find(CALM[name]()) == ()


def test_a_pop_is_found_over_hum_and_after_a_nan():
    x = talk(8) + hum(50) / 3
    add_pop(x, 5)
    x[0] = np.nan
    assert [event.kind for event in find(x) if event.start_s > 1] == ["burst"]


@pytest.mark.parametrize(("rate", "frames"), [(1, 100), (400, 4000), (48000, 0), (48000, 1)])
def test_too_little_to_judge_gives_no_events(rate, frames):
    finder = EventFinder(rate, 2)
    finder.feed(np.random.default_rng(0).standard_normal((frames, 2)))
    assert finder.events() == ()


def test_the_five_real_pops_are_found():
    for number, at_s in enumerate([2.09, 2.03, 2.05, 0.48, 2.03], 1):
        events = find(*soundfile.read(shared_file(f"bursts/popped-{number}.flac")))
        assert any(e.kind == "burst" and e.start_s < at_s < e.end_s for e in events), number


def test_real_gusts_are_found_and_real_calm_speech_has_no_events():
    cases = runpy.run_path(shared_file("bursts/score.py"))["cases"]
    for condition, speech, added in cases(shared_file("bursts"), 16000):
        if condition == "gust":
            (wind,) = (event for event in find(speech + added, 16000) if event.kind == "wind")
            assert 1.8 < wind.start_s < wind.end_s < 4.2
        elif condition.startswith("clean"):
            assert find(speech, 16000) == ()
