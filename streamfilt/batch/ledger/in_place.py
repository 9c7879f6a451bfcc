"""The ledger of a batch that replaces its inputs, so that no audio is ever filtered twice.

A file is known by its content, so it can be renamed, moved or retagged. The fingerprints of the new
content are committed before it replaces the original. The other ledgers in the same folder are read
too, because a copy of a pipeline gets a ledger of its own.
"""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from streamfilt.batch.ledger import version1
from streamfilt.batch.ledger.database import Database, read_sibling
from streamfilt.batch.ledger.fingerprints import (
    State,
    bytes_fingerprint,
    digest,
    openings,
    quick_state,
    settings_digest,
    track_fingerprints,
)
from streamfilt.batch.ledger.interface import Ledger
from streamfilt.batch.listing import Task
from streamfilt.batch.options import Batch
from streamfilt.batch.steps import Outcome, Step
from streamfilt.errors import FileError
from streamfilt.files.output import Guard
from streamfilt.files.report import Report
from streamfilt.files.status import changed_at_ns, state_of

_ORIGINAL_GONE = "filtered in place with other settings; the original is gone"
_CLOCK_ERROR_NS = 2 * 10**9  # FAT rounds times down by this much.
_SELECT = "SELECT * FROM in_place WHERE fingerprint = ?"


class _Filtered(NamedTuple):
    """How a file was filtered."""

    settings: str
    gain: float | None
    result: str | None = None  # None if version 1 wrote the row.


class _PartlyFilteredError(FileError):
    pass


