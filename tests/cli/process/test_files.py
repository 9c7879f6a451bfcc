"""`streamfilt process` on one file or one pipe: flags, messages and exit codes."""

import io
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfilt.cli.main import run
from tests.batch.folders import contents, names, posix, record
from tests.support import COMMAND, ROOT, streamfilt

SOS = signal.butter(4, 80, "highpass", fs=48000, output="sos")
HALF_A_STEP = 0.5001 / 2**15


@pytest.fixture(autouse=True)
def _beside_a_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "samples/voice.wav", "in.wav")


@pytest.fixture
def process(capsys):
    """Run a command line in this process, and give its exit code, output and messages."""
    return lambda line: (run(["process", *line.split()]), *capsys.readouterr())


def assert_filtered(file, oracle=signal.sosfilt, tolerance=HALF_A_STEP):
    expected = oracle(SOS, soundfile.read(ROOT / "samples/voice.wav")[0])
    np.testing.assert_allclose(soundfile.read(file)[0], expected, rtol=0, atol=tolerance)


def write_square_wave(path):
    soundfile.write(path, np.tile(np.repeat([0.9, -0.9], 480), 5), 48000, "PCM_16")


def test_one_file_is_filtered_and_one_line_says_what_changed(process):
    code, out, err = process("in.wav -o out.wav --cutoff 80")
    assert (code, out) == (0, "")
    before, after = (20 * np.log10(np.abs(soundfile.read(f)[0]).max()) for f in names("."))
    assert err.startswith(f"Wrote out.wav: 4.0 s of pcm16, peak {before:.1f} to {after:.1f} dBFS")
    assert err.count("\n") == 1
    assert_filtered("out.wav")


@pytest.mark.parametrize("output", ["clean", "take.2/", "existing.d"])
def test_one_file_goes_into_a_folder_under_its_own_name(process, output):
    os.mkdir("existing.d")
    assert process(f"in.wav -o {output} --cutoff 80")[0] == 0
    assert names(output) == ["in.wav"]


def test_output_flags_override_the_config_and_leave_the_rest(process):
    Path("c.toml").write_text(
        '[[stages]]\ncutoff_hz = 80\n[output]\nencoding = "pcm8"\nzero_phase = true\n'
    )
    assert process("in.wav -o out.wav --config c.toml --encoding float64")[0] == 0
    assert_filtered("out.wav", signal.sosfiltfilt, 1e-9)


def test_zero_phase_dither_and_on_clip_reach_the_file(process):
    process("in.wav -o both.wav --cutoff 80 --zero-phase")
    assert_filtered("both.wav", signal.sosfiltfilt)
    process("in.wav -o dithered.wav --cutoff 80 --dither tpdf")
    assert_filtered("dithered.wav", tolerance=3 * HALF_A_STEP)
    with pytest.raises(AssertionError):
        assert_filtered("dithered.wav")
    write_square_wave("loud.wav")
    assert process("loud.wav -o out.wav --cutoff 80 --on-clip fail")[0] == 1
    assert not Path("out.wav").exists()


def test_a_warning_names_its_file_and_the_run_still_succeeds(process):
    write_square_wave("loud.wav")
    code, _, err = process("loud.wav -o out.wav --cutoff 80")
    assert code == 0
    assert err.startswith("warning: loud.wav: ")


def test_json_holds_the_measured_levels(process):
    code, out, err = process("in.wav -o out.wav --cutoff 80 --json")
    assert (code, err) == (0, "")
    line = json.loads(out)
    assert (line["frames"], line["clipped"], line["warnings"]) == (192000, 0, [])
    for side in ("in", "out"):
        samples = soundfile.read(f"{side}.wav")[0]
        assert line[f"peak_{side}"] == pytest.approx(np.abs(samples).max(), abs=1e-4)
        assert line[f"rms_{side}"] == pytest.approx(np.sqrt(np.mean(samples**2)), abs=1e-4)


@pytest.mark.parametrize("content", [None, b"", b"plain text, and long enough for a header"])
def test_an_input_that_is_missing_empty_or_not_audio_gets_one_line(process, content):
    if content is not None:
        Path("bad.wav").write_bytes(content)
    code, out, err = process("bad.wav -o out.wav --cutoff 80 --json")
    assert code == 1
    assert err == f"error: {json.loads(out)['error']}\n"
    assert err.startswith("error: bad.wav: ")
    assert not Path("out.wav").exists()


def test_an_existing_output_is_kept_unless_overwrite_is_given(process):
    Path("out.wav").write_bytes(b"precious")
    assert process("in.wav -o out.wav --cutoff 80")[0] == 1
    assert process("in.wav -o out.wav --cutoff 80 --skip-existing")[0] == 0
    assert Path("out.wav").read_bytes() == b"precious"
    assert process("in.wav -o out.wav --cutoff 80 --overwrite")[0] == 0
    assert_filtered("out.wav")


