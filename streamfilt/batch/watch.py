"""Runs a pipeline whenever its files change.

What is done depends only on scans of the input folders. An event from watchfiles just starts a scan
early, so a file system that sends no events, such as a network share, is polled.
"""

import os
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple, NoReturn

from streamfilt.batch.collisions import find_collisions
from streamfilt.batch.ledger.database import Database, open_ledger
from streamfilt.batch.listing import Listing, Task, identity
from streamfilt.batch.options import Batch
from streamfilt.batch.pipeline import load_pipeline
from streamfilt.batch.runner import Runner, ignore
from streamfilt.errors import FileError, StreamfiltError, UsageError
from streamfilt.files.report import Report
from streamfilt.files.staging import WritePolicy
from streamfilt.files.status import SETTLE_S, is_open_for_writing, state_of

_TICK_S = 0.5
_STALL_S = 300.0  # How long a damaged file must stay unchanged: it may be a stalled copy.
_POLL_S = 3.0
# A scan of a large tree is slow, so it is followed by a pause of this many times its CPU time.
_IDLE_PAUSE_FACTOR = 50
_BUSY_PAUSE_FACTOR = 3
_FIRST_RETRY_S = 15.0
_MAX_RETRY_S = 3600.0


def watch_pipeline(
    path: str, policy: WritePolicy, runner: Runner, on_status: Callable[[str], object]
) -> NoReturn:
    """Run the pipeline at `path` until Ctrl-C, or until a callback raises."""
    version, policy = _version(path), policy._replace(stall_s=_STALL_S)
    batches = load_pipeline(path, policy)
    runner._replace(on_warning=ignore).check(batches)
    assert runner.ledger is not None
    with closing(_HeldLedger(runner.ledger)) as ledger:
        inputs = dict.fromkeys(name for batch in batches for name in batch.inputs)
        on_status(f"Watching {', '.join(inputs)}.")
        _Watcher(path, policy, version, batches, runner, ledger, on_status).run()


