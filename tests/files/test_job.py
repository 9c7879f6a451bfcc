"""One job: names, refusals, replacing in place, and what it costs."""

import json
import os
import stat
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from streamfilt import Config, DesignError, FileError, Highpass, Notch, UsageError, process_file
from streamfilt.analysis import analyze
from streamfilt.files import filtering
from streamfilt.formats.registry import open_writers
from tests.formats.wavs import HIGHPASS, config, filtered, names, noise, run, square, wav
from tests.support import ROOT, streamfilt

SOURCE, RESULT = wav(noise()), wav(filtered(noise()))


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in.wav").write_bytes(SOURCE)
    return tmp_path / "in.wav"


def test_the_targets_folders_are_made(tmp_path, source):
    process_file(source, tmp_path / "a" / "b" / "out.wav", HIGHPASS)
    assert (tmp_path / "a" / "b" / "out.wav").read_bytes() == RESULT


@pytest.mark.posix
@pytest.mark.parametrize("suffix", [".wav", ".flac"])
@pytest.mark.parametrize(
    "stem", ["x" * 250, "caf\udce9", "two\nlines", "-o [b]%s{}", "日本語"], ids=ascii
)
def test_any_name_that_the_system_allows_works(tmp_path, source, stem, suffix):
    path = tmp_path / (stem + suffix)
    process_file(source, path, HIGHPASS)
    assert process_file(path, path, HIGHPASS, in_place=True).frames == 3000
    assert names(tmp_path) == sorted(["in.wav", path.name])


def test_an_existing_output_is_replaced_only_when_asked(tmp_path, source):
    target = tmp_path / "out.wav"
    target.write_bytes(b"precious")
    with pytest.raises(FileError, match=r"out\.wav exists; add --overwrite"):
        process_file(source, target, HIGHPASS)
    assert target.read_bytes() == b"precious"
    process_file(source, target, HIGHPASS, overwrite=True)
    assert target.read_bytes() == RESULT


@pytest.mark.posix
@pytest.mark.parametrize("name", ["in.wav", "sub/../in.wav", "soft.wav", "hard.wav", "here/in.wav"])
def test_the_input_is_recognised_under_any_name(tmp_path, source, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    os.mkdir("sub")
    os.symlink("in.wav", "soft.wav")
    os.link("in.wav", "hard.wav")
    os.symlink(".", "here")
    with pytest.raises(FileError, match=r"the input itself.*--in-place"):
        process_file(source, name, HIGHPASS, overwrite=True)
    assert source.read_bytes() == SOURCE


@pytest.mark.parametrize(
    ("source_name", "target_name", "message"),
    [
        ("missing.wav", "new/out.wav", "missing.wav: no such file"),
        pytest.param(".", "out.wav", "is a folder", marks=pytest.mark.posix),
        ("in\0.wav", "out.wav", "not a file name"),
        ("in.wav", ".", "is a folder"),
        ("in.wav", "new/", "names no file"),
        pytest.param(
            "in.wav", "in.wav/out.wav", "in.wav/out.wav: Not a directory", marks=pytest.mark.posix
        ),
        pytest.param("in.wav", "x" * 300 + ".wav", "name too long", marks=pytest.mark.posix),
    ],
    ids=range(7),
)
def test_a_bad_path_gets_a_clear_error(
    tmp_path, source, monkeypatch, source_name, target_name, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileError, match=message):
        process_file(source_name, target_name, HIGHPASS)
    assert names(tmp_path) == ["in.wav"]


@pytest.mark.parametrize("content", [None, b"", b"not audio at all"])
def test_the_command_gives_one_line_and_exit_code_1_for_a_bad_input(tmp_path, content):
    if content is not None:
        (tmp_path / "in.wav").write_bytes(content)
    done = streamfilt("process", "in.wav", "-o", "out.wav", "--cutoff", 80, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith("error: in.wav: ")


def test_a_filter_that_does_not_suit_the_file_names_it(tmp_path, source):
    with pytest.raises(DesignError, match=r"in\.wav: .*9000.*4000") as caught:
        process_file(source, tmp_path / "out.wav", Highpass(cutoff_hz=9000))
    assert caught.value.problems[0].path == ("stages", 0, "cutoff_hz")


@pytest.mark.posix
def test_a_device_or_a_fifo_is_written_to_and_never_replaced(tmp_path, source):
    fifo = tmp_path / "out.wav"
    os.mkfifo(fifo)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(fifo.read_bytes)
        process_file(source, fifo, HIGHPASS, overwrite=True)
        assert reading.result() == RESULT
    assert fifo.is_fifo()
    assert process_file(source, os.devnull, HIGHPASS).frames == 3000
    assert stat.S_ISCHR(os.stat(os.devnull).st_mode)


@pytest.mark.posix
def test_in_place_keeps_permissions_and_the_owner(source):
    source.chmod(0o440)
    if os.geteuid() == 0:
        os.chown(source, 1234, 4321)
    before = source.stat()
    process_file(source, source, HIGHPASS, in_place=True)
    after = source.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (
        before.st_mode,
        before.st_uid,
        before.st_gid,
    )
    assert source.read_bytes() == RESULT


@pytest.mark.posix
def test_in_place_follows_a_symbolic_link_and_warns_of_hard_links(tmp_path, source):
    link = tmp_path / "soft.wav"
    link.symlink_to(source)
    os.link(source, tmp_path / "hard.wav")
    report = process_file(link, link, HIGHPASS, in_place=True)
    assert link.is_symlink()
    assert (source.read_bytes(), (tmp_path / "hard.wav").read_bytes()) == (RESULT, SOURCE)
    assert "hard links" in report.warnings[0]


def test_in_place_fails_on_clipping_unless_on_clip_is_given(source):
    source.write_bytes(wav(square()))
    with pytest.raises(FileError, match="would clip"):
        process_file(source, source, config(dither="none"), in_place=True)
    assert source.read_bytes() == wav(square())
    assert process_file(source, source, config(on_clip="warn"), in_place=True).clipped


def test_in_place_fails_on_damage_unless_it_is_allowed(source):
    source.write_bytes(SOURCE[:-400])
    with pytest.raises(FileError, match=r"truncated.*--allow-damaged"):
        process_file(source, source, HIGHPASS, in_place=True)
    assert source.read_bytes() == SOURCE[:-400]
    assert process_file(source, source, HIGHPASS, in_place=True, allow_damaged=True).frames == 2900


def test_in_place_refuses_a_file_that_is_still_being_recorded(source):
    def record_more(_):
        with source.open("ab") as file:
            file.write(b"more")

    with pytest.raises(FileError, match="changed while"):
        process_file(source, source, HIGHPASS, in_place=True, progress=record_more)
    assert source.read_bytes().startswith(SOURCE + b"more")


def test_in_place_needs_the_source_as_its_target(tmp_path, source):
    with pytest.raises(UsageError, match="in_place"):
        process_file(source, tmp_path / "out.wav", HIGHPASS, in_place=True)


def test_a_source_that_shrinks_is_an_error(tmp_path):
    with pytest.raises(FileError, match="shrank"):
        run(tmp_path, wav(noise(600_000)), progress=lambda _: os.truncate(tmp_path / "in.wav", 99))
    assert names(tmp_path) == ["in.wav"]


def test_jobs_on_many_threads_give_the_same_bytes(tmp_path, source):
    targets = [tmp_path / f"{number}.wav" for number in range(60)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda target: process_file(source, target, HIGHPASS), targets))
    assert {target.read_bytes() for target in targets} == {RESULT}


@pytest.mark.slow
def test_only_a_large_file_gets_io_threads_and_its_result_is_exact(tmp_path):
    def helpers(samples):
        seen = set()
        _, output = run(
            tmp_path, wav(samples), progress=lambda _: seen.update(threading.enumerate())
        )
        assert output == wav(filtered(samples))
        return [thread for thread in seen if thread.name == "streamfilt-io"]

    assert helpers(noise(240_000)) == []
    assert [thread.is_alive() for thread in helpers(noise(2_500_000))] == [False, False]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"zero_phase": True}, {"encoding": "pcm8"}])