@pytest.mark.parametrize("output", ["in.wav", "."])
def test_only_in_place_replaces_the_input(process, output):
    before = contents(".")
    assert process(f"in.wav -o {output} --cutoff 80 --overwrite")[0] == 1
    assert contents(".") == before
    assert process("in.wav --in-place --cutoff 80")[0] == 0
    assert_filtered("in.wav")


@pytest.mark.parametrize("other_flags", ["", "--dither none", "--config c.toml"])
def test_in_place_refuses_to_clip_until_on_clip_says_otherwise(process, other_flags):
    Path("c.toml").write_text('[[stages]]\ncutoff_hz = 20\n[output]\ndither = "none"\n')
    write_square_wave("loud.wav")
    before = contents(".")
    assert process(f"loud.wav --in-place --cutoff 80 {other_flags}")[0] == 1
    assert contents(".") == before
    assert process(f"loud.wav --in-place --cutoff 80 {other_flags} --on-clip warn")[0] == 0
    assert contents(".") != before


@pytest.mark.parametrize("given", ["in.wav", "."])
def test_in_place_refuses_a_damaged_file_until_it_is_allowed(process, given):
    os.truncate("in.wav", 10044)
    before = contents(".")
    assert process(f"{given} --in-place --cutoff 80")[0] == 1
    assert contents(".") == before
    assert process(f"{given} --in-place --cutoff 80 --allow-damaged")[0] == 0
    assert contents(".") != before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.wav -o out.wav", "no filter"),
        ("in.wav --cutoff 80", "no output"),
        ("-o out.wav --cutoff 80", "IN"),
        ("in.wav -o out.wav --cutoff 0", "--cutoff"),
        ("in.wav -o out.wav --cutoff 24000", "24000"),
        ("in.wav -o out.doc --cutoff 80", ".flac"),
        ("in.wav -o out.wav --cutoff 80 --encoding pcm17", "pcm16"),
        ("in.wav -o out.wav --cutoff 80 --jobs 0", "at least 1"),
        ("in.wav -o out.wav --cutoff 80 --in-place", "give one of them"),
        ("in.wav -o out.wav --cutoff 80 --overwrite --skip-existing", "give one of them"),
        ("in.wav -o out.wav --cutoff 80 --rate 44100", "describe --raw"),
        ("in.wav -o out.wav --cutoff 80 --raw s16le --rate 8000", "needs --rate and --channels"),
        ("in.wav -o out.wav --cutoff 80 --raw s17 --rate 8000 --channels 1", "s16le"),
        ("in.wav -o out.wav --cutoff 80 --plot in.wav", ".png"),
        ("in.wav other.wav -o out.wav --cutoff 80", "a folder"),
        ("in.wav other.wav -o - --cutoff 80", "one input"),
        ("in.wav - -o out --cutoff 80", "one input"),
        ("in.wav -o - --cutoff 80 --json", "standard output"),
        ("in.wav -o /dev/stdout --cutoff 80 --json", "standard output"),
        ("in.wav -o - --cutoff 80 --plot out.png", "pipe"),
        ("in.wav -o out.wav --cutoff 80 --format flac", "same extension"),
        ("in.wav -o out.wav --cutoff 80 --bitrate fast", "bitrate"),
        ("in.wav -o out.wav --cutoff 80 --dry-run --plot out.png", "--dry-run"),
        ("in.wav -o - --cutoff 80 --ledger ledger", "--ledger works on audio files"),
        ("in.wav -o - --cutoff 80 --dry-run", "--dry-run works on audio files"),
        ("- --in-place --cutoff 80", "pipe"),
        ("- -o out --cutoff 80", "no name"),
    ],
)
def test_bad_usage_exits_with_2_and_writes_nothing(process, line, message):
    code, out, err = process(line)
    assert (code, out) == (2, "")
    assert err.startswith("error: ")
    assert message in err
    assert os.listdir() == ["in.wav"]


@pytest.mark.parametrize(
    ("line", "output"),
    [
        ("in.wav -o clean --format flac", "clean/in.flac"),
        ("i?.wav -o out.flac", "out.flac"),
        ("*.wav -o clean", "clean/in.wav"),
        ("in.wav -o new/out.flac --ledger ledger", "new/out.flac"),
        ("in.wav -o clean --ledger ledger --format aiff", "clean/in.aiff"),
    ],
)
def test_a_format_a_pattern_or_a_ledger_works_for_one_file(process, line, output):
    os.utime("in.wav", (1, 1))
    code, out, _ = process(f"{line} --cutoff 80 --dry-run")
    assert (code, posix(out)) == (0, f"write in.wav -> {output} (new)\n")
    assert names(".") == ["in.wav"]
    assert process(f"{line} --cutoff 80 --keep-times --quiet") == (0, "", "")
    assert_filtered(output)
    assert os.stat(output).st_mtime == 1


def test_one_file_with_a_ledger_is_filtered_in_place_only_once(process):
    for _ in range(2):
        assert process("in.wav --in-place --cutoff 80 --ledger ledger")[0] == 0
    assert_filtered("in.wav")


