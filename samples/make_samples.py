"""Synthesize the sample recordings: `python samples/make_samples.py [FOLDER]`.

All are made from seeded noise and sines. Every background sound has a whole number of periods in
its file, so the files loop without a seam.
"""

import struct
import sys
from pathlib import Path

import numpy as np
from scipy import signal

RATE = 48000
VOICE_FRAMES = 4 * RATE
FIELD_FRAMES = 3 * RATE
POP_S = 2.08

# The first three formants in Hz, the level of the voice, and the level and centre of the hiss.
SOUNDS = {
    "_": (500, 1500, 2500, 0.0, 0.0, 3000),
    "h": (530, 1750, 2480, 0.0, 0.12, 1700),
    "e": (540, 1760, 2480, 1.0, 0.0, 1700),
    "l": (340, 1000, 2800, 0.6, 0.0, 1700),
    "o": (540, 1000, 2400, 1.0, 0.0, 1700),
    "u": (330, 950, 2250, 0.9, 0.0, 4000),
    "w": (290, 620, 2200, 0.5, 0.0, 3000),
    "a": (640, 1200, 2500, 1.0, 0.0, 3000),
    "n": (260, 1500, 2600, 0.4, 0.0, 3000),
    "t": (400, 1700, 2600, 0.0, 0.45, 4500),
    "T": (320, 1300, 2500, 0.0, 0.12, 6500),
    "r": (330, 1100, 1450, 0.7, 0.0, 6500),
    "i": (290, 2200, 2950, 0.9, 0.0, 6500),
}
# "Hello! One, two, three." Each step is a sound, its length in ms and its pitch in Hz.
PHRASE = [
    *[("_", 250, 150), ("h", 90, 150), ("e", 100, 155), ("l", 90, 165)],
    *[("o", 190, 200), ("u", 200, 140), ("_", 480, 140)],
    *[("w", 120, 140), ("a", 190, 165), ("n", 170, 175), ("_", 200, 160)],
    *[("t", 90, 165), ("u", 160, 165), ("u", 170, 180), ("_", 230, 165)],
    *[("T", 130, 165), ("r", 100, 175), ("i", 170, 165), ("i", 220, 125), ("_", 650, 125)],
]
# The start in seconds, the pitch in Hz and the place from left (0) to right (1) of each call.
BIRDS = [(0.4, 3400, 0.2), (1.3, 4600, 0.85), (2.1, 3000, 0.35)]


def band_noise(rng, frames, low_hz, high_hz):
    """Periodic noise of unit RMS that falls away steeply outside a band."""
    hz = np.fft.rfftfreq(frames, 1 / RATE)
    shape = (hz / low_hz) ** 2 / np.sqrt((1 + (hz / low_hz) ** 4) * (1 + (hz / high_hz) ** 8))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(frames)) * shape, frames)
    return noise / noise.std()


