"""What a thread or a Dask worker does with one file. Everything here can be pickled."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from streamfilt.batch.listing import Task
from streamfilt.errors import StreamfiltError
from streamfilt.files.filtering import FileJob
from streamfilt.files.output import Guard
from streamfilt.files.report import Report
from streamfilt.formats.interfaces import NoAudioError, Progress

NO_AUDIO_REASON = "no audio track"


class Step(NamedTuple):
    """A job, with the listed file that it is for and the reason for doing it."""

    task: Task
    job: FileJob
    reason: str = ""
    measure: bool = False  # Only find the gain that avoids clipping.


class Outcome(NamedTuple):
    report: Report
    guard: Guard | None = None  # The job's own, or on a cluster the copy that saw the work.
    problem: Exception | None = None


Deliver = Callable[[Step, Outcome], None]


def in_groups(steps: Iterable[Step], max_files: int, max_bytes: int) -> Iterator[list[Step]]:
    """Group steps in order. A file that is larger than `max_bytes` is a group by itself."""
    group: list[Step] = []
    size_bytes = 0
    for step in steps:
        size_bytes += step.task.size_bytes
        if group and (len(group) == max_files or size_bytes > max_bytes):
            yield group
            group, size_bytes = [], step.task.size_bytes
        group.append(step)
    if group:
        yield group


def perform(step: Step, progress: Progress) -> Outcome:
    """Do one step, and turn any error into its report."""
    task, job = step.task, step.job._replace(progress=progress)
    try:
        if step.measure:
            return Outcome(Report(task.source, task.target, gain=job.measure()))
        if report := job.guard.begin(task.source, task.target):
            return Outcome(report, job.guard)
        report = job.copy() if task.copy else job.run()
        return Outcome(report._replace(reason=step.reason), job.guard)
    except Exception as problem:
        message = f"{task.source}: unexpected {type(problem).__name__}: {problem}"
        if isinstance(problem, StreamfiltError):
            message = str(problem).replace(f"\n{task.source}: ", "; ")  # Join the lines into one.
        # A traceback holds the job's buffers, and only a file that is alone needs it.
        cause = None if task.searched else problem
        has_no_audio = isinstance(problem, NoAudioError)
        if has_no_audio and task.searched:
            report = no_audio_report(task, message.removeprefix(f"{task.source}: "))
        else:
            report = Report.failed(task.source, task.target, message)
        if has_no_audio or message == f"{task.source}: is empty":
            report = report._replace(reason=NO_AUDIO_REASON)
        return Outcome(report, job.guard, cause)


def no_audio_report(task: Task, why: str = "") -> Report:
    warnings = (f"skipped, since it {why}",) if why else ()
    return Report(task.source, task.target, warnings=warnings, skipped=True, reason=NO_AUDIO_REASON)
