"""`--report`: follows a run, examines the files that changed most, and writes the page."""

import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

from streamfilt.batch.threads import usable_cores
from streamfilt.cli.messages import say, warn
from streamfilt.cli.pictures import save_bytes
from streamfilt.cli.printing import progress_bar
from streamfilt.errors import FileError, StreamfiltError, UsageError
from streamfilt.files.evidence import Evidence, examine
from streamfilt.files.report import Report
from streamfilt.files.staging import StagedFile
from streamfilt.formats.interfaces import Progress
from streamfilt.render.report import Entry, level_change_db, report_html

if TYPE_CHECKING:
    from streamfilt.files.job import FileJob

EXAMINED_FILES = 8
_SMALL_FILE_BYTES = 32 << 20

_Key = tuple[int, str, str]  # The number of the batch, the source and the target.


class _Candidate(NamedTuple):
    """One of the files that have changed most so far."""

    change_db: float
    report: Report
    job: "FileJob | None"
    path: str  # Where its unfiltered audio is.
    evidence: Evidence | str | None = None


@contextmanager
def report_page(
    path: str, *, dry_run: bool, watching: bool = False, quiet: bool = False
) -> Iterator["RunObserver"]:
    """Check `path`, give the observer for a run, and write the page however the run ends."""
    _check_path(path)
    with tempfile.TemporaryDirectory(prefix="streamfilt-") as folder:
        observer = RunObserver(path, folder, dry_run=dry_run, watching=watching, quiet=quiet)
        try:
            yield observer
        except BaseException:
            with suppress(FileError):  # The run's own error matters more.
                observer.finish(interrupted=True)
            raise
        observer.finish(interrupted=False)


def _check_path(path: str) -> None:
    """Fail now, and not after the originals are gone."""
    if not path.lower().endswith((".html", ".htm")) or os.path.isdir(path):
        raise UsageError(f"--report is {path}; give a file's name that ends in .html")
    probe = path
    while not os.path.lexists(os.path.dirname(probe) or os.curdir):
        probe = os.path.dirname(probe)  # Missing folders are made only when there is a page.
    try:
        with StagedFile(probe, overwrite=True, replaces=None):
            pass
    except OSError as problem:
        raise FileError(f"cannot write {path}: {problem.strerror}") from problem


