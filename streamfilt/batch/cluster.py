"""Runs a batch's files on an existing Dask cluster that shares our storage.

While a batch runs, it keeps a hidden marker file in the output folder. A worker writes only while
it can see that file. This proves that the folder is shared, and deleting the file stops the work.
"""

import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from queue import Empty, SimpleQueue
from typing import Any

from streamfilt import __version__
from streamfilt.batch.steps import Deliver, Outcome, Step, in_groups, perform
from streamfilt.batch.threads import TICK_S, Cancelled, Finished
from streamfilt.errors import FileError, StreamfiltError, UsageError
from streamfilt.extras import require_extra
from streamfilt.files.report import Report
from streamfilt.files.staging import StagedFile

_CONNECT_TIMEOUT_S = 10
_STOP_TIMEOUT_S = 10
_RECOUNT_S = 2
# Enough to keep every thread busy, and few enough that the scheduler's memory stays flat.
_QUEUE_DEPTH_PER_THREAD = 4
_MIN_QUEUE_DEPTH = 16
# Dask spends longer on a task than we do on a short file, so short files are sent in groups.
_GROUP_BYTES = 16 << 20
_GROUP_FILES = 32


def run_on_cluster(
    address: str,
    steps: Iterable[Step],
    output: str,
    deliver: Deliver,
    tick: Callable[[int], None],
    on_warning: Callable[[str], object],
) -> None:
    """Have the workers of the scheduler at `address` do every step. See `run_on_threads`."""

    def wait_while(condition: Callable[[], object]) -> None:
        while condition():
            queue.collect()
            queue.finished.deliver_to(deliver)
            tick(0)

    require_extra("cluster", "--scheduler")
    with _connect(address) as client, ExitStack() as running:
        groups = in_groups(steps, _GROUP_FILES, _GROUP_BYTES)
        if not (first := next(groups, None)):
            return
        queue = _Queue(client, address, running.enter_context(_marker(output)), on_warning)
        try:
            queue.check_workers(first[0].task.source)
            for group in chain([first], groups):
                wait_while(lambda: queue.is_full() or queue.suspects)
                queue.put(group)
            wait_while(lambda: queue.groups or queue.suspects)
        except BaseException:
            running.close()
            queue.collect_after_stop()
            queue.finished.deliver_after_error(deliver)
            raise


def _connect(address: str) -> Any:
    from distributed import Client
    from distributed.comm.addressing import get_address_host_port

    try:
        get_address_host_port(address)
        return Client(  # type: ignore[no-untyped-call]
            address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False, name="streamfilt"
        )
    except (ValueError, TypeError) as problem:
        raise UsageError(
            f"--scheduler is {address!r}, which is not an address ({problem}); give tcp://HOST:PORT"
        ) from problem
    except (OSError, RuntimeError) as problem:
        raise StreamfiltError(
            f"no Dask scheduler answers at {address} ({problem}); start one with 'dask scheduler'"
        ) from problem


@contextmanager
def _marker(output: str) -> Iterator[str]:
    """The marker is an unfinished output, so the next run deletes it after `kill -9`."""
    with ExitStack() as resources:
        if not os.path.isdir(output):
            resources.callback(_remove_if_empty, output)
        target = os.path.abspath(os.path.join(output, os.urandom(8).hex()))
        try:
            marker = resources.enter_context(StagedFile(target, overwrite=False, replaces=None))
        except OSError as problem:
            raise FileError(f"cannot write to {output}: {problem.strerror}") from problem
        yield marker.path


def _remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        os.rmdir(folder)


class _Call:
    """A function call that is made by unpickling it.

    Dask shuts down a worker that cannot unpickle a task. Our tasks call only `pickle.loads`, so on
    a worker without streamfilt they fail with an ordinary error.
    """

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._call

    def as_task(self) -> Callable[[], object]:
        return partial(pickle.loads, pickle.dumps(self))


