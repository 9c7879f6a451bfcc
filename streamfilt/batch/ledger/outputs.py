"""The ledger of a batch that writes to another folder.

A file's state (its size, inode and times) is only a shortcut: where that differs, its content
decides.

An output is recorded only after its job. So that a kill in between does not make it a stranger's
file, a *claim* is committed first, with the modification time that the output will be given.

A *lineage* is a random name that the successive outputs at one path share, for as long as each was
kept or could be made again. While its source has the same lineage, a later job loses nothing by
replacing its own output.
"""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain, repeat
from typing import TYPE_CHECKING, NamedTuple

from streamfilt.batch.ledger import version1
from streamfilt.batch.ledger.database import Database
from streamfilt.batch.ledger.fingerprints import (
    HashingReader,
    State,
    digest,
    file_digest,
    quick_state,
    sample_digest,
    settings_digest,
    size_in,
    stored_audio_fingerprints,
)
from streamfilt.batch.ledger.interface import Ledger, new_mtime_ns
from streamfilt.batch.listing import Task, relative_path
from streamfilt.batch.options import Batch
from streamfilt.batch.steps import Outcome, Step, in_groups
from streamfilt.errors import FileError
from streamfilt.files.output import Guard
from streamfilt.files.report import Report
from streamfilt.files.status import same_bytes, state_of
from streamfilt.formats.interfaces import Source

if TYPE_CHECKING:
    from streamfilt.batch.recordings import Recordings

# Each commit waits for the disk, so outputs are claimed in groups.
_CLAIM_FILES = 256
_CLAIM_BYTES = 512 << 20


class Record(NamedTuple):
    """A row of the table `outputs`, which `database.py` describes. Empty text means unknown."""

    settings: str = ""
    context: str = ""
    own_gain: float | None = None
    gain: float | None = None
    source_state: str = ""
    source_sample: str = ""
    source_digest: str = ""
    source_audio: str = ""
    source_lineage: str = ""
    state: str = ""
    size: int = 0
    digest: str = ""
    lineage: str = ""
    removed_digest: str = ""
    result: str = ""


_SELECT = f"SELECT {', '.join(Record._fields)} FROM outputs"
_CLAIMED_FIELDS = ("source_state", "source_sample", "source_lineage", "lineage")
_REPLACE = f"REPLACE INTO outputs VALUES (?{', ?' * len(Record._fields)})"


