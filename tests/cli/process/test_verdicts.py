"""A dry run's verdicts, the config that repeats an output, and the warnings of a large batch."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfilt import __version__
from tests.batch.folders import contents, names, new_take, record, versions, write_pipeline
from tests.support import ROOT, streamfilt


@pytest.fixture(autouse=True)
def _beside_some_recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record("in/a.wav", "old/a.wav", "cut/a.wav")
    os.truncate("cut/a.wav", 1044)
    os.mkdir("loud")
    for name, level in ("a", 0.9), ("b", 0.7):
        soundfile.write(f"loud/{name}.wav", np.tile(np.repeat([level, -level], 480), 5), 48000)


def json_of(line):
    done = streamfilt(*line.split(), "--json")
    return done.returncode, sorted(map(json.loads, done.stdout.splitlines()), key=str)


@pytest.mark.parametrize("ledger", ["", "--ledger ledger"])
@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("in/a.wav -o o.wav", 0),
        ("in/a.wav -o o.xyz", 2),
        ("in/a.wav -o old/a.wav", 1),
        ("in/a.wav -o in/a.wav --overwrite", 1),
        pytest.param("in/a.wav -o old/a.wav/o.wav", 1, marks=pytest.mark.posix),
        ("in/a.wav -o o.wav --cutoff 30000", 2),
        ("in/a.wav -o o.mp3 --output-rate 96000", 1),
        ("in/a.wav -o o.flac --encoding float32", 1),
        ("in/a.wav -o o.wav --removed old/a.wav", 1),
        ("lost/a.wav -o old --skip-existing", None),
        ("lost/a.wav in/b.wav -o old --skip-existing", 1),
        ("in -o out --cutoff 30000", 1),
        ("loud -o out --on-clip fail", 1),
        ("loud --in-place", 1),
        ("loud --in-place --on-clip attenuate-all", 0),
        ("cut --in-place", 1),
        ("cut -o out", 0),
    ],
)
def test_a_dry_run_gives_the_real_runs_verdicts_and_exit_code(line, code, ledger):
    def verdicts(flags):
        code, lines = json_of(f"process --cutoff 80 {line} {ledger} {flags}")
        return code, sorted((r["source"], r["error"], r["skipped"], r["reason"]) for r in lines)

    before = versions("."), os.listdir()
    predicted = verdicts("--dry-run")
    assert (versions("."), os.listdir()) == before
    assert predicted == verdicts("")
    assert code in (None, predicted[0])


def test_a_dry_run_knows_that_a_later_job_does_not_suit_an_earlier_jobs_rate():
    record("phone/a.wav", rate=8000)
    second = {"from": "out", "to": "again", "stages": [{"cutoff_hz": 5000}]}
    write_pipeline({"from": "phone", "to": "out"}, second)
    for flags in "--dry-run", "":
        code, lines = json_of(f"run pipeline.json {flags}")
        assert (code, sum(bool(line["error"]) for line in lines)) == (1, 1)


AUTOMATION = {
    "stages": [{"cutoff_hz": 80}],
    "automation": [{"at_s": 0.02, "set": {"cutoff_hz": 300}}],
}


@pytest.mark.parametrize(
    "flags",
    [
        "loud --cutoff 80 --on-clip attenuate --dither tpdf",
        "loud --cutoff 80 --on-clip attenuate-all --zero-phase",
        "loud --cutoff 80 --on-clip attenuate-all --order 7 --start settled --format flac",
        pytest.param(
            "loud -c automation.json --encoding float64 --output-rate 44100",
            marks=pytest.mark.needs("samplerate"),
        ),
        "loud --cutoff 80 --loop --encoding float64",
        "voice --cutoff auto --dehum --adaptive --encoding float64",
    ],
)
def test_the_reported_config_repeats_the_output_and_a_rerun_gives_it_again(flags):
    Path("automation.json").write_text(json.dumps(AUTOMATION))
    os.mkdir("voice")
    shutil.copy(ROOT / "samples/voice.wav", "voice")
    first, again = (json_of(f"process {flags} -o out --ledger ledger")[1] for _ in range(2))
    assert len(first) == len(names("out")) > 0
    for line, skipped in zip(first, again, strict=True):
        assert (line["version"], skipped["skipped"]) == (__version__, True)
        for key in "version", "config", "stages", "flags", "gain", "rms_out":
            assert skipped[key] == line[key]
        assert not any("auto" in stage.values() for stage in line["config"]["stages"])
        assert all("order" in s for s in line["config"]["stages"] if s["type"] == "highpass")
        Path("repeat.json").write_text(json.dumps(line["config"]))
        target = Path("repeat", Path(line["target"]).name)
        streamfilt("process", line["source"], "-o", target, "-c", "repeat.json", *line["flags"])
    assert contents("repeat") == contents("out")


def test_a_file_filtered_in_place_is_reported_with_the_config_that_it_got():
    first = json_of("process in --in-place --cutoff 80 --order 6 --ledger ledger")[1]
    os.rename("in/a.wav", "in/renamed.wav")
    for _ in range(2):
        (line,) = json_of("process in --in-place --cutoff 200 --ledger ledger")[1]
        assert (line["config"], line["version"]) == (first[0]["config"], __version__)


def test_equal_warnings_are_grouped_so_that_failures_stand_out():
    for seed in range(2):
        for number in range(40):
            new_take(f"card/{number}.wav", 100 * seed + number)
            os.truncate(f"card/{number}.wav", 1044 + 2 * number)
        Path("card/bad.wav").write_bytes(b"RIFF")
        command = "process card -o out --cutoff 80 --ledger ledger"
        lines = streamfilt(*command.split()).stderr.splitlines()
    assert sum("wav: truncated: " in line for line in lines) == 4
    assert sum("is kept as" in line for line in lines) == 4
    assert sum(line.startswith("warning: 37 more files") for line in lines) == 2
    assert (len(lines), lines[-1]) == (11, f"  {Path('card/bad.wav')}")
    listed = json_of("process card -o all --cutoff 80")[1]
    assert sum(len(line["warnings"]) for line in listed) == 40


@pytest.mark.slow
@pytest.mark.needs("ffmpeg")
def test_audio_that_cannot_be_written_is_named_or_converted_but_never_ignored():
    record("in/a.wav", frames=24_000)
    subprocess.run(["ffmpeg", "-v", "error", "-i", "in/a.wav", "in/memo.WMA"], check=True)
    Path("in/player.ts").write_text("export const volume = 1;")
    done = streamfilt(*["process", "in", "-o", "out", "--cutoff", "80"])
    assert done.returncode == 1
    assert "memo.WMA: cannot write WMA files; add --format flac" in done.stderr
    done = streamfilt(
        *["process", "in", "-o", "flac", "--cutoff", "80", "--format", "flac", "--copy-others"]
    )
    assert (done.returncode, names("flac")) == (0, ["a.flac", "memo.flac", "player.ts"])


def test_the_null_device_is_not_taken_for_a_terminal():
    assert streamfilt("process", "in/a.wav", "-o", os.devnull, "--cutoff", 80).returncode == 0