class _Queue:
    """The groups of steps that the scheduler has, and what has come back."""

    def __init__(
        self, client: Any, address: str, marker: str, on_warning: Callable[[str], object]
    ) -> None:
        self.groups: dict[Any, list[Step]] = {}
        self.suspects: deque[Step] = deque()  # Steps that were on a worker when it died.
        self.finished: Finished[Step, Outcome] = Finished()
        self._client = client
        self._address = address
        self._marker = marker
        self._on_warning = on_warning
        self._done: SimpleQueue[Any] = SimpleQueue()
        self._alone: Any = None  # The future of the suspect that runs by itself.
        self._threads: int | None = None
        self._recount_at = 0.0

    def check_workers(self, source: str) -> None:
        """Raise unless every worker has our version and sees our files."""
        paths = [self._marker, *([os.path.abspath(source)] if os.path.exists(source) else [])]
        with self._cluster_errors():
            task = _Call(_check_worker, __version__, paths).as_task()
            results = self._client.run(task, on_error="return")
        for worker, result in sorted(results.items()):
            # A worker that died meanwhile gives a connection error, and does no harm.
            if isinstance(result, ImportError | AttributeError | StreamfiltError):
                raise _worker_error(f"the worker at {worker}", result)

    def is_full(self) -> bool:
        depth = max(_MIN_QUEUE_DEPTH, _QUEUE_DEPTH_PER_THREAD * (self._threads or 0))
        return len(self.groups) >= depth or self._alone in self.groups

    def put(self, group: list[Step]) -> Any:
        call = _Call(_filter_files, __version__, self._marker, os.getcwd(), pickle.dumps(group))
        with self._cluster_errors():
            future = self._client.submit(call.as_task(), key=f"streamfilt-{os.urandom(16).hex()}")
            self.groups[future] = group
            future.add_done_callback(self._done.put)
        return future

    def collect(self) -> None:
        """Move the outcomes of a group to `finished`, if one ends within a moment."""
        self._count_threads()
        if self.suspects and not self.groups:
            self._alone = self.put([self.suspects.popleft()])
        self._collect_group()

    def collect_after_stop(self) -> None:
        """Wait briefly for the workers to stop, and collect the files that they finished."""
        deadline = time.monotonic() + _STOP_TIMEOUT_S
        while self.groups and self._threads != 0 and time.monotonic() < deadline:
            if self._client.status != "running":
                return
            with suppress(StreamfiltError):
                self._collect_group()

    def _collect_group(self) -> None:
        from distributed import KilledWorker

        try:
            future = self._done.get(timeout=TICK_S)
        except Empty:
            return
        group = self.groups.pop(future)
        with self._cluster_errors():
            try:
                outcomes = pickle.loads(future.result())
            except KilledWorker:
                if future is not self._alone:
                    self.suspects += group
                    return
                why = "every worker that tried this file died; see their logs"
                outcomes = [_failure(group[0], why)]
        self.finished += [(s, _confirmed(s, o)) for s, o in zip(group, outcomes, strict=False)]
        if len(outcomes) < len(group):
            raise StreamfiltError(f"{self._marker} was deleted, which stops the workers; run again")

    def _count_threads(self) -> None:
        """Workers can join and leave during a batch."""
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
        """A file's own errors come back in its report, so any exception is the cluster's."""
        try:
            yield
        except (ImportError, StreamfiltError) as problem:
            raise _worker_error(f"a worker of {self._address}", problem) from problem
        except Exception as problem:
            cause = str(problem).strip().partition("\n")[0].rstrip(".")
            raise StreamfiltError(
                f"the cluster at {self._address} failed: {type(problem).__name__}: {cause}; check "
                "that the scheduler is running, then run again (with --skip-existing if there is "
                "no ledger)"
            ) from problem


def _worker_error(worker: str, problem: Exception) -> StreamfiltError:
    if isinstance(problem, StreamfiltError):
        return StreamfiltError(f"{worker} {problem}")
    return StreamfiltError(
        f"{worker} cannot import streamfilt ({problem}); install streamfilt {__version__} there"
    )


def _failure(step: Step, why: str) -> Outcome:
    source, target = step.task.source, step.task.target
    return Outcome(Report.failed(source, target, f"{source}: {why}"))


def _confirmed(step: Step, outcome: Outcome) -> Outcome:
    """Fail a file whose output we cannot see: a subfolder may be mounted differently there."""
    target, report = step.task.target, outcome.report
    if step.measure or report.error or report.skipped or os.path.exists(target):
        return outcome
    # NFS caches that a file is missing until its folder is opened.
    with suppress(OSError), os.scandir(os.path.dirname(target) or os.curdir):
        if os.path.exists(target):
            return outcome
    return _failure(step, f"a worker wrote {target}, but it is not here; share its folder")


# The rest runs on the workers.


def _check_worker(version: str, paths: list[str]) -> None:
    if version != __version__:
        raise StreamfiltError(f"has streamfilt {__version__}; install {version} there")
    for path in paths:
        if not os.path.exists(path):
            raise StreamfiltError(
                f"does not share the folder {os.path.dirname(path)} with this machine; "
                "mount it at the same path on every worker"
            )


def _filter_files(version: str, marker: str, folder: str, group: bytes) -> bytes:
    """Return the pickled outcomes of a pickled group, as far as it got before a stop."""

    def stop_without_marker(_size_bytes: int) -> None:
        if not os.path.exists(marker):
            raise Cancelled

    _check_worker(version, [marker])
    outcomes = []
    with suppress(Cancelled):
        for step in pickle.loads(group):
            stop_without_marker(0)
            outcomes.append(_perform_from(folder, step, stop_without_marker))
    return pickle.dumps(outcomes)


def _perform_from(folder: str, step: Step, progress: Callable[[int], None]) -> Outcome:
    """Do a step whose paths are relative to `folder`, and report them as the user gave them."""
    absolute, task, part = partial(os.path.join, folder), step.task, step.job.part
    source, target = absolute(task.source), absolute(task.target)
    stems = os.path.splitext(target)[0], os.path.splitext(task.target)[0]

    def as_given(text: str) -> str:
        return text.replace(source, task.source).replace(*stems)

    if part is not None:
        before, after = (tuple(map(absolute, paths)) for paths in (part.before, part.after))
        part = part._replace(before=before, after=after)
    removed = task.removed and absolute(task.removed)
    job = step.job._replace(source=source, target=target, part=part, removed=removed)
    step = step._replace(task=task._replace(source=source, target=target), job=job)
    outcome = perform(step, progress)
    report = outcome.report._replace(
        source=task.source,
        target=task.target,
        warnings=tuple(map(as_given, outcome.report.warnings)),
        error=outcome.report.error and as_given(outcome.report.error),
        kept=outcome.report.kept and as_given(outcome.report.kept),
    )
    return Outcome(report, outcome.guard)
