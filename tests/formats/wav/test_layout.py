"""Finding the audio, in intact files and in damaged ones."""

import struct

import pytest

from streamfilt import FileError, Highpass, process_file
from tests.formats.wavs import (
    chunk,
    chunks_of,
    config,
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
AUDIO, RESULT = pack(SAMPLES), pack(filtered(SAMPLES))
LIST = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"take 1\0"))
ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")


def test_only_the_samples_change_among_unknown_odd_and_repeated_chunks(tmp_path):
    before = chunk(b"abcd", b"odd") + LIST + chunk(bytes(4), b"") + fmt() + chunk(b"fact", b"1234")
    after = (
        chunk(b"wxyz", b"1", pad=False) + b"\x7f" + LIST + chunk(b"id3\0", bytes(range(250)) * 20)
    )
    report, output = run(tmp_path, wav(SAMPLES, before=before, after=after))
    assert output == wav(filtered(SAMPLES), before=before, after=after)
    assert report.warnings == ()


def test_the_format_may_come_after_the_audio(tmp_path):
    _, output = run(tmp_path, riff(chunk(b"data", AUDIO), fmt()))
    assert output == riff(chunk(b"data", RESULT), fmt())


@pytest.mark.parametrize("form", [b"RF64", b"BW64"])
def test_a_64_bit_container_stays_one(tmp_path, form):
    _, output = run(tmp_path, rf64(fmt(), AUDIO, LIST, frames=3000, form=form))
    assert output == rf64(fmt(), RESULT, LIST, frames=3000, form=form)


@pytest.mark.parametrize("encoding", ["pcm16", "pcm24", "float32"])
def test_rifx_stays_big_endian(tmp_path, encoding):
    def rifx(samples):
        data = chunk(b"data", pack(samples, encoding, ">"), ">")
        return riff(fmt(encoding, 2, ">"), data, chunk(b"note", b"abc", ">"), form=b"RIFX")

    assert run(tmp_path, rifx(SAMPLES))[1] == rifx(filtered(SAMPLES))


def test_a_missing_pad_between_chunks_is_put_in(tmp_path):
    def build(samples, pad):
        data = chunk(b"data", pack(samples, "pcm24"), pad=pad)
        return riff(chunk(b"abcd", b"odd", pad=pad), fmt("pcm24", 1), data, chunk(b"wxyz", b"ab"))

    samples = noise(1001, 1)
    report, output = run(tmp_path, build(samples, False))
    assert (output, report.warnings) == (build(filtered(samples), True), ())


def test_a_file_that_ends_without_its_pad_keeps_its_length(tmp_path):
    def build(samples):
        return riff(fmt("pcm24", 1), chunk(b"data", pack(samples, "pcm24"), pad=False))

    assert run(tmp_path, build(noise(1001, 1)))[1] == build(filtered(noise(1001, 1)))


@pytest.mark.parametrize("size", [0, 36, 5000, 10**6, 0xFFFFFFFF])
def test_a_wrong_riff_size_alone_is_repaired_without_a_warning(tmp_path, size):
    report, output = run(tmp_path, riff(fmt(), chunk(b"data", AUDIO), LIST, size=size))
    assert (output, report.warnings) == (wav(filtered(SAMPLES), after=LIST), ())


@pytest.mark.parametrize("after", [b"", LIST], ids=["last", "chunk follows"])
@pytest.mark.parametrize(
    ("size", "fault"),
    [
        (0, "unfinished header"),
        (4000, "stale header"),
        (4001, "stale header"),
        (50000, "truncated"),
        (0xFFFFFFFF, None),  # FFmpeg on a pipe,
        (0x7FFFF000, None),  # SoX,
        (0x80000000, None),  # and arecord.
    ],
)
def test_all_the_audio_is_found_whatever_the_data_size_says(tmp_path, size, fault, after):
    data = riff(fmt(), chunk(b"data", AUDIO, size=size), after, size=min(36 + size, 0xFFFFFFFF))
    report, output = run(tmp_path, data)
    assert output == wav(filtered(SAMPLES), after=after)
    assert [text[: len(fault)] for text in report.warnings] == ([fault] if fault else [])
    assert report.damaged == bool(fault)


@pytest.mark.parametrize("error_bytes", [-6, 5, 14])
def test_a_size_that_is_a_little_off_costs_neither_audio_nor_the_next_chunk(tmp_path, error_bytes):
    data = chunk(b"data", AUDIO, size=len(AUDIO) + error_bytes)
    report, output = run(tmp_path, riff(fmt(), data, LIST, LIST))
    assert (output, report.damaged) == (wav(filtered(SAMPLES), after=LIST + LIST), True)


def test_a_stale_size_is_noticed_even_if_the_next_samples_spell_a_chunk(tmp_path):
    audio = AUDIO[:4000] + chunk(b"abcd", b"1234") + AUDIO[4012:]
    report, _ = run(tmp_path, riff(fmt(), chunk(b"data", audio, size=4000), size=4036))
    assert (report.frames, report.damaged) == (3000, True)


def test_silence_behind_a_data_size_of_zero_is_audio(tmp_path):
    report, _ = run(tmp_path, riff(fmt(), chunk(b"data", bytes(980), size=0), size=8))
    assert (report.frames, report.damaged) == (245, True)


