"""`--report` in every kind of run, read from the data in its page."""

import base64
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfilt import AdaptiveHighpass, Notch, __version__, process_array
from streamfilt.cli import report as report_module
from streamfilt.cli.report import EXAMINED_FILES
from tests.support import COMMAND, ROOT, streamfilt, wait_until

RATE = 8000
TIME = np.arange(RATE) / RATE
PIPELINE = "[[stages]]\ncutoff_hz = 80\n[[jobs]]\nfrom = 'card'\nto = 'clean'\n"


class Page:
    def __init__(self, path="page.html"):
        self.html = Path(path).read_text("utf-8")
        blocks = re.findall(r'application/json" id="(.*?)">(.*?)</script>', self.html)
        data = {name: json.loads(text) for name, text in blocks}
        self.run, rows = data["run"], data["rows"]
        self.names = [row[0][1] for row in rows]
        self.results = [row[2] for row in rows]
        self.changes_db = [row[7] for row in rows]
        self.files = {self.names[int(n[5:])]: data[n] for n in data if n.startswith("file-")}
        self.methods = re.findall(r"<li><p>(.*?)</p>", self.html)

    def rumble(self, name):
        """The amplitude at 20 Hz before, after and in what was removed."""
        moment = self.files[name]["moments"][0]
        clips = [soundfile.read(io.BytesIO(base64.b64decode(c)))[0] for c in moment["clips"]]
        spectra = np.abs(np.fft.rfft(np.array(clips)[:, RATE // 2 :])) * 4 / RATE
        return spectra[:, 10] / 10 ** (moment["gainDb"] / 20)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("card").mkdir()


def record(name, rumble):
    samples = rumble * np.sin(2 * np.pi * 20 * TIME) + 0.1 * np.sin(2 * np.pi * 500 * TIME)
    soundfile.write(f"card/{name}", samples, RATE)


def process(*arguments, code=0):
    result = streamfilt("process", "card", "--report", "page.html", *arguments)
    assert result.returncode == code, result.stderr
    return Page()


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_failures_and_warnings_come_first_and_then_the_largest_changes():
    for name, rumble in {"a.wav": 0.1, "b.wav": 0.3, "c.wav": 0, "cut.wav": 0}.items():
        record(name, rumble)
    os.truncate("card/cut.wav", 5000)
    Path("card/empty.wav").touch()
    page = process("-o", "plain", "--cutoff", 80, code=1)
    assert page.names == ["empty.wav", "cut.wav", "b.wav", "a.wav", "c.wav"]
    assert page.results == ["failed", "warning", "done", "done", "done"]
    assert page.changes_db[2:] == pytest.approx([-10, -3, 0], abs=0.1)


@pytest.mark.parametrize("flags", [(), ("--zero-phase",)])
def test_gain_and_attenuation_are_not_counted_as_a_change(flags):
    record("a.wav", 0.1)
    Path("gain.toml").write_text("stages = [{cutoff_hz = 80}, {type = 'gain', gain_db = 24}]")
    page = process("-o", "clean", "-c", "gain.toml", "--on-clip", "attenuate", *flags)
    assert page.changes_db == pytest.approx([-3], abs=0.1)
    assert "with a final gain of -" in page.methods[0]


@pytest.mark.parametrize("small_file_bytes", [0, 1 << 20])
def test_in_place_the_most_changed_files_show_their_originals(monkeypatch, small_file_bytes):
    monkeypatch.setattr(report_module, "_SMALL_FILE_BYTES", small_file_bytes)
    for number in range(EXAMINED_FILES + 3):
        record(f"{number}.wav", 0.02 * number)
    page = process("--in-place", "--cutoff", 80)
    assert list(page.files) == page.names[:EXAMINED_FILES]
    assert page.rumble("10.wav") == pytest.approx([0.2, 0, 0.2], abs=0.005)


@pytest.mark.parametrize("where", [["--in-place"], ["-o", "clean", "--removed", "gone"]])
def test_a_dry_run_writes_only_the_page_which_shows_what_auto_would_choose(where):
    Path("card/voice.wav").write_bytes((ROOT / "samples/voice.wav").read_bytes())
    before = everything()
    planned = process(*where, "--cutoff", "auto", "--dehum", "--dry-run")
    assert everything() == before | {Path("page.html"): planned.html.encode()}
    real = process(*where, "--cutoff", "auto", "--dehum")
    assert (planned.run["dryRun"], real.run["dryRun"]) == (True, False)
    assert (planned.files, planned.changes_db) == (real.files, real.changes_db)
    assert planned.methods == real.methods
    assert re.search(
        rf"{__version__}.* at \d+ Hz, then second-order notches at 50", real.methods[0]
    )


def test_a_rerun_that_skips_everything_gives_the_same_evidence():
    record("a.wav", 0.1)
    record("b.wav", 0.3)
    Path("p.toml").write_text(PIPELINE)
    pages = [
        streamfilt("run", "p.toml", "--report", "page.html").returncode or Page() for _ in range(2)
    ]
    assert [page.results for page in pages] == [["done"] * 2, ["skipped"] * 2]
    for part in "names", "changes_db", "files", "methods":
        assert getattr(pages[1], part) == getattr(pages[0], part) != []


def test_a_file_that_was_replaced_earlier_is_cited_but_not_shown_as_its_own_original():
    record("a.wav", 0.1)
    first, second = (process("--in-place", "--cutoff", 80, "--ledger", "l") for _ in range(2))
    assert (second.results, second.files, second.methods) == (["skipped"], {}, first.methods)


def test_each_job_of_a_pipeline_has_its_rows_and_its_sentence():
    record("a.wav", 0.1)
    Path("p.toml").write_text(
        PIPELINE + "[[jobs]]\nfrom = 'clean'\nto = 'phone'\nstages = [{cutoff_hz = 300}]\n"
    )
    assert streamfilt("run", "p.toml", "--report", "page.html", "--dry-run").returncode == 0
    assert Page().results == ["done", "done"]
    assert streamfilt("run", "p.toml", "--report", "page.html").returncode == 0
    assert [re.search(r"at (\d+) Hz", text)[1] for text in Page().methods] == ["80", "300"]


@pytest.mark.needs("samplerate")
def test_a_new_rate_is_cited_and_the_filter_is_described_at_the_rate_that_it_ran_at():
    record("a.wav", 0.1)
    page = process("-o", "clean", "--type", "lowpass", "--cutoff", 3000, "--output-rate", 4000)
    assert page.methods[0].endswith("and then resampled to 4000 Hz.")
    assert page.rumble("a.wav") == pytest.approx([0.1, 0.1, 0], abs=0.005)


def test_one_file_that_fails_still_gets_its_page():
    Path("a.wav").write_bytes(b"RIFF")
    result = streamfilt("process", "a.wav", "-o", "b.wav", "--cutoff", 80, "--report", "page.html")
    assert (result.returncode, Page().results) == (1, ["failed"])
    assert not Page().run["interrupted"]


@pytest.mark.parametrize(
    ("page", "words"), [("card/a.wav", "ends in .html"), ("card/a.wav/page.html", "cannot write")]
)
def test_a_page_that_cannot_be_written_stops_the_run_before_any_work(page, words):
    record("a.wav", 0.1)
    before = everything()
    result = streamfilt("process", "card", "--in-place", "--cutoff", 80, "--report", page)
    assert result.returncode
    assert words in result.stderr
    assert everything() == before


def test_a_run_that_is_refused_keeps_the_earlier_page():
    Path("page.html").write_text("earlier")
    assert streamfilt(
        "process", "card", "-o", "o", "--cutoff", 80, "--report", "page.html"
    ).returncode
    assert Path("page.html").read_text() == "earlier"


def test_after_ctrl_c_the_page_has_the_files_that_were_replaced(monkeypatch):
    for name in "abc":
        record(f"{name}.wav", 0.1)
    add = report_module.RunObserver.add

    def add_and_interrupt(*arguments):
        add(*arguments)
        monkeypatch.setattr(report_module.RunObserver, "add", add)
        raise KeyboardInterrupt

    monkeypatch.setattr(report_module.RunObserver, "add", add_and_interrupt)
    page = process("--in-place", "--cutoff", 80, "-j", 1, code=130)
    assert page.run["interrupted"]
    assert page.rumble("a.wav") == pytest.approx([0.1, 0, 0.1], abs=0.005)


@pytest.mark.slow
@pytest.mark.posix
def test_a_watcher_keeps_the_page_up_to_date():
    record("a.wav", 0.1)
    Path("p.toml").write_text(PIPELINE)
    with subprocess.Popen([*COMMAND, "run", "p.toml", "--watch", "--report", "page.html"]) as run:
        try:
            wait_until(lambda: os.path.exists("page.html") and Page().names == ["a.wav"], 90)
            record("b.wav", 0.3)
            wait_until(lambda: list(Page().files) == ["b.wav", "a.wav"], 90)
        finally:
            run.send_signal(signal.SIGTERM)
    assert (run.returncode, Page().results) == (0, ["done", "done"])


@pytest.mark.slow
@pytest.mark.needs("distributed")
def test_a_cluster_gives_the_same_page_and_the_same_removed_audio():
    import distributed

    record("a.wav", 0.1)
    local = process("-o", "local", "--removed", "r1", "--cutoff", 80)
    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        flags = "--scheduler", cluster.scheduler_address
        remote = process("-o", "remote", "--removed", "r2", "--cutoff", 80, *flags)
    assert (remote.files, remote.methods) == (local.files, local.methods)
    assert Path("r1/a.wav").read_bytes() == Path("r2/a.wav").read_bytes()


@pytest.mark.slow
def test_the_demo_runs_twice_from_anywhere_removes_a_pop_and_leaves_a_page():
    for folder in "scripts", "samples":
        shutil.copytree(ROOT / folder, f"copy/{folder}")
    for _ in range(2):
        text = subprocess.check_output([sys.executable, "copy/scripts/demo.py"], text=True)
    assert Path("copy/out/report.html").resolve().as_uri() in text
    assert Page("copy/out/report.html").files["pop.wav"]["eventCounts"] == {"burst": 1}
    rows = [line.split() for line in text.splitlines() if re.match(r"\w+\.wav: ", line)]
    pop_db, first_voice_db, rumble_db, second_voice_db = (float(row[-1]) for row in rows)
    assert max(pop_db, rumble_db) < -20
    assert (first_voice_db, second_voice_db) == pytest.approx((0, 0), abs=0.2)
    voice, rate = soundfile.read(ROOT / "samples/voice.wav")
    stages = [AdaptiveHighpass(cutoff_hz="auto"), Notch(frequency_hz="auto")]
    result = soundfile.read("copy/out/clean/voice.wav")[0]
    np.testing.assert_allclose(result, process_array(voice, stages, rate), rtol=0, atol=2**-15)
