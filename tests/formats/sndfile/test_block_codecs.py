"""ADPCM and GSM in WAV."""

import io
import struct

import numpy as np
import pytest
import soundfile

from streamfilt import FileError
from tests.formats.wavs import (
    RATE,
    chunk,
    chunks_of,
    config,
    ffmpeg,
    filtered,
    riff,
    run,
    wav,
    without,
)

FRAMES = 5001
TONE = 0.2 * np.sin(np.arange(FRAMES) * 0.3) + 0.1
CODECS = pytest.mark.parametrize("subtype", ["IMA_ADPCM", "MS_ADPCM", "GSM610"])


def coded(subtype, rate=RATE):
    """With metadata, and with the block size that libsndfile chooses at `rate`."""
    file = io.BytesIO()
    soundfile.write(file, TONE, rate, subtype, format="WAV")
    parts = dict(chunks_of(file.getvalue()))
    header = parts[b"fmt "][:4] + struct.pack("<I", RATE) + parts[b"fmt "][8:]
    audio = parts[b"data"][: -(-FRAMES // 320) * 65 if subtype == "GSM610" else None]
    fact = chunk(b"fact", struct.pack("<I", FRAMES))
    return riff(chunk(b"fmt ", header), fact, chunk(b"data", audio), chunk(b"cue ", b"odd"))


def decoded(data):
    return soundfile.read(io.BytesIO(data), frames=FRAMES)[0]


@CODECS
@pytest.mark.parametrize("rate", [RATE, 32000])
def test_the_encoding_the_length_and_every_chunk_stay(tmp_path, subtype, rate):
    data = coded(subtype, rate)
    report, output = run(tmp_path, data)
    assert without(chunks_of(output), b"data") == without(chunks_of(data), b"data")
    assert (len(output), report.frames, report.damaged) == (len(data), FRAMES, False)
    assert (decoded(output) - filtered(decoded(data))).std() < 0.02
    assert abs(decoded(output).mean()) < 0.005
    (warning,) = report.warnings
    assert "encoded again" in warning


@CODECS
def test_decoding_stops_at_the_count_in_fact(tmp_path, subtype):
    report, output = run(tmp_path, coded(subtype), config(encoding="float64"))
    result = soundfile.read(io.BytesIO(output))[0]
    assert np.abs(result - filtered(decoded(coded(subtype)))).max() < 1e-9
    assert (chunks_of(output)[-1], report.warnings) == ((b"cue ", b"odd"), ())


@CODECS
def test_a_truncated_file_gives_only_the_frames_that_are_there(tmp_path, subtype):
    report, output = run(tmp_path, coded(subtype)[:-403], config(encoding="float64"))
    result = soundfile.read(io.BytesIO(output))[0]
    assert FRAMES / 2 < len(result) < FRAMES
    assert np.abs(result - filtered(decoded(coded(subtype)))[: len(result)]).max() < 1e-9
    assert report.damaged


def test_part_of_a_gsm_block_is_not_dropped_without_a_word(tmp_path):
    parts = dict(chunks_of(coded("GSM610")))
    data = riff(chunk(b"fmt ", parts[b"fmt "]), chunk(b"data", parts[b"data"][:36]))
    report, output = run(tmp_path, data + bytes(range(73)))
    assert (report.frames, report.damaged) == (0, True)
    assert run(tmp_path, output)[0].frames == 0


def test_a_header_that_contradicts_itself_is_refused(tmp_path):
    data = coded("IMA_ADPCM")
    with pytest.raises(FileError, match="ima_adpcm header is damaged"):
        run(tmp_path, data[:38] + struct.pack("<H", 7) + data[40:])


@pytest.mark.slow
@pytest.mark.needs("ffmpeg")
@pytest.mark.parametrize("codec", ["adpcm_ima_wav", "adpcm_ms"])
@pytest.mark.parametrize("block_bytes", [1024, 128])
def test_stereo_from_ffmpeg_goes_back_to_ffmpeg(tmp_path, codec, block_bytes):
    (tmp_path / "pcm.wav").write_bytes(wav(np.column_stack([TONE, -TONE])))
    ffmpeg(
        "-i", tmp_path / "pcm.wav", "-c:a", codec, "-block_size", block_bytes, tmp_path / "a.wav"
    )
    data = (tmp_path / "a.wav").read_bytes()
    report, _ = run(tmp_path, data)
    result = np.frombuffer(ffmpeg("-i", tmp_path / "out.wav", "-f", "f64le", "-")).reshape(-1, 2)
    assert (result[:FRAMES] - filtered(decoded(data))).std() < 0.02
    assert ("rewrote its 'fmt ' chunk" in report.warnings[-1]) == (block_bytes == 128)