def test_a_long_file_is_never_held_in_memory(tmp_path, source, settings):
    source.write_bytes(wav(noise(4_000_000)))
    tracemalloc.start()
    try:
        process_file(source, tmp_path / "out.wav", config(**settings))
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_plain_wav_does_not_load_soundfile(tmp_path, source):
    code = (
        "import sys, streamfilt as s; s.process_file('in.wav', 'a.wav', s.Highpass(cutoff_hz=80));"
        "assert 'soundfile' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_cancelling_a_large_job_ends_its_thread_and_leaves_nothing(tmp_path):
    def cancel(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, wav(noise(2_500_000)), progress=cancel)
    assert "streamfilt-io" not in [thread.name for thread in threading.enumerate()]
    assert names(tmp_path) == ["in.wav"]


@pytest.mark.parametrize("stated", [{}, {"on_clip": "warn"}])
def test_a_round_trip_through_data_does_not_change_the_clipping_guard(source, stated):
    source.write_bytes(wav(square()))
    settings = Config(**config(**stated).to_data())
    with nullcontext() if stated else pytest.raises(FileError, match="would clip"):
        process_file(source, source, settings, in_place=True)
    assert (source.read_bytes() == wav(square())) == (not stated)


def test_in_place_reads_the_result_back_and_refuses_one_that_is_short(
    tmp_path, source, monkeypatch
):
    path = tmp_path / "a.flac"
    process_file(source, path, HIGHPASS)
    before = path.read_bytes()

    def faulty_writers(*arguments):
        (writer,) = open_writers(*arguments)

        def drop_half(data):
            writer.write(data[: len(data) // 2])

        return [SimpleNamespace(format=writer.format, write=drop_half, finish=writer.finish)]

    monkeypatch.setattr(filtering, "open_writers", faulty_writers)
    with pytest.raises(FileError, match="read back"):
        process_file(path, path, HIGHPASS, in_place=True)
    assert (names(tmp_path), path.read_bytes()) == (["a.flac", "in.wav"], before)


def test_the_report_gives_the_stages_and_stays_hashable(tmp_path, source):
    report = process_file(source, tmp_path / "out.wav", [HIGHPASS])
    assert (report.stages, report.notes) == ((HIGHPASS,), ())
    assert json.loads(json.dumps(report.to_data()))["stages"][0]["cutoff_hz"] == 80
    assert report in {report}


def test_auto_gives_the_same_bytes_as_the_stages_that_it_reports(tmp_path):
    voice, progress = ROOT / "samples" / "voice.wav", []
    settings = [Highpass(cutoff_hz="auto"), Notch(frequency_hz="auto")]
    report = process_file(voice, tmp_path / "auto.wav", settings, progress=progress.append)
    assert report.stages == analyze(voice).stages
    assert report.notes
    assert sum(progress) == voice.stat().st_size
    process_file(voice, tmp_path / "fixed.wav", report.to_data()["stages"])
    assert (tmp_path / "auto.wav").read_bytes() == (tmp_path / "fixed.wav").read_bytes()
