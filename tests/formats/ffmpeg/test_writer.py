"""Phone and camera files: the audio is filtered and in sync, and all else is copied."""

import io

import numpy as np
import pytest
from scipy.signal import sosfiltfilt

from streamfilt import FileError, analyze, process_file
from streamfilt.files.job import process_stream
from streamfilt.formats.ffmpeg.encoder import TrackEncoding
from streamfilt.formats.interfaces import NoAudioError
from tests.formats.oracle import (
    RATE,
    add_items,
    assert_close,
    box,
    decode,
    expected,
    filter_beside,
    itunes_item,
    kind,
    make,
    other_warnings,
    probe,
    raw_input,
    slow_but,
    sweeps,
    without_padding,
)
from tests.formats.wavs import HIGHPASS, chunk, config, ffmpeg, sections, wav

pytestmark = pytest.mark.needs("ffmpeg", "ffprobe")

PICTURE = ["-f", "lavfi", "-i", "testsrc=size=64x48:rate=25:duration=2"]
H264 = ["-c:v", "libx264", "-preset", "veryfast", "-pix_fmt", "yuv420p", "-g", 25]
CHAPTERS = """;FFMETADATA1
title=Größe ☃
creation_time=2024-06-01T21:00:00Z
[CHAPTER]
TIMEBASE=1/1000
START=0
END=1000
title=One
[CHAPTER]
TIMEBASE=1/1000
START=1000
END=2000
title=Two
"""


def film(path, *options, delay=0):
    """Write video, two audio tracks, subtitles and chapters."""
    folder = path.parent
    (folder / "text.srt").write_text("1\n00:00:00,500 --> 00:00:01,500\nHello\n")
    (folder / "tags.txt").write_text(CHAPTERS, encoding="utf-8")
    inputs = [*PICTURE, *raw_input(folder, frames=96_000)]
    inputs += ["-itsoffset", delay, *raw_input(folder, "mono", 60_000)]
    inputs += ["-i", folder / "text.srt", "-i", folder / "tags.txt"]
    maps = ["-map", 0, "-map", 1, "-map", 2, "-map", 3, "-map_metadata", 4, "-map_chapters", 4]
    second = [
        "-metadata:s:a:1",
        "language=deu",
        "-disposition:a:1",
        "default",
        "-disposition:a:0",
        0,
    ]
    ffmpeg(*inputs, *maps, *second, *options, path)
    return path


def everything_else(path):
    """Return all but the audio's samples: the other packets, the streams, tags and chapters."""
    found = probe(path, "-show_packets", "-show_data_hash", "md5")
    packets = sorted(
        (p["stream_index"], p.get("pts_time"), p["data_hash"])
        for p in found["packets"]
        if p["codec_type"] in ("video", "subtitle")
    )

    def tags(owner):
        pairs = owner.get("tags", {}).items()
        return {key: value for key, value in pairs if key.lower() not in ("encoder", "duration")}

    keys = ("codec_name", "codec_tag_string", "disposition", "side_data_list", "channels")
    streams = [(*map(s.get, keys), tags(s)) for s in found["streams"] if s["codec_type"] != "data"]
    streams += sorted(s["codec_tag_string"] for s in found["streams"] if s["codec_type"] == "data")
    chapters = [(c["start_time"], c["end_time"], tags(c)) for c in found["chapters"]]
    return packets, streams, tags(found["format"]), chapters


def frame_times(path, track):
    """Return when each decoded frame is played, in seconds."""
    frames = probe(path, "-select_streams", f"a:{track}", "-show_frames")["frames"]
    return np.concatenate(
        [float(f["pts_time"]) + np.arange(f["nb_samples"]) / RATE for f in frames]
    )


def assert_filtered_in_sync(path, target, tracks=2):
    for track in range(tracks):
        result = decode(target, track)[0]
        assert_close(result, without_padding(expected(path, track), result), 0.2)
        # Matroska's timestamps are whole milliseconds.
        shifts = frame_times(target, track) - frame_times(path, track)[: len(result)]
        assert np.abs(shifts).max() < 0.0021


