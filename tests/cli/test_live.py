import contextlib
import os
import select
import signal
import sys

import numpy as np
import psutil
import pytest
import soundfile

from tests.control.service import running
from tests.live.desktop.rig import NEEDS as DESKTOP_NEEDS
from tests.live.desktop.rig import Desktop
from tests.live.rig import NEEDS, JackRig
from tests.live.support import Command, assert_plays, audio_process, is_alive, noise, offline
from tests.support import COMMAND, ROOT, streamfilt, wait_until

on_rig = pytest.mark.needs(*NEEDS)


@pytest.fixture
def rig():
    with JackRig() as rig:
        yield rig


@on_rig
def test_saves_and_sighup_reload_while_flags_keep_overriding(rig, tmp_path):
    config = tmp_path / "voice.toml"
    config.write_text("[[stages]]\ncutoff_hz = 200")
    live = Command(rig, tmp_path, "--config", config, "--order", 2)
    assert_plays(rig, 200, order=2)
    child = audio_process(live.process.pid)

    config.write_text("[[stages]]\ncutoff_hz = 300\norder = 8\n[live]\ninput = 'banjo'")
    live.wait_for("reloaded")
    assert_plays(rig, 300, order=2)
    live.process.send_signal(signal.SIGHUP)
    live.wait_for("reloaded", count=2)

    config.write_text("[[stages]]\ncutof_hz = 400")
    live.wait_for("keeping the last good config")
    assert_plays(rig, 300, order=2)
    assert audio_process(live.process.pid) == child

    live.process.terminate()
    assert live.process.wait(10) == 0
    assert not is_alive(child)
    lines = [line for line in live.log.splitlines() if "dropouts" not in line]
    assert [line.split()[0] for line in lines] == ["running:", "reloaded", "reloaded", "error:"]


@on_rig
@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 0)])
@pytest.mark.slow
def test_a_signal_ends_the_run_within_two_seconds_with_a_dead_device(rig, tmp_path, how, code):
    live = Command(rig, tmp_path, "--cutoff", 80, start_new_session=True)
    child = audio_process(live.process.pid)
    assert os.getpgid(child.pid) != live.process.pid
    rig.stop_server(signal.SIGKILL)
    os.killpg(live.process.pid, how)
    assert live.process.wait(2) == code
    assert not is_alive(child)
    assert "Traceback" not in live.log


@on_rig
@pytest.mark.slow
def test_killing_the_parent_leaves_a_playable_recording_and_no_child(rig, tmp_path):
    take = tmp_path / "take.wav"
    # With no standard input, as some service managers leave it.
    live = Command(rig, tmp_path, "--cutoff", 200, "--record", take, preexec_fn=lambda: os.close(0))
    child = audio_process(live.process.pid)
    assert any("memfd:streamfilt" in m.path for m in child.memory_maps())
    rig.wait_for_stream()
    rig.play(np.concatenate([noise(), np.zeros((48000, 2))]))
    live.process.kill()
    wait_until(lambda: not is_alive(child), 5)
    recorded = soundfile.read(take)[0]
    start = np.flatnonzero(recorded[:, 0])[0]
    np.testing.assert_allclose(recorded[start : start + 12000], offline(noise(), 200), atol=1e-7)


@on_rig
@pytest.mark.slow
def test_killing_the_parent_also_ends_a_child_that_cannot_run(rig, tmp_path):
    live = Command(rig, tmp_path, "--cutoff", 80)
    child = audio_process(live.process.pid)
    rig.stop_server(signal.SIGKILL)
    child.suspend()
    live.process.kill()
    wait_until(lambda: not is_alive(child), 5)


@on_rig
@pytest.mark.slow
def test_a_full_disk_is_reported_and_the_recording_resumes(rig, tmp_path):
    import resource

    take = tmp_path / "take.wav"
    live = Command(rig, tmp_path, "--cutoff", 200, "--record", take)
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (100_001, resource.RLIM_INFINITY))
    live.wait_for(f"error: cannot write {take}")
    assert_plays(rig, 200)
    before = soundfile.info(take).frames
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_until(lambda: soundfile.info(take).frames > before + 24000)
    assert_plays(rig, 200)
    live.process.terminate()
    assert live.process.wait(10) == 0
    recorded = soundfile.read(take)[0]
    assert np.abs(recorded - offline(noise(), 200)[0]).max(axis=1).min() < 1e-7
    assert live.log.count("cannot write") == 1
    assert f"recording to {take} again" in live.log


