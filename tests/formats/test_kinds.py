"""Kinds of file that libsndfile alone gets wrong, and conversion between formats."""

import base64
import struct

import numpy as np
import pytest
import soundfile

from streamfilt import FileError, Highpass, UsageError, process_file
from streamfilt.formats import registry
from streamfilt.formats.sndfile.library import Encoder
from tests.formats.oracle import (
    RATE,
    assert_close,
    assert_read_right,
    decode,
    expected,
    filter_beside,
    kind,
    make,
    other_warnings,
    probe,
    slow_but,
    sweeps,
)
from tests.formats.wavs import HIGHPASS, config, ffmpeg, filtered, names, square, wav

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe", "sox")


def in_place(path, settings=HIGHPASS, **options):
    return process_file(path, path, settings, in_place=True, **options)


def assert_refused_in_place(path, cause):
    before, listed = path.read_bytes(), names(path.parent)
    with pytest.raises(FileError, match=cause):
        in_place(path)
    assert (path.read_bytes(), names(path.parent)) == (before, listed)


def crc(data, polynomial, bits):
    value = 0
    for byte in data:
        value ^= byte << (bits - 8)
        for _ in range(8):
            value = (value << 1 ^ polynomial * (value >> (bits - 1))) % (1 << bits)
    return value


@pytest.mark.parametrize(
    ("suffix", "name", "size"),
    slow_but(
        [
            ("caf", b"data", (4).to_bytes(8)),
            ("aiff", b"SSND", (8).to_bytes(4)),
            ("aiff", b"SSND", (8008).to_bytes(4)),
            (
                "w64",
                b"data" + bytes.fromhex("f3acd3118cd100c04f8edb8a"),
                (24).to_bytes(8, "little"),
            ),
        ],
        0,
    ),
    ids=["caf", "aiff", "aiff-stale", "w64"],
)
def test_audio_that_a_header_leaves_out_is_filtered_but_not_in_place(tmp_path, suffix, name, size):
    path = make(tmp_path / f"a.{suffix}", frames=24_000)
    wanted, (head, _, rest) = expected(path), path.read_bytes().partition(name)
    path.write_bytes(head + name + size + rest[len(size) :])
    target, report = filter_beside(path)
    assert_close(decode(target)[0], wanted, 2e-4)
    assert report.warnings[0].startswith("unfinished")
    assert_refused_in_place(path, "unfinished")


@pytest.mark.parametrize(
    ("route", "layout"),
    slow_but(
        [
            ("flac opus wav", "5.1"),
            ("wav ogg caf", "7.1"),
            ("wav opus aiff", "6.1"),
            ("flac m4a w64", "5.1(side)"),
            ("wav webm flac", "5.0"),
        ],
        0,
    ),
)
def test_every_channel_stays_in_its_place_between_formats(tmp_path, route, layout):
    first, *rest = route.split()
    path = make(tmp_path / f"a.{first}", layout=layout, frames=60_000)
    for suffix in rest:
        wanted, (path, report) = expected(path), filter_beside(path, f".{suffix}")
        assert_close(decode(path)[0], wanted, 0.2)
        assert kind(path)[0][4].removesuffix("(side)") == layout.removesuffix("(side)")
        assert report.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".opus", ".m4a"])
def test_no_discrete_channel_goes_through_the_lowpass_of_an_lfe(tmp_path, suffix):
    (tmp_path / "a.wav").write_bytes(wav(sweeps("6 discrete"), rate=RATE))
    target, _ = filter_beside(tmp_path / "a.wav", suffix)
    assert_close(decode(target)[0], expected(tmp_path / "a.wav"))


def test_a_codec_that_has_no_layout_without_an_lfe_refuses_them(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav(sweeps("6 discrete"), rate=RATE))
    with pytest.raises(FileError, match="ac3 cannot hold these 6 channels"):
        filter_beside(tmp_path / "a.wav", ".ac3")