@pytest.mark.parametrize(
    ("suffix", "options"),
    slow_but(
        [
            (
                "mp4",
                [*H264, "-c:s", "mov_text", "-timecode", "01:02:03:04", "-movflags", "+faststart"],
            ),
            ("mov", [*H264, "-c:s", "mov_text", "-timecode", "01:02:03:04", "-c:a", "pcm_s24le"]),
            ("mkv", [*H264, "-c:a:0", "aac", "-c:a:1", "flac"]),
            ("webm", ["-c:v", "libvpx", "-c:a:1", "libvorbis"]),
        ],
        0,
    ),
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_track_is_filtered_in_sync_and_the_rest_is_copied(tmp_path, suffix, options):
    path = film(tmp_path / f"a.{suffix}", *options, delay=0.5)
    target, report = filter_beside(path)
    assert other_warnings(report) == []
    assert everything_else(target) == everything_else(path)
    assert_filtered_in_sync(path, target)
    first = target.read_bytes()
    assert (first.find(b"moov") < first.find(b"mdat")) == (suffix == "mp4")
    assert filter_beside(path)[0].read_bytes() == first


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["mp4", "m2ts"])
def test_a_rotated_film_that_was_cut_between_key_frames_stays_in_sync(tmp_path, suffix):
    ffmpeg(*PICTURE, *raw_input(tmp_path, frames=96_000), *H264, tmp_path / "whole.mp4")
    path, turn = tmp_path / f"a.{suffix}", ["-metadata:s:v", "rotate=90"]
    ffmpeg("-ss", 0.5, "-i", tmp_path / "whole.mp4", "-c", "copy", *turn, path)
    target, report = filter_beside(path)
    assert other_warnings(report) == []
    assert everything_else(target) == everything_else(path)
    assert_filtered_in_sync(path, target, 1)


@pytest.mark.slow
def test_a_cameras_mp4_with_pcm_keeps_it_in_place(tmp_path):
    path = tmp_path / "a.mp4"
    ffmpeg(*PICTURE, *raw_input(tmp_path), *H264, "-c:a", "pcm_s16be", "-f", "mov", path)
    path.write_bytes(path.read_bytes().replace(b"qt  ", b"XAVC"))
    before, wanted = everything_else(path), expected(path)
    assert process_file(path, path, HIGHPASS, in_place=True).warnings == ()
    assert everything_else(path) == before
    assert_close(decode(path)[0], wanted, 2e-4)


@pytest.mark.slow
def test_an_avi_keeps_its_video(tmp_path):
    path = tmp_path / "a.avi"
    ffmpeg(*PICTURE, *raw_input(tmp_path), "-c:v", "mjpeg", "-c:a", "pcm_u8", "-bitexact", path)
    target, report = filter_beside(path)
    assert (everything_else(target), report.warnings) == (everything_else(path), ())
    assert_filtered_in_sync(path, target, 1)


@pytest.mark.slow
def test_audio_that_moved_against_the_video_is_reported(tmp_path, monkeypatch):
    path = tmp_path / "a.mkv"
    ffmpeg(*PICTURE, *raw_input(tmp_path), *H264, "-c:a", "flac", path)
    monkeypatch.setattr(TrackEncoding, "_timing", lambda *_: "asetpts=N+960")
    assert filter_beside(path)[1].warnings == ("the audio has moved by +20 ms against the video",)


@pytest.mark.slow
def test_a_tag_too_long_for_a_command_line_is_written(tmp_path):
    text = "a=b; #c \\ d\n" * 20_000 + "end"
    info = chunk(b"LIST", b"INFO" + chunk(b"ICMT", text.encode()))
    (tmp_path / "a.wav").write_bytes(wav(sweeps(), before=info, rate=RATE))
    assert probe(filter_beside(tmp_path / "a.wav", ".m4a")[0])["format"]["tags"]["comment"] == text


@pytest.mark.slow
def test_a_gap_in_the_audio_stays_where_it_was(tmp_path):
    path, gap = tmp_path / "a.mkv", r"asetpts=PTS+gte(T\,1)*0.4/TB"
    ffmpeg(*raw_input(tmp_path, frames=96_000), "-af", gap, "-c:a", "pcm_s16le", path)
    assert frame_times(path, 0)[-1] == pytest.approx(2.4, abs=0.002)
    assert_filtered_in_sync(path, filter_beside(path)[0], 1)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["m4a", "mka"])
def test_cover_art_and_tags_stay_with_audio(tmp_path, suffix):
    ffmpeg(*PICTURE, "-frames:v", 1, art := tmp_path / "art.png")
    cover = ["-attach", art, "-metadata:s:t", "mimetype=image/png"]
    if suffix == "m4a":
        cover = ["-i", art, "-map", 0, "-map", 1, "-c:v", "copy", "-disposition:v", "attached_pic"]
    path = tmp_path / f"a.{suffix}"
    ffmpeg(*raw_input(tmp_path), *cover, "-c:a", "alac", "-metadata", "title=-a; b=c", path)
    before = everything_else(path)
    assert process_file(path, path, HIGHPASS, in_place=True).warnings == ()
    assert everything_else(path) == before
    assert len(before[0]) == 1


@pytest.mark.slow
def test_boxes_that_ffmpeg_does_not_know_are_kept_but_stale_gapless_data_is_not(tmp_path):
    path, kept, maker = (
        make(tmp_path / "a.m4a"),
        itunes_item(b"MOOD", b"calm"),
        box(b"uuid", b"x" * 40),
    )
    add_items(
        path, itunes_item(b"iTunSMPB", b" 00000000 00000400 000002CF 0000000000007531") + kept
    )
    path.write_bytes(path.read_bytes() + maker)
    target, _ = filter_beside(path)
    assert target.read_bytes().endswith(kept + maker)
    assert probe(target)["format"]["tags"].keys() & {"MOOD", "iTunSMPB"} == {"MOOD"}
    assert_close(decode(target)[0], expected(path)[:30_001])


