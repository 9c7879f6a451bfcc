"""What the loop over jobs asks of a ledger, and the answers when there is no ledger file."""

import os
import time
from collections.abc import Iterable, Iterator

from streamfilt.batch.listing import Task
from streamfilt.batch.options import Batch
from streamfilt.batch.steps import Outcome, Step
from streamfilt.files.output import Guard
from streamfilt.files.report import Report
from streamfilt.files.staging import exists_error


class Ledger:
    """The ledger of one run of one batch. This one goes only by which outputs exist."""

    def __init__(self, batch: Batch, *, on_cluster: bool = False) -> None:
        self.batch = batch
        self.gain: float | None = None  # The common gain, once it is known.
        self.own_gains: dict[str, float] = {}  # For each source that needs a gain below 1.
        self._on_cluster = on_cluster

    def known_gain(self, task: Task) -> float | None:
        """Return the gain that a file needs, if it does not have to be measured."""
        return None

    def decide(self, task: Task, *, source_is_due: bool = False) -> str | Report:
        """Return why a file's job must run, or the report of a file that is left alone.

        `source_is_due` says that an earlier job of a dry run would write the source. Raises
        `OSError` if the source cannot be examined.
        """
        if self.batch.policy.in_place:
            return "in place"
        if not os.path.lexists(task.target):
            return "new"
        if os.path.isfile(task.target) and not self.batch.skip_existing:
            return "overwriting"  # If that was not asked for, the job refuses.
        return self._decide_on_existing(task, str(exists_error(task.target)))

    def claim(self, steps: Iterable[Step]) -> Iterator[Step]:
        """Give each step its guard, shortly before it runs."""
        for step in steps:
            if self._on_cluster and not os.path.lexists(step.task.target):
                guard = Guard(None if self.batch.keep_times else new_mtime_ns())
                guard.compares_bytes = True
                step = step._replace(job=step.job._replace(guard=guard))
            yield step

    def record(self, step: Step, outcome: Outcome) -> None:
        """Note the outcome of a step, before it is reported."""

    def closing_warnings(self) -> list[str]:
        return []

    def _decide_on_existing(self, task: Task, error: str) -> str | Report:
        if self.batch.policy.overwrite:
            return "overwriting"
        if self.batch.skip_existing and os.path.isfile(task.target):
            return Report(task.source, task.target, skipped=True, reason="the output exists")
        return Report.failed(task.source, task.target, f"{task.source}: {error}")


def new_mtime_ns() -> int:
    return time.time_ns() // 1000 * 1000  # NTFS and SMB store no nanoseconds.
