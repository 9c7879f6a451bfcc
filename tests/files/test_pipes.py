"""Pipes: the library's side, and the command between real programs."""

import errno
import io
import os
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

from streamfilt import FileError, Highpass, UsageError
from streamfilt.files.job import FileJob, process_stream
from streamfilt.formats.raw import RAW_FORMATS, RawFormat
from tests.formats.wavs import (
    HIGHPASS,
    RATE,
    chunk,
    chunks_of,
    config,
    ffmpeg,
    filtered,
    fmt,
    names,
    noise,
    pack,
    riff,
    square,
    wav,
)
from tests.support import COMMAND

SAMPLES = noise()
AUDIO, RESULT = pack(SAMPLES), pack(filtered(SAMPLES))
S16 = RawFormat("s16le", RATE, 2)
NOTE = chunk(b"note", b"abc" * 3000)
FILTER = [*COMMAND, "process", "-", "-o", "-", "--cutoff", "80"]
RAW_FLAGS = ["--raw", "s16le", "--rate", str(RATE), "--channels", "2"]


class Trickle(io.RawIOBase):
    """A pipe at its worst: a few bytes at a time, cut anywhere, and no seeking."""

    def __init__(self, data=b""):
        self.data = bytearray(data)

    def readinto(self, buffer):
        count = min(len(buffer), len(self.data), 37)
        buffer[:count] = self.data[:count]
        del self.data[:count]
        return count

    def write(self, data):
        self.data += data[:23]
        return len(data[:23])


def piped(data, settings=HIGHPASS, **options):
    output = Trickle()
    return process_stream(Trickle(data), output, settings, **options), bytes(output.data)


def endless(audio, size=0xFFFFFFFF):
    return riff(fmt(), chunk(b"data", audio, size=size), size=size)


def shell(folder, line):
    line = line.format(filter=shlex.join(FILTER))
    subprocess.run(
        ["bash", "-o", "pipefail", "-c", line], cwd=folder, check=True, stdin=subprocess.DEVNULL
    )


def test_a_wav_of_known_size_comes_through_as_a_file_would():
    report, output = piped(wav(SAMPLES, before=NOTE, after=NOTE))
    assert (output, report.warnings) == (wav(filtered(SAMPLES), before=NOTE, after=NOTE), ())


@pytest.mark.parametrize("size", [0xFFFFFFFF, 0x7FFFF000, 0x80000000])
def test_a_wav_of_unknown_size_is_read_to_its_end(size):
    report, output = piped(endless(AUDIO, size))
    assert (output, report.warnings) == (endless(RESULT), ())


@pytest.mark.parametrize(
    ("size", "fault"), [(0, "unfinished"), (4001, "stale"), (50_000, "truncated")]
)
def test_a_wrong_size_on_a_pipe_is_named_and_a_file_gets_the_true_one(tmp_path, size, fault):
    report = process_stream(Trickle(endless(AUDIO, size)), tmp_path / "out.wav", HIGHPASS)
    assert dict(chunks_of((tmp_path / "out.wav").read_bytes()))[b"data"] == RESULT
    assert report.warnings[0].startswith(fault)


def test_peak_cannot_be_measured_before_a_pipe_and_is_cleared():
    report, output = piped(wav(SAMPLES, before=chunk(b"PEAK", b"x" * 24)))
    assert output == wav(filtered(SAMPLES), before=chunk(b"JUNK", bytes(24)))
    assert "'PEAK'" in report.warnings[0]


def test_24_bits_in_4_bytes_from_arecord_are_read_at_the_low_end():
    def build(samples):
        words = np.rint(samples * 2**23).astype("<i4")
        return riff(fmt("pcm24", block=8), chunk(b"data", words.tobytes()))

    assert piped(build(SAMPLES))[1] == build(filtered(SAMPLES))


def test_raw_samples_can_change_their_encoding_and_a_partial_frame_is_named():
    report, output = piped(AUDIO + b"abc", config(encoding="pcm24"), raw=S16)
    assert output == pack(filtered(SAMPLES), "pcm24")
    assert "3 of 4 bytes into a frame" in report.warnings[0]


def test_a_raw_file_becomes_a_raw_file_or_a_wav_by_the_targets_name(tmp_path):
    (tmp_path / "in.raw").write_bytes(AUDIO)
    for name, expected in (("out.raw", RESULT), ("out.wav", wav(filtered(SAMPLES)))):
        process_stream(tmp_path / "in.raw", tmp_path / name, HIGHPASS, raw=S16)
        assert (tmp_path / name).read_bytes() == expected


