"""An adaptive stage gives the same aligned audio in files, pipes, folders and clusters."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfilt import AdaptiveHighpass, Config, Notch, process_array
from streamfilt.config import dump_toml
from streamfilt.config.stages import parse_stage
from tests.engine.signals import dbfs, gusty
from tests.support import ROOT, streamfilt

RATE = 22050
CONFIG = Config(stages=[AdaptiveHighpass(), Notch(frequency_hz=50, q=5)])
X = gusty(4, channels=2, rate=RATE)[2000:]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    Path("filter.toml").write_text(dump_toml(CONFIG))


def write(path, x):
    soundfile.write(path, x, RATE, "DOUBLE")


def read(*paths):
    return np.concatenate([soundfile.read(path, always_2d=True)[0] for path in paths])


def process(*arguments, **options):
    done = streamfilt("process", *arguments, "-c", "filter.toml", **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("frames", [0, 1, 100, len(X)])
def test_a_file_equals_the_array(frames):
    write("a.wav", X[:frames])
    process("a.wav", "-o", "b.wav")
    assert np.array_equal(read("b.wav"), process_array(X[:frames], CONFIG, RATE, axis=0))


def test_a_pipe_equals_the_array():
    write("a.wav", X)
    Path("b.wav").write_bytes(process("-", "-o", "-", input=Path("a.wav").read_bytes(), text=False))
    assert np.array_equal(read("b.wav"), process_array(X, CONFIG, RATE))


@pytest.mark.parametrize("automation", [[], [{"at_s": 21, "set": {"lookahead_ms": 40}}]])
def test_the_parts_of_a_recording_join_as_if_it_were_one_file(automation):
    config, x = Config(stages=CONFIG.stages, automation=automation), gusty(45, rate=RATE)
    Path("filter.toml").write_text(dump_toml(config))
    # Each cut is in a gust, and off the detector's steps. One part is shorter than the look-ahead.
    gusts = [round((n + 0.5) * np.pi / 5 * RATE) for n in (2, 30, 31, 69)]
    parts = np.split(x, sorted([*gusts, gusts[1] + 50]))
    for number, part in enumerate(parts):
        write(f"in/{number}.wav", part)
    process("in", "-o", "out", "--continuous")
    y = read(*(f"out/{number}.wav" for number in range(len(parts))))
    assert dbfs(y - process_array(x, config, RATE)) <= -100


@pytest.mark.parametrize("frames", [70, 21_001, len(X) - 11_000])
def test_a_loop_is_no_rougher_at_its_joint_than_in_its_middle(frames):
    """The loop is periodic and smooth, with a gust at its joint."""
    spectrum = np.fft.rfft(np.roll(X[:frames, 0] * np.hanning(frames), frames // 2))
    x = np.fft.irfft(spectrum * (np.fft.rfftfreq(frames, 1 / RATE) < 800), frames)
    write("a.wav", x)
    process("a.wav", "-o", "b.wav", "--loop")
    y = read("b.wav")[:, 0]
    roughness = np.abs(np.diff(np.concatenate([y[-8:], y]), 8))
    assert len(y) == frames
    assert roughness[:8].max() <= 2 * roughness[8:].max()


def test_zero_phase_is_refused_before_anything_is_written():
    write("a.wav", X)
    done = streamfilt("process", "a.wav", "-o", "b.wav", "-c", "filter.toml", "--zero-phase")
    assert done.returncode == 2
    assert "zero_phase cannot run an adaptive stage" in done.stderr
    assert not Path("b.wav").exists()


def run_pipeline(*options):
    write("in/a.wav", X)
    job = {"from": "in", "to": "out", "stages": CONFIG.stages}
    Path("pipeline.toml").write_text(dump_toml(Config(jobs=[job], per_channel=True)))
    done = streamfilt("run", "pipeline.toml", *options)
    assert done.returncode == 0, done.stderr
    alone = [process_array(channel, CONFIG, RATE) for channel in X.T]
    assert np.abs(read("out/a.wav").T - alone).max() <= 1e-9


def test_a_job_of_a_pipeline_keeps_per_channel():
    run_pipeline()


@pytest.mark.slow
def test_a_cluster_runs_the_stage(tmp_path):
    from tests.batch.test_cluster import Cluster

    with Cluster(tmp_path) as cluster:
        cluster.start().add_worker()
        run_pipeline("--scheduler", cluster.address)


@pytest.mark.parametrize("kind", ["highpass", "adaptive"])
def test_the_documented_recipe_filters_its_range_of_time_and_changes_no_other_sample(kind):
    section = (ROOT / "docs/config.md").read_text("utf-8").partition("only a range of time")[2]
    recipe = section.split("```")[1].removeprefix("toml")
    Path("filter.toml").write_text(recipe.replace("[[stages]]", f'[[stages]]\ntype = "{kind}"'))
    rate = 8000
    soundfile.write("a.wav", gusty(14, rate=rate), rate, "PCM_16")
    process("a.wav", "-o", "b.wav")
    x, y = read("a.wav"), read("b.wav")
    start, end, fade = 8 * rate, round(12.5 * rate), rate // 50
    assert np.array_equal(y[:start], x[:start])
    assert np.array_equal(y[end + fade :], x[end + fade :])
    always = process_array(x, parse_stage({"type": kind, "cutoff_hz": 200}), rate)
    assert np.abs(y - always)[start + fade : end].max() <= 2**-15
