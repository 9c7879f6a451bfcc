"""Tags, cover art and chapters follow from any format into any other that can hold them.

FFmpeg and metaflac write the inputs, or they are packed here. FFmpeg and tinytag read the results.
"""

import struct
import subprocess
import zlib

import pytest
import soundfile
from tinytag import TinyTag

from streamfilt import FileError, process_file
from tests.formats.oracle import RATE, box, comments, frame, id3, make, probe, slow_but, synchsafe
from tests.formats.wavs import HIGHPASS, chunk, ffmpeg, noise, wav

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe", "metaflac")

SUFFIXES = ("wav", "aiff", "flac", "mp3", "ogg", "opus", "m4a")
TEXT = {
    "title": "Größe ☃",
    "album": "a=b; #c",
    "album_artist": "Various",
    "composer": "Ç",
    "genre": "Field",
    "date": "2024-06-01",
    "track": "3/12",
    "disc": "1/2",
    "comment": "two\nlines",
    "copyright": "© us",
    "mood": "calm",
}
CHAPTERS = [(0, "One"), (250, "Twö"), (1001, "Three")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a picture, and `a.flac` with every kind of tag."""
    folder = tmp_path_factory.mktemp("conversion")
    ffmpeg("-f", "lavfi", "-i", "testsrc=size=32x32", "-frames:v", 1, folder / "art.png")
    path = make(folder / "a.flac", "-bitexact -sample_fmt s16", "mono", 60_000)
    names = {"album_artist": "ALBUMARTIST", "track": "TRACKNUMBER", "disc": "DISCNUMBER"}
    tags = [f"{names.get(key, key.upper())}={value}" for key, value in TEXT.items()]
    for number, (ms, title) in enumerate(CHAPTERS):
        tags += [f"CHAPTER{number:03}=00:00:{ms / 1000:06.3f}", f"CHAPTER{number:03}NAME={title}"]
    options = [f"--set-tag={tag}" for tag in (*tags, "ARTIST=One", "ARTIST=Two")]
    picture = f"--import-picture-from={folder / 'art.png'}"
    subprocess.run(["metaflac", "--no-utf8-convert", *options, picture, path], check=True)
    return folder


def convert(path, target):
    report = process_file(path, target, HIGHPASS, overwrite=True)
    return [text for text in report.warnings if "encoded again" not in text]


def seen(path):
    """Return the text and the chapters as FFmpeg sees them."""
    found = probe(path)
    tags = found["format"].get("tags", {}) | found["streams"][0].get("tags", {})
    chapters = [
        (round(1000 * float(c["start_time"])), c.get("tags", {}).get("title", ""))
        for c in found["chapters"]
    ]
    return {key.lower(): value for key, value in tags.items()}, chapters


def assert_has_everything(path, folder):
    text, chapters = seen(path)
    assert ({key: text.get(key) for key in TEXT}, chapters) == (TEXT, CHAPTERS), path
    tag = TinyTag.get(path, image=True, duration=False)
    assert tag.as_dict()["artist"] == ["One", "Two"], path
    assert tag.images.front_cover.data == (folder / "art.png").read_bytes(), path


def test_everything_follows_through_every_format_in_turn(tmp_path, folder):
    path = folder / "a.flac"
    for number, suffix in enumerate(("mp3", "m4a", "wav", "ogg", "aiff", "flac", "opus")):
        source, path = path, tmp_path / f"{number}.{suffix}"
        assert convert(source, path) == []
        assert_has_everything(path, folder)


@pytest.mark.slow
@pytest.mark.parametrize("first", SUFFIXES)
def test_everything_follows_between_each_pair_of_formats(tmp_path, folder, first):
    convert(folder / "a.flac", path := tmp_path / f"a.{first}")
    for suffix in SUFFIXES:
        assert convert(path, tmp_path / f"b.{suffix}") == []
        assert_has_everything(tmp_path / f"b.{suffix}", folder)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp3", "-id3v2_version 3"),
        ("a.m4b", ""),
        pytest.param("a.aiff", "-write_id3v2 1", marks=pytest.mark.slow),
    ],
)
def test_what_ffmpeg_wrote_follows(tmp_path, folder, name, options):
    copied = ("-c:v", "copy", "-disposition:v", "attached_pic", "-metadata", "artist=Both")
    ffmpeg("-i", folder / "a.flac", *copied, *options.split(), tmp_path / name)
    assert convert(tmp_path / name, tmp_path / "b.flac") == []
    (text, chapters), wanted = seen(tmp_path / "b.flac"), TEXT | {"artist": "Both"}
    if name == "a.m4b":
        del wanted["mood"]  # FFmpeg did not write it.
    assert ({key: text.get(key) for key in wanted}, chapters) == (wanted, CHAPTERS)
    assert (folder / "art.png").read_bytes() in (tmp_path / "b.flac").read_bytes()


@pytest.mark.slow
def test_matroska_takes_and_gives_tags_cover_art_and_chapters(tmp_path, folder):
    assert convert(folder / "a.flac", tmp_path / "a.mka") == []
    assert convert(tmp_path / "a.mka", tmp_path / "b.flac") == []
    text, chapters = seen(tmp_path / "b.flac")
    assert ({key: text.get(key) for key in TEXT}, chapters) == (TEXT, CHAPTERS)
    assert (folder / "art.png").read_bytes() in (tmp_path / "b.flac").read_bytes()


@pytest.mark.parametrize(
    ("suffix", "named"),
    slow_but(
        [("caf", "chapters, cover art"), ("wv", "chapters"), ("mov", "MOOD"), ("au", "title")], 0, 3
    ),
)
def test_what_a_format_cannot_hold_is_named(tmp_path, folder, suffix, named):
    (warning,) = convert(folder / "a.flac", tmp_path / f"b.{suffix}")
    assert named in warning


@pytest.fixture(scope="module")
def packets(tmp_path_factory):
    return make(
        tmp_path_factory.mktemp("mp3") / "a.mp3", "-id3v2_version 0", "mono", 5000
    ).read_bytes()


UTF16 = "\ufeffÿ".encode("utf-16-le")
ID3_TAGS = {
    "a numbered genre": (id3(frame(b"TCON", b"\0(17)")), ["GENRE=Rock"]),
    "a bare number": (id3(frame(b"TCON", b"\x0017\x008", 4), 4), ["GENRE=Rock", "GENRE=Jazz"]),
    "a refined genre": (id3(frame(b"TCON", b"\0(4)Eurodisco")), ["GENRE=Disco", "GENRE=Eurodisco"]),
    "a repeated genre": (id3(frame(b"TCON", b"\0(17)Rock")), ["GENRE=Rock"]),
    "a genre with digits": (id3(frame(b"TCON", b"\x0080s Pop")), ["GENRE=80s Pop"]),
    "version 2.2": (id3(frame(b"TP2", b"\0Band", 2), 2), ["ALBUMARTIST=Band"]),
    "an old date": (
        id3(
            frame(b"TYER", b"\x002024") + frame(b"TDAT", b"\x000106") + frame(b"TIME", b"\x000530")
        ),
        ["DATE=2024-06-01T05:30"],
    ),
    "unsynchronised": (
        id3(frame(b"TIT2", b"\1" + UTF16).replace(b"\xff", b"\xff\0"), flags=0x80),
        ["TITLE=ÿ"],
    ),
    "an unsynchronised frame": (
        id3(frame(b"TIT2", synchsafe(5) + b"\1" + UTF16.replace(b"\xff", b"\xff\0"), 4, 3), 4),
        ["TITLE=ÿ"],
    ),
    "compressed": (
        id3(frame(b"TIT2", (2).to_bytes(4) + zlib.compress(b"\0x"), flags=0x80)),
        ["TITLE=x"],
    ),
    "an extended header": (
        id3(b"\0\0\0\6" + bytes(6) + frame(b"TIT2", b"\0x"), flags=0x40),
        ["TITLE=x"],
    ),
    "two tags": (id3(frame(b"TIT2", b"\0x")) + id3(frame(b"TALB", b"\0y")), ["TITLE=x", "ALBUM=y"]),
    "lyrics": (id3(frame(b"USLT", b"\0eng\0la la")), ["LYRICS=la la"]),
}


@pytest.mark.parametrize("name", ID3_TAGS)
def test_id3_is_read_as_taggers_write_it(tmp_path, packets, name):
    tag, wanted = ID3_TAGS[name]
    (tmp_path / "a.mp3").write_bytes(tag + packets)
    assert convert(tmp_path / "a.mp3", tmp_path / "b.flac") == []
    assert comments(tmp_path / "b.flac") == wanted


def test_id3v1_fills_in_what_id3v2_lacks(tmp_path, packets):
    old = b"TAG" + b"Cut sho".ljust(30, b"\0") + b"Artist".ljust(92, b"\0") + b"\0\7\x11"
    (tmp_path / "a.mp3").write_bytes(id3(frame(b"TIT2", b"\0Cut short")) + packets + old)
    assert convert(tmp_path / "a.mp3", tmp_path / "b.flac") == []
    wanted = ["TITLE=Cut short", "ARTIST=Artist", "TRACKNUMBER=7", "GENRE=Rock"]
    assert comments(tmp_path / "b.flac") == wanted


def test_an_unknown_id3_frame_stays_in_a_tag_that_grows_and_is_named_elsewhere(tmp_path):
    info = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"Old\0") + chunk(b"IART", b"Artist\0"))
    tag = chunk(b"id3 ", id3(frame(b"GEOB", b"\0cues") + frame(b"TIT2", b"\0New")))
    (tmp_path / "a.wav").write_bytes(wav(noise(), before=info, after=tag))
    assert convert(tmp_path / "a.wav", tmp_path / "b.mp3")[0].endswith(": a second title")
    assert frame(b"GEOB", b"\0cues", 4) in (tmp_path / "b.mp3").read_bytes()
    assert seen(tmp_path / "b.mp3")[0].items() >= {("title", "New"), ("artist", "Artist")}
    assert "GEOB" in convert(tmp_path / "a.wav", tmp_path / "b.ogg")[0]


def test_plain_text_goes_into_a_wavs_info_chunk(tmp_path):
    convert(make(tmp_path / "a.mp3", "-metadata title=Größe"), tmp_path / "b.wav")
    with soundfile.SoundFile(tmp_path / "b.wav") as file:
        assert file.title == "Größe"


def test_separate_totals_join_their_numbers(tmp_path):
    path = make(tmp_path / "a.flac", "-metadata TRACKNUMBER=3 -metadata TOTALTRACKS=12")
    assert convert(path, tmp_path / "b.m4a") == []
    assert seen(tmp_path / "b.m4a")[0]["track"] == "3/12"


@pytest.mark.parametrize("suffix", slow_but(["mp3", "m4a"], 0))
def test_cues_that_start_late_become_chapters_at_their_times(tmp_path, suffix):
    points = (struct.pack("<II4s8xI", n, at, b"data", at) for n, at in ((7, 24_000), (2, 4800)))
    labels = chunk(
        b"LIST", b"adtl" + chunk(b"labl", b"\7\0\0\0Owl\0") + chunk(b"labl", b"\2\0\0\0Wren\0")
    )
    cues = chunk(b"cue ", b"\2\0\0\0" + b"".join(points)) + labels
    (tmp_path / "a.wav").write_bytes(wav(noise(RATE), after=cues, rate=RATE))
    assert convert(tmp_path / "a.wav", tmp_path / f"b.{suffix}") == []
    assert seen(tmp_path / f"b.{suffix}")[1][-2:] == [(100, "Wren"), (500, "Owl")]


def ape(**items):
    body = b"".join(
        struct.pack("<II", len(value), 2 * name.startswith("Cover")) + name.encode() + b"\0" + value
        for name, value in items.items()
    )
    return body + b"APETAGEX" + struct.pack("<IIII8x", 2000, len(body) + 32, len(items), 0)


@pytest.mark.parametrize("suffix", slow_but(["wv", "tta"], 0))
def test_wavpack_and_tta_keep_every_value_and_their_cover(tmp_path, folder, suffix):
    art = (folder / "art.png").read_bytes()
    path = make(
        tmp_path / f"a.{suffix}",
        "-bitexact -sample_fmt " + {"wv": "s16p", "tta": "s16"}[suffix],
        frames=5000,
    )
    tag = ape(**{"Artist": b"One\0Two", "Cover Art (Front)": b"a.png\0" + art})
    path.write_bytes(path.read_bytes().partition(b"APETAGEX")[0] + tag)
    assert process_file(path, path, HIGHPASS, in_place=True).warnings == ()
    assert path.read_bytes().endswith(tag)
    assert path.read_bytes().count(b"APETAGEX") == 1

    assert convert(path, tmp_path / "b.flac") == []
    assert comments(tmp_path / "b.flac") == ["ARTIST=One", "ARTIST=Two"]
    assert convert(tmp_path / "b.flac", path) == []
    assert b"Artist\0One\0Two" in path.read_bytes()
    assert ffmpeg("-i", path, "-map", "0:v", "-c", "copy", "-f", "data", "-") == art


@pytest.mark.parametrize("kind", ["id3 tags", "id3 frames", "id3 values", "appended", "ape", "mp4"])
def test_more_tags_than_the_limit_are_refused(tmp_path, packets, kind):
    many = 10_001
    data = {
        "id3 tags": id3(b"") * many + packets,
        "id3 frames": id3(frame(b"TIT2", b"") * many) + packets,
        "id3 values": id3(frame(b"TPE1", b"\0x" * (many + 1))) + packets,
        "appended": packets + ape() * many,
        "ape": packets + ape(**{f"k{number}": b"" for number in range(many)}),
        "mp4": box(b"ftyp", b"M4A ")
        + box(
            b"moov",
            box(b"udta", box(b"meta", bytes(4) + box(b"ilst", box(b"\xa9nam", b"") * many))),
        ),
    }[kind]
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(FileError, match="more than 10,000 tags"):
        convert(tmp_path / "a", tmp_path / "b.flac")
