"""What `process` and `run` say while batches run, and after each one."""

import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import click

from streamfilt.batch.options import Batch
from streamfilt.batch.runner import Runner
from streamfilt.batch.summary import BatchSummary
from streamfilt.cli.messages import error, print_data, say, warn
from streamfilt.cli.printing import (
    ProgressBar,
    print_alone,
    print_choice,
    print_json,
    print_outcome,
    progress_bar,
)
from streamfilt.files.report import Report
from streamfilt.render.text import printable

_MAX_FAILURES_NAMED = 20
_MAX_EQUAL_WARNINGS = 3
_MAX_KINDS_OF_WARNING = 1000
_NUMBER = re.compile(r"(?<![A-Za-z0-9])[-+]?[0-9][0-9.,]*")


@contextmanager
def printing_runner(
    runner: Runner,
    *,
    as_json: bool,
    quiet: bool,
    page: str | None = None,
    in_place: bool = False,
    one_file: bool = False,
    watching: bool = False,
    also_report: Callable[[Report], None] | None = None,
) -> Iterator[Runner]:
    """Give `runner` callbacks that print, and say how to resume after Ctrl-C."""

    def on_report(report: Report) -> None:
        printer.on_report(report)
        if also_report:
            also_report(report)

    if runner.scheduler and not click.get_current_context().ensure_object(dict).get("debug"):
        import logging

        logging.disable()  # Dask logs a traceback for errors that we report in one line.
    # Without a ledger, nothing else shows which files were filtered in place.
    unrecorded = in_place and runner.ledger is None
    is_plain = one_file and runner.ledger is None and not runner.dry_run
    with ExitStack() as resources:
        if page is not None:
            from streamfilt.cli.report import report_page

            collector = report_page(page, dry_run=runner.dry_run, watching=watching, quiet=quiet)
            runner = runner._replace(observer=resources.enter_context(collector), own_files=(page,))
        bar = resources.enter_context(progress_bar(quiet=quiet))
        printer = _Printer(bar, as_json=as_json, quiet=quiet, dry_run=runner.dry_run)
        printer.names_each_file, printer.groups_warnings = unrecorded or watching, not watching
        printer.prints_errors, printer.is_plain = not one_file, is_plain
        try:
            yield runner._replace(
                on_report=on_report,
                on_progress=printer.on_progress,
                on_warning=printer.on_warning,
                on_summary=(lambda *_: bar.hide()) if watching or is_plain else printer.on_summary,
            )
        except KeyboardInterrupt:
            if not (watching or is_plain or runner.dry_run):
                printer.interrupted(_how_to_resume(runner, in_place, printer.written))
            raise


def _how_to_resume(runner: Runner, in_place: bool, written: int) -> str | None:
    if runner.ledger is not None:
        return "Run it again to resume."
    if not in_place:
        return "Run it again with --skip-existing to resume."
    if written:
        return "Leave out the files reported so far when you resume, or they are filtered twice."
    return None


def _files(count: int) -> str:
    return f"{count:,} file{'' if count == 1 else 's'}"


class _Printer:
    def __init__(self, bar: ProgressBar, *, as_json: bool, quiet: bool, dry_run: bool) -> None:
        self.names_each_file = self.is_plain = False
        self.groups_warnings = self.prints_errors = True
        self.written = 0
        self._warned = 0
        self._kinds: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._bar = bar
        self._as_json = as_json
        self._quiet = quiet
        self._dry_run = dry_run
        self._data_shares_terminal = (as_json or dry_run) and sys.stdout.isatty()

    def on_report(self, report: Report) -> None:
        if self.is_plain:
            self._bar.hide()
            print_alone(report, as_json=self._as_json, quiet=self._quiet)
            return
        written = not (report.error or report.skipped or self._dry_run)
        self.written += written
        self._warned += bool(report.warnings)
        warnings = [text for text in report.warnings if self._is_worth_printing(report, text)]
        described = not (report.error or report.skipped or self._as_json or self._quiet)
        named = written and described and self.names_each_file
        says_more = named or (described and report.notes) or warnings or report.error
        if says_more or self._data_shares_terminal:
            self._bar.hide()
        if self._as_json:
            print_json(report, **({"dry_run": True} if self._dry_run else {}))
        elif self._dry_run and not report.error:
            self._print_plan(report)
        for text in warnings:
            warn(f"{report.source}: {text}")
        if report.error and self.prints_errors:
            error(report.error)
        if described:
            print_choice(report)
        if named:
            print_outcome(report)

    def _is_worth_printing(self, report: Report, text: str) -> bool:
        """Count a warning. Those that differ only in numbers or in an output's name are equal."""
        kind = text.replace(report.kept or report.target, "")
        kind = _NUMBER.sub("", kind).replace("samples", "sample")
        is_full = kind not in self._kinds and len(self._kinds) >= _MAX_KINDS_OF_WARNING
        if is_full or not self.groups_warnings:
            return True
        self._kinds[kind] += 1
        self._examples[kind] = f"{report.source}: {text}"
        return self._kinds[kind] <= _MAX_EQUAL_WARNINGS

    def _print_grouped_warnings(self) -> None:
        for kind, count in self._kinds.items():
            if (more := count - _MAX_EQUAL_WARNINGS) > 0:
                start = f"{more:,} more files (--json lists them), such as " * (more > 1)
                warn(start + self._examples[kind])
        self._kinds.clear()
        self._examples.clear()

    def _print_plan(self, report: Report) -> None:
        files = report.source
        if report.target != report.source:
            files += f" -> {report.target}"
        if not (report.skipped and self._quiet):
            verb = "skip " if report.skipped else "write"
            print_data(printable(f"{verb} {files} ({report.reason})"))

    def on_progress(self, done_bytes: int, total_bytes: int) -> None:
        if total_bytes:
            label = "" if self.is_plain else f"{self.written:,} done"
            self._bar.show(done_bytes, total_bytes, label)

    def on_warning(self, text: str) -> None:
        self._bar.hide()
        warn(text)

    def on_summary(self, batch: Batch, summary: BatchSummary) -> None:
        self._bar.hide()
        self._print_grouped_warnings()
        warned, self._warned = self._warned, 0
        if self._quiet:
            return
        verb = "would filter" if self._dry_run else "filtered"
        output = batch.output
        where = {None: "in place", os.curdir: "into this folder"}.get(output, f"into {output}")
        counts = {
            "with warnings": warned,
            "to copy" if self._dry_run else "copied": summary.copied,
            "skipped as done": summary.skipped,
            "ignored as not audio": summary.ignored,
            "would fail" if self._dry_run else "failed": summary.failed,
        }
        parts = [f"{(batch.prefix + verb).capitalize()} {_files(summary.filtered)} {where}"]
        parts += [f"{count:,} {what}" for what, count in counts.items() if count]
        say("; ".join(parts) + (":" if summary.failed else "."))
        for report in summary.failures[:_MAX_FAILURES_NAMED]:
            say(f"  {report.source}")
        if summary.failed > _MAX_FAILURES_NAMED:
            say(f"  and {summary.failed - _MAX_FAILURES_NAMED:,} more")

    def interrupted(self, advice: str | None) -> None:
        self._bar.hide()
        self._print_grouped_warnings()
        say(f"Interrupted after {_files(self.written)}.")
        if advice:
            say(advice)
