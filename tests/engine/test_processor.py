"""What a processor accepts, refuses and reports."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from streamfilt import (
    AdaptiveHighpass,
    BlockError,
    Config,
    ConfigError,
    Gain,
    Highpass,
    Processor,
    UsageError,
)
from streamfilt.engine import prepare
from tests.engine.signals import RATE, always_running, noise, run
from tests.support import streamfilt

RUMBLE = Highpass(cutoff_hz=80)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize(
    ("block", "message"),
    [
        (np.zeros((8, 2), np.int64), "int64 integers.*or give int16 or int32"),
        ([[0, 1]], "integers, whose full scale is unknown"),
        (bytes(32), "raw bytes.*np.frombuffer"),
        (np.zeros((8, 2), np.uint8), r"\(block - 128.0\) / 128"),
        (np.zeros((8, 2), complex), "convert it to float32 or float64"),
        (np.zeros((8, 2), np.float16), "convert it to float32 or float64"),
        (np.zeros((2, 8)), r"takes \(frames, 2\).*pass block.T"),
        (np.zeros(8), r"shape \(8,\)"),
        (np.zeros((8, 2, 1)), r"give \(frames, channels\)"),
        (np.array(1.0), r"give \(frames, channels\)"),
        ([[0.0, 1.0], [2.0]], "not an array of frames"),
        (None, "convert it"),
    ],
)
def test_a_bad_block_is_refused_with_advice_and_changes_nothing(block, message):
    processor, x = Processor(RUMBLE, RATE, 2), noise(100)
    first = processor.process(x[:50])
    with pytest.raises(BlockError, match=message):
        processor.process(block)
    y = np.concatenate([first, processor.process(x[50:])])
    assert np.array_equal(y, Processor(RUMBLE, RATE, 2).process(x))


@pytest.mark.parametrize(
    ("out", "message"),
    [
        (np.zeros((7, 2)), "like the block"),
        (np.zeros((8, 2), np.float32), "like the block"),
        ([0.0] * 16, "out is list"),
        (np.frombuffer(bytes(128)).reshape(8, 2), "read-only"),
    ],
)
def test_a_bad_output_array_is_refused(out, message):
    with pytest.raises(BlockError, match=message):
        Processor(RUMBLE, RATE, 2).process(np.zeros((8, 2)), out=out)


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("shape", [(0,), (0, 1), (5,), (5, 1)])
def test_mono_keeps_the_shape_it_came_in(shape):
    assert Processor(RUMBLE, RATE, 1).process(np.ones(shape, np.float32)).shape == shape


@pytest.mark.parametrize(
    ("rate", "channels", "message"),
    [
        (0, 1, "sample_rate is 0"),
        (float("nan"), 1, "sample_rate is nan"),
        ("48000", 1, "sample_rate is '48000'"),
        (RATE, 0, "channels is 0"),
        (RATE, 1025, "1 to 1024"),
        (RATE, 2.0, "channels is 2.0"),
        (100, 1, "cutoff_hz is 80"),
    ],
)
def test_a_bad_rate_or_channel_count_is_named(rate, channels, message):
    with pytest.raises(ConfigError, match=message):
        Processor(RUMBLE, rate, channels)


def test_no_stages_pass_the_input_through():
    x = noise(100)
    assert np.array_equal(Processor(Config(stages=[]), RATE, 2).process(x), x)


@pytest.mark.usefixtures("both_backends")
def test_reset_starts_again_with_the_latest_settings():
    processor, x, latest = Processor(RUMBLE, RATE, 2), noise(2000), Highpass(cutoff_hz=300)
    processor.process(np.full((500, 2), np.nan))
    processor.process(x)
    processor.update(Highpass(cutoff_hz=200))
    processor.process(x[:10])
    processor.update(latest)
    processor.reset()
    assert (processor.position, processor.nonfinite_samples, processor.fading) == (0, 0, False)
    assert np.array_equal(processor.process(x), Processor(latest, RATE, 2).process(x))


def test_a_plan_must_match_its_processor():
    with pytest.raises(UsageError, match="44100 Hz"):
        Processor(prepare(RUMBLE, 44100, 2), RATE, 2)


def test_a_processor_without_history_refuses_updates():
    with pytest.raises(UsageError, match="updatable=False"):
        Processor(RUMBLE, RATE, 2, updatable=False).update(RUMBLE)


SWEEP = Config(stages=[RUMBLE], automation=[{"at_s": 0, "over_s": 0.2, "set": {"cutoff_hz": 400}}])
LATER = Highpass(cutoff_hz=30, order=5)
SITUATIONS = {
    "new": (RUMBLE, 0, []),
    "running": (RUMBLE, 3000, []),
    "in a fade": (RUMBLE, 3000, [2500]),
    "an update waiting": (RUMBLE, 3000, [2500, 2600]),
    "an update not yet seen": (RUMBLE, 3000, [2500, 3000]),
    "in a sweep": (SWEEP, 3000, []),
    "after the history has wrapped": (RUMBLE, 35 * RATE, [35 * RATE - 500]),
}


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("situation", SITUATIONS)
def test_copies_are_independent_and_continue_with_the_same_bits(situation):
    config, frames, moments = SITUATIONS[situation]
    processor, x = Processor(config, RATE, 2), noise(frames + 12_000)
    for moment in moments:
        processor.process(x[processor.position : moment])
        processor.update(Highpass(cutoff_hz=100 + moment % 999))
    processor.process(x[processor.position : frames])
    copies = copy.copy(processor), copy.deepcopy(processor), pickle.loads(pickle.dumps(processor))
    expected = run(processor, x[frames:], (128,), {10_000: LATER})
    for other in copies:
        assert other.position == frames
        assert other.config != processor.config
        assert np.array_equal(run(other, x[frames:], (128,), {10_000: LATER}), expected)


def test_a_processor_continues_in_another_process():
    processor, x = Processor(SWEEP, RATE, 2), noise(6000)
    processor.process(x[:3000])
    code = "import pickle, sys; p, x = pickle.load(sys.stdin.buffer); print(p.process(x).tolist())"
    given = pickle.dumps((processor, x[3000:]))
    printed = subprocess.check_output([sys.executable, "-c", code], input=given, text=False)
    assert printed.decode().strip() == str(processor.process(x[3000:]).tolist())


@pytest.mark.needs("cc")
def test_a_kernel_state_moves_to_another_cpu_but_not_to_scipy(monkeypatch):
    processor, x = Processor(RUMBLE, RATE, 2), noise(200)
    processor.process(x[:101])
    pickled = pickle.dumps(processor)
    monkeypatch.setattr("streamfilt.engine.backends.KERNEL_PATHS", ("portable",))
    y = pickle.loads(pickled).process(x[101:])
    assert y == pytest.approx(always_running(RUMBLE, x)[101:], abs=1e-9)
    monkeypatch.setattr("streamfilt.engine.backends.KERNEL_PATHS", ())
    with pytest.raises(UsageError, match="C kernel"):
        pickle.loads(pickled)


def test_config_and_repr_show_the_latest_settings():
    processor = Processor(Config(stages=[RUMBLE], fade_ms=50, automation=SWEEP.automation), RATE, 2)
    assert "over_s=0.2" in repr(processor)
    processor.process(noise(10))
    processor.update([LATER, Gain(gain_db=-3)])
    assert processor.config == Config(stages=[LATER, Gain(gain_db=-3)], fade_ms=50)
    assert repr(processor) == (
        f"<Processor of [{LATER!r}, Gain(gain_db=-3.0)], sample_rate=48000, channels=2, "
        "position=10, fading>"
    )
    assert Processor(pickle.loads(pickle.dumps(prepare(SWEEP, RATE, 1))), RATE).config == SWEEP


def test_a_list_of_stages_is_a_config():
    stages, x = [RUMBLE, Gain(gain_db=-3)], noise(100)
    y = Processor(stages, RATE, 2).process(x)
    assert y == pytest.approx(always_running(Config(stages=stages), x), abs=1e-9)


def test_zero_phase_warns_and_names_process_array():
    config = Config(stages=[RUMBLE], output={"zero_phase": True})
    with pytest.warns(UserWarning, match="zero_phase is ignored.*process_array") as caught:
        Processor(config, RATE).update(config)
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_auto_is_refused_and_changes_nothing():
    auto, processor = Highpass(cutoff_hz="auto"), Processor(RUMBLE, RATE)
    for attempt in (lambda: Processor(auto, RATE)), (lambda: processor.update(auto)):
        with pytest.raises(ConfigError, match=r'"auto", but a Processor cannot look ahead'):
            attempt()
    assert processor.config.stages == (RUMBLE,)


def test_preallocating_keeps_the_history():
    x, outputs = noise(6000), []
    for preallocate in False, True:
        processor = Processor(RUMBLE, RATE, 2)
        processor.process(x[:3000])
        if preallocate:
            processor.preallocate()
        outputs.append(run(processor, x[3000:], updates={0: LATER}))
    assert np.array_equal(*outputs)


def modules_after(code, stdin=b""):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], input=stdin, capture_output=True, check=True
    )
    return done.stdout.decode().split()


@pytest.mark.needs("cc")
def test_a_pickled_plan_runs_without_pydantic_or_scipy():
    modules = modules_after(
        "import pickle, numpy; from streamfilt.engine import Processor\n"
        "Processor(pickle.load(sys.stdin.buffer), 48000, 1).process(numpy.ones(9))",
        pickle.dumps(prepare(Highpass(cutoff_hz=80, family="elliptic"), RATE, 1)),
    )
    assert not {"pydantic", "scipy"} & set(modules)


@pytest.mark.needs("cc")
def test_the_butterworth_path_imports_no_scipy():
    assert "scipy" not in modules_after("import streamfilt; streamfilt.highpass([1.0], 80, 48000)")


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    ("name", "code", "shown"),
    [
        ("", 0, "C kernel ("),
        ("SciPy", 0, "SciPy back end"),
        ("gpu", 2, "error: STREAMFILT_BACKEND"),
    ],
)
def test_version_names_the_back_end(name, code, shown):
    done = streamfilt("--version", env=os.environ | {"STREAMFILT_BACKEND": name})
    assert done.returncode == code
    assert shown in done.stdout + done.stderr


def full_scale_pcm(dtype, channels):
    limits = np.iinfo(dtype)
    x = np.random.default_rng(0).integers(limits.min, limits.max, (3000, channels), endpoint=True)
    x[1000:2000], x[2000:2100] = limits.min, limits.max  # The step makes a highpass overshoot.
    return x.astype(dtype)


def as_pcm(y, dtype):
    return np.rint(y).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<i4", ">i4"])
def test_integers_come_back_in_their_own_type_rounded_and_saturated(dtype, channels):
    x = full_scale_pcm(dtype, channels)
    exact, processor = always_running(RUMBLE, x), Processor(RUMBLE, RATE, channels)
    blocks = [processor.process(block) for block in np.array_split(x, 7)]
    assert {block.dtype for block in blocks} == {x.dtype}
    assert exact.max() > np.iinfo(dtype).max
    assert exact.min() < np.iinfo(dtype).min
    errors = np.concatenate(blocks) - as_pcm(exact, dtype)
    assert np.abs(errors).max() <= (x.itemsize == 4)  # A step of int32 is below 1e-9.
    assert np.abs(errors).mean() < 0.05


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize(
    "config", [RUMBLE, Config(stages=[RUMBLE], start="settled"), AdaptiveHighpass()]
)
@pytest.mark.parametrize("step", [1, -1, 2])
def test_integers_follow_changes_as_floats_do_in_any_layout(config, step):
    x, updates = full_scale_pcm(np.int16, 2)[::step], {700: Highpass(cutoff_hz=300)}
    floats = run(Processor(config, RATE, 2), x / 32768, updates=updates)
    y = run(Processor(config, RATE, 2), x, (160,), updates)
    assert np.array_equal(y, as_pcm(floats * 32768, np.int16))


def test_a_read_only_frame_from_a_socket_and_a_writable_one_give_the_same():
    frame = full_scale_pcm(np.int16, 1)[:, 0].copy()
    y = Processor(RUMBLE, RATE).process(np.frombuffer(frame.tobytes(), np.int16))
    assert Processor(RUMBLE, RATE).process(frame, out=frame) is frame
    assert np.array_equal(frame, y)
    with pytest.raises(BlockError, match="like the block, int16"):
        Processor(RUMBLE, RATE).process(frame, out=np.empty(frame.shape, np.int32))
