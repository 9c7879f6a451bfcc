"""Runs a batch's files on an existing Dask cluster that shares our storage."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from streamfilt import __version__
from streamfilt.errors import StreamfiltError, UsageError
from streamfilt.extras import require_extra
from streamfilt.files.batch_listing import Task
from streamfilt.files.batch_threads import TICK_S, Deliver
from streamfilt.files.report import Report

_CONNECT_TIMEOUT_S = 10
_RECOUNT_S = 2
# Enough to keep every thread busy, and few enough that the scheduler's memory stays flat.
_QUEUED_A_THREAD = 4
_LEAST_QUEUED = 16


def run_on_cluster(
    address: str,
    tasks: Iterable[Task],
    work: Callable[..., Report],
    overwrite: bool,
    deliver: Deliver,
    tick: Callable[[int], None],
    on_warning: Callable[[str], object],
) -> None:
    """Have the workers of the scheduler at `address` do `work` for every task."""
    require_extra("cluster", "--scheduler")
    with _connect(address) as client:
        queue = _Queue(client, address, on_warning)

        def collect() -> None:
            if finished := queue.take():
                deliver(*finished)
            tick(0)

        for task in tasks:
            if not overwrite and os.path.lexists(task.target):
                deliver(task, work(task))  # Skipped or refused, which needs no worker.
                continue
            while queue.is_full():
                collect()
            # A worker may die between writing a file and saying so. The repeat of its task must
            # replace that file, with the same bytes, instead of failing on it.
            queue.put(task, partial(work, overwrite=True, skip_existing=False))
        while queue:
            collect()


def _connect(address: str) -> Any:
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        get_address_host_port(address, strict=False)
        return Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False, name="streamfilt")
    except (ValueError, TypeError) as problem:
        raise UsageError(
            f"--scheduler is {address!r}, which is no address ({problem}); give tcp://HOST:PORT"
        ) from problem
    except (OSError, RuntimeError) as problem:
        raise StreamfiltError(
            f"no Dask scheduler answers at {address} ({problem}); start one with 'dask scheduler'"
        ) from problem


class _Queue:
    """The tasks that are with the scheduler."""

    def __init__(self, client: Any, address: str, on_warning: Callable[[str], object]) -> None:
        self._client = client
        self._address = address
        self._on_warning = on_warning
        self._tasks: dict[Any, Task] = {}
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._threads: int | None = None
        self._recount_at = 0.0

    def __len__(self) -> int:
        return len(self._tasks)

    def is_full(self) -> bool:
        return len(self) >= max(_LEAST_QUEUED, _QUEUED_A_THREAD * (self._threads or 0))

    def put(self, task: Task, work: Callable[[Task], Report]) -> None:
        # Inside a partial, Dask takes no name for one of its keys and need not encode it.
        call = partial(_on_worker, work, task, os.getcwd(), __version__)
        with self._cluster_errors():
            future = self._client.submit(call, pure=False)
            self._tasks[future] = task
            future.add_done_callback(self._finished.put)

    def take(self) -> tuple[Task, Report] | None:
        """A finished task and its report, if one comes within a moment."""
        from distributed import KilledWorker

        self._count_threads()
        try:
            future = self._finished.get(timeout=TICK_S)
        except Empty:
            return None
        task = self._tasks.pop(future)
        with self._cluster_errors():
            try:
                return task, future.result()
            except KilledWorker:
                message = f"{task.source}: every worker that tried this file died; see their logs"
                return task, Report.failed(task.source, task.target, message)
            finally:
                future.release()

    def _count_threads(self) -> None:
        """Workers come and go in mid-batch."""
        if time.monotonic() < self._recount_at:
            return
        with self._cluster_errors():
            threads = sum(self._client.nthreads().values())
        if threads == 0 and self._threads != 0:
            self._on_warning(f"the scheduler at {self._address} has no workers; waiting for one")
        self._threads = threads
        self._recount_at = time.monotonic() + _RECOUNT_S

    @contextmanager
    def _cluster_errors(self) -> Iterator[None]:
        """A file's own troubles come back in its report, so any exception is the cluster's."""
        try:
            yield
        except Exception as problem:
            cause = str(problem).strip().partition("\n")[0].rstrip(".")
            raise StreamfiltError(
                f"the cluster at {self._address} failed: {type(problem).__name__}: {cause}; check "
                f"that the scheduler is up, and that it and the workers have streamfilt "
                f"{__version__}; then resume with --skip-existing"
            ) from problem


def _on_worker(work: Callable[[Task], Report], task: Task, folder: str, version: str) -> Report:
    """Do a task whose paths start from `folder`, and name them in the report as the user did."""
    if version != __version__:
        raise StreamfiltError(f"a worker has streamfilt {__version__}")
    source, target = os.path.join(folder, task.source), os.path.join(folder, task.target)

    def as_given(text: str) -> str:
        return text.replace(source, task.source).replace(target, task.target)

    report = work(task._replace(source=source, target=target))
    return report._replace(
        source=task.source,
        target=task.target,
        warnings=tuple(map(as_given, report.warnings)),
        error=report.error and as_given(report.error),
    )
