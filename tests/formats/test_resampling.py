"""Another sample rate: the same sound at the same time, and metadata that still points at it."""

import io
import struct
import subprocess
import tracemalloc

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt import FileError, Gain, Highpass, process_file
from streamfilt.files.job import process_stream
from tests.files.test_recorders import AUDIOMOTH, triggered
from tests.formats.oracle import assert_close, decode, filter_beside, make, probe, slow_but
from tests.formats.test_foreign import aiff
from tests.formats.wavs import HIGHPASS, chunk, chunks_of, config, noise, run, wav

pytestmark = pytest.mark.needs("samplerate")

TONES_HZ = np.array([[440.0, 3000.0]])


def tones(frames, rate, filter_rate=None):
    """Two steady tones; with `filter_rate`, as the highpass at that rate leaves them."""
    response = 1
    if filter_rate:
        sos = signal.butter(4, 80, "highpass", fs=filter_rate, output="sos")
        response = signal.sosfreqz(sos, TONES_HZ[0], fs=filter_rate)[1]
    return 0.4 * (response * np.exp(2j * np.pi * TONES_HZ * np.arange(frames)[:, None] / rate)).imag


def read(data):
    return soundfile.read(io.BytesIO(data), always_2d=True)


@pytest.mark.parametrize(
    ("old", "new"), [(44100, 48000), (96000, 44100), (250_000, 48000), (8000, 48000)]
)
def test_the_result_is_the_filtered_sound_with_no_shift_and_the_same_duration(tmp_path, old, new):
    frames = old // 2 + 7
    data = wav(tones(frames, old), "float64", rate=old)
    report, output = run(tmp_path, data, config(sample_rate=new))
    (result, rate), length = read(output), round(frames * new / old)
    assert (rate, len(result), report.warnings) == (new, length, ())
    assert (report.sample_rate, report.frames) == (new, length)
    assert np.abs(result - tones(length, new, old))[new // 4 : -1000].max() < 1e-6


def test_sound_above_the_new_limit_does_not_alias(tmp_path):
    bat = 0.9 * np.sin(2 * np.pi * 40_000 / 250_000 * np.arange(50_000))[:, None]
    data = wav(bat, "float64", rate=250_000)
    _, output = run(tmp_path, data, config(Highpass(cutoff_hz=30_000), sample_rate=48000))
    assert np.abs(read(output)[0][500:-500]).max() < 1e-6


@pytest.mark.needs("ffmpeg", "ffprobe")
@pytest.mark.parametrize(
    ("old", "suffix", "new"),
    slow_but(
        [
            (44100, ".opus", 48000),
            (96000, ".mp3", 48000),
            (250_000, ".m4a", 96000),
            (384_000, ".ogg", 192_000),
            (768_000, ".flac", 384_000),
            (22050, ".webm", 24000),
        ],
        0,
        1,
    ),
)
def test_a_rate_that_a_format_cannot_hold_is_converted_with_a_note(tmp_path, old, suffix, new):
    (tmp_path / "a.wav").write_bytes(wav(tones(old // 2, old), rate=old))
    target, report = filter_beside(tmp_path / "a.wav", suffix)
    (warning,) = report.warnings
    assert warning.startswith(f"resampled from {old} to {new} Hz")
    result, rate = decode(target)
    assert len(result) == rate // 2
    assert_close(result[rate // 8 :], tones(rate // 2, rate, old)[rate // 8 :], 0.1)


def test_clipping_between_the_old_samples_is_counted_and_can_be_avoided(tmp_path):
    # Every sample is 3 dB below the peak of the wave.
    loud = 1.3 * np.sin(np.pi / 2 * np.arange(4000) + np.pi / 4)[:, None]
    assert run(tmp_path, wav(loud), config(Gain(gain_db=0)))[0].clipped == 0
    assert run(tmp_path, wav(loud), config(Gain(gain_db=0), sample_rate=48000))[0].clipped > 1000
    with pytest.raises(FileError, match="would clip"):
        run(tmp_path, wav(loud), config(Gain(gain_db=0), sample_rate=48000, on_clip="fail"))
    report, output = run(tmp_path, wav(loud), config(sample_rate=48000, on_clip="attenuate"))
    assert (report.clipped, np.abs(read(output)[0]).max() > 0.99) == (0, True)


def test_zero_phase_and_pipes_give_the_same_conversion(tmp_path):
    data = wav(tones(8000, 8000), "float64", after=chunk(b"cue ", struct.pack("<I20xI", 1, 80)))
    _, output = run(tmp_path, data, config(sample_rate=12000))
    process_stream(io.BytesIO(data), piped := io.BytesIO(), config(sample_rate=12000))
    assert piped.getvalue() == output
    both = read(run(tmp_path, data, config(sample_rate=12000, zero_phase=True))[1])[0]
    assert np.abs(both - tones(12000, 12000))[3000:-3000].max() < 1e-5


@pytest.mark.parametrize("frames", [1000, 20])
def test_a_loop_still_repeats_without_a_click(tmp_path, frames):
    def period(length):
        return 0.5 * np.cos(2 * np.pi * (frames // 10) * np.arange(length)[:, None] / length)

    settings = config(Gain(gain_db=0), sample_rate=11025)
    result = read(run(tmp_path, wav(period(frames), "float64"), settings, loop=True)[1])[0]
    assert np.abs(result - period(round(frames * 11025 / 8000))).max() < 1e-6


def test_many_channels_and_no_frames_are_converted_too(tmp_path):
    samples = np.tile(tones(800, 8000), 65) * np.linspace(0.5, 1, 130)
    result = read(run(tmp_path, wav(samples), config(Gain(gain_db=0), sample_rate=16000))[1])[0]
    assert np.abs(result[::2] - samples)[200:-200].max() < 1e-4
    assert run(tmp_path, wav(noise(0)), config(sample_rate=16000))[0].frames == 0


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(tmp_path):
    peaks = []
    for frames in (600_000, 2_400_000):
        (tmp_path / "a.wav").write_bytes(wav(noise(frames, 1), rate=96000))
        tracemalloc.start()
        filter_beside(tmp_path / "a.wav", settings=config(sample_rate=48000))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_in_place_the_rate_changes_only_when_asked(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", noise(), 8000)
    assert process_file(path, path, HIGHPASS, in_place=True).sample_rate == 8000
    process_file(path, path, config(sample_rate=16000), in_place=True)
    assert (soundfile.info(path).samplerate, soundfile.info(path).frames) == (16000, 6000)


@pytest.mark.needs("flac")
def test_in_place_a_rate_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav(noise(), rate=96001))
    subprocess.run(["flac", "-s", "--lax", tmp_path / "a.wav"], check=True)
    with pytest.raises(FileError, match="96001 Hz; use --output-rate 96010"):
        process_file(tmp_path / "a.flac", tmp_path / "a.flac", HIGHPASS, in_place=True)


def recorder_chunks(scale):
    """The chunks of a recording at 8 kHz times `scale`, whose timecode is past 32 bits."""
    high, low = divmod(1_500_000_000 * scale, 1 << 32)
    xml = f"<FILE_SAMPLE_RATE>{8000 * scale}</FILE_SAMPLE_RATE>"
    for part, value in (("HI", high), ("LO", low)):
        name = f"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_{part}"
        xml += f"\n<{name}>{value}</{name}>"
    xml += f"<SYNC_POINT_LOW>{7 * scale}</SYNC_POINT_LOW><SYNC_POINT_HIGH>0</SYNC_POINT_HIGH>"
    loop = struct.pack("<6I", 1, 0, 100 * scale, 200 * scale - 1, 0, 0)
    return [
        (b"bext", struct.pack("<338xII256x", low, high)),
        (b"iXML", xml.encode()),
        (b"guan", b"Samplerate: %d\nLength: 0.375" % (8000 * scale)),
        (b"cue ", struct.pack("<III4s8xI", 1, 9, 50 * scale, b"data", 50 * scale)),
        (b"LIST", b"adtl" + chunk(b"ltxt", struct.pack("<II12x", 9, 30 * scale))),
        (b"smpl", struct.pack("<8xI16xI4x", round(125_000 / scale), 1) + loop),
        (b"abcd", b"unknown"),
    ]


@pytest.mark.parametrize("through", ["wav", "flac"])
def test_cues_loops_and_timecode_are_scaled(tmp_path, through):
    chunks = [chunk(*pair) for pair in recorder_chunks(1)]
    (tmp_path / "a.wav").write_bytes(wav(noise(), before=chunks[0], after=b"".join(chunks[1:])))
    middle, _ = filter_beside(tmp_path / "a.wav", f".{through}", config(sample_rate=48000))
    found = dict(chunks_of(filter_beside(middle, ".wav")[0].read_bytes()))
    assert [(name, found[name]) for name, _ in recorder_chunks(6)] == recorder_chunks(6)


def test_aiff_markers_are_scaled(tmp_path):
    (tmp_path / "a.aiff").write_bytes(aiff(noise()))
    target, _ = filter_beside(tmp_path / "a.aiff", settings=config(sample_rate=16000))
    assert dict(chunks_of(target.read_bytes()))[b"MARK"] == b"\0\1\0\1\0\0\0\xa0\1x"
    assert soundfile.info(target).samplerate == 16000


@pytest.mark.needs("ffmpeg", "ffprobe", "metaflac")
def test_a_cue_sheet_and_loop_tags_are_scaled(tmp_path):
    path = make(tmp_path / "a.flac", "-metadata LOOPSTART=4800")
    sheet = 'FILE "a" WAVE\nTRACK 01 AUDIO\nINDEX 01 0\nTRACK 02 AUDIO\nINDEX 01 12000\n'
    subprocess.run(["metaflac", "--import-cuesheet-from=-", path], input=sheet.encode(), check=True)
    found = probe(filter_beside(path, settings=config(sample_rate=16000))[0])
    assert [float(chapter["start_time"]) for chapter in found["chapters"]] == [0, 0.25]
    assert found["format"]["tags"]["LOOPSTART"] == "1600"


def test_positions_that_cannot_be_scaled_are_named(tmp_path):
    data = wav(triggered([1, 5])[0], before=AUDIOMOTH, after=chunk(b"regn", bytes(8)))
    warnings = "".join(run(tmp_path, data, config(sample_rate=16000))[0].warnings)
    assert all(name in warnings for name in ("'regn'", "gap markers"))


@pytest.mark.parametrize(
    ("name", "subtype"), [("a.wav", "IMA_ADPCM"), ("a.wav", "ULAW"), ("a.caf", "FLOAT")]
)
def test_the_encoding_is_kept_at_the_new_rate(tmp_path, name, subtype):
    soundfile.write(tmp_path / name, tones(5050, 16000), 16000, subtype)
    target, report = filter_beside(tmp_path / name, settings=config(sample_rate=32000))
    assert (soundfile.info(target).subtype, soundfile.info(target).samplerate) == (subtype, 32000)
    result = soundfile.read(target)[0][: report.frames]
    assert_close(result[4000:9000], tones(9000, 32000, 16000)[4000:], 0.2)