class _HeldLedger:
    """Keeps the ledger locked, and opens it again after its disk or folder was away."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._resources = ExitStack()
        self._ledger: Database | None = self._resources.enter_context(open_ledger(path))

    def get(self, *, reopen: bool) -> Database:
        if reopen or self._ledger is None or self._ledger.is_detached:
            self.close()
            self._ledger = self._resources.enter_context(open_ledger(self.path))
        return self._ledger

    def close(self) -> None:
        self._ledger = None
        with suppress(FileError):  # What must not be lost was committed before each file's rename.
            self._resources.close()


class _Seen(NamedTuple):
    version: int | None
    since: float | None  # When this version was first seen, or None once it has settled.


class _Failure(NamedTuple):
    error: str
    delay_s: float
    retry_at: float


class _Watcher:
    def __init__(
        self,
        path: str,
        policy: WritePolicy,
        version: int | None,
        batches: list[Batch],
        runner: Runner,
        ledger: _HeldLedger,
        on_status: Callable[[str], object],
    ) -> None:
        self._path = path
        self._policy = policy
        self._loaded_version = self._last_version = version
        self._batches = batches
        self._ledger = ledger
        self._on_status = on_status
        self._user = runner
        self._runner = runner._replace(on_report=self._on_report, on_warning=self._warn_once)
        self._seen: dict[str, _Seen] = {}
        self._failures: dict[tuple[str, str], _Failure] = {}
        self._run_failure: _Failure | None = None  # Of the cluster or the ledger.
        self._warnings: set[str] = set()
        self._missing: set[str] = set()
        self._folders: dict[str, tuple[int, int] | None] = {}
        self._has_work = self._is_settling = False
        self._scanned_at = self._scan_cpu_s = 0.0

    def run(self) -> NoReturn:
        self._scan_and_work()
        while True:
            # An event source stays tied to the folders that existed when it started.
            folders = self._folders
            changed = True
            with closing(_events(name for name, found in folders.items() if found)) as events:
                while self._folders == folders:
                    changed |= next(events)
                    changed |= self._reload()
                    if time.monotonic() >= self._next_scan_at(changed):
                        changed = False
                        self._scan_and_work()

    def _next_scan_at(self, changed: bool) -> float:
        if changed or self._is_settling:
            return self._scanned_at + _BUSY_PAUSE_FACTOR * self._scan_cpu_s
        return self._scanned_at + max(_POLL_S, _IDLE_PAUSE_FACTOR * self._scan_cpu_s)

    def _reload(self) -> bool:
        """Load the config if it was saved, and has not changed since the last tick."""
        version, previous = _version(self._path), self._last_version
        self._last_version = version
        if version != previous or version == self._loaded_version:
            return False
        self._loaded_version = version
        try:
            batches = load_pipeline(self._path, self._policy)
            self._runner.check(batches)
        except UsageError as problem:
            for line in str(problem).split("\n"):
                self._user.on_warning(f"{line}; keeping the last valid config")
            return False
        self._batches, self._has_work = batches, True
        self._failures.clear()
        self._warnings.clear()
        self._on_status(f"Reloaded {self._path}.")
        return True

    def _scan_and_work(self) -> None:
        started_cpu_s = time.thread_time()
        listings = self._runner.list_files(self._batches)
        self._note_folders(listings)
        self._note_files(listings)
        self._scan_cpu_s = time.thread_time() - started_cpu_s
        now = self._scanned_at = time.monotonic()
        # A new ledger would not know which files were filtered in place.
        if not os.path.exists(self._ledger.path):
            self._warn_once(f"the ledger {self._ledger.path} is missing; waiting for it")
            return
        if self._run_failure and now < self._run_failure.retry_at:
            return
        if self._has_work or any(now >= failure.retry_at for failure in self._failures.values()):
            self._work(listings)

    def _note_folders(self, listings: list[Listing]) -> None:
        """Warn about a folder that cannot be read, once each time that it goes away."""
        errors = {report.error or "" for listing in listings for report in listing.unreadable}
        for error in sorted(errors - self._missing):
            self._user.on_warning(f"{error}; waiting for it")
        for listing in listings:
            listing.unreadable.clear()
        self._missing = errors
        self._folders = {name: identity(name) for listing in listings for name in listing.folders}

    def _note_files(self, listings: list[Listing]) -> None:
        seen: dict[str, _Seen] = {}
        now, changed = time.monotonic(), set()
        for task in (task for listing in listings for task in listing):
            if (version := _version(task.source)) is None:
                continue
            entry = self._seen.get(name := os.path.normpath(task.source))
            if entry is None or entry.version != version:
                entry = _Seen(version, time.monotonic())
                changed.add(task.source)
            elif entry.since is not None and now >= entry.since + SETTLE_S:
                if is_open_for_writing(task.source):
                    self._warn_once(f"{task.source} is open for writing; waiting for it to close")
                    entry = _Seen(version, now)
                else:
                    entry, self._has_work = _Seen(version, None), True
            seen[name] = entry
        self._has_work |= not self._seen.keys() <= seen.keys()  # A neighbour may have gone.
        self._seen = seen
        self._is_settling = any(entry.since is not None for entry in seen.values())
        self._failures = {
            (source, target): failure
            for (source, target), failure in self._failures.items()
            if source not in changed and os.path.normpath(source) in seen
        }

    def _work(self, listings: list[Listing]) -> None:
        blocked: set[tuple[str, str]] = set()
        for collision in find_collisions(self._batches, listings):
            self._warn_once(collision.message)
            blocked.update(task[:2] for task in collision.tasks)
        started = time.monotonic()

        def is_ready(task: Task) -> bool:
            name, failure = os.path.normpath(task.source), self._failures.get(task[:2])
            if task[:2] in blocked or (failure and started < failure.retry_at):
                return False
            return self._seen.get(name) == (_version(task.source), None)

        self._has_work = False
        try:
            ledger = self._ledger.get(reopen=self._run_failure is not None)
            self._runner.run_listed(self._batches, listings, ledger, is_ready)
            ledger.commit()
        except StreamfiltError as problem:
            if isinstance(problem, UsageError):
                raise
            self._warn_once(str(problem))
            self._run_failure = _next_failure(self._run_failure, str(problem))
            self._has_work = True
        else:
            self._run_failure = None
        # A failure whose retry was due, and that did not fail again, is over.
        self._failures = {k: f for k, f in self._failures.items() if f.retry_at > started}

    def _on_report(self, report: Report) -> None:
        if report.error:
            key = report.source, report.target
            last = self._failures.get(key)
            self._failures[key] = _next_failure(last, report.error)
            if last is None or last.error != report.error:
                self._user.on_report(report)
        elif report.skipped:
            for text in report.warnings:
                if (report.source, report.target) in self._failures:  # Its error has said so.
                    self._warnings.add(f"{report.source}: {text}")
                self._warn_once(f"{report.source}: {text}")
        else:
            # Our own output is complete, so a later job need not wait for it to settle.
            for name in map(os.path.normpath, filter(None, (report.target, report.kept))):
                if name in self._seen or len(self._batches) > 1:
                    self._seen[name] = _Seen(_version(name), None)
            self._user.on_report(report)

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            self._user.on_warning(text)


def _next_failure(last: _Failure | None, error: str) -> _Failure:
    """A full disk or a lost share may recover, so failures are retried, less and less often."""
    delay_s = _FIRST_RETRY_S if last is None else min(2 * last.delay_s, _MAX_RETRY_S)
    return _Failure(error, delay_s, time.monotonic() + delay_s)


def _version(path: str) -> int | None:
    """Return a number that changes when a file does, or None if it is missing."""
    return hash(state) if (state := state_of(path)) else None


def _events(folders: Iterable[str]) -> Generator[bool, None, None]:
    """Yield at every tick whether anything changed in the folders."""
    import watchfiles

    tick_ms = round(1000 * _TICK_S)
    # It fails when it runs out of inotify watches, and on a name that is not Unicode.
    with suppress(OSError, RuntimeError, UnicodeError):
        for changes in watchfiles.watch(
            *folders,
            watch_filter=None,
            debounce=tick_ms,
            step=tick_ms // 2,
            rust_timeout=tick_ms,
            yield_on_timeout=True,
            force_polling=False,
            ignore_permission_denied=True,
        ):
            yield bool(changes)
    while True:
        time.sleep(_TICK_S)
        yield False