class OutputLedger(Ledger):
    def __init__(
        self, batch: Batch, database: Database, recordings: "Recordings | None", *, on_cluster: bool
    ) -> None:
        super().__init__(batch, on_cluster=on_cluster)
        self._database = database
        self._recordings = recordings
        switches = {"keep_times": batch.keep_times, "continuous": batch.continuous}
        self._settings = settings_digest(batch, **switches)
        self._copy_settings = digest({"copy": True, "keep_times": batch.keep_times})
        self._folder = os.path.dirname(os.path.realpath(database.path))
        self._folder_key = lru_cache(maxsize=64)(self._key_of_folder)
        self._key = lru_cache(maxsize=4 * _CLAIM_FILES)(self._key_of)
        self._context_of = lru_cache(maxsize=4)(self._describe_neighbours)
        self._neighbour_digest = lru_cache(maxsize=None)(self._find_neighbour_digest)
        self._has_claims = database.has_rows("claims")
        self._has_version1 = database.has_rows("outputs_v1")

    def known_gain(self, task: Task) -> float | None:
        record = self._refresh(task)
        return None if self._change(task, record) else record.own_gain

    def decide(self, task: Task, *, source_is_due: bool = False) -> str | Report:
        record = self._refresh(task)
        change = self._change(task, record, source_is_due=source_is_due)
        if change and not source_is_due and (report := self._database.find_no_audio(task)):
            return report
        state = quick_state(task.target)
        if not change and not size_in(state):
            change = "the output is missing"
        if not change and not task.copy and self.gain not in (None, record.gain):
            change = "the common gain changed"
        if not change and task.removed and not (record.removed_digest and state_of(task.removed)):
            change = "the removed audio is missing"

        if _is_ours(record, state) or not os.path.lexists(task.target):
            return change or self._skipped(task, record)
        if change and self._is_in_doubt(task, record, state):
            return change
        if change or self.batch.policy.overwrite:
            return self._decide_on_existing(task, _foreign_message(task.target))
        warning = f"{task.target} was changed by something else, and is left as it is"
        report = Report(task.source, task.target, warnings=(warning,), skipped=True)
        return report._replace(reason="the output was changed")

    def claim(self, steps: Iterable[Step]) -> Iterator[Step]:
        for group in in_groups(steps, _CLAIM_FILES, _CLAIM_BYTES):
            guards = [self._claim(step) for step in group]
            self._database.commit()
            for step, guard in zip(group, guards, strict=True):
                yield step._replace(job=step.job._replace(guard=guard))

    def record(self, step: Step, outcome: Outcome) -> None:
        task, report, guard = step.task, outcome.report, outcome.guard
        if not isinstance(guard, _OutputGuard):  # Its worker died, so the claim stays open.
            return
        key, new = self._key(task.target), guard.new
        self._database.note_no_audio(task, report)
        if not (report.error or report.skipped):
            state = quick_state(task.target)
            if State.of(state).stamp != guard.written_stamp:
                state = ""  # The next run reads the file.
            self._save(key, new._replace(state=state, result=self._database.result_of(report)))
            if report.kept:
                self._save_kept(report.kept, guard.earlier)
        elif guard.is_foreign:
            return  # An earlier run's claim is still in doubt.
        self._database.execute("DELETE FROM claims WHERE target = ?", key)

    def _save_kept(self, path: str, earlier: Record) -> None:
        """A kept output stays ours, since another source may come to need its new name."""
        kept = earlier._replace(source_lineage="", state="", lineage=_new_lineage())
        self._save(self._key(path), kept)

    def _skipped(self, task: Task, record: Record) -> Report:
        report = self._database.skipped(task, "up to date", record.result)
        return report if record.result else version1.with_origin(report, task, self.batch.config)

    def _change(self, task: Task, record: Record, *, source_is_due: bool = False) -> str | None:
        """Return why a refreshed record is out of date. Raises `OSError` for a missing source."""
        state = "" if source_is_due else quick_state(task.source)
        if not (state or source_is_due):
            os.stat(task.source)
        if not record.settings:
            return "not finished last time" if record.state else "new"
        if record.settings != self._settings_for(task):
            return "the settings changed"
        if source_is_due or state != record.source_state:
            return "the source changed"
        if record.context != self._context(task):
            return "a file that it depends on changed"
        return None

    def _refresh(self, task: Task) -> Record:
        """Return an output's record, with the present state of each file that is unchanged."""
        key, state = self._key(task.target), quick_state(task.target)
        stored = record = self._load(key)
        if self._has_version1 and not record.lineage:
            record = self._from_version1(task, key, state) or record
        if self._has_claims and state and state != record.state:
            record = self._from_claim(task, key, record, state) or record
        if state and state != record.state and os.path.isfile(task.target):
            record = self._from_content(task.target, record, state) or record
        if self._has_claims and state in ("", record.state):  # Nothing is in doubt any more.
            self._database.execute("DELETE FROM claims WHERE target = ?", key)
        if record.source_state:
            record = self._with_source_state(task.source, record)
        if record != stored:
            self._save(key, record)
        return record

    def _from_content(self, target: str, record: Record, state: str) -> Record | None:
        """Recognise an output that was copied or touched, or whose path has changed."""
        size, digest_of = size_in(state), lru_cache(file_digest)
        if not record.digest and record.state and version1.is_same(record.state, state):
            return record._replace(state=state, digest=digest_of(target))
        if record.digest and size == record.size and digest_of(target) == record.digest:
            return record._replace(state=state)
        query = f"{_SELECT} WHERE size = ?"
        if size and self._database.execute(f"{query} LIMIT 1", size):
            name = b"/" + os.fsencode(os.path.basename(target))
            query += " AND digest = ? AND substr(target, ?) = ?"
            if values := self._database.execute(query, size, digest_of(target), -len(name), name):
                # Under its old path, the record may go on to describe another file.
                return Record(*values)._replace(state=state)
        return None

    def _with_source_state(self, source: str, record: Record) -> Record:
        state = quick_state(source)
        if state == record.source_state:
            # Without a time of change, an earlier job can rewrite a file and leave its state.
            earlier = self._load(self._key(source)) if State.of(state).sample else Record()
            if earlier.state != state or record.source_digest in ("", earlier.digest):
                return record
            return record._replace(source_state="")
        size = size_in(record.source_state)
        if not state or size_in(state) != size or sample_digest(source) != record.source_sample:
            return record
        if record.source_digest:
            is_same = file_digest(source) == record.source_digest
        else:
            is_same = version1.is_same_source(record.source_state, state)
        return record._replace(source_state=state) if is_same else record

    def _from_claim(self, task: Task, key: bytes, record: Record, state: str) -> Record | None:
        """Recognise an output that was written just before its run was killed."""
        claim = self._database.execute("SELECT * FROM claims WHERE target = ?", key)
        now = State.of(state)
        if claim is None or claim[1] != str(now.mtime_ns) or not os.path.isfile(task.target):
            return None
        found = file_digest(task.target)
        # With keep_times, the earlier output and a copy of the source have that time too.
        if found == record.digest or State.of(record.state).inode == now.inode:
            return None
        if not task.copy and os.path.isfile(task.source) and same_bytes(task.source, task.target):
            return None
        stem, suffix = map(glob.escape, os.path.splitext(task.target))
        for path in glob.glob(f"{stem}.[0-9]*{suffix}") if record.digest else ():
            if not self._load(self._key(path)).lineage:  # The killed run may have kept it.
                self._save_kept(path, record)
        known = dict(zip(_CLAIMED_FIELDS, claim[2:], strict=True))
        return Record(**known, state=state, size=now.size, digest=found)

    def _from_version1(self, task: Task, key: bytes, state: str) -> Record | None:
        """Convert a row of version 1, and add the digests of a source that is unchanged."""
        row = version1.find_row(self._database.execute, key, task, state)
        if row is None:
            return None
        source_key = self._key(task.source)
        earlier = version1.row_at(self._database.execute, source_key)
        recordings = None if task.copy else self._recordings
        groups = recordings.neighbours(task.source) if recordings else ()
        is_current = row.context == version1.context(earlier, groups)
        source = self._load(source_key)
        is_current &= not source.result  # Or an earlier job has written it since.
        record = Record(
            row.settings,
            self._context(task) if is_current else "changed",
            row.own_gain,
            row.gain,
            f"{row.source_stamp}:{row.source_inode}" if row.source_stamp else "",
            row.source_sample,
            source_lineage=version1.LINEAGE * bool(earlier and earlier.stamp == row.source_stamp),
            state=row.stamp or "",
            size=size_in(row.stamp or ""),
            lineage=version1.LINEAGE,
        )
        if version1.looks_copied(row.stamp, state) and (
            source.lineage == version1.COPIED or version1.source_looks_copied(row, task.source)
        ):
            # It is probably ours. With its source unknown, it is kept if the new output differs.
            record = record._replace(source_state="", lineage=version1.COPIED)
            return record._replace(state=state, digest=file_digest(task.target))
        record = self._with_source_state(task.source, record)
        if self._database.is_dry_run or not is_current or self._change(task, record):
            return record
        if not (task.copy or record.source_lineage):
            with suppress(FileError):
                audio = " ".join(stored_audio_fingerprints(task.source))
                record = record._replace(source_audio=audio)
        return record._replace(source_digest=file_digest(task.source))

    def _is_in_doubt(self, task: Task, record: Record, state: str) -> bool:
        """Whether a file may be ours, though nothing but its job's result can show that."""
        if not record.digest and record.size and record.size == size_in(state):
            return True
        query = "SELECT 1 FROM claims WHERE target = ?"
        return self._has_claims and bool(self._database.execute(query, self._key(task.target)))

    def _claim(self, step: Step) -> "_OutputGuard":
        task, key = step.task, self._key(step.task.target)
        earlier, state, source_state, source_sample = self._load(key), "", "", ""
        with suppress(OSError):
            state = quick_state(task.target)
            if state not in ("", earlier.state):  # Deleting a leftover link changes its ctime.
                earlier = self._from_content(task.target, earlier, state) or earlier
        with suppress(OSError):  # The job reports it.
            source_state, source_sample = quick_state(task.source), sample_digest(task.source)
        # A later job may replace its output only if our earlier one, its source, is not lost.
        has_same_source = bool(source_state) and source_state == earlier.source_state
        goes_on = has_same_source or (size_in(state) and state == earlier.state)
        source = self._load(self._key(task.source))
        new = Record(
            self._settings_for(task),
            self._context(task),
            None if self.gain is None else self.own_gains.get(task.source, 1.0),
            self.gain,
            source_state,
            source_sample,
            source_lineage=source.lineage if source.state == source_state else "",
            lineage=earlier.lineage if goes_on else _new_lineage(),
        )
        guard = _OutputGuard(step, earlier, new, source)
        guard.is_foreign = bool(state) and not _is_ours(earlier, state)
        guard.compares_bytes = guard.is_foreign or self._on_cluster
        guard.needs_audio = bool(state) and not has_same_source
        if not guard.is_foreign or self.batch.policy.overwrite:
            mtime_ns = str(guard.mtime_ns or State.of(source_state).mtime_ns)
            values = key, mtime_ns, *(getattr(new, name) for name in _CLAIMED_FIELDS)
            self._database.execute("REPLACE INTO claims VALUES (?, ?, ?, ?, ?, ?)", *values)
        return guard

    def _settings_for(self, task: Task) -> str:
        return self._copy_settings if task.copy else self._settings

    def _context(self, task: Task) -> str:
        if self._recordings is None or task.copy:
            return ""
        context = self._context_of(self._recordings.neighbours(task.source))
        if not self.batch.config.has_auto:
            context += f":{self._recordings.part_for(task.source).skipped_frames}"
        return context

    def _describe_neighbours(self, groups: tuple[tuple[str, ...], ...]) -> str:
        return digest([list(map(self._neighbour_digest, paths)) for paths in groups])

    def _find_neighbour_digest(self, source: str) -> str:
        assert self._recordings is not None
        record = self._load(self._key(self._recordings.targets[source]))
        try:
            is_known = record.source_digest and quick_state(source) == record.source_state
            return record.source_digest if is_known else file_digest(source)
        except OSError:
            return ""

    def _load(self, key: bytes) -> Record:
        return Record(*self._database.execute(f"{_SELECT} WHERE target = ?", key) or ())

    def _save(self, key: bytes, record: Record) -> None:
        self._database.execute(_REPLACE, key, *record)

    def _key_of(self, path: str) -> bytes:
        folder, name = os.path.split(path)
        return self._folder_key(folder) + os.fsencode(name)

    def _key_of_folder(self, folder: str) -> bytes:
        """Paths are relative to the ledger, unless they share only the root with it."""
        real = os.path.realpath(folder)
        if real.split(os.sep)[:2] == self._folder.split(os.sep)[:2]:
            real = relative_path(real, self._folder)
        return os.fsencode(os.path.join(real, "").replace(os.sep, "/"))


