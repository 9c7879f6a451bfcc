"""Runs a batch's files on threads. The kernel and the system calls release the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Generic, TypeVar

_Step = TypeVar("_Step")
_Outcome = TypeVar("_Outcome")
_Work = Callable[[_Step, Callable[[int], object]], _Outcome]

# The caller's thread wakes on a timer: waking it for each short file would slow the workers.
TICK_S = 0.05
_MAX_UNDELIVERED = 512


class Cancelled(BaseException):
    """Raised inside a file's job to stop it, which deletes its unfinished output."""


class Finished(deque[tuple[_Step, _Outcome]]):
    """Steps that are finished but not yet reported."""

    def deliver_to(self, deliver: Callable[[_Step, _Outcome], None]) -> None:
        while self:
            try:
                deliver(*self[0])
            except Exception:
                self.popleft()
                raise
            self.popleft()  # Ctrl-C before this repeats a report, which is better than losing it.

    def deliver_after_error(self, deliver: Callable[[_Step, _Outcome], None]) -> None:
        """Report every file that was written, even if the receiver keeps raising."""
        while self:
            with suppress(Exception):
                self.deliver_to(deliver)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_on_threads(
    steps: Iterable[_Step],
    work: _Work[_Step, _Outcome],
    jobs: int,
    deliver: Callable[[_Step, _Outcome], None],
    tick: Callable[[int], None],
) -> None:
    """Do `work` for every step, `jobs` at a time.

    `deliver` gets each outcome and `tick` the bytes done of files still open, both in the calling
    thread. When either raises, or on Ctrl-C, open files are abandoned and finished ones are
    delivered before the error propagates.
    """
    pool = _Pool(steps, work, jobs)
    try:
        try:
            pool.start()
            while not pool.wait(TICK_S):
                pool.finished.deliver_to(deliver)
                tick(sum(pool.open_bytes))
        finally:
            pool.stop()
        pool.finished.deliver_to(deliver)
    except BaseException:
        pool.finished.deliver_after_error(deliver)
        raise
    if pool.error is not None:
        raise pool.error


class _Pool(Generic[_Step, _Outcome]):
    def __init__(self, steps: Iterable[_Step], work: _Work[_Step, _Outcome], jobs: int) -> None:
        self.open_bytes = [0] * jobs
        self.finished: Finished[_Step, _Outcome] = Finished()
        self.error: BaseException | None = None
        self._steps = iter(steps)
        self._work = work
        self._step_lock = threading.Lock()
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=self._serve, args=(n,)) for n in range(jobs)]
        # Ctrl-C inside Thread.join can make a running thread look ended, so each sets an event.
        self._ended = [threading.Event() for _ in range(jobs)]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def wait(self, timeout_s: float) -> bool:
        return all(ended.wait(timeout_s) for ended in self._ended)

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

    def _serve(self, number: int) -> None:
        def progress(size_bytes: int) -> None:
            if self._stopping.is_set():
                raise Cancelled
            self.open_bytes[number] += size_bytes

        try:
            while (step := self._take()) is not None:
                outcome = self._work(step, progress)
                self.open_bytes[number] = 0
                self.finished.append((step, outcome))
        except Cancelled:
            pass
        except BaseException as problem:  # Not one file's error, so it ends the batch.
            self.error = self.error or problem
            self._stopping.set()
        finally:
            self._ended[number].set()

    def _take(self) -> _Step | None:
        while len(self.finished) >= _MAX_UNDELIVERED and not self._stopping.wait(TICK_S / 10):
            pass  # Wait for a slow consumer of reports, so that memory use stays constant.
        with self._step_lock:
            return None if self._stopping.is_set() else next(self._steps, None)