@pytest.mark.slow
def test_what_another_container_cannot_take_is_named(tmp_path):
    path = film(tmp_path / "a.mkv", *H264, "-c:a", "flac")
    target, report = filter_beside(path, ".mp4")
    assert other_warnings(report) == [
        "metadata that cannot follow into the output: the subtitle track (ass)"
    ]
    assert [s["codec_name"] for s in probe(target)["streams"]][:3] == ["h264", "flac", "flac"]
    tracks, rest = filter_beside(path, ".wav")[1].warnings
    assert "only the first of 2" in tracks
    assert rest.endswith(": the subtitle track (ass)")
    assert [c["tags"]["title"] for c in probe(tmp_path / "a-out.wav")["chapters"]] == ["One", "Two"]


@pytest.mark.parametrize("suffix", slow_but([".wav", ".m4a", ".mka"], 0))
def test_asking_for_audio_alone_gives_no_warning_about_the_video(tmp_path, suffix):
    ffmpeg(*PICTURE, *raw_input(tmp_path), *H264, "-c:a", "alac", path := tmp_path / "a.mp4")
    target, report = filter_beside(path, suffix)
    assert ([s["codec_type"] for s in probe(target)["streams"]], report.warnings) == (["audio"], ())


@pytest.mark.slow
def test_a_stream_that_cannot_be_copied_prevents_replacing_the_original(tmp_path):
    path = tmp_path / "a.mov"
    ffmpeg(
        *PICTURE, *raw_input(tmp_path), *H264, "-c:a", "pcm_s16le", "-timecode", "01:00:00:00", path
    )
    before = path.read_bytes().replace(b"tmcd", b"mebx")  # As an iPhone's sensor data.
    path.write_bytes(before)
    with pytest.raises(FileError, match=r"data track \(mebx\).*; refusing to overwrite"):
        process_file(path, path, HIGHPASS, in_place=True)
    assert path.read_bytes() == before


def test_a_film_without_sound_says_so(tmp_path):
    ffmpeg(*PICTURE, *H264, tmp_path / "a.mp4")
    with pytest.raises(NoAudioError, match=r"a\.mp4: has no audio track"):
        filter_beside(tmp_path / "a.mp4")


@pytest.mark.slow
def test_text_and_length_survive_a_trip_through_m4a(tmp_path):
    path = make(tmp_path / "a.flac", "-metadata title=Größe -metadata track=3")
    for suffix in (".m4a", ".flac"):
        path, report = filter_beside(path, suffix)
        tags = {key.lower(): value for key, value in probe(path)["format"]["tags"].items()}
        assert (tags["title"], tags["track"], len(decode(path)[0])) == ("Größe", "3", 30_001)
        assert report.warnings == ()


@pytest.mark.slow
def test_a_pcm_encoding_selects_alac(tmp_path):
    target, _ = filter_beside(make(tmp_path / "a.m4a"), settings=config(encoding="pcm24"))
    assert kind(target)[0][1:] == ["alac", "48000", 2, "stereo", "24"]


@pytest.mark.slow
def test_file_objects_pipes_zero_phase_and_analysis_work_too(tmp_path):
    path, result = make(tmp_path / "a.m4a", "-c:a alac"), io.BytesIO()
    process_file(
        io.BytesIO(path.read_bytes()), result, config(zero_phase=True, on_clip="attenuate")
    )
    (tmp_path / "b").write_bytes(result.getvalue())
    assert kind(tmp_path / "b")[0] == kind(path)[0]
    assert_close(
        decode(tmp_path / "b")[0], sosfiltfilt(sections(RATE), decode(path)[0], axis=0), 1e-5
    )

    process_stream(io.BytesIO(wav(sweeps(), rate=RATE)), tmp_path / "c.m4a", HIGHPASS)
    assert_close(decode(tmp_path / "c.m4a")[0], expected(path))
    assert analyze(path).rumble_dbfs == pytest.approx(analyze(decode(path)[0], RATE).rumble_dbfs)


@pytest.mark.slow
@pytest.mark.needs("samplerate")
def test_a_film_at_another_sample_rate_keeps_its_timing(tmp_path):
    path = film(tmp_path / "a.mkv", *H264, "-c:a", "flac", delay=0.5)
    target, report = filter_beside(path, settings=config(sample_rate=96_000))
    assert (everything_else(target), report.warnings) == (everything_else(path), ())
    for track in range(2):
        assert_close(decode(target, track)[0][::2], expected(path, track), 0.02)
        assert frame_times(target, track)[0] == pytest.approx(
            frame_times(path, track)[0], abs=0.002
        )