def test_start_loop_and_bitrate_reach_the_file(process):
    soundfile.write("dc.wav", np.full(4800, 0.5), 48000)
    for flag, peak in ("", 0.5), ("--start settled", 0), ("--loop", 0):
        assert process(f"dc.wav -o out.wav --overwrite --cutoff 80 {flag}")[0] == 0
        assert np.abs(soundfile.read("out.wav")[0]).max() == pytest.approx(peak, abs=0.01)
    assert process("in.wav -o out.mp3 --cutoff 80 --bitrate 64k")[0] == 0
    assert os.path.getsize("out.mp3") * 8 / 4 == pytest.approx(64_000, rel=0.1)


def test_a_broken_pipe_inside_a_job_is_not_taken_for_a_reader_that_left(process, monkeypatch):
    def broken(_job):
        raise BrokenPipeError(32, "Broken pipe")

    monkeypatch.setattr("streamfilt.files.job.FileJob.run", broken)
    assert process("in.wav -o out.wav --cutoff 80")[0] == 1


def test_the_help_has_every_flag_under_a_topic_and_the_common_ones_on_the_first_screen(process):
    shown = process("--help")[1]
    assert "Other options" not in shown
    first_screen = "\n".join(shown.splitlines()[:24])
    for flag in "--output", "--cutoff", "--preset", "--config", "--in-place":
        assert f"{flag} " in first_screen.partition("Common options:")[2]


def test_a_wav_goes_through_pipes_with_no_message():
    wav = Path("in.wav").read_bytes()
    done = streamfilt("process", "-", "-o", "-", "--cutoff", 80, input=wav, text=False)
    assert (done.returncode, done.stderr) == (0, b"")
    assert_filtered(io.BytesIO(done.stdout))


def test_raw_samples_go_from_a_pipe_into_a_wav():
    line = "process - -o out.wav --cutoff 80 --raw s16le --rate 48000 --channels 1"
    done = streamfilt(*line.split(), input=Path("in.wav").read_bytes()[44:], text=False)
    assert done.returncode == 0
    assert_filtered("out.wav")


@pytest.mark.posix
def test_a_named_pipe_is_written_to_and_not_replaced(process):
    os.mkfifo("fifo")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(Path("fifo").read_bytes)
        assert process("in.wav -o fifo --cutoff 80") == (0, "", "")
    assert_filtered(io.BytesIO(received.result()))
    assert Path("fifo").is_fifo()


def test_a_reader_that_leaves_ends_the_run_quietly():
    command = [*COMMAND, "process", "in.wav", "-o", "-", "--cutoff", "80"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        assert child.stdout.read(4) == b"RIFF"
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)


def test_one_file_loads_no_heavy_module():
    script = (
        "import sys; from streamfilt.cli.main import run\n"
        "assert run('process in.wav -o out.wav --cutoff 80'.split()) == 0; print(*sys.modules)"
    )
    environment = {name: value for name, value in os.environ.items() if "STREAMFILT" not in name}
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, env=environment)
    heavy = "scipy soundfile sounddevice rich yaml matplotlib multiprocessing asyncio logging"
    unneeded = ["streamfilt.batch.threads", "streamfilt.batch.collisions", "xxhash"]
    assert set(loaded.split()) & {*heavy.split(), "sqlite3", *unneeded} == set()


@pytest.mark.parametrize(
    ("where", "title"),
    [("in.wav -o out.wav", "after"), ("in.wav --in-place", "after"), (". -o out", "of 2 files")],
)
def test_the_plot_shows_the_rumble_gone_and_the_voice_kept(process, monkeypatch, where, title):
    from streamfilt.cli.process import plot

    figures = []

    def save_picture(figure, path, real=plot.save_picture):
        figures.append(figure)
        real(figure, path)

    monkeypatch.setattr(plot, "save_picture", save_picture)
    record("short.wav", frames=10)
    assert process(f"{where} --cutoff 80 --plot plots/spectrum.png")[0] == 0
    assert Path("plots/spectrum.png").read_bytes().startswith(b"\x89PNG")
    (axes,) = figures[0].axes
    assert axes.get_title().endswith(title)
    (hz, before_db), (_, after_db) = (line.get_data() for line in axes.lines)
    change_db = np.interp([40, 1000], hz, after_db - before_db)
    assert change_db == pytest.approx([-24.1, 0], abs=0.5)


@pytest.mark.parametrize("where", ["-o out", "--in-place"])
def test_a_bad_file_is_reported_once_and_the_rest_are_plotted(process, where):
    Path("bad.wav").touch()
    code, _, err = process(f". {where} --cutoff 80 --plot plot.svg")
    assert (code, err.count("error:"), err.count("warning:")) == (1, 1, 0)
    assert "<svg" in Path("plot.svg").read_text()


def test_no_plot_is_drawn_of_no_audio(process):
    record("silent.wav", frames=0)
    code, _, err = process("silent.wav -o out.wav --cutoff 80 --plot plot.png")
    assert code == 0
    assert "warning: plot.png is not drawn" in err
    assert not Path("plot.png").exists()