@pytest.mark.parametrize("has_ffmpeg", [True, False])
def test_opus_with_no_input_rate_is_decoded_at_48_khz(tmp_path, request, has_ffmpeg):
    path = make(tmp_path / "a.opus")
    page = bytearray(path.read_bytes()[:47])
    page[22:26], page[40:44] = bytes(4), bytes(4)
    page[22:26] = crc(page, 0x04C11DB7, 32).to_bytes(4, "little")
    path.write_bytes(page + path.read_bytes()[47:])
    if not has_ffmpeg:
        request.getfixturevalue("without_ffmpeg")
    assert assert_read_right(path, 1e-3).sample_rate == RATE


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".opus", ".webm"])
def test_a_small_opus_stays_small(tmp_path, suffix):
    path = make(tmp_path / f"a{suffix}", "-b:a 24k", "mono", 96_000)
    assert kind(filter_beside(path)[0])[1] == pytest.approx(kind(path)[1], rel=0.15)


def test_opus_that_ends_in_the_middle_of_a_note_has_no_click(tmp_path):
    time = np.arange(48_959)[:, None] / RATE
    notes = 0.4 * np.sin(2 * np.pi * 55 * time) + 0.4 * np.sin(2 * np.pi * 220 * time)
    (tmp_path / "a.wav").write_bytes(wav(notes, rate=RATE))
    settings = Highpass(cutoff_hz=20)
    opus, plain = (
        decode(filter_beside(tmp_path / "a.wav", s, settings)[0])[0] for s in (".opus", ".wav")
    )
    assert np.abs(opus - plain)[-960:].max() < 0.05


@pytest.mark.parametrize("suffix", slow_but([".mp3", ".opus", ".ogg", ".m4a"], 0))
def test_the_bitrate_setting_replaces_the_sources(tmp_path, suffix):
    hiss = np.random.default_rng(1).normal(0, 0.1, (3 * RATE, 2))
    (tmp_path / "a.wav").write_bytes(wav(hiss, rate=RATE))
    path, _ = filter_beside(tmp_path / "a.wav", suffix, config(bitrate="192k"))
    target, _ = filter_beside(path, suffix, config(bitrate="96k"))
    assert 8 * kind(target)[1] / 3 == pytest.approx(96_000, rel=0.25)


def test_a_constant_bit_rate_stays_constant(tmp_path):
    target, _ = filter_beside(make(tmp_path / "a.mp3", "-b:a 192k"))
    assert {packet["size"] for packet in probe(target, "-show_packets")["packets"]} == {"576"}


@pytest.mark.parametrize("has_ffmpeg", [True, False])
def test_an_mp3_with_no_lame_header_is_not_trimmed(tmp_path, request, has_ffmpeg):
    if not has_ffmpeg:
        request.getfixturevalue("without_ffmpeg")
    path = make(tmp_path / "a.mp3", "-write_xing 0", frames=24_000)
    assert assert_read_right(path).frames == 25_344


def test_an_mp3_that_starts_with_padding_is_filtered(tmp_path):
    path = make(tmp_path / "a.mp3", "-id3v2_version 0")
    path.write_bytes(bytes(300) + path.read_bytes())
    assert assert_read_right(path).warnings == ()


@pytest.mark.slow
def test_joined_mp3_files_of_different_channel_counts_keep_both_parts(tmp_path):
    parts = [make(tmp_path / f"{layout}.mp3", "", layout) for layout in ("stereo", "mono")]
    (tmp_path / "a.mp3").write_bytes(b"".join(part.read_bytes() for part in parts))
    report = assert_read_right(tmp_path / "a.mp3")
    assert report.frames > 60_000
    assert "channels changes" in report.warnings[0]
    assert_refused_in_place(tmp_path / "a.mp3", "channels changes")


