"""The ledger's SQLite file: its tables, its lock, and its checks for damage.

Everything is committed before the file that it describes gets its name, so a run can be killed at
any point. The ledger is user data: changing the tables, or anything that `fingerprints` computes,
needs a new `VERSION` and code that reads the old one.
"""

import json
import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from streamfilt.batch.ledger import version1
from streamfilt.batch.listing import Task, identity
from streamfilt.batch.steps import NO_AUDIO_REASON, no_audio_report
from streamfilt.config import Config, parse_config
from streamfilt.errors import ConfigError, FileError, StreamfiltError
from streamfilt.files.report import Report
from streamfilt.files.staging import StagedFile
from streamfilt.files.status import state_of
from streamfilt.formats.byte_io import write_all
from streamfilt.formats.registry import suffix_of

VERSION = 2
_APPLICATION_ID = 0x5346_4C47  # "SFLG"
_NEW_TABLES = f"""
PRAGMA user_version = {VERSION};
CREATE TABLE outputs (
    target BLOB PRIMARY KEY,       -- The path, with "/" between names.
    settings TEXT NOT NULL,        -- Digest of the settings that differ from their defaults.
    context TEXT NOT NULL,         -- Digest of the other files that the output depends on.
    own_gain REAL,                 -- With a common gain: what this file needs,
    gain REAL,                     -- and what was applied.
    source_state TEXT NOT NULL,    -- "size:mtime_ns:inode:ctime_ns"
    source_sample TEXT NOT NULL,   -- Digest of the source's start, middle and end,
    source_digest TEXT NOT NULL,   -- and of all its bytes.
    source_audio TEXT NOT NULL,    -- "bytes:digest" of each track's samples.
    source_lineage TEXT NOT NULL,  -- The source's lineage, if an earlier job wrote it.
    state TEXT NOT NULL,           -- The same for the output.
    size INTEGER NOT NULL,
    digest TEXT NOT NULL,
    lineage TEXT NOT NULL,         -- Changes when an earlier output at this path was lost.
    removed_digest TEXT NOT NULL,  -- Of the file that --removed wrote.
    result TEXT NOT NULL           -- JSON: the version, the config's id, the length and levels.
) WITHOUT ROWID;
CREATE INDEX outputs_by_size ON outputs (size, digest);
CREATE TABLE claims (              -- Outputs that may not be written yet.
    target BLOB PRIMARY KEY,
    mtime_ns TEXT NOT NULL,
    source_state TEXT NOT NULL,
    source_sample TEXT NOT NULL,
    source_lineage TEXT NOT NULL,
    lineage TEXT NOT NULL
) WITHOUT ROWID;
CREATE TABLE configs (id INTEGER PRIMARY KEY, config TEXT NOT NULL UNIQUE);
CREATE TABLE no_audio (source TEXT PRIMARY KEY, why TEXT NOT NULL) WITHOUT ROWID;
"""
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
{_NEW_TABLES}
CREATE TABLE in_place (
    fingerprint TEXT NOT NULL,     -- "audio:", "opening:", "bytes:" or "state:", and a digest.
    settings TEXT NOT NULL,
    gain REAL,
    result TEXT                    -- NULL if version 1 wrote the row.
);
-- The integrity check compares an index with its table, which detects damage to either.
CREATE UNIQUE INDEX in_place_fingerprints ON in_place (fingerprint);
"""
_MIGRATION = f"""
BEGIN;
ALTER TABLE outputs RENAME TO outputs_v1;
CREATE INDEX outputs_v1_by_stamp ON outputs_v1 (stamp);
ALTER TABLE in_place ADD COLUMN result TEXT;
{_NEW_TABLES}
COMMIT;
"""
_RESULT_FIELDS = (
    *("version", "frames", "sample_rate", "channels", "encoding", "gain", "flags", "notes"),
    *("peak_in", "rms_in", "peak_out", "rms_out", "input_sample_rate"),
)
_COMMIT_INTERVAL_S = 1.0


@contextmanager
def open_ledger(path: str, *, dry_run: bool = False) -> Iterator["Database"]:
    """Open and lock a ledger, which is created if it is missing. A dry run works on a copy."""
    with ExitStack() as resources:
        with _ledger_errors(path):
            exists = os.path.lexists(path) and not version1.was_cut_short_when_new(path)
            if not (exists or dry_run):
                _create(path)
            if exists or not dry_run:
                # SQLite's default locks fail on SMB shares. This one lock works there too.
                connection = _connect(path, "" if os.name == "nt" else "vfs=unix-excl")
                _lock_and_check(resources.enter_context(closing(connection)), path)
            if dry_run:
                copy = sqlite3.connect("", check_same_thread=False)  # A temporary database.
                resources.callback(copy.close)
                connection.backup(copy) if exists else copy.executescript(_SCHEMA)
                connection = copy
            if _pragma(connection, "user_version") == 1:
                connection.executescript(_MIGRATION)
        database = Database(connection, path, is_dry_run=dry_run)
        try:
            yield database
        finally:
            database.commit()


def _connect(path: str, options: str) -> sqlite3.Connection:
    uri = Path(os.path.abspath(path)).as_uri()
    if not uri.startswith("file:///"):  # SQLite wants a Windows share's host in the path.
        uri = uri.replace("file://", "file:////", 1)
    return sqlite3.connect(f"{uri}?{options}", timeout=0.2, check_same_thread=False, uri=True)


def _pragma(connection: sqlite3.Connection, text: str) -> Any:
    return connection.execute(f"PRAGMA {text}").fetchone()[0]


def _create(path: str) -> None:
    """A new ledger gets its name only when it is complete, so an empty file is always damage."""
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        template = Path(folder, "ledger")
        with closing(sqlite3.connect(template)) as connection:
            connection.executescript(f"PRAGMA synchronous = OFF; BEGIN; {_SCHEMA} COMMIT;")
        data = template.read_bytes()
    with StagedFile(path, overwrite=False, replaces=None) as staged:
        write_all(staged.file, data)
        os.fsync(staged.file.fileno())
        if version1.was_cut_short_when_new(path):
            os.unlink(path)
        if not os.path.lexists(path):  # Another run may have been faster.
            with suppress(FileNotFoundError):
                os.unlink(path + "-journal")  # SQLite would apply a deleted ledger's journal.
            with suppress(FileError):
                staged.publish()


def _lock_and_check(connection: sqlite3.Connection, path: str) -> None:
    if os.path.exists(path) and not os.path.getsize(path):
        raise sqlite3.DatabaseError("it is empty")
    connection.execute("BEGIN EXCLUSIVE")
    _pragma(connection, "locking_mode = EXCLUSIVE")  # The lock now lasts until it is closed.
    if _pragma(connection, "application_id") != _APPLICATION_ID:
        raise sqlite3.DatabaseError("it is not a streamfilt ledger")
    if (version := _pragma(connection, "user_version")) not in (1, VERSION):
        raise FileError(
            f"the ledger {path} has format version {version}, and this streamfilt reads versions "
            f"up to {VERSION}; upgrade streamfilt"
        )
    if _pragma(connection, "integrity_check(1)") != "ok":
        raise sqlite3.DatabaseError("its integrity check failed")
    connection.execute("SELECT fingerprint, settings, gain FROM in_place LIMIT 0")
    connection.rollback()


_ACCESS_ERRORS = (
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
)


@contextmanager
def _ledger_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, UnicodeDecodeError) as problem:
        raise _ledger_error(path, problem) from problem


def _ledger_error(path: str, problem: Exception) -> StreamfiltError:
    code = getattr(problem, "sqlite_errorcode", 0) & 0xFF
    if code == sqlite3.SQLITE_BUSY:
        return StreamfiltError(
            f"another run is already using the ledger {path}; wait for it to end, or stop it"
        )
    if isinstance(problem, OSError) or code in _ACCESS_ERRORS:
        reason = getattr(problem, "strerror", None) or problem
        return FileError(f"cannot use the ledger {path}: {reason}")
    return FileError(
        f"the ledger {path} is damaged ({problem}); restore it from a backup. If you delete it "
        "instead, first move away all files that were filtered in place, or they are filtered twice"
    )


class Database:
    """An open ledger file, which several threads may use."""

    def __init__(self, connection: sqlite3.Connection, path: str, *, is_dry_run: bool) -> None:
        self.path = path
        self.is_dry_run = is_dry_run
        self._connection = connection
        self._opened_path = os.path.abspath(path)
        self._identity = identity(path)
        self._lock = threading.Lock()
        self._committed_at = time.monotonic()
        self._id_of = lru_cache(maxsize=64)(self._store_config)
        self._config_at = lru_cache(maxsize=64)(self._load_config)

    @property
    def is_detached(self) -> bool:
        """Whether the file has lost its name, so that no later run would read what is saved."""
        return identity(self._opened_path) != self._identity

    def commit(self) -> None:
        with self._lock, _ledger_errors(self.path):
            self._connection.commit()
            self._committed_at = time.monotonic()
        if not self.is_dry_run and self.is_detached:
            raise FileError(
                f"the ledger {self.path} was moved, deleted or replaced during the run; "
                "put it back and run again"
            )

    def commit_if_due(self) -> None:
        """Each commit waits for the disk, so changes that can be repeated are saved in bulk."""
        if time.monotonic() > self._committed_at + _COMMIT_INTERVAL_S:
            self.commit()

    def execute(self, statement: str, *values: object) -> Any:
        """Return the first row, or None."""
        try:
            with self._lock:
                return self._connection.execute(statement, values).fetchone()
        except sqlite3.Error as problem:
            self._id_of.cache_clear()  # SQLite may have undone the transaction.
            raise _ledger_error(self.path, problem) from problem

    def has_rows(self, table: str) -> bool:
        exists = self.execute("SELECT 1 FROM sqlite_master WHERE name = ?", table)
        return bool(exists and self.execute(f"SELECT 1 FROM {table} LIMIT 1"))

    def siblings(self) -> list[str]:
        """Return the other ledgers in this one's folder."""
        folder, own = os.path.dirname(self.path), identity(self.path)
        try:
            names = sorted(os.listdir(folder or os.curdir))
        except OSError:
            return []
        suffixes = ".ledger", suffix_of(self.path) or ".ledger"
        paths = (os.path.join(folder, name) for name in names if suffix_of(name) in suffixes)
        return [path for path in paths if identity(path) != own and _is_ledger(path)]

    def result_of(self, report: Report) -> str:
        """Return what a later run needs to report this file again."""
        values = (getattr(report, name) for name in _RESULT_FIELDS)
        return json.dumps([report.config and self._id_of(report.config), *values])

    def skipped(self, task: Task, reason: str, result: str | None) -> Report:
        """Return the report of a finished file, from its `result_of`."""
        report = Report(task.source, task.target, skipped=True, reason=reason)
        if not result:
            return report
        config_id, *values = json.loads(result)
        fields = dict(zip(_RESULT_FIELDS, values, strict=True))
        fields |= {name: tuple(fields[name]) for name in ("flags", "notes")}
        if config := config_id and self._config_at(config_id):
            fields |= {"config": config, "stages": config.stages}
        return report._replace(**fields)

    def note_no_audio(self, task: Task, report: Report) -> None:
        if report.reason == NO_AUDIO_REASON:
            why = report.error or report.warnings[0]
            why = why.removeprefix(f"{task.source}: ").removeprefix("skipped, since it ")
            self.execute("REPLACE INTO no_audio VALUES (?, ?)", _no_audio_key(task), why)

    def find_no_audio(self, task: Task) -> Report | None:
        """Return the report of a source that had no audio last time, and is unchanged."""
        found = self.execute("SELECT why FROM no_audio WHERE source = ?", _no_audio_key(task))
        return no_audio_report(task, found[0]) if found else None

    def _store_config(self, config: Config) -> int:
        text = json.dumps(config.to_data(), sort_keys=True)
        self.execute("INSERT OR IGNORE INTO configs (config) VALUES (?)", text)
        return int(self.execute("SELECT id FROM configs WHERE config = ?", text)[0])

    def _load_config(self, number: int) -> Config | None:
        found = self.execute("SELECT config FROM configs WHERE id = ?", number)
        with suppress(ConfigError):  # A later release may have stored a key that is unknown here.
            return parse_config(json.loads(found[0])) if found else None
        return None


def read_sibling(path: str, statement: str, *values: object) -> Any:
    """Return the first row from another ledger, without its lock, which its own run may hold."""
    with _ledger_errors(path), closing(_connect(path, "immutable=1")) as connection:
        return connection.execute(statement, values).fetchone()


def _is_ledger(path: str) -> bool:
    with suppress(FileError):
        return os.path.isfile(path) and read_sibling(path, "PRAGMA application_id") == (
            _APPLICATION_ID,
        )
    return False


def _no_audio_key(task: Task) -> str:
    return f"{state_of(task.source)}:{suffix_of(task.target)!a}"