class InPlaceLedger(Ledger):
    def __init__(self, batch: Batch, database: Database) -> None:
        super().__init__(batch)
        self.database = database
        self.settings = settings_digest(batch)
        self._siblings = database.siblings()
        self._is_first_run = not (self._siblings or database.has_rows("in_place"))
        self._started_ns = time.time_ns()
        self._originals_gone = 0

    def known_gain(self, task: Task) -> float | None:
        found = self._find_unchanged(task.source) or self.find_content(task.source)
        if found is None:
            return None
        return found.gain if found.gain and found.settings == self.settings else 1.0

    def decide(self, task: Task, *, source_is_due: bool = False) -> str | Report:
        # Reading a file is slow, so that is left to the job's thread.
        if found := self._find_unchanged(task.source):
            self._originals_gone += found.settings != self.settings
            return self.skipped(task, found)
        return self.database.find_no_audio(task) or "new"

    def claim(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            yield step._replace(job=step.job._replace(guard=_InPlaceGuard(self, step.task)))

    def record(self, step: Step, outcome: Outcome) -> None:
        report, guard = outcome.report, outcome.guard
        assert isinstance(guard, _InPlaceGuard)
        self._originals_gone += report.reason == _ORIGINAL_GONE
        self.database.note_no_audio(step.task, report)
        if guard.how and not report.error:
            with suppress(OSError):
                # Another file may have taken its name since.
                if _version(state := quick_state(report.target)) == guard.written:
                    self.remember([_state_fingerprint(state)], guard.how)

    def closing_warnings(self) -> list[str]:
        if not (count := self._originals_gone):
            return []
        files = "1 file was" if count == 1 else f"{count:,} files were"
        return [
            f"{files} already filtered in place with other settings; the originals are gone, "
            "so only new files get the current settings"
        ]

    def skipped(self, task: Task, how: _Filtered) -> Report:
        reason = "up to date" if how.settings == self.settings else _ORIGINAL_GONE
        report = self.database.skipped(task, reason, how.result)
        if how.result is not None:
            return report
        config = self.batch.config if how.settings == self.settings else None
        return version1.with_origin(report, task, config)

    def find_content(self, path: str) -> _Filtered | None:
        """Look a file up by reading all of it. Raises `FileError` if a part was filtered."""
        # In a first run, only a file that was renamed meanwhile can be one of ours.
        changed_ns = changed_at_ns(path, os.stat(path))
        if self._is_first_run and 0 < changed_ns < self._started_ns - _CLOCK_ERROR_NS:
            return None
        state, whole_file = quick_state(path), _bytes_fingerprints(path, path)
        tracks = track_fingerprints(path)
        found = [self._find(track.whole) for track in tracks]
        how = next(filter(None, map(self._find, whole_file)), found[0] if all(found) else None)
        if how is None and found[0] and found[0].result is None:  # Version 1 knew one track.
            if not tracks[0].opening:
                raise _PartlyFilteredError(
                    "its first track is silent, so the ledger's older records cannot tell whether "
                    "it was filtered; if it was not, filter it with 'process', and move it away"
                )
            how = found[0]
        how = how or self._find(version1.status_fingerprint(path, self.batch.keep_times))
        if how:
            prints = (text for track in tracks for text in track if how.result is None)
            self.remember([*whole_file, *prints, _state_fingerprint(state)], how)
        elif any(self._find(track.opening) for track in tracks if track.opening):
            raise _PartlyFilteredError(
                "was filtered in place before, and has been added to or edited since; refusing to "
                "filter that part twice: move it away, and write such files to another folder"
            )
        return how

    def remember(self, fingerprints: Iterable[str], how: _Filtered) -> None:
        for fingerprint in filter(None, fingerprints):
            statement = "INSERT OR IGNORE INTO in_place VALUES (?, ?, ?, ?)"
            self.database.execute(statement, fingerprint, *how)

    def _find_unchanged(self, path: str) -> _Filtered | None:
        """Look a file up by its state. This is fast, but misses a file that was moved."""
        values = self.database.execute(_SELECT, _state_fingerprint(quick_state(path)))
        return _Filtered(*values[1:]) if values else None

    def _find(self, fingerprint: str) -> _Filtered | None:
        if values := self.database.execute(_SELECT, fingerprint):
            return _Filtered(*values[1:])
        for path in self._siblings:
            if values := read_sibling(path, _SELECT, fingerprint):
                how = _Filtered(*values[1:])
                return how._replace(result=how.result and "")  # Its configs are numbered there.
        return None


class _InPlaceGuard(Guard):
    def __init__(self, ledger: InPlaceLedger, task: Task) -> None:
        super().__init__()
        self.how: _Filtered | None = None
        self.written = State()
        self._ledger = ledger
        self._task = task
        self._examined = State()
        self._unknown: OSError | FileError | None = None

    def begin(self, source: str, target: str) -> Report | None:
        self._examined = _version(state_of(source))
        try:
            found = self._ledger.find_content(source)
        except _PartlyFilteredError as problem:
            raise FileError(f"{source}: {problem}") from None
        except (OSError, FileError) as problem:
            self._unknown = problem  # The job is likely to fail too, with a better message.
            return None
        return self._ledger.skipped(self._task, found) if found else None

    def before_publish(self, staged: str, removed: str | None, report: Report) -> None:
        ledger, path = self._ledger, self._task.source
        if self._unknown is not None:
            raise FileError(f"cannot tell whether it was filtered before: {self._unknown}")
        how = _Filtered(ledger.settings, ledger.gain, ledger.database.result_of(report))
        # An opening that the filter left as it was, such as a jingle, may begin other files too.
        prints = {text for track in track_fingerprints(staged) for text in track} - openings(path)
        ledger.remember([*_bytes_fingerprints(staged, path), *prints], how)
        ledger.database.commit()
        # The job may have opened another file than the one that `begin` examined.
        if _version(state_of(path)) != self._examined:
            raise FileError("changed while it was being filtered, and so was left as it is")
        self.how, self.written = how, _version(state_of(staged))


def _version(state: str) -> State:
    """Return the parts of a state that a rename leaves the same."""
    return State.of(state)._replace(ctime_ns=0, sample="")


def _state_fingerprint(state: str) -> str:
    return "state:" + digest(state)


def _bytes_fingerprints(path: str, name: str) -> list[str]:
    """The audio's fingerprints survive new tags, and that of the bytes a new decoder."""
    return [] if name.lower().endswith(".wav") else [bytes_fingerprint(path)]