@pytest.mark.needs("ffmpeg")
def test_raw_formats_mean_what_they_mean_to_ffmpeg(tmp_path):
    formats = sorted(set(RAW_FORMATS) - {"s24_32le"})
    (tmp_path / "in.wav").write_bytes(wav(noise(bits=8)))
    ffmpeg(
        "-i", tmp_path / "in.wav", *(a for name in formats for a in ("-f", name, tmp_path / name))
    )
    for name in formats:
        raw = RawFormat(name, RATE, 2)
        process_stream(tmp_path / name, tmp_path / name.upper(), HIGHPASS, raw=raw, overwrite=True)
    inputs = (a for name in formats for a in ("-f", name, "-ac", 2, "-i", tmp_path / name.upper()))
    outputs = (a for n, name in enumerate(formats) for a in ("-map", n, tmp_path / f"{name}.wav"))
    ffmpeg(*inputs, *outputs)
    for name in formats:
        error = soundfile.read(tmp_path / f"{name}.wav")[0] - filtered(noise(bits=8))
        assert np.abs(error).max() < (0.02 if "8" in name or "law" in name else 2**-14), name


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (b"", {}, FileError, "standard input: is empty"),
        (b"fLaC" + AUDIO, {}, FileError, "not WAV.*--raw"),
        (wav(SAMPLES)[:30], {}, FileError, "no 'data' chunk"),
        (riff(chunk(b"axml", b"", size=1 << 25)), {}, FileError, "16 MiB of metadata"),
        (AUDIO, {"raw": RawFormat("s17le", RATE, 2)}, UsageError, "choose from u8"),
        (AUDIO, {"raw": RawFormat("s16le", 0, 2)}, UsageError, "rate is 0"),
        (AUDIO, {"raw": RawFormat("s16le", RATE, 0)}, UsageError, "channels is 0"),
        (wav(SAMPLES), {"settings": config(zero_phase=True)}, UsageError, "give a file"),
        (wav(SAMPLES), {"settings": config(on_clip="attenuate")}, UsageError, "give a file"),
    ],
    ids=range(9),
)
def test_what_a_pipe_cannot_do_is_refused_with_the_reason(data, options, error, message):
    with pytest.raises(error, match=message):
        piped(data, **options)


def test_on_clip_fail_stops_a_pipe_before_the_first_clipped_sample():
    source, output = Trickle(wav(square())), Trickle()
    with pytest.raises(FileError, match=r"would clip.*gain stage"):
        process_stream(source, output, config(on_clip="fail"))
    assert len(source.data) > 7000
    assert wav(filtered(square())).startswith(output.data)


def test_a_file_on_its_way_to_a_pipe_can_take_two_passes(tmp_path):
    (tmp_path / "in.wav").write_bytes(wav(square()))
    settings, output = config(on_clip="attenuate", zero_phase=True), Trickle()
    process_stream(tmp_path / "in.wav", output, settings)
    process_stream(tmp_path / "in.wav", tmp_path / "out.wav", settings)
    assert output.data == (tmp_path / "out.wav").read_bytes()


@pytest.mark.posix
def test_non_blocking_pipes_are_waited_for():
    samples = noise(100_000)
    (in_read, in_write), (out_read, out_write) = os.pipe(), os.pipe()
    os.set_blocking(in_read, False)
    os.set_blocking(out_write, False)

    def work():
        with open(in_read, "rb") as source, open(out_write, "wb") as target:
            process_stream(source, target, HIGHPASS, raw=S16)

    with ThreadPoolExecutor() as pool, open(out_read, "rb") as reader:
        working = pool.submit(work)
        with open(in_write, "wb", buffering=0) as writer:
            writer.write(pack(samples[:10]))
            first = reader.read(40)
            rest = pool.submit(reader.read)
            writer.write(pack(samples[10:]))
        working.result()
        assert first + rest.result() == pack(filtered(samples))


@pytest.mark.posix
def test_audio_is_never_written_to_a_terminal():
    leader, follower = os.openpty()
    with open(leader, "rb"), open(follower, "wb") as terminal:
        for target in (terminal, os.ttyname(follower)):
            with pytest.raises(UsageError, match="terminal"):
                process_stream(io.BytesIO(wav(SAMPLES)), target, HIGHPASS)


