"""The one loop over jobs, for a file, a folder, a pipeline, a watched folder and a dry run."""

import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, NamedTuple, Protocol

from streamfilt.batch.ledger.interface import Ledger
from streamfilt.batch.listing import Listing, Task, load_file_list, path_resolver
from streamfilt.batch.options import Batch, Selection, check_jobs, override
from streamfilt.batch.steps import Deliver, Outcome, Step, perform
from streamfilt.batch.summary import BatchSummary, add_summaries, count_report
from streamfilt.config import ConfigLike, as_config
from streamfilt.engine import prepare
from streamfilt.errors import ConfigError, FileError, StreamfiltError, UsageError
from streamfilt.files.filtering import FileJob
from streamfilt.files.report import Report
from streamfilt.files.staging import WritePolicy, clear_leftovers

if TYPE_CHECKING:
    from streamfilt.batch.ledger.database import Database
    from streamfilt.batch.recordings import Recordings

_Path = str | os.PathLike[str]
_Shapes = dict[str, tuple[int, int]]  # The sample rate and channel count of each file.


def ignore(*_: object) -> None:
    """The default callback."""


def process_batch(
    inputs: _Path | Iterable[_Path],
    output: _Path | None,
    config: ConfigLike,
    *,
    overwrite: bool = False,
    skip_existing: bool = False,
    in_place: bool = False,
    allow_damaged: bool = False,
    format: str | None = None,
    bitrate: int | str | None = None,
    start: str | None = None,
    on_clip: str | None = None,
    files_from: _Path | Iterable[_Path] = (),
    keep_times: bool = False,
    copy_others: bool = False,
    continuous: bool = False,
    loop: bool = False,
    ledger: _Path | None = None,
    dry_run: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    on_report: Callable[[Report], object] = ignore,
    on_progress: Callable[[int, int], object] = ignore,
    on_warning: Callable[[str], object] = ignore,
) -> BatchSummary:
    """Filter files and folders, several at a time.

    A file that fails is counted and reported, and the others are still filtered. The callbacks run
    in the calling thread, and may raise to stop the batch. Every file that was written by then is
    still reported.

    Parameters
    ----------
    inputs : path or iterable of paths
        Files, folders and patterns such as ``"card/**/*.wav"``. Folders are searched recursively.
    output : path or None
        The folder to write to, or None with `in_place`.
    config : Config, stage or list of stages
        The filter, and the `[output]` settings.
    overwrite, skip_existing : bool, default False
        Replace outputs that exist, or keep them. With neither, such a file fails. With a ledger,
        `overwrite` also discards an earlier output that came from another recording.
    in_place, allow_damaged : bool, default False
        As in `process_file`.
    format : str, optional
        The extension of the outputs, such as ``"flac"``. By default each file keeps its own.
    bitrate : int or str, optional
        The bit rate of lossy outputs in bit/s, such as ``"128k"``. Overrides the config.
    start : {"rest", "settled"}, optional
        How the filter starts in each file. Overrides the config.
    on_clip : {"warn", "fail", "attenuate", "attenuate-all"}, optional
        What to do when samples clip. Overrides the config.
    files_from : path or iterable of paths, optional
        More input files, or the name of a text file that lists them. They keep their folders.
    keep_times : bool, default False
        Give each output the modification time of its source.
    copy_others : bool, default False
        Copy the files that are not audio as well.
    continuous : bool, default False
        Treat each folder's files, in natural name order, as one recording.
    loop : bool, default False
        Treat each file as one period of a loop.
    ledger : path, optional
        An SQLite file that records what was done, so that a rerun does only what changed.
    dry_run : bool, default False
        Write nothing. Each report's `reason` says why its file would be written or skipped.
    jobs : int, optional
        How many files to filter at once. The default is the number of cores.
    scheduler : str, optional
        The address of a Dask scheduler whose workers do the filtering.
    on_report : callable, optional
        Called with each file's `Report`.
    on_progress : callable, optional
        Called with the input bytes done and their total, which excludes skipped and failed files.
    on_warning : callable, optional
        Called with each warning that is not about one file.

    Returns
    -------
    BatchSummary
        The number of files that were filtered, skipped and ignored, and that failed.

    Raises
    ------
    UsageError
        Before any work, if arguments contradict each other or two files would share an output.
    FileError
        If the inputs hold no audio files, or the ledger is damaged.
    StreamfiltError
        If another run is using the ledger, or the cluster fails.

    Examples
    --------
    >>> from streamfilt import Highpass, process_batch
    >>> summary = process_batch("samples", "clean", Highpass(cutoff_hz=80))
    >>> summary.filtered, summary.failed
    (3, 0)
    """
    config = override(as_config(config).without_jobs(), start, bitrate=bitrate, on_clip=on_clip)
    if isinstance(files_from, str | os.PathLike):
        files_from = load_file_list(os.fspath(files_from))
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    batch = Batch(
        tuple(os.fspath(path) for path in paths),
        None if output is None else os.fspath(output),
        config,
        WritePolicy(overwrite=overwrite, in_place=in_place, allow_damaged=allow_damaged),
        Selection(format, copy_others, [os.fspath(path) for path in files_from]),
        skip_existing=skip_existing,
        keep_times=keep_times,
        continuous=continuous,
        loop=loop,
    )
    ledger = None if ledger is None else os.fspath(ledger)
    return Runner(jobs, scheduler, ledger, dry_run, on_report, on_progress, on_warning).run([batch])


