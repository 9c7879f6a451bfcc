"""`--scheduler`, against a real Dask scheduler and worker processes on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client

from streamfilt import Config, Highpass, Output, StreamfiltError, UsageError, process_batch
from tests.batch.folders import (
    contents,
    names,
    new_take,
    record,
    reports_of,
    running,
    unfinished,
    write_pipeline,
    written_by,
)
from tests.support import wait_until

CONFIG = Config(stages=[Highpass(cutoff_hz=80)], output=Output(encoding="pcm16"))
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster(ExitStack):
    """A scheduler and its workers, which run in a folder other than the batch's."""

    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def start(self):
        card = self._folder / "scheduler.json"
        self.scheduler = self._spawn("scheduler", "--port", "0", "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        self.address = json.loads(card.read_text())["address"]
        return self

    def add_worker(self, *options):
        own = ["--nthreads", "1", "--no-nanny", "--local-directory", self._folder]
        return self._spawn("worker", self.address, *own, *options)

    def _spawn(self, role, *options):
        command = [sys.executable, "-m", "dask", role, *options, *LOOPBACK]
        child = self.enter_context(subprocess.Popen(command, cwd=self._folder))
        self.callback(child.kill)
        return child


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.start().add_worker()
        with Client(cluster.address, set_as_default=False) as client:
            client.wait_for_workers(1)
        yield cluster


@pytest.fixture
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster.start()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"skip_existing": True}, {"overwrite": True}])
def test_a_cluster_gives_the_same_bytes_and_reports_as_one_machine(shared, options, monkeypatch):
    monkeypatch.setattr(
        "streamfilt.batch.cluster._GROUP_FILES", 2
    )  # More groups than the queue holds.
    record(*(f"in/{n}.wav" for n in range(40)), os.fsdecode(b"in/\xe9/\xff.wav"), subtype="PCM_24")
    os.truncate("in/1.wav", 1000)
    Path("in/empty.wav").touch()
    results = []
    for scheduler in (None, shared.address):
        record("out/0.wav")
        reports = []
        process_batch("in", "out", CONFIG, scheduler=scheduler, on_report=reports.append, **options)
        results.append((sorted(reports, key=lambda report: report.source), contents("out")))
        os.rename("out", f"out{len(results)}")
    assert results[0] == results[1]
    assert (len(results[1][0]), len(results[1][1])) == (42, 41)


def test_a_worker_of_another_version_is_refused(shared, monkeypatch):
    monkeypatch.setattr("streamfilt.batch.cluster.__version__", "0.0.1")
    record("in/a.wav")
    with pytest.raises(
        StreamfiltError, match=r"the worker at .* has streamfilt .*; install 0\.0\.1"
    ):
        process_batch("in", "out", CONFIG, scheduler=shared.address)
    assert names("out") == []


STALL_IN_MID_FILE = """
import threading
from streamfilt.files.job import FileJob

def run(job, real=FileJob.run):
    return real(job._replace(progress=lambda _: threading.Event().wait()))

FileJob.run = run
"""


@pytest.mark.slow
def test_a_worker_killed_in_mid_file_costs_nothing(cluster, tmp_path):
    record(*(f"in/a/{n}.wav" for n in range(40)))
    (tmp_path / "stall.py").write_text(STALL_IN_MID_FILE)
    flags = ["--cutoff", 80, "--order", 32, "--json"]
    victim = cluster.add_worker("--preload", tmp_path / "stall.py")
    with running("process", "in", "-o", "out", *flags, "--scheduler", cluster.address) as child:
        wait_until(lambda: unfinished("out/a"), 90)
        victim.kill()
        cluster.add_worker()
        lines = [json.loads(line) for line in child.communicate()[0].splitlines()]
    assert child.returncode == 0
    assert sorted(line["source"] for line in lines) == [f"in/{name}" for name in names("in")]
    process_batch("in", "local", Highpass(cutoff_hz=80, order=32))
    assert contents("out") == contents("local")


DIE_AFTER_WRITING_A = """
import os
from streamfilt.files.job import FileJob

def run(job, real=FileJob.run):
    report = real(job)
    if job.source.endswith("a.wav"):
        os._exit(1)
    return report

FileJob.run = run
"""


@pytest.mark.slow
def test_a_worker_that_dies_between_writing_and_reporting_costs_nothing(cluster, tmp_path):
    record("in/a.wav")
    (tmp_path / "die.py").write_text(DIE_AFTER_WRITING_A)
    with running("process", "in", "-o", "out", "--cutoff", 80, "--scheduler", cluster.address) as c:
        assert "has no workers; waiting" in c.stderr.readline()
        assert cluster.add_worker("--preload", tmp_path / "die.py").wait(60) == 1
        written = {"a.wav": Path("out/a.wav").read_bytes()}
        cluster.add_worker()
        assert c.stderr.read().endswith("Filtered 1 file into out.\n")
        assert c.wait() == 0
    assert contents("out") == written


