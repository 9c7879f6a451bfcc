"""Synthesized sounds whose pitch, notes and hum are known. benchmarks/analysis.py uses them too."""

import functools
import io
import subprocess

import numpy as np
import soundfile
from scipy import signal

RATE = 8000
ESPEAK_VOICES = [("en+m1", 25), ("en-us", 50), ("de+m3", 65), ("en+f2", 45), ("fr+f4", 70)]
VOWELS = [(730, 1090), (530, 1840), (300, 2200), (570, 840), (320, 870), (500, 1500)]
TEXT = (
    "The river had risen in the night, and by morning the lower fields were gone. "
    "Did anyone think to move the sheep? We walked along the bank for an hour, "
    "counting fence posts, and said very little."
)


def times(seconds):
    return np.arange(round(seconds * RATE)) / RATE


def filtered(samples, order, hz, kind="lowpass"):
    return signal.sosfilt(signal.butter(order, hz, kind, fs=RATE, output="sos"), samples)


def mix(main, other, relative_db):
    """Add `other`, repeated or cut to length, at an RMS level relative to `main`."""
    other = np.resize(other, len(main))
    return main + other * main.std() / other.std() * 10 ** (relative_db / 20)


def normalised(samples):
    return 0.05 * samples / samples.std()


@functools.cache
def voice(centre_hz, seconds=12.0, seed=0):
    """Return syllables with intonation and pauses, and the 10th percentile of their pitch."""
    rng = np.random.default_rng(seed)
    parts, pitches, frames = [], [], round(seconds * RATE)
    while sum(map(len, parts)) < frames:
        for fall in np.linspace(1.5, -1.5, rng.integers(3, 9)):
            along = np.linspace(0, 1, round(rng.uniform(0.12, 0.3) * RATE))
            semitones = fall + rng.normal(0, 1) + rng.normal(0, 2) * (along - 0.5)
            pitch_hz = centre_hz * 2 ** ((semitones + 0.6 * np.sin(np.pi * along)) / 12)
            harmonics = np.arange(1, int(3000 / pitch_hz.max()) + 1)[:, None]
            hz, gains = harmonics * pitch_hz, 1 / harmonics
            for formant_hz in VOWELS[rng.integers(len(VOWELS))]:
                gains = gains * formant_hz**2 / (formant_hz**2 - hz**2 + 110j * hz)
            sound = (gains * np.exp(2j * np.pi * np.cumsum(hz, axis=1) / RATE)).real.sum(axis=0)
            envelope = rng.uniform(0.5, 1) * signal.windows.tukey(len(along), 0.5)
            hiss = np.diff(rng.normal(0, 0.03, rng.integers(200, 800)))
            parts += [envelope * sound / sound.std(), hiss]
            pitches.append(pitch_hz)
        parts.append(np.zeros(round(rng.uniform(0.2, 0.6) * RATE)))
    speech = mix(normalised(np.concatenate(parts)[:frames]), rng.standard_normal(frames), -50)
    return speech, np.percentile(np.concatenate(pitches), 10)


def melody(low_hz, note_s, seconds=12.0, seed=0, vibrato=0.0, decay_s=np.inf):
    """Return one instrument that plays notes of a major scale."""
    rng = np.random.default_rng(seed)
    notes = []
    while sum(map(len, notes)) < seconds * RATE:
        time_s = times(note_s * rng.integers(1, 4))
        hz = low_hz * 2 ** (rng.choice([0, 2, 4, 5, 7, 9, 11, 12]) / 12)
        phase = 2 * np.pi * np.cumsum(hz * (1 + vibrato * np.sin(34 * time_s))) / RATE
        tone = sum(np.sin(k * phase) / k**1.5 for k in range(1, min(9, int(3500 / hz))))
        notes.append(tone * np.exp(-time_s / decay_s) * signal.windows.tukey(len(tone), 0.15))
    return normalised(np.concatenate(notes)[: round(seconds * RATE)])


def drums(seconds=12.0):
    time_s = times(0.5)
    kick = np.sin(2 * np.pi * (48 * time_s - 2 * np.exp(-time_s / 0.03))) * np.exp(-time_s / 0.08)
    return normalised(np.resize(kick, round(seconds * RATE)))


def rumble(top_hz, seconds=12.0, seed=0, gusts_db=0.0):
    rng = np.random.default_rng(1000 + seed)
    noise, gusts = rng.standard_normal((2, round(seconds * RATE)))
    gusts = filtered(gusts, 2, 1.5)
    return normalised(filtered(noise, 4, top_hz) * 10 ** (gusts_db / 20 * gusts / gusts.std()))


def calls(hz, call_s, seconds=12.0, seed=0):
    """Return gliding, nearly pure calls in quiet air: birds if high, and owls if low."""
    rng = np.random.default_rng(seed)
    parts = []
    while sum(map(len, parts)) < seconds * RATE:
        along = np.linspace(0, 1, round(call_s * rng.uniform(0.7, 1.3) * RATE))
        phase = 2 * np.pi * np.cumsum(hz * (1 + rng.uniform(-0.2, 0.2) * along)) / RATE
        parts += [np.sin(phase) * np.sin(np.pi * along), np.zeros(rng.integers(400, 4000))]
    sound = normalised(np.concatenate(parts)[: round(seconds * RATE)])
    return mix(sound, rng.standard_normal(len(sound)), -40)