@on_rig
def test_a_missing_device_at_the_start_is_one_error_line(rig):
    done = streamfilt("live", "--cutoff", 80, "--input", "banjo", env=rig.env)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert line.startswith("error: no input device matches 'banjo'")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([], 2, "--cutoff"),
        (["--cutoff", 80, "--input", "absent.wav"], 1, "absent.wav"),
        (["--cutoff", 30000, "--input", ROOT / "samples/voice.wav"], 2, "voice.wav: stage 1"),
    ],
)
def test_what_cannot_start_says_why(arguments, code, message):
    done = streamfilt("live", "--output", "none", *arguments)
    assert done.returncode == code
    assert done.stderr.startswith("error:")
    assert message in done.stderr


@pytest.mark.posix
def test_a_terminal_shows_meters_and_closing_it_ends_the_run(tmp_path):
    import pty

    source = tmp_path / "[red]\x1b[2J.wav"
    soundfile.write(source, np.full((4800, 2), 0.5), 48000)
    arguments = ["live", "--cutoff", "80", "--input", source.name, "--output", "none"]
    run_in_terminal = "import os, sys; os.login_tty(0); os.execv(sys.argv[1], sys.argv[1:])"
    terminal, inside = pty.openpty()
    process = psutil.Popen(
        [sys.executable, "-c", run_in_terminal, *COMMAND, *arguments],
        stdin=inside,
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"},
    )
    os.close(inside)
    try:
        with os.fdopen(terminal, "rb", buffering=0) as screen:
            shown = b""
            while b"clips" not in shown and select.select([screen], [], [], 60)[0]:
                shown += screen.read(65536)
        assert process.wait(10) == 0
    finally:
        if process.is_running():
            process.kill()
    for part in "highpass 80 Hz, butterworth, order 4", "-6.0 dBFS", "latency", "load", "dropouts":
        assert part in shown.decode(errors="replace")
    assert rb"[red]\x1b[2J.wav -> none" in shown
    assert b"\x1b[2J" not in shown


@pytest.mark.posix
@pytest.mark.slow
def test_a_stop_says_at_once_that_it_waits_for_a_slow_disk(tmp_path):
    take, log, disk_works = tmp_path / "take.wav", tmp_path / "log", tmp_path / "disk works"
    script = f"""if True:
        import os, time
        from streamfilt.cli.main import main
        from streamfilt.live import recorder

        def write_late(part, samples, write=recorder._Part.write):
            while not os.path.exists({str(disk_works)!r}):
                time.sleep(0.01)
            write(part, samples)

        recorder._Part.write, recorder._STUCK_S = write_late, 600
        main()"""
    arguments = ["--cutoff", "80", "-i", ROOT / "samples/voice.wav", "-o", "none", "--record", take]
    with log.open("w") as file:
        process = psutil.Popen([sys.executable, "-c", script, "live", *arguments], stderr=file)
    try:
        wait_until(lambda: "the disk is slow" in log.read_text())
        process.send_signal(signal.SIGINT)
        wait_until(lambda: "waiting for the disk" in log.read_text())
    finally:
        disk_works.touch()
        process.terminate()
        code = process.wait(30)
    assert code == 130
    assert soundfile.info(take).duration > 2


@pytest.mark.needs(*DESKTOP_NEEDS["pipewire"])
@pytest.mark.slow
def test_only_an_open_panel_keeps_a_learning_run_awake():
    flags = "--cutoff", "auto", "--dehum", "--adaptive", "--per-channel", "--virtual-mic"
    with Desktop("pipewire") as desktop, running(*flags, env=desktop.env) as api:
        wait_until(lambda: api.status()["sleeping"])
        assert api.status()["learning"]
        assert api.anonymous("GET", "/healthz").status_code == 200
        with contextlib.closing(api.events()) as events:
            wait_until(lambda: next(events) and not api.status()["sleeping"])
