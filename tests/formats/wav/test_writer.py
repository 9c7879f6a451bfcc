"""Growing past the size that RIFF can state. The limit is lowered; a script tries the real one."""

import io

import numpy as np
import pytest
import soundfile

from streamfilt import FileError
from streamfilt.engine import ENCODINGS
from streamfilt.files.job import process_stream
from streamfilt.formats.raw import RawFormat
from streamfilt.formats.wav import writer
from streamfilt.formats.wav.writer import GrowingWav
from tests.formats.wavs import (
    HIGHPASS,
    RATE,
    chunk,
    filtered,
    fmt,
    names,
    noise,
    pack,
    rf64,
    riff,
    run,
    wav,
)

SAMPLES = noise()
NOTE = chunk(b"note", b"abc")


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(writer, "MAX_RIFF_SIZE", 10_000)


@pytest.mark.parametrize("room", [b"", chunk(b"JUNK", bytes(28))], ids=["added", "reserved"])
def test_an_output_past_the_limit_becomes_rf64(tmp_path, small_limit, room):
    _, output = run(tmp_path, riff(room, fmt(), chunk(b"data", pack(SAMPLES)), NOTE))
    assert output == rf64(fmt(), pack(filtered(SAMPLES)), NOTE, frames=3000)


def test_a_pipe_of_unknown_length_becomes_rf64(tmp_path, small_limit):
    raw = RawFormat("s16le", RATE, 2)
    process_stream(io.BytesIO(pack(SAMPLES)), tmp_path / "out.wav", HIGHPASS, raw=raw)
    assert (tmp_path / "out.wav").read_bytes() == rf64(fmt(), pack(filtered(SAMPLES)), frames=3000)


def test_rifx_past_the_limit_is_refused(tmp_path, small_limit):
    with pytest.raises(FileError, match=r"4 GiB.*RIFX"):
        run(tmp_path, riff(fmt(order=">"), chunk(b"data", pack(SAMPLES), ">"), form=b"RIFX"))
    assert names(tmp_path) == ["in.wav"]


def test_a_file_at_the_limit_stays_riff(tmp_path, small_limit):
    assert run(tmp_path, wav(SAMPLES[:2491]))[1][:8] == b"RIFF" + (10_000).to_bytes(4, "little")


@pytest.mark.parametrize("encoding", ["pcm24", "float32"])
def test_a_growing_file_plays_up_to_each_sync_and_becomes_rf64(tmp_path, small_limit, encoding):
    path, samples, forms = tmp_path / "live.wav", noise(4004, 1), []
    growing = GrowingWav(path.open("wb"), RATE, 1, ENCODINGS[encoding])
    assert soundfile.info(path).frames == 0
    for end in range(1001, 4005, 1001):
        growing.write(pack(samples[end - 1001 : end], encoding))
        growing.sync_header()
        assert np.array_equal(soundfile.read(path, always_2d=True)[0], samples[:end])
        forms.append(path.read_bytes()[:4])
    growing.close()
    assert (forms[0], forms[-1], soundfile.info(path).frames) == (b"RIFF", b"RF64", 4004)


@pytest.mark.posix
def test_a_growing_file_stays_whole_when_the_disk_fills(tmp_path):
    import resource

    path = tmp_path / "live.wav"
    growing = GrowingWav(path.open("wb", buffering=0), RATE, 2, ENCODINGS["pcm16"])
    growing.write(pack(SAMPLES))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (15_001, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            growing.write(pack(SAMPLES))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    growing.close()
    assert path.read_bytes() == riff(chunk(b"JUNK", bytes(28)), wav(SAMPLES)[12:])