class Observer(Protocol):
    """Collects evidence about a run. With one, a dry run filters the audio too."""

    def before_replace(self, job: FileJob, report: Report) -> None:
        """See a source just before it is replaced in place, on its job's thread."""

    def add(self, job: FileJob | None, report: Report) -> None:
        """See the report of an audio file that was done, was skipped or failed."""

    def end_batch(self) -> None:
        """Finish with a batch's files, before a later batch can change them."""


class Runner(NamedTuple):
    """How batches are run, and who is told about it. See `process_batch`."""

    jobs: int | None = None
    scheduler: str | None = None
    ledger: str | None = None
    dry_run: bool = False
    on_report: Callable[[Report], object] = ignore
    on_progress: Callable[[int, int], object] = ignore
    on_warning: Callable[[str], object] = ignore
    on_summary: Callable[[Batch, BatchSummary], object] = ignore
    observer: Observer | None = None
    own_files: tuple[str, ...] = ()  # Files that the run writes besides, and must not list.

    def run(self, batches: Sequence[Batch]) -> BatchSummary:
        """Run the batches in order. If any cannot be right as a whole, raise before any work."""
        listings = self.check(batches)
        for batch, listing in zip(batches, listings, strict=True):
            self._check_not_empty(batch, listing)
        with self._open_ledger() as database:
            return self.run_listed(batches, listings, database)

    def check(self, batches: Sequence[Batch]) -> list[Listing]:
        """Return the listings. Raise `UsageError` for bad options, a collision or a cycle."""
        check_jobs(self.jobs)
        if self.scheduler is not None and self.jobs is not None:
            raise UsageError("--jobs has no effect with --scheduler; set --nthreads on the workers")
        if self.ledger == "":
            raise UsageError("--ledger is empty; give a file's name")
        for batch in batches:
            batch.check(has_ledger=self.ledger is not None)
            self._check_output(batch)
        listings = self.list_files(batches)
        if not batches[0].selection.only_target:  # One file's job makes these checks itself.
            from streamfilt.batch.collisions import find_collisions

            if collision := next(find_collisions(batches, listings), None):
                raise UsageError(collision.message)
        return listings

    def list_files(self, batches: Sequence[Batch]) -> list[Listing]:
        # Copying the ledger would also release its lock, as closing any descriptor does on POSIX.
        name = self.ledger and os.path.basename(os.path.realpath(self.ledger))
        private = [os.path.basename(path) for path in self.own_files]
        private += [name, f"{name}-journal"] if name else []
        listings: list[Listing] = []
        for batch in batches:
            listing = Listing(
                batch.inputs,
                batch.output,
                self.on_warning,
                batch.selection,
                earlier=None if batch.number is None else tuple(listings),
                private=private,
            )
            listings.append(listing)
        return listings

    def run_listed(
        self,
        batches: Sequence[Batch],
        listings: Sequence[Listing],
        database: "Database | None",
        is_ready: Callable[[Task], bool] | None = None,
    ) -> BatchSummary:
        """Run checked batches. Files for which `is_ready` is false are left out."""
        summaries = []
        due: _Shapes = {}
        for number, batch in enumerate(batches):
            summaries.append(_Loop(self, batch, listings[number:], database, is_ready, due).run())
            self.on_summary(batch, summaries[-1])
            if self.observer:
                self.observer.end_batch()
        return add_summaries(summaries)

    def _open_ledger(self) -> AbstractContextManager["Database | None"]:
        if self.ledger is None:
            return nullcontext()
        from streamfilt.batch.ledger.database import open_ledger

        return open_ledger(self.ledger, dry_run=self.dry_run)

    def _check_output(self, batch: Batch) -> None:
        output = batch.output
        if output is None and self.scheduler is not None:
            raise UsageError(
                f"{batch.prefix}files cannot be filtered in place on a cluster, which repeats the "
                "work of a lost worker and would filter a file twice; write to another folder"
            )
        for folder in () if batch.selection.only_target else (output, batch.selection.removed):
            if folder is not None and os.path.exists(folder) and not os.path.isdir(folder):
                raise UsageError(
                    f"{batch.prefix}{folder} is not a folder, which the output of a batch must be"
                )

    def _check_not_empty(self, batch: Batch, listing: Listing) -> None:
        """An empty folder is normal in a pipeline, and usually a mistake on a command line."""
        if batch.number is not None:
            for pattern in listing.unmatched:
                self.on_warning(f"{batch.prefix}no audio files match {pattern}")
        elif batch.inputs and not (listing or listing.unreadable):
            raise FileError(f"no audio files in {', '.join(batch.inputs)}")
        else:
            for pattern in listing.unmatched:
                message = f"{pattern}: no audio files match this pattern"
                listing.unreadable.append(
                    Report.failed(pattern, listing.output or pattern, message)
                )


