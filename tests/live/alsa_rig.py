"""Virtual ALSA sound cards with separate clocks, which the real PortAudio opens.

    mic, speakers = Card("mic", 44100, tones_hz=[997], ppm=200), Card("speakers", outputs=2)
    with AlsaRig(mic, speakers) as rig, rig.visible(), LiveFilter(..., input="mic", ...):
        times, samples = speakers.record(1.0)

Each input channel is sin(2 pi f t) / 2, where t is the true time that `record` also returns. The
phase of a played tone therefore gives the delay. Audio that comes too late stays zero.
"""

import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

NEEDS = ("cc", "libasound", "libportaudio")
TAPE_S = 60
EPOCH_S = time.monotonic()
HEADER = np.dtype(
    [
        *((name, "f8") for name in ("epoch_s", "frames_per_s")),
        ("tones_hz", "f8", 8),
        ("block_for_s", "f8"),
        ("stalls", "f8", (4096, 2)),
        *((name, "i8") for name in ("stall_count", "plugged", "sample_rate")),
        *((name, "i8") for name in ("inputs", "outputs", "tape_frames")),
    ]
)


class Card:
    """A card with one input for each of `tones_hz`, whose clock runs `ppm` fast."""

    def __init__(self, name, sample_rate=48000, *, tones_hz=(), outputs=0, ppm=0):
        self.name, self.sample_rate, self.ppm = name, sample_rate, ppm
        self._tones_hz, self._outputs = tones_hz, outputs
        self._frames_per_s = sample_rate * (1 + ppm / 1e6)

    def create(self, path):
        frames = TAPE_S * self.sample_rate
        memory = np.memmap(path, np.uint8, "w+", shape=HEADER.itemsize + 4 * frames * self._outputs)
        memory.fill(0)
        self._header = header = memory[: HEADER.itemsize].view(HEADER)[0]
        self._tape = np.asarray(memory[HEADER.itemsize :]).view("f4").reshape(frames, self._outputs)
        header["epoch_s"], header["frames_per_s"] = EPOCH_S, self._frames_per_s
        header["tones_hz"][: len(self._tones_hz)] = self._tones_hz
        header["inputs"], header["outputs"] = len(self._tones_hz), self._outputs
        header["sample_rate"], header["tape_frames"] = self.sample_rate, frames
        self.plug()

    def plug(self):
        self._header["plugged"] = True

    def unplug(self):
        self._header["plugged"] = False

    def stall(self, seconds):
        """Block the audio thread that serves this card, while the card's clock runs on."""
        self._header["block_for_s"] = seconds

    @property
    def stalls(self):
        """The start and end of each time that the program served this card late."""
        return np.array(self._header["stalls"][: self._header["stall_count"]])

    def take(self, start_s, stop_s):
        """Return the times and samples that were played, and clear them for the tape's next lap."""
        time.sleep(max(0, stop_s - now_s()))
        if now_s() - start_s > TAPE_S - 1:
            raise TimeoutError("the tape was overwritten before it was read")
        frames = self._frames(start_s, stop_s)
        samples = self._tape[frames % len(self._tape)]
        self._tape[frames % len(self._tape)] = 0
        return frames / self._frames_per_s, samples.astype(np.float64)

    def record(self, seconds):
        start_s = now_s() + 0.2  # Beyond what the program has already written.
        self._tape[self._frames(start_s, start_s + seconds) % len(self._tape)] = 0
        return self.take(start_s, start_s + seconds)

    def _frames(self, start_s, stop_s):
        return np.arange(round(start_s * self._frames_per_s), round(stop_s * self._frames_per_s))


def now_s():
    """The true time, on which all cards agree."""
    return time.monotonic() - EPOCH_S


@functools.cache
def _plugin():
    source = Path(__file__).with_name("alsa_card.c")
    with tempfile.NamedTemporaryFile(suffix=".so") as built:
        command = ["cc", "-O2", "-fPIC", "-shared", "-o", built.name, source, "-lasound", "-lm"]
        subprocess.run(command, check=True)
        return Path(built.name).read_bytes()


class AlsaRig:
    """Programs started with `env`, or inside `visible()`, see these cards and no other device."""

    def __init__(self, *cards):
        self._cards = cards

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory(prefix="cards-")
        # The tapes stay in memory, where writing them never waits for a disk.
        self._tapes = tempfile.TemporaryDirectory(prefix="cards-", dir="/dev/shm")
        home = Path(self._folder.name)
        (home / "card.so").write_bytes(_plugin())
        # PortAudio 19.6 fails an assertion unless some listed device cannot be opened.
        lines = [f'pcm_type.rigcard.lib "{home}/card.so"', "pcm.broken.type rigcard"]
        for card in self._cards:
            card.create(path := Path(self._tapes.name, card.name))
            lines.append(f'pcm.{card.name} {{ type rigcard file "{path}" }}')
        (home / "alsa.conf").write_text("\n".join([*lines, ""]))
        self.env = os.environ | {
            "ALSA_CONFIG_PATH": str(home / "alsa.conf"),
            # Keep the user's own sound servers out of reach.
            "HOME": str(home),
            "XDG_RUNTIME_DIR": str(home),
            "PIPEWIRE_RUNTIME_DIR": str(home),
            "PULSE_SERVER": f"unix:{home}/absent",
            "JACK_DEFAULT_SERVER": home.name,
            "JACK_NO_START_SERVER": "1",
        }
        return self

    def __exit__(self, *_exception):
        self._tapes.cleanup()
        self._folder.cleanup()

    def visible(self):
        return mock.patch.dict(os.environ, self.env, clear=True)


class Tone(NamedTuple):
    amplitude: float
    delay_s: float  # Within one period.
    residual_db: float  # All that is not the tone, relative to the tone.
    pitch_error_ppm: float


def fit_tone(times, samples, frequency_hz, fit_pitch=True):
    """Fit a sine by least squares. With `fit_pitch`, as in a THD+N meter, its frequency too."""
    centred = times - times.mean()
    offset = 0.0  # In radians per second.
    for _ in range(3 if fit_pitch else 1):
        phase = 2 * np.pi * (frequency_hz * times % 1) + offset * centred
        waves = [np.sin(phase), np.cos(phase)]
        basis = np.array(waves + [wave * centred for wave in waves if fit_pitch])
        weights = np.linalg.solve(basis @ basis.T, basis @ samples)
        if not (phasor := complex(*weights[:2])):
            return Tone(0.0, np.nan, 0.0, np.nan)
        if fit_pitch:
            offset += (complex(*weights[2:]) / phasor).imag
    power = np.mean((samples - weights @ basis) ** 2) / (abs(phasor) ** 2 / 2)
    omega = 2 * np.pi * frequency_hz
    delay_s = -np.angle(phasor) % (2 * np.pi) / omega
    return Tone(abs(phasor), delay_s, 10 * np.log10(power), 1e6 * offset / omega)