@pytest.mark.parametrize("has_ffmpeg", [True, False])
def test_intact_mp2_is_not_called_damaged(tmp_path, request, has_ffmpeg):
    path = make(tmp_path / "a.mp2", rate=44100)
    if not has_ffmpeg:
        request.getfixturevalue("without_ffmpeg")
    assert not filter_beside(path, ".wav")[1].damaged


def test_itunes_gapless_information_is_used_and_not_copied(tmp_path):
    path = make(tmp_path / "a.mp3", "-write_xing 0 -id3v2_version 0", frames=24_000)
    wanted = filtered(decode(path)[0][1105 : 1105 + 24_000], RATE)
    text = b"\0engiTunSMPB\0 00000000 %08X %08X %016X" % (576, 25_344 - 24_576, 24_000)
    frame = b"COMM" + len(text).to_bytes(4) + bytes(2) + text
    path.write_bytes(b"ID3\3\0\0" + len(frame).to_bytes(4) + frame + path.read_bytes())
    target, _ = filter_beside(path)
    assert_close(decode(target)[0], wanted)
    assert b"iTunSMPB" not in target.read_bytes()


@pytest.mark.parametrize(
    ("label", "tag"),
    [
        ("Mood", b"\1\0\0\0\0\0\0\0Mood\0x" + b"APETAGEX" + struct.pack("<IIII8x", 2000, 46, 1, 0)),
        ("Lyrics3", b"LYRICSBEGININD0000210000021LYRICS200" + b"TAG".ljust(128, b"\0")),
    ],
    ids=["APE", "Lyrics3"],
)
def test_tags_at_the_end_of_an_mp3_are_kept_or_named(tmp_path, label, tag):
    path = make(tmp_path / "a.mp3")
    path.write_bytes(path.read_bytes() + tag)
    assert filter_beside(path)[0].read_bytes().endswith(tag)
    assert label in filter_beside(path, ".au")[1].warnings[0]


def test_an_aiff_of_odd_length_gains_no_frame(tmp_path):
    target, report = filter_beside(make(tmp_path / "a.aiff", "-c:a pcm_s8", "mono", 4801))
    assert report.frames == len(decode(target)[0]) == 4801


@pytest.mark.parametrize(
    ("bits", "code", "written"), slow_but([(12, 2, "pcm16"), (20, 5, "pcm24")], 0)
)
def test_flac_of_12_or_20_bits_is_filtered(tmp_path, bits, code, written):
    """No encoder here writes these depths, so the file is packed from verbatim blocks."""
    words = np.rint(sweeps("mono", 4096)[:, 0] * 2 ** (bits - 1)).astype(int) % (1 << bits)
    fields = RATE << 44 | (bits - 1) << 36 | len(words)
    data = b"fLaC\x80\0\0\x22" + struct.pack(">HH6xQ16x", 256, 256, fields)
    for number, block in enumerate(words.reshape(-1, 256)):
        header = bytes([0xFF, 0xF8, 0x8A, code << 1, number])
        samples = int("".join(f"{word:0{bits}b}" for word in block), 2).to_bytes(32 * bits)
        frame = header + bytes([crc(header, 0x07, 8), 2]) + samples
        data += frame + crc(frame, 0x8005, 16).to_bytes(2)
    (tmp_path / "a.flac").write_bytes(data)
    target, report = filter_beside(tmp_path / "a.flac")
    assert_close(decode(target)[0], expected(tmp_path / "a.flac"), 2e-4)
    assert report.warnings == (f"pcm{bits} cannot be written as FLAC; wrote {written}",)


def test_sphere_named_wav_stays_sphere_in_place(tmp_path):
    path = make(tmp_path / "a.sph", "sox -b 16", "mono", rate=16000).rename(tmp_path / "SA1.WAV")
    wanted = expected(path)
    assert in_place(path).warnings == ()
    assert soundfile.info(path).format == "NIST"
    assert_close(decode(path)[0], wanted, 2e-4)