def test_an_unfinished_rf64_gets_its_sizes(tmp_path):
    data = rf64(fmt(), AUDIO, frames=3000)
    _, output = run(tmp_path, data[:20] + bytes(24) + data[44:])
    assert output == rf64(fmt(), RESULT, frames=3000)


def test_truncation_keeps_the_whole_frames_and_corrects_fact(tmp_path):
    def build(samples):
        return wav(samples, before=chunk(b"fact", struct.pack("<I", len(samples))))

    report, output = run(tmp_path, build(SAMPLES)[:-4001])
    assert output == build(filtered(SAMPLES[:1999]))
    assert "truncated: 7999 of the 12000 bytes" in report.warnings[0]


def test_a_chunk_cut_short_after_the_audio_is_named_and_kept(tmp_path):
    report, output = run(tmp_path, wav(SAMPLES, after=chunk(b"wxyz", AUDIO))[:-2000])
    assert chunks_of(output)[1:] == [(b"data", RESULT), (b"wxyz", AUDIO[:-2000])]
    assert report.damaged
    assert "ends inside its 'wxyz' chunk" in report.warnings[0]


def test_a_partial_last_frame_is_named(tmp_path):
    report, output = run(tmp_path, riff(fmt(), chunk(b"data", AUDIO + b"ab")))
    assert output == wav(filtered(SAMPLES))
    assert "2 of 4 bytes into a frame" in report.warnings[0]


@pytest.mark.parametrize(
    "trailer",
    [ID3V1, b"ID3\4\0\0\0\0\x60\0" + AUDIO, bytes(100_000), b"downloaded from somewhere\r\n"],
    ids=["ID3v1", "ID3v2", "zeros", "text"],
)
def test_what_programs_append_is_kept_and_not_filtered(tmp_path, trailer):
    report, output = run(tmp_path, wav(SAMPLES) + trailer)
    assert (output, report.warnings) == (wav(filtered(SAMPLES)) + trailer, ())


def test_a_tag_after_audio_of_unknown_size_is_not_filtered(tmp_path):
    _, output = run(tmp_path, riff(fmt(), chunk(b"data", AUDIO, size=0xFFFFFFFF)) + ID3V1)
    assert output == wav(filtered(SAMPLES)) + ID3V1


@pytest.mark.parametrize(
    ("after", "trailer", "words", "damaged"),
    [
        (b"", bytes(range(256)), "last 256 bytes are not a chunk", False),
        (b"", wav(SAMPLES), "second WAV file", True),
        (chunk(b"data", AUDIO), b"", "more than one 'data' chunk", True),
    ],
    ids=["stray bytes", "joined files", "two data chunks"],
)
def test_bytes_that_go_unfiltered_are_kept_and_named(tmp_path, after, trailer, words, damaged):
    report, output = run(tmp_path, wav(SAMPLES, after=after) + trailer)
    assert output == wav(filtered(SAMPLES), after=after) + trailer
    assert words in report.warnings[0]
    assert report.damaged == damaged


def test_stray_bytes_cannot_pass_for_audio_after_the_encoding_changes(tmp_path):
    stray = bytes(range(201))
    _, output = run(tmp_path, wav(noise(200, 1)) + stray, config(encoding="pcm8"))
    assert chunks_of(output)[-1] == (b"JUNK", stray)
    assert run(tmp_path, output)[0].frames == 200


def test_a_file_with_no_frames_keeps_its_chunks(tmp_path):
    report, output = run(tmp_path, wav(SAMPLES[:0], after=LIST))
    assert (report.frames, output) == (0, wav(SAMPLES[:0], after=LIST))
    assert report.warnings == ("holds no audio: its length is 0 frames",)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"RIFF\4\0", "is truncated"),
        (b"a shopping list, misnamed", "is not audio"),
        (riff(fmt()), "no 'data' chunk.*ends before it"),
        (
            riff(fmt(), chunk(b"bext", b"", size=10**6), chunk(b"data", AUDIO)),
            "'bext' chunk at byte 36",
        ),
        (riff(chunk(b"data", AUDIO)), "no 'fmt ' chunk"),
        (riff(fmt(), chunk(b"data", AUDIO), form=b"RF64"), "no whole 'ds64'"),
        (riff(fmt(), chunk(b"JUNK", b"") * 10_000, chunk(b"data", AUDIO)), "10,000 chunks"),
        (wav(SAMPLES, after=chunk(b"JUNK", b"") * 10_000), "10,000 chunks"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_refused_with_its_name_and_the_cause(tmp_path, data, cause):
    with pytest.raises(FileError, match=f"in.wav: .*{cause}"):
        run(tmp_path, data)
    assert names(tmp_path) == ["in.wav"]


def test_metadata_past_the_limit_is_refused_without_being_read(tmp_path):
    with open(tmp_path / "in.wav", "wb") as file:
        file.write(riff(fmt(), chunk(b"axml", b"", size=1 << 30)))
        file.seek(1 << 30, 1)
        file.write(chunk(b"data", AUDIO))
    with pytest.raises(FileError, match="more than 1 GiB of metadata"):
        process_file(tmp_path / "in.wav", tmp_path / "out.wav", Highpass(cutoff_hz=80))
    (tmp_path / "in.wav").unlink()