def tracks():
    """The phrase as one curve for each column of SOUNDS and one for pitch, gliding smoothly."""
    targets = np.array([(*SOUNDS[sound], pitch_hz) for sound, _, pitch_hz in PHRASE])
    steps = np.repeat(targets, [ms * RATE // 1000 for _, ms, _ in PHRASE], axis=0)
    for column, glide_ms in zip(steps.T, (90, 110, 110, 70, 30, 30, 260), strict=True):
        window = signal.windows.hann(glide_ms * RATE // 1000 | 1)
        padded = np.pad(column, len(window) // 2, mode="edge")
        yield signal.fftconvolve(padded, window / window.sum(), mode="valid")


def resonance(hz, centre_hz, bandwidth_hz):
    """The complex response of one resonance of the vocal tract, 1 at 0 Hz."""
    return centre_hz**2 / (centre_hz**2 - hz**2 + 1j * bandwidth_hz * hz)


def speech(rng):
    """Source and filter: harmonics of the pitch weighted by moving formants, and bands of hiss."""
    first, second, third, voice_level, hiss_level, hiss_hz, pitch_hz = tracks()
    pitch_hz = pitch_hz * (1 + 0.006 * band_noise(rng, VOICE_FRAMES, 3, 12))
    phase = 2 * np.pi * np.cumsum(pitch_hz) / RATE
    formants = [(first, 90), (second, 110), (third, 170), (3400, 250), (4300, 300), (5200, 400)]
    voiced = np.zeros(VOICE_FRAMES)
    for harmonic in range(1, 41):
        tract = np.prod([resonance(harmonic * pitch_hz, *each) for each in formants], axis=0)
        voiced += (tract * np.exp(1j * harmonic * phase)).real / harmonic**0.8
    hiss = sum(
        band_noise(rng, VOICE_FRAMES, 0.8 * centre_hz, 1.4 * centre_hz)
        * np.exp(-((2 * np.log2(hiss_hz / centre_hz)) ** 2))
        for centre_hz in (1700, 4500, 6500)
    )
    spoken = voice_level * voiced + hiss_level * hiss
    return spoken / np.abs(spoken).max()


def voice():
    """Speech in a room with traffic rumble and mains hum, through an input with a DC offset."""
    rng = np.random.default_rng(1)
    turns = 2 * np.pi * np.arange(VOICE_FRAMES) / RATE
    hum = 0.035 * np.sin(50 * turns) + 0.003 * np.sin(100 * turns) + 0.001 * np.sin(150 * turns)
    rumble = 0.07 * band_noise(rng, VOICE_FRAMES, 14, 38)
    room = 0.0004 * band_noise(rng, VOICE_FRAMES, 100, 9000)
    return (0.45 * speech(rng) + rumble + hum + room + 0.04)[:, np.newaxis]


def pop():
    """Close speech in a quiet room. The breath of the "t" in "two" hits the microphone."""
    rng = np.random.default_rng(3)
    since_s = np.maximum(0, np.arange(VOICE_FRAMES) / RATE - POP_S)
    swell = (since_s / 0.02) ** 2 * np.exp(2 - since_s / 0.01)
    puff = np.cos(2 * np.pi * 30 * (since_s - 0.02)) + 0.3 * band_noise(rng, VOICE_FRAMES, 30, 140)
    room = 0.0004 * band_noise(rng, VOICE_FRAMES, 100, 9000)
    return (0.4 * speech(rng) + 0.6 * swell * puff + room)[:, np.newaxis]


def bird_call(pitch_hz):
    """Four quick chirps, each sliding down."""
    part = np.linspace(0, 1, RATE * 7 // 100)
    phase = 2 * np.pi * np.cumsum(pitch_hz * (1.25 - 0.45 * part**2)) / RATE
    chirp = np.sin(np.pi * part) ** 2 * (np.sin(phase) + 0.1 * np.sin(2 * phase))
    chirp = np.pad(chirp, (0, RATE // 20))
    return np.concatenate([level * chirp for level in (0.7, 1.0, 0.9, 0.6)])


def field():
    """Birds and leaves, with gusts of wind on the microphones."""
    rng = np.random.default_rng(2)
    gusts = 1 + 0.55 * np.sin(4 * np.pi * np.arange(FIELD_FRAMES) / FIELD_FRAMES)
    sides = [
        0.08 * band_noise(rng, FIELD_FRAMES, 8, 60)
        + 0.004 * band_noise(rng, FIELD_FRAMES, 250, 900)
        + 0.002 * band_noise(rng, FIELD_FRAMES, 1500, 8000)
        for _ in range(2)
    ]
    scene = gusts[:, np.newaxis] * np.column_stack(sides)
    for start_s, pitch_hz, place in BIRDS:
        call, start = 0.16 * bird_call(pitch_hz), round(start_s * RATE)
        scene[start : start + len(call)] += np.outer(call, np.sqrt([1 - place, place]))
    return scene


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def wav(samples, bits, before=b"", after=b""):
    """A PCM WAV file, with other chunks before and after the audio."""
    channels, width = samples.shape[1], bits // 8
    frame = channels * width
    whole = np.rint(samples * 2 ** (bits - 1)).astype("<i4")
    data = whole.reshape(-1, 1).view(np.uint8)[:, :width].tobytes()
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, channels, RATE, RATE * frame, frame, bits))
    return chunk(b"RIFF", b"WAVE" + before + layout + chunk(b"data", data) + after)


def broadcast_extension():
    """What a field recorder writes: a description, a date, and timecode starting at 05:30:00."""
    text = (b"Dawn birds in wind", b"streamfilt", b"SAMPLE-FIELD", b"2026-05-01", b"05:30:00")
    fields = struct.pack("<256s32s32s10s8sQH254x", *text, 19800 * RATE, 1)
    return chunk(b"bext", fields + b"A=PCM,F=48000,W=24,M=stereo,T=synthesized\r\n\0")


def markers_and_tags():
    """A labelled marker at each bird call, and INFO tags."""
    points = labels = b""
    for number, (start_s, _, _) in enumerate(BIRDS, 1):
        frame = round(start_s * RATE)
        points += struct.pack("<II4sIII", number, frame, b"data", 0, 0, frame)
        labels += chunk(b"labl", struct.pack("<I", number) + b"Bird %d\0" % number)
    tags = chunk(b"INAM", b"Dawn birds in wind\0") + chunk(b"ICMT", b"Synthesized sample\0")
    return (
        chunk(b"cue ", struct.pack("<I", len(BIRDS)) + points)
        + chunk(b"LIST", b"adtl" + labels)
        + chunk(b"LIST", b"INFO" + tags)
    )


def main():
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "voice.wav").write_bytes(wav(voice(), 16))
    (folder / "pop.wav").write_bytes(wav(pop(), 16))
    (folder / "field.wav").write_bytes(wav(field(), 24, broadcast_extension(), markers_and_tags()))
    print(f"Wrote voice.wav, pop.wav and field.wav in {folder}")


if __name__ == "__main__":
    main()