def hum(hz, harmonics, seconds=12.0, drift_hz=0.03, period_s=60.0):
    """Return mains hum that drifts by `drift_hz` to either side."""
    phase = 2 * np.pi * np.cumsum(hz + drift_hz * np.sin(2 * np.pi * times(seconds) / period_s))
    return normalised(sum(np.sin(k * phase / RATE + k * k) / k**0.5 for k in harmonics))


def with_events(speech):
    """Add a pop at 2 s, and a gust from 6 to 8 s."""
    result, time_s = speech.copy(), times(0.08)
    result[2 * RATE :][: len(time_s)] += (
        0.6 * np.sin(2 * np.pi * 30 * time_s) * np.exp(-30 * time_s)
    )
    result[6 * RATE : 8 * RATE] += 3 * rumble(100, 2) * signal.windows.tukey(2 * RATE, 0.1)
    return result


def with_pauses(speech, talk_s, pause_s):
    """Put a pause, with faint noise, after each `talk_s` seconds."""
    parts = np.split(speech, range(talk_s * RATE, len(speech), talk_s * RATE))
    result = np.concatenate([np.append(part, np.zeros(pause_s * RATE)) for part in parts])
    return result + np.random.default_rng(0).normal(0, speech.std() / 500, len(result))


def conversation(main, other, turns):
    """Let `other` speak in `turns` turns, and `main` for nine times as long between them."""
    pairs = zip(
        np.split(np.resize(main, 9 * len(other)), turns), np.split(other, turns), strict=True
    )
    return np.concatenate([part for pair in pairs for part in pair])


def line_drop_db(line, stages):
    """Return how far the notches among `stages` lower one hum line, once they have settled."""
    result = line
    for stage in stages:
        if stage.type == "notch":
            result = signal.lfilter(*signal.iirnotch(stage.frequency_hz, stage.q, RATE), result)
    return 20 * np.log10(line[RATE:].std() / result[RATE:].std())


def in_a_room(samples, reverberation_s=0.6, seed=0):
    """Add reverberation that is half as strong as the direct sound."""
    time_s = times(reverberation_s)
    tail = np.random.default_rng(seed).standard_normal(len(time_s)) * (time_s > 0.005)
    tail *= 10 ** (-3 * time_s / reverberation_s)
    tail *= 0.5**0.5 / np.linalg.norm(tail)
    tail[0] = 1
    return signal.fftconvolve(samples, tail)[: len(samples)]


def read(file):
    """Return a recording as mono at RATE."""
    samples, rate = soundfile.read(file, always_2d=True)
    return signal.resample_poly(samples.mean(axis=1), RATE, rate)


@functools.cache
def espeak(name, pitch):
    command = ["espeak-ng", "-v", name, "-p", str(pitch), "--stdout", TEXT]
    return read(io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout))


def praat_lowest_pitch(samples):
    import parselmouth

    track = parselmouth.Sound(samples, RATE).to_pitch(pitch_floor=55).selected_array["frequency"]
    return np.percentile(track[track > 0], 10)


# What can happen to speech without changing the right cutoff.
CONDITIONS = {
    "clean": lambda x, seed=0: x,
    "rumble": lambda x, seed=0: mix(x, rumble(60, len(x) / RATE, seed), 0),
    "wind": lambda x, seed=0: mix(x, rumble(90, len(x) / RATE, seed, gusts_db=6), 0),
    "hum": lambda x, seed=0: mix(x, hum(50, [1, 2, 3, 5], len(x) / RATE), -15),
    "buzz": lambda x, seed=0: mix(x, hum(60, range(1, 12), len(x) / RATE), -10),
    "hiss": lambda x, seed=0: mix(x, np.random.default_rng(seed).standard_normal(len(x)), -12),
    "room": lambda x, seed=0: in_a_room(x, seed=seed),
    "telephone": lambda x, seed=0: filtered(x, 6, [300, 3400], "bandpass"),
}

# Sounds whose bass must be kept.
NOT_SPEECH = {
    "bass line": lambda seed=0: melody(41.2, 0.25, seed=seed, decay_s=0.5),
    "cello": lambda seed=0: melody(98, 0.3, seed=seed, vibrato=0.008),
    "fast trumpet": lambda seed=0: melody(196, 0.1, seed=seed),
    "violin in a hall": lambda seed=0: in_a_room(melody(262, 0.2, seed=seed, vibrato=0.012), 1.5),
    "band without bass": lambda seed=0: melody(220, 0.4, seed=seed) + melody(330, 0.2, seed=seed),
    "drums": lambda seed=0: drums(),
    "birds in wind": lambda seed=0: calls(2500, 0.1, seed=seed) + rumble(80, seed=seed, gusts_db=6),
    "owl": lambda seed=0: calls(330, 0.4, seed=seed),
    "wind": lambda seed=0: rumble(200, seed=seed, gusts_db=8),
    "hum alone": lambda seed=0: hum(60, [1, 2, 3]),
    "voice over a bass line": lambda seed=0: mix(
        voice(150, seed=seed)[0], melody(41.2, 0.25, seed=seed, decay_s=0.5), -15
    ),
    "voice over a melody": lambda seed=0: mix(
        voice(120, 20, seed)[0], melody(220, 0.3, 20, seed) + melody(110, 0.6, 20, seed + 1), -12
    ),
    "voice over drums": lambda seed=0: mix(voice(150, seed=seed)[0], drums(), -12),
}