def test_a_codec_that_ffmpeg_would_misread_in_wav_is_refused(tmp_path):
    with pytest.raises(FileError, match="0x0040"):
        filter_beside(make(tmp_path / "a.wav", "sndfile G721_32", "mono"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".wav", ".flac", ".m4a", ".mov", ".mp3"])
def test_the_clipping_warning_advises_float_only_where_it_works(tmp_path, suffix):
    (tmp_path / "a.wav").write_bytes(wav(square(), rate=RATE))
    advised = "float32" in filter_beside(tmp_path / "a.wav", suffix)[1].warnings[0]
    try:
        works = not filter_beside(tmp_path / "a.wav", suffix, config(encoding="float32"))[1].clipped
    except FileError:
        works = False
    assert advised == works == (suffix in (".wav", ".mov"))


@pytest.mark.parametrize(
    ("name", "recipe"),
    slow_but([("a.m4a", "-c:a alac"), ("a.caf", "-c:a alac"), ("a.flac", "")], 2),
)
def test_lossless_audio_is_replaced_in_place(tmp_path, name, recipe):
    path = make(tmp_path / name, recipe)
    wanted = expected(path)
    assert in_place(path).warnings == ()
    assert_close(decode(path)[0], wanted, 2e-4)


@pytest.mark.parametrize("suffix", slow_but(["mp3", "ogg", "opus", "m4a"], 0))
def test_mp3_ogg_and_m4a_are_encoded_again_in_place_with_a_warning(tmp_path, suffix):
    report = in_place(make(tmp_path / f"a.{suffix}"))
    assert (len(report.warnings), other_warnings(report)) == (1, [])


@pytest.mark.parametrize("suffix", slow_but(["aac", "webm"], 0))
def test_other_lossy_audio_is_not(tmp_path, suffix):
    assert_refused_in_place(make(tmp_path / f"a.{suffix}", rate=16000), "refusing to overwrite")


def test_a_name_that_promises_a_codec_never_gets_another(tmp_path):
    speex = (  # A tenth of a second of a tone. Many builds of FFmpeg cannot encode Speex.
        "T2dnUwACAAAAAAAAAAAAAAAAAAAAANLgrrsBUFNwZWV4ICAgMS4yLjEAAAAAAAAAAAAAAAAAAAABAAAAUAAAAEAf"
        "AAAAAAAABAAAAAEAAABmCAAAoAAAAAAAAAABAAAAAAAAAAAAAAAAAAAAT2dnUwAAAAAAAAAAAAAAAAAAAQAAANnN"
        "LHsBJwYAAABmZm1wZWcBAAAAFQAAAGVuY29kZXI9TGF2YyBsaWJzcGVleE9nZ1MABPgCAAAAAAAAAAAAAAIAAADF"
        "skAUBQYGBgYGCFSIBuYPCFSIB2APCFSJc2APCFSJc2APCFSJc2AP"
    )
    (tmp_path / "a.spx").write_bytes(base64.b64decode(speex))
    with pytest.raises(FileError, match="speex cannot be written; add --format flac"):
        filter_beside(tmp_path / "a.spx")


@pytest.mark.slow
def test_a_file_with_much_more_data_than_was_decoded_is_not_replaced(tmp_path):
    path = make(tmp_path / "a.mp3")
    path.write_bytes(path.read_bytes() + bytes(range(200)) * 500)
    assert_refused_in_place(path, "much more data")
    ffmpeg(
        "-ss",
        0.8,
        "-i",
        make(tmp_path / "b.m4a", "-c:a alac", frames=96_000),
        "-c",
        "copy",
        path := tmp_path / "c.m4a",
    )
    data = bytearray(path.read_bytes())
    struct.pack_into(">I", data, data.index(b"elst") + 12, 200)  # Its edit list shows 200 ms.
    path.write_bytes(data)
    assert_refused_in_place(path, "much more data")