class _Loop:
    """One run of one batch, whose listing is the first of `listings`. Later batches have the rest.

    In a dry run, `due` collects the files that a later batch would find written.
    """

    def __init__(
        self,
        runner: Runner,
        batch: Batch,
        listings: Sequence[Listing],
        database: "Database | None",
        is_ready: Callable[[Task], bool] | None,
        due: _Shapes,
    ) -> None:
        self._runner = runner
        self._batch = batch
        self._listing, *self._later_listings = listings
        self._database = database
        self._is_ready = is_ready
        self._due = due
        self._turns: OrderedDict[Task, Outcome | None] = OrderedDict()
        self._resolve = path_resolver()
        self._recordings = self._find_recordings()
        self._ledger = self._choose_ledger()
        self._summary = BatchSummary()
        self._summary.ignored = self._listing.ignored + self._listing.without_ffmpeg
        self._done_bytes = self._total_bytes = self._without_removed = 0

    def run(self) -> BatchSummary:
        for report in self._listing.unreadable:
            self._report(Task(report.source, report.target, 0), report)
        on_clip = self._batch.config.output.on_clip
        # In a continuous recording, a gain for each file would make a step at each join.
        if on_clip == "attenuate-all" or (on_clip == "attenuate" and self._batch.continuous):
            self._find_common_gain()
        # A list of shared strings costs eight bytes for each file.
        reasons = [self._decide(task) for task in self._listing]
        self._clear_leftovers()
        pending = zip(self._listing, reasons, strict=True)
        steps = (Step(task, self._job(task), reason) for task, reason in pending if reason)
        self._execute(self._ledger.claim(steps), sum(map(bool, reasons)), self._deliver)
        if self._runner.scheduler is not None:
            self._clear_leftovers()  # Of any worker that died on the way.
        self._tick(0)
        for text in self._ledger.closing_warnings():
            self._runner.on_warning(self._batch.prefix + text)
        if count := self._without_removed:
            files = "1 file that was" if count == 1 else f"{count:,} files that were"
            self._runner.on_warning(f"--removed wrote nothing for {files} skipped")
        return self._summary

    def _find_recordings(self) -> "Recordings | None":
        if not self._batch.continuous:
            return None
        from streamfilt.batch.recordings import Recordings

        return Recordings(self._batch.config, filter(self._exists, self._listing))

    def _choose_ledger(self) -> Ledger:
        batch, database = self._batch, self._database
        on_cluster = self._runner.scheduler is not None and not self._runner.dry_run
        if database is None:
            return Ledger(batch, on_cluster=on_cluster)
        if batch.policy.in_place:
            from streamfilt.batch.ledger.in_place import InPlaceLedger

            return InPlaceLedger(batch, database)
        from streamfilt.batch.ledger.outputs import OutputLedger

        return OutputLedger(batch, database, self._recordings, on_cluster=on_cluster)

    def _job(self, task: Task) -> FileJob:
        batch, observer = self._batch, self._runner.observer
        recordings = None if task.copy else self._recordings
        return FileJob(
            task.source,
            task.target,
            batch.config,
            batch.policy,
            format=batch.selection.format,
            loop=batch.loop,
            keep_times=batch.keep_times,
            part=recordings.part_for(task.source) if recordings else None,
            gain=self._ledger.gain,
            removed=task.removed,
            dry_run=self._runner.dry_run,
            needs_levels=observer is not None,
            before_replace=observer.before_replace if observer and batch.policy.in_place else None,
        )

    def _exists(self, task: Task) -> bool:
        """A later job's listing includes outputs that an earlier job may have failed to write."""
        if self._batch.number in (None, 1) or not task.searched:
            return True
        return os.path.lexists(task.source) or self._due_shape(task) is not None

    def _due_shape(self, task: Task) -> tuple[int, int] | None:
        return self._due.get(self._resolve(task.source)) if self._due else None

    def _takes(self, task: Task) -> bool:
        return self._exists(task) and (self._is_ready is None or self._is_ready(task))

    def _decide(self, task: Task) -> str:
        """Return why a file's job must run, or report the file at once and return ""."""
        if not self._takes(task):
            return ""
        due = self._due_shape(task)
        try:
            verdict = self._ledger.decide(task, source_is_due=due is not None)
        except OSError as problem:
            missing = isinstance(problem, FileNotFoundError)
            why = "no such file" if missing else f"cannot be read: {problem.strerror}"
            verdict = Report.failed(task.source, task.target, f"{task.source}: {why}")
        if due is not None and isinstance(verdict, str):
            verdict = self._predict(task, verdict, *due)
        if isinstance(verdict, Report):
            self._report_in_turn(task, Outcome(verdict))
            return ""
        if self._runner.dry_run:
            self._turns[task] = None
        self._total_bytes += task.size_bytes
        if self._recordings and not task.copy:
            self._recordings.part_for(task.source)  # Slow, so do it where Ctrl-C works.
        return verdict

    def _predict(self, task: Task, reason: str, rate: int, channels: int) -> Report:
        """A dry run cannot open what an earlier job would write, but knows its rate."""
        config = self._batch.config
        try:
            if rate and not (task.copy or config.has_auto):
                prepare(config, rate, channels, offline=True)
        except ConfigError as problem:
            return Report.failed(task.source, task.target, f"{task.source}: {problem}")
        rate = config.output.sample_rate or rate
        return Report(task.source, task.target, sample_rate=rate, channels=channels, reason=reason)

    def _find_common_gain(self) -> None:
        """Measure the files whose gain is not known, and take the lowest gain of all."""
        ledger = self._ledger

        def note(task: Task, gain: float) -> None:
            if gain < 1:
                ledger.own_gains[task.source] = gain

        def needs_measuring(task: Task) -> bool:
            if task.copy or not os.path.exists(task.source):
                return False
            with suppress(OSError, FileError):  # The file's job reports these.
                if (gain := ledger.known_gain(task)) is not None:
                    note(task, gain)
                    return False
            return self._takes(task)

        def deliver(step: Step, outcome: Outcome) -> None:
            self._done_bytes += step.task.size_bytes
            note(step.task, outcome.report.gain)

        def tasks() -> Iterator[Task]:
            return (task for task, needed in zip(self._listing, wanted, strict=True) if needed)

        wanted = list(map(needs_measuring, self._listing))
        self._total_bytes = sum(task.size_bytes for task in tasks())
        steps = (Step(task, self._job(task), measure=True) for task in tasks())
        self._execute(steps, sum(wanted), deliver)
        self._done_bytes = self._total_bytes = 0
        ledger.gain = min(ledger.own_gains.values(), default=1.0)

    def _execute(self, steps: Iterable[Step], count: int, deliver: Deliver) -> None:
        runner = self._runner
        if self._batch.selection.only_target:
            for step in steps:
                deliver(step, perform(step, self._advance))
        elif runner.scheduler is None or runner.dry_run:
            from streamfilt.batch.threads import run_on_threads, usable_cores

            jobs = min(runner.jobs or usable_cores(), count)
            run_on_threads(steps, perform, jobs, deliver, self._tick)
        elif count:
            from streamfilt.batch.cluster import run_on_cluster

            output = self._batch.output or os.curdir
            run_on_cluster(runner.scheduler, steps, output, deliver, self._tick, runner.on_warning)

    def _deliver(self, step: Step, outcome: Outcome) -> None:
        report = outcome.report
        if report.error or report.skipped:
            self._total_bytes -= step.task.size_bytes  # Counting it would inflate the speed.
        else:
            self._done_bytes += step.task.size_bytes
        try:
            if not self._runner.dry_run or report.skipped:
                self._ledger.record(step, outcome)
        finally:
            self._report_in_turn(step.task, outcome)

    def _report_in_turn(self, task: Task, outcome: Outcome) -> None:
        """A dry run lists its files in order, so a report may have to wait for an earlier one."""
        self._turns[task] = outcome
        while self._turns and (first := next(iter(self._turns.values()))):
            self._report(self._turns.popitem(last=False)[0], first.report, first.problem)

    def _report(self, task: Task, report: Report, problem: Exception | None = None) -> None:
        runner = self._runner
        count_report(self._summary, report, copy=task.copy)
        if report.skipped and task.removed and not os.path.lexists(task.removed):
            self._without_removed += 1
        if self._later_listings and not (report.error or report.skipped):
            self._pass_on(task, report)
        if runner.observer and not task.copy:
            is_known = report.config is not None and not report.error
            runner.observer.add(self._job(task) if is_known else None, report)
        runner.on_report(report)
        if report.error and self._batch.selection.only_target:
            if isinstance(problem, StreamfiltError):
                raise problem  # It has the exit code for its kind.
            raise FileError(report.error) from problem

    def _pass_on(self, task: Task, report: Report) -> None:
        """Tell the later batches about what this one wrote, or would write."""
        if report.kept:
            for listing in self._later_listings:
                listing.add_if_listed(report.kept, task.size_bytes)
        if self._runner.dry_run:
            shape = report.sample_rate, report.channels
            self._due |= {self._resolve(path): shape for path in (task.target, report.kept) if path}

    def _advance(self, size_bytes: int) -> None:
        self._done_bytes += size_bytes
        self._tick(0)

    def _tick(self, open_bytes: int) -> None:
        if self._database:
            self._database.commit_if_due()
        done_bytes = min(self._done_bytes + open_bytes, self._total_bytes)
        self._runner.on_progress(done_bytes, self._total_bytes)

    def _clear_leftovers(self) -> None:
        if self._runner.dry_run:
            return
        last = self._batch.output
        if last is not None:
            clear_leftovers(last)
        for task in self._listing:
            if (folder := os.path.dirname(task.target)) != last:
                clear_leftovers(last := folder)
