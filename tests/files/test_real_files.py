"""Real recordings: the project's samples, and public test files from other projects."""

import csv
import re
import struct

import numpy as np
import pytest
import soundfile

from streamfilt import FileError, process_file
from tests.formats.wavs import HIGHPASS, chunks_of, config, ffmpeg, filtered, without
from tests.support import ROOT, shared_file, streamfilt

SAMPLES = ["voice.wav", "field.wav"]
# Named here, so that each shows as skipped where ../shared/wav is missing.
_PUBLIC = """
scipy__test-1234Hz-le-1ch-10S-20bit-extra.wav scipy__test-44100Hz-2ch-32bit-float-be.wav
scipy__test-44100Hz-le-1ch-4bytes-early-eof.wav
scipy__test-44100Hz-le-1ch-4bytes-early-eof-no-data.wav
scipy__test-48000Hz-2ch-64bit-float-le-wavex.wav scipy__test-8000Hz-le-1ch-1byte-ulaw.wav
scipy__test-8000Hz-le-3ch-5S-24bit-rf64.wav scipy__test-8000Hz-le-3ch-5S-24bit-inconsistent.wav
scipy__test-8000Hz-le-3ch-5S-64bit.wav hound__pcmwaveformat-24bit-4byte-48kHz-stereo.wav
hound__waveformatextensible-24bit-4byte-48kHz-stereo.wav
hound__waveformatextensible-24bit-192kHz-mono.wav hound__waveformatex-8bit-11025Hz-mono.wav
wavinfo__STE-000.wav wavinfo__izotoperx_cues_test.wav wavinfo__nuendo-1OA.wav
wavinfo__nuendo-7.1.wav wavinfo__alarm_citizen_loop1.wav wavinfo__A101_3.wav wavinfo__A101_1_1.wav
go-audio-wav__flloop.wav wavefile__32IEEE-meta.wav wavefile__64bit-48kHz-noBext-mono-overflow.wav
wavefile__4-bit-imaadpcm-8kHz-noBext-mono-reaper.wav wavefile__16bit-8kHz-1c-reaper-utf8cue.wav
pydub__test-dc_offset.wav pydub__test1_empty.wav taglib__alaw.wav taglib__zero-size-chunk.wav
music-metadata__ffmpeg-missing-chunksize.wav music-metadata__gsm610.wav tinytag__adpcm.wav
tinytag__mp3_audio.wav tinytag__no_audio_data_compressed.wav pdx-cs-sound-wavs__voice.wav
librosa-data__glacier-bay-humpback-10s.wav voice__riff0_data0.wav voice__riff36_data0.wav
voice__stale_half_size.wav voice__s24_in_4bytes.wav
"""
PUBLIC = _PUBLIC.split()
BY_FFMPEG = ("scipy__test-8000Hz-le-3ch-5S-64bit.wav", "tinytag__mp3_audio.wav")
RECORDINGS = ("voice.wav", "humpback-10s.wav", "STE-000.wav", "A101_3.wav", "A101_1_1.wav")


def locate(name):
    return ROOT / "samples" / name if name in SAMPLES else shared_file(f"wav/{name}")


def expectation(name):
    """Return the outcome and the frame count that the public files' table gives."""
    if name in SAMPLES:
        return "ok", ""
    with open(shared_file("wav/FILES.tsv"), encoding="utf-8") as table:
        (row,) = (row for row in csv.DictReader(table, delimiter="\t") if row["file"] == name)
    return row["outcome"], row["frames"]


def source_chunks(data):
    """As `chunks_of`, where the RIFF size may be wrong and the audio may run to the end."""
    if data[:4] != b"RIFF":
        return chunks_of(data)
    found, position = [], 12
    while position < len(data):
        name, size = struct.unpack_from("<4sI", data, position)
        found.append((name, data[position + 8 : position + 8 + size]))
        position += 8 + size + size % 2
    return found


@pytest.mark.parametrize("name", SAMPLES + PUBLIC)
def test_a_file_has_its_listed_outcome_and_keeps_its_chunks(tmp_path, name):
    path, (outcome, frames) = locate(name), expectation(name)
    target = tmp_path / "out.wav"
    try:
        report = process_file(path, target, HIGHPASS)
    except FileError:
        assert "refuse" in outcome
        assert list(tmp_path.iterdir()) == []
        return
    assert ("warn" if report.damaged else "ok") in outcome
    if name in BY_FFMPEG:
        assert report.frames == len(ffmpeg("-i", path, "-f", "u8", "-")) // report.channels
        return
    assert report.frames == int(frames or soundfile.info(path).frames)
    written = chunks_of(target.read_bytes())
    if not report.damaged:
        assert all(
            re.search("clipped|lossy|sampler loop|no audio", text) for text in report.warnings
        )
        kept = without(source_chunks(path.read_bytes()), b"data", b"PEAK")
        assert without(written, b"data", b"PEAK") == kept

        process_file(path, target, config(encoding="float32"), overwrite=True)
        written = without(chunks_of(target.read_bytes()), b"data", b"PEAK")
        assert without(written, b"fmt ", b"fact", b"ds64") == without(
            kept, b"fmt ", b"fact", b"ds64"
        )
    assert soundfile.info(target).frames == report.frames


@pytest.mark.parametrize("name", SAMPLES + [name for name in PUBLIC if name.endswith(RECORDINGS)])
def test_the_command_gives_scipys_result_to_the_last_bit(tmp_path, name):
    path = locate(name)
    done = streamfilt("process", path, "-o", tmp_path / "out.wav", "--cutoff", 80)
    assert done.returncode == 0, done.stderr
    samples, rate = soundfile.read(path)
    full_scale = 2 ** (int(soundfile.info(path).subtype[4:]) - 1)
    expected = np.clip(filtered(samples, rate) * full_scale, -full_scale, full_scale - 1)
    error = soundfile.read(tmp_path / "out.wav")[0] * full_scale - expected
    assert np.abs(error).max() <= 0.5 + 1e-9 * full_scale