def test_a_redirection_of_the_input_onto_itself_is_refused(tmp_path):
    path = tmp_path / "in.wav"
    path.write_bytes(wav(SAMPLES))
    with path.open("rb") as source, pytest.raises(FileError, match="input itself"):
        process_stream(source, path, HIGHPASS, overwrite=True)
    with path.open("ab") as target, pytest.raises(FileError, match="input itself"):
        process_stream(path, target, HIGHPASS)
    assert (names(tmp_path), path.read_bytes()) == (["in.wav"], wav(SAMPLES))


@pytest.mark.posix
@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_output_redirected_to_a_file_gets_true_sizes_unless_it_appends(tmp_path, mode):
    with open(tmp_path / "out.wav", mode) as target:
        process_stream(Trickle(endless(AUDIO)), target, HIGHPASS)
    true = riff(chunk(b"JUNK", bytes(28)), fmt(), chunk(b"data", RESULT))
    assert (tmp_path / "out.wav").read_bytes() == (true if mode == "wb" else endless(RESULT))


@pytest.mark.parametrize("flags", [[], RAW_FLAGS], ids=["wav", "raw"])
def test_output_follows_input_at_once_and_a_closed_pipe_ends_the_run_quietly(flags):
    header = b"" if flags else endless(b"")
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*FILTER, *flags], **pipes) as process:
        os.write(process.stdin.fileno(), header + AUDIO[:4])
        assert process.stdout.read(len(header) + 4) == header + RESULT[:4]
        for start in range(4, 2000, 200):
            os.write(process.stdin.fileno(), AUDIO[start : start + 200])
            assert process.stdout.read(200) == RESULT[start : start + 200]
        process.stdout.close()
        os.write(process.stdin.fileno(), AUDIO[:400])
        assert (process.wait(), process.stderr.read()) == (0, b"")


@pytest.mark.needs("ffmpeg", "sox")
@pytest.mark.parametrize(
    "line",
    [
        "ffmpeg -v error -i in.wav -c:a pcm_s24le -f wav - | {filter} | sox -t wav - out.wav",
        "ffmpeg -v error -i in.wav -c:a pcm_s24le -rf64 always -f wav - | {filter}"
        " | ffmpeg -v error -i - -c:a pcm_s24le out.wav",
        "sox in.wav -t wav - | {filter} | ffmpeg -v error -i - -c:a pcm_s24le out.wav",
        "sox in.wav -t raw - | sox -t s24 -r 8000 -c 1 - -t wav - | {filter} | cat > out.wav",
        "sox in.wav -t raw - | {filter} --raw s24le --rate 8000 --channels 1"
        " | ffmpeg -v error -f s24le -ar 8000 -i - -c:a pcm_s24le out.wav",
    ],
    ids=["ffmpeg to sox", "rf64", "sox to ffmpeg", "sox of unknown length", "raw"],
)
def test_the_command_is_exact_between_ffmpeg_and_sox(tmp_path, line):
    samples = noise(50_001, 1, bits=24)
    (tmp_path / "in.wav").write_bytes(wav(samples, "pcm24"))
    shell(tmp_path, line)
    result = soundfile.read(tmp_path / "out.wav", always_2d=True)[0]
    assert pack(result, "pcm24") == pack(filtered(samples), "pcm24")


def test_einval_from_a_pipe_means_that_it_was_closed_as_on_windows():
    class Closed(Trickle):
        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

    with pytest.raises(BrokenPipeError):
        process_stream(Trickle(wav(SAMPLES)), Closed(), HIGHPASS)


def test_a_pipe_can_be_written_in_another_format():
    output = Trickle()
    FileJob(Trickle(wav(SAMPLES)), output, config(), format="flac").run()
    assert output.data[:4] == b"fLaC"
    assert pack(soundfile.read(io.BytesIO(output.data))[0]) == RESULT


def test_a_pipe_refuses_auto_before_it_reads_and_names_the_way_out():
    source = Trickle(wav(SAMPLES))
    with pytest.raises(UsageError, match=r"auto.*a pipe.*streamfilt analyze"):
        process_stream(source, Trickle(), Highpass(cutoff_hz="auto"))
    assert source.data == wav(SAMPLES)