class RunObserver:
    """Keeps every file's report, and pictures and sound for the `EXAMINED_FILES` changed most.

    Examining takes several times as long as filtering, so it waits until a batch is over and the
    ranking is known. An original that is about to be replaced is copied to `folder` meanwhile, or,
    if it is large, examined at once.
    """

    def __init__(
        self, path: str, folder: str, *, dry_run: bool, watching: bool, quiet: bool
    ) -> None:
        self._path, self._folder = path, folder
        self._dry_run, self._watching, self._quiet = dry_run, watching, quiet
        self._reports: dict[_Key, Report] = {}
        self._candidates: dict[_Key, _Candidate] = {}
        self._lock = threading.Lock()
        self._batch = 0
        self._changed = False

    def before_replace(self, job: "FileJob", report: Report) -> None:
        """Save what is needed of an original. Any thread may call this."""
        if (candidate := self._candidate(job, report)) is None:
            return
        if _size_bytes(report.source) <= _SMALL_FILE_BYTES:
            with suppress(OSError):  # With no room for a copy, it is examined at once.
                candidate = candidate._replace(path=self._copy(report.source))
        if candidate.path == report.source:
            candidate = _examined(candidate, lambda _: job.progress and job.progress(0))
        self._keep(self._key(report), candidate)

    def add(self, job: "FileJob | None", report: Report) -> None:
        key = self._key(report)
        earlier = self._reports.get(key)
        if earlier and (report == earlier or (report.skipped and not earlier.error)):
            return  # A watcher reports the same files in every round.
        self._reports[key], self._changed = report, True
        replaced = report.source == report.target and (report.skipped or not self._dry_run)
        kept = self._candidates.get(key)
        if kept and (report.error or kept.report.rms_out != report.rms_out):
            self._keep(key, None)
        if not replaced and (candidate := self._candidate(job, report)):
            self._keep(key, candidate)

    def end_batch(self) -> None:
        """Examine the candidates, before a later job can change their sources."""
        self._examine_waiting(only_small=False)
        if not self._watching:
            self._batch += 1
        elif self._changed:
            try:
                self._write(interrupted=False)
            except FileError as problem:
                warn(str(problem))

    def finish(self, *, interrupted: bool) -> None:
        if interrupted and not self._changed:
            return  # An earlier page is worth more than an empty one.
        self._examine_waiting(only_small=interrupted)
        # A single file's failure is raised, and a watcher can only be stopped.
        failed_alone = [bool(report.error) for report in self._reports.values()] == [True]
        self._write(interrupted=interrupted and not (self._watching or failed_alone))
        if not self._quiet:
            say(f"Wrote the report {self._path}.")

    def _key(self, report: Report) -> _Key:
        return self._batch, report.source, report.target

    def _candidate(self, job: "FileJob | None", report: Report) -> _Candidate | None:
        """Return a candidate, if the file has changed more than one of the present ones."""
        if (change_db := level_change_db(report)) is None:
            return None
        with self._lock:
            changes = [other.change_db for other in self._candidates.values()]
        if len(changes) < EXAMINED_FILES or abs(change_db) > min(changes):
            return _Candidate(abs(change_db), report, job, report.source)
        return None

    def _keep(self, key: _Key, candidate: _Candidate | None) -> None:
        """Set or drop a file's candidate, and drop the least changed if there are too many."""
        with self._lock:
            candidates = self._candidates
            dropped = [candidates.pop(key, None)]
            if candidate:
                candidates[key] = candidate
            if len(candidates) > EXAMINED_FILES:
                dropped.append(candidates.pop(min(candidates, key=lambda k: candidates[k][0])))
        for old in dropped:
            if old and old.path != old.report.source:
                with suppress(OSError):
                    os.unlink(old.path)

    def _copy(self, source: str) -> str:
        descriptor, path = tempfile.mkstemp(dir=self._folder)
        os.close(descriptor)
        return shutil.copyfile(source, path)

    def _examine_waiting(self, *, only_small: bool) -> None:
        waiting = {key: c for key, c in self._candidates.items() if c.evidence is None}
        sizes = {key: _size_bytes(candidate.path) for key, candidate in waiting.items()}
        sizes = {key: n for key, n in sizes.items() if n <= _SMALL_FILE_BYTES or not only_small}
        done_bytes, stopped = dict.fromkeys(sizes, 0.0), threading.Event()

        def work(key: _Key) -> None:
            def tick(frames: int) -> None:
                if stopped.is_set():
                    raise CancelledError
                done_bytes[key] += sizes[key] * frames / waiting[key].report.frames

            self._keep(key, _examined(waiting[key], tick))

        with progress_bar(quiet=self._quiet) as bar, ThreadPoolExecutor(usable_cores()) as pool:
            try:
                futures = [pool.submit(work, key) for key in sizes]
                while wait(futures, timeout=0.1).not_done:
                    bar.show(round(sum(done_bytes.values())), sum(sizes.values()), "for the report")
            finally:
                stopped.set()
        for future in futures:
            future.result()

    def _write(self, *, interrupted: bool) -> None:
        evidence = {key: candidate.evidence for key, candidate in self._candidates.items()}
        entries = (Entry(report, evidence.get(key)) for key, report in self._reports.items())
        page = report_html(entries, dry_run=self._dry_run, interrupted=interrupted)
        save_bytes(page, self._path, overwrite=True)
        self._changed = False


def _size_bytes(path: str) -> int:
    try:
        return os.path.getsize(path)
    except OSError:
        return 0


def _examined(candidate: _Candidate, tick: Progress) -> _Candidate:
    _, report, job, path, _ = candidate
    evidence: Evidence | str
    try:
        evidence = examine(path, report, job.part if job else None, bool(job and job.loop), tick)
    except (StreamfiltError, OSError) as problem:
        evidence = f"There are no pictures or sound of this file: {problem}"
    return candidate._replace(job=None, path=report.source, evidence=evidence)