class _OutputGuard(Guard):
    """Goes with one job, also to a Dask worker, and completes its `new` record there.

    `earlier` is the record of the output in its way, and `source` that of its source, if an earlier
    job wrote that.
    """

    reads_output = True

    def __init__(self, step: Step, earlier: Record, new: Record, source: Record) -> None:
        super().__init__(None if step.job.keep_times else new_mtime_ns())
        self.new = new
        self.is_foreign = False
        self.written_stamp = ""
        self.earlier = earlier
        self._source_record = source
        self._is_copy = step.task.copy
        self._source = self._target = ""
        self._readers: list[HashingReader] = []

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_readers": []}  # They hold the open source.

    def begin(self, source: str, target: str) -> None:
        self._source, self._target = source, target

    def watch(self, sources: list[Source]) -> list[Source]:
        earlier = chain(self.earlier.source_audio.split(), repeat(""))
        self._readers = list(map(HashingReader, sources, earlier))
        return [s._replace(samples=r) for s, r in zip(sources, self._readers, strict=True)]

    def owns(self, path: str) -> bool:
        if path != self._target:
            return file_digest(path) == self.earlier.removed_digest
        earlier, state = self.earlier, quick_state(path)
        # A Dask worker's machine may number the inodes differently.
        return _is_ours(earlier, state) or (
            size_in(state) == earlier.size and file_digest(path) == earlier.digest
        )

    def must_keep(self) -> bool:
        earlier = self.earlier
        if quick_state(self._source) == earlier.source_state:
            return False
        if self._is_copy:
            return file_digest(self._source, earlier.size) != earlier.digest
        tracks = len(earlier.source_audio.split())
        if tracks and sum(reader.has_earlier for reader in self._readers) == tracks:
            return False
        new = self._with_source_digest()
        is_same = new.source_digest == earlier.source_digest != ""
        return not (is_same or new.source_lineage == earlier.source_lineage != "")

    def before_publish(self, staged: str, removed: str | None, report: Report) -> None:
        written = State.of(state_of(staged))
        self.written_stamp = written.stamp
        self.new = self._with_source_digest()._replace(
            source_audio=" ".join(filter(None, (reader.fingerprint for reader in self._readers))),
            size=written.size,
            digest=file_digest(staged),
            removed_digest=file_digest(removed) if removed else "",
        )

    def refusal(self, path: str) -> FileError:
        return FileError(_foreign_message(path))

    def _with_source_digest(self) -> Record:
        if not self.new.source_digest:
            found, state = file_digest(self._source), quick_state(self._source)
            source = self._source_record
            if State.of(state).stamp != State.of(self.new.source_state).stamp:
                return self.new._replace(source_state="", source_lineage="")  # It has changed.
            lineage = source.lineage if found == source.digest else ""
            self.new = self.new._replace(source_digest=found, source_lineage=lineage)
        return self.new


def _new_lineage() -> str:
    return os.urandom(8).hex()


def _is_ours(record: Record, state: str) -> bool:
    """An empty file holds nothing to lose, and is what a power cut leaves of a new output."""
    return bool(record.lineage and state) and (state == record.state or not size_in(state))


def _foreign_message(target: str) -> str:
    return (
        f"{target} exists, and is not known to be streamfilt's unchanged output; "
        "move it away to have it written again, or add --overwrite"
    )