@pytest.mark.slow
def test_a_file_that_kills_every_worker_fails_alone(tmp_path_factory, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    monkeypatch.setattr("streamfilt.batch.cluster._GROUP_FILES", 1)
    record("in/a.wav", "in/b.wav")
    (tmp_path / "die.py").write_text(DIE_BESIDE_B)
    with ThreadPoolExecutor() as pool, Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        batch = pool.submit(process_batch, "in", "out", CONFIG, scheduler=cluster.start().address)
        while not batch.done():
            worker = cluster.add_worker("--nthreads", "2", "--preload", tmp_path / "die.py")
            wait_until(lambda worker=worker: batch.done() or worker.poll() is not None, 90)
    assert batch.result().filtered == 1
    (failure,) = batch.result().failures
    assert failure.error.startswith("in/a.wav: every worker that tried this file died")


# The first time, the worker dies while it has both files open. Later, a.wav kills it at once.
DIE_BESIDE_B = """
import os, threading
from streamfilt.files.job import FileJob

both_open = threading.Barrier(2)

def run(job, real=FileJob.run):
    if not os.path.exists("died"):
        both_open.wait()
        open("died", "w").close()
        os._exit(1)
    if job.source.endswith("a.wav"):
        os._exit(1)
    return real(job)

FileJob.run = run
"""

WITHOUT_STREAMFILT = "import sys; sys.modules['streamfilt'] = None"
# The worker has its own folder under the output's name.
WITHOUT_THE_OUTPUT = """
import os.path
os.path.exists = lambda path, real=os.path.exists: "/out/" not in str(path) and real(path)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (WITHOUT_STREAMFILT, "cannot import streamfilt"),
        (WITHOUT_THE_OUTPUT, "does not share the folder"),
    ],
    ids=["no streamfilt", "no shared folder"],
)
def test_an_unfit_worker_is_named_and_left_running(cluster, tmp_path, fault, message):
    record("in/a.wav")
    (tmp_path / "fault.py").write_text(fault)
    with running("process", "in", "-o", "out", "--cutoff", 80, "--scheduler", cluster.address) as c:
        assert "has no workers; waiting" in c.stderr.readline()
        worker = cluster.add_worker("--preload", tmp_path / "fault.py")  # It joins too late.
        assert message in c.stderr.read()
        assert c.wait() == 1
    with pytest.raises(StreamfiltError, match=f"the worker at tcp://.* {message}"):
        process_batch("in", "out", CONFIG, scheduler=cluster.address)
    assert worker.poll() is None
    assert not os.path.exists("out")


def test_an_output_that_this_machine_cannot_see_is_a_failure(shared, monkeypatch):
    record("in/a.wav", "in/mount/b.wav")
    monkeypatch.setattr(
        os.path,
        "exists",
        lambda path, real=os.path.exists: path != "out/mount/b.wav" and real(path),
    )
    (failure,) = process_batch("in", "out", CONFIG, scheduler=shared.address).failures
    assert "a worker wrote out/mount/b.wav, but it is not here" in failure.error


def test_a_callback_that_raises_stops_the_workers_and_hears_of_every_output(shared, monkeypatch):
    def on_report(report):
        heard.append(report.target)
        raise LookupError

    heard = []
    monkeypatch.setattr("streamfilt.batch.cluster._GROUP_FILES", 3)
    record(*(f"in/{n}.wav" for n in range(100)))
    with pytest.raises(LookupError):
        process_batch("in", "out", CONFIG, scheduler=shared.address, on_report=on_report)
    process_batch("in/0.wav", "later", CONFIG, scheduler=shared.address)  # The worker is now idle.
    assert sorted(heard) == [f"out/{name}" for name in names("out")]
    assert len(heard) < 100


def test_a_pipeline_gives_the_same_files_on_a_cluster_and_keeps_its_ledger(shared):
    first = {"from": "card", "to": "a", "continuous": True, "copy_others": True, "keep_times": True}
    second = {"from": "a", "to": "b", "format": "flac", "output": {"on_clip": "attenuate-all"}}
    record("local/card/1.wav", "local/card/2.wav")
    Path("local/card/notes.txt").write_text("wind")
    write_pipeline(first, second, path="local/p.json")
    shutil.copytree("local", "remote")
    written_by("local/p.json")
    assert len(written_by("remote/p.json", scheduler=shared.address)) == 5
    assert [contents(f"remote/{name}") for name in "ab"] == [contents(f"local/{n}") for n in "ab"]
    assert written_by("remote/p.json") == {}
    write_pipeline(first, second, path="remote/p.json", cutoff_hz=90)
    assert len(written_by("remote/p.json", scheduler=shared.address)) == 4
    earlier = contents("remote/a")["2.wav"]
    new_take("remote/card/2.wav", 1)
    kept = [report.kept for report in reports_of("remote/p.json", scheduler=shared.address)]
    assert (list(filter(None, kept)), contents("remote/a")["2.1.wav"]) == (
        ["remote/a/2.1.wav"],
        earlier,
    )


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_run_with_one_line_on_how_to_resume(cluster):
    record("in/a.wav")
    with running("process", "in", "-o", "out", "--cutoff", 80, "--scheduler", cluster.address) as c:
        assert "has no workers" in c.stderr.readline()
        cluster.scheduler.kill()
        (line,) = c.stderr.read().splitlines()
        assert c.wait() == 1
    assert line.startswith(f"error: the cluster at {cluster.address} failed")
    assert "--skip-existing" in line


@pytest.mark.slow
def test_an_address_where_no_scheduler_listens_is_named(monkeypatch):
    monkeypatch.setattr("streamfilt.batch.cluster._CONNECT_TIMEOUT_S", 0.5)
    record("in/a.wav")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(StreamfiltError, match=f"no Dask scheduler answers at {address}"):
            process_batch("in", "out", CONFIG, scheduler=address)


@pytest.mark.slow
@pytest.mark.parametrize("address", ["", "tcp://127.0.0.1:port", "carrier-pigeon://127.0.0.1:1"])
def test_what_is_no_address_is_refused(address):
    record("in/a.wav")
    with pytest.raises(UsageError, match="tcp://HOST:PORT"):
        process_batch("in", "out", CONFIG, scheduler=address)
