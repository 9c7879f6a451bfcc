"""Reads what a ledger of format version 1 knows. It has sizes and times, but few digests.

Its table of outputs is kept as `outputs_v1`, and a row is converted when its file is next seen.
"""

import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from streamfilt.batch.ledger.fingerprints import State, digest, sample_digest, size_in
from streamfilt.batch.listing import Task
from streamfilt.config import Config
from streamfilt.files.filtering import resolved_config
from streamfilt.files.report import Report
from streamfilt.files.status import same_bytes, state_of

LINEAGE = "version 1"
COPIED = "version 1, copied"  # The lineage of an output that lost its time before the upgrade.
_RELEASE = "0.1.0"  # The only one that wrote this format.

_SECOND_NS = 10**9
_HOUR_NS = 3600 * _SECOND_NS
_NEW_LEDGER_BYTES = 16384
_NEW_LEDGER_HEADER = b"\0\0\0\5\0\0\0\4"  # SQLite's counts of changes and of pages.


class Row(NamedTuple):
    settings: str
    context: str
    source_stamp: str  # "size:mtime_ns"
    source_inode: str  # "inode:ctime_ns"
    source_sample: str
    own_gain: float | None
    gain: float | None
    stamp: str | None  # Of the last output known to be ours, or "none" for no audio track.
    claim: str | None  # The mtime_ns of an output that may not have been written.


def row_at(execute: Callable[..., Any], key: bytes) -> Row | None:
    values = execute("SELECT * FROM outputs_v1 WHERE target = ?", key)
    return Row(*values[1:]) if values else None


def find_row(execute: Callable[..., Any], key: bytes, task: Task, state: str) -> Row | None:
    """Return the row of an output that has this state, with any open claim settled."""
    row, stamp = row_at(execute, key), State.of(state).stamp
    if row is None and state:  # The project may have moved away from its outputs.
        name = b"/" + os.fsencode(os.path.basename(task.target))
        query = "SELECT * FROM outputs_v1 WHERE stamp = ? AND substr(target, ?) = ?"
        values = execute(query, stamp, -len(name), name)
        row = Row(*values[1:]) if values else None
    if row is None or row.claim is None:
        return None if row and row.stamp == "none" else row
    is_new = stamp.endswith(f":{row.claim}") and stamp != row.stamp
    # With keep_times, a copy of the source has the claimed time too.
    if is_new and (task.copy or not state_of(task.source) or not same_bytes(*task[:2])):
        return row._replace(stamp=stamp)
    # The claim replaced what was known about the source of the earlier output.
    return row._replace(settings="", source_stamp="", stamp=(row.stamp or "").replace("none", ""))


def context(earlier: Row | None, neighbours: Sequence[Sequence[str]]) -> str:
    """Return the digest of the other files that an output depends on, as version 1 had it."""
    groups = [list(map(_describe_file, paths)) for paths in neighbours]
    text = digest(groups[0] if len(groups) == 1 else groups) if groups else ""
    return digest([text, earlier.settings, earlier.context, earlier.gain]) if earlier else text


def with_origin(report: Report, task: Task, config: Config | None) -> Report:
    """Add the version, and the config that was used if that left nothing to be chosen."""
    if task.copy or not config or config.has_auto or config.output.on_clip.startswith("attenuate"):
        return report._replace(version=_RELEASE)
    return report._replace(version=_RELEASE, config=resolved_config(config), stages=config.stages)


def is_same(known: str, state: str) -> bool:
    """Compare size and time. tar and NTFS round times down, and FAT shifts by whole hours."""
    (size, before, *_), (new_size, now, *_) = State.of(known), State.of(state)
    is_rounded = any(now == before - before % step for step in (100, _SECOND_NS))
    is_shifted = (now - before) % _HOUR_NS == 0 and abs(now - before) <= 24 * _HOUR_NS
    return size == new_size and (is_rounded or is_shifted)


def is_same_source(known: str, state: str) -> bool:
    """On the same inode, the time of change shows an edit after which the time was restored."""
    before, now = State.of(known), State.of(state)
    return is_same(known, state) and (before.inode != now.inode or before.ctime_ns == now.ctime_ns)


def looks_copied(stamp: str | None, state: str) -> bool:
    """Whether a file has its old size and a new time, as after `cp -r`."""
    return bool(stamp and state and size_in(stamp) == size_in(state) and not is_same(stamp, state))


def source_looks_copied(row: Row, source: str) -> bool:
    is_copy = looks_copied(row.source_stamp, state_of(source))
    return is_copy and sample_digest(source) == row.source_sample


def status_fingerprint(path: str, keep_times: bool) -> str:
    status, sample = os.stat(path), sample_digest(path) if keep_times else ""
    text = f"{status.st_size}:{status.st_mtime_ns}:{status.st_ino}:{status.st_ctime_ns}:{sample}"
    return "status:" + hashlib.sha256(text.encode()).hexdigest()[:32]


def was_cut_short_when_new(path: str) -> bool:
    """On a full disk, version 1 could leave part of a new ledger, which holds no record yet."""
    if not 0 < size_in(state_of(path)) < _NEW_LEDGER_BYTES or not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        header = file.read(72)
    return header[24:32] + header[60:] == _NEW_LEDGER_HEADER + b"\0\0\0\1\0\0\0\0SFLG"


def _describe_file(path: str) -> str:
    try:
        return f"{State.of(state_of(path)).stamp}:{sample_digest(path)}"
    except OSError:
        return ""
