"""Carries out a `streamfilt process` request. Each kind imports only what it needs."""

import os
import sys
from collections.abc import Callable
from typing import IO

from streamfilt.batch.listing import load_file_list, read_file_list
from streamfilt.batch.runner import Runner
from streamfilt.cli.batches import printing_runner
from streamfilt.cli.printing import print_alone
from streamfilt.cli.process.request import PIPE, Arguments, is_stream
from streamfilt.errors import FileError, StreamfiltError, UsageError
from streamfilt.files.filtering import FileJob
from streamfilt.files.report import Report
from streamfilt.files.staging import clear_leftovers


def run(request: Arguments) -> bool:
    """Do the work and tell the user. Return False if a file of a batch failed."""
    if request.is_streamed:
        _run_pipe(request)
        return True
    if request.files_from is not None:
        selection = request.batch.selection._replace(files_from=_read_list(request.files_from))
        request = request._replace(batch=request.batch._replace(selection=selection))
    if request.plot is None:
        return _run_files(request, None)
    from streamfilt.cli.process.plot import Comparison

    comparison = Comparison(request, request.plot)
    succeeded = _run_files(request, comparison.on_report)
    comparison.save()
    return succeeded


def _read_list(name: str) -> list[str]:
    if name != PIPE:
        return load_file_list(name)
    return read_file_list(_piped_input("a list of files").read())


def _piped_input(what: str) -> IO[bytes]:
    if sys.stdin.isatty():
        raise UsageError(
            f"standard input is a terminal; pipe {what} in from another program, or name a file"
        )
    return sys.stdin.buffer


def _run_files(request: Arguments, also_report: Callable[[Report], None] | None) -> bool:
    batch = request.batch
    runner = Runner(request.jobs, request.scheduler, request.ledger, request.dry_run)
    with printing_runner(
        runner,
        as_json=request.as_json,
        quiet=request.quiet,
        page=request.report,
        in_place=batch.policy.in_place,
        one_file=not request.is_batch,
        also_report=also_report,
    ) as runner:
        return not runner.run([batch]).failed


def _run_pipe(request: Arguments) -> None:
    source, target = request.source, request.target
    to_file = not is_stream(target)
    if to_file:
        clear_leftovers(os.path.dirname(target))
    try:
        if request.batch.skip_existing and to_file and os.path.isfile(target):
            report = Report(source, target, skipped=True, reason="the output exists")
        else:
            report = _pipe_job(request).run()
    except BrokenPipeError as problem:
        if not to_file:
            raise  # The reader has had enough, which is not a failure.
        raise FileError(f"{source}: cannot write {target}: {problem.strerror}") from problem
    except StreamfiltError as problem:
        report = Report.failed(source, target, str(problem))
        print_alone(report, as_json=request.as_json, quiet=True)
        raise
    print_alone(report, as_json=request.as_json, quiet=request.quiet, to_file=to_file)


def _pipe_job(request: Arguments) -> FileJob:
    batch, source, target = request.batch, request.source, request.target
    job = FileJob(
        _piped_input("audio") if source == PIPE else source,
        sys.stdout.buffer if target == PIPE else target,
        batch.config,
        batch.policy,
        format=batch.selection.format,
        loop=batch.loop,
        removed=batch.selection.removed,
    )
    if request.raw is not None and request.rate is not None and request.channels is not None:
        from streamfilt.formats.raw import RawFormat, check_raw

        check_raw(raw := RawFormat(request.raw, request.rate, request.channels))
        job = job._replace(raw=raw)
    return job