def test_a_result_that_reads_back_short_does_not_replace_the_original(tmp_path, monkeypatch):
    write = Encoder.write
    monkeypatch.setattr(Encoder, "write", lambda self, data: write(self, data[:-800]))
    assert_refused_in_place(make(tmp_path / "a.flac"), "did not read back.*29901 frames")


@pytest.mark.parametrize("name", ["a.m4a", "a.webm", "a.oga", "a.wma"])
def test_without_ffmpeg_one_line_says_how_to_install_it(tmp_path, without_ffmpeg, name):
    with pytest.raises(FileError, match=r"^[^\n]*needs FFmpeg; install it with: [^\n]+$"):
        filter_beside(make(tmp_path / name), ".wav")


@pytest.mark.parametrize("suffix", sorted(registry.FFMPEG_SUFFIXES))
def test_and_so_it_does_for_an_output(tmp_path, without_ffmpeg, suffix):
    (tmp_path / "a.wav").write_bytes(wav(square()))
    with pytest.raises(FileError, match="needs FFmpeg; install it"):
        filter_beside(tmp_path / "a.wav", suffix)
    assert names(tmp_path) == ["a.wav"]


@pytest.mark.parametrize(
    ("name", "subtype"),
    [("a.caf", "ALAC_16"), ("a.aiff", "IMA_ADPCM"), ("a.voc", "PCM_16"), ("a.w64", "MS_ADPCM")],
)
def test_whatever_libsndfile_reads_needs_no_ffmpeg(tmp_path, without_ffmpeg, name, subtype):
    path = make(tmp_path / name, f"sndfile {subtype}")
    target, _ = filter_beside(path, ".wav" if name == "a.voc" else None)
    assert_close(decode(target)[0], filtered(soundfile.read(path)[0], RATE), 2e-4)


def test_dsd_gets_24_bits(tmp_path):
    pulses = bytes([0x69, 0x6D] * 2048)
    head = b"fmt " + struct.pack("<Q6IQII", 52, 1, 0, 1, 1, 2_822_400, 1, 8 * 4096, 4096, 0)
    body = head + b"data" + struct.pack("<Q", 12 + len(pulses)) + pulses
    (tmp_path / "a.dsf").write_bytes(b"DSD " + struct.pack("<3Q", 28, 28 + len(body), 0) + body)
    target, _ = filter_beside(tmp_path / "a.dsf", ".flac")
    assert soundfile.info(target).subtype == "PCM_24"


@pytest.mark.parametrize(
    ("real", "name", "written"), slow_but([("webm", "a.wav", "WAV"), ("m4a", "a.mp3", "MP3")], 0)
)
def test_a_misnamed_file_becomes_the_format_that_was_asked_for(tmp_path, real, name, written):
    path = make(tmp_path / f"a.{real}").rename(tmp_path / name)
    process_file(path, tmp_path / "out" / name, HIGHPASS, format=written)
    target, report = filter_beside(path)
    assert (
        soundfile.info(tmp_path / "out" / name).format == soundfile.info(target).format == written
    )
    assert f"is {real.upper()}, though named" in report.warnings[0]
    with pytest.raises(UsageError, match=f"cannot become {written} in place"):
        in_place(path, format=written)


def test_a_transport_stream_is_told_from_typescript(tmp_path):
    (tmp_path / "code.ts").write_text("Get ready;\n" * 100)
    paths = (make(tmp_path / "radio.ts"), tmp_path / "code.ts", "memo.WMA", "notes.txt")
    assert [registry.is_read_only_audio(str(path)) for path in paths] == [True, False, True, False]


@pytest.mark.parametrize("suffix", [".wav", ".aiff", ".caf", ".au", ".w64"])
def test_a_sample_rate_past_the_limit_is_refused(tmp_path, suffix):
    soundfile.write(tmp_path / f"a{suffix}", square(), 10_000_001)
    with pytest.raises(FileError, match="10000001 Hz; 1 Hz to 10 MHz are allowed"):
        filter_beside(tmp_path / f"a{suffix}")
