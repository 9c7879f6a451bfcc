"""Analyses the files of a listing on all cores, and gives the results in the listing's order."""

from collections.abc import Callable
from typing import Any, NamedTuple

from streamfilt.analysis import Findings
from streamfilt.analysis.analyzer import analyze_track
from streamfilt.analysis.resolve import suggest
from streamfilt.analysis.spectrum import Spectrum
from streamfilt.batch.listing import Listing, Task
from streamfilt.batch.threads import run_on_threads, usable_cores
from streamfilt.cli.messages import warn
from streamfilt.cli.printing import progress_bar
from streamfilt.errors import FileError
from streamfilt.files.passes import ProgressMeter
from streamfilt.formats.interfaces import NoAudioError, Progress
from streamfilt.formats.reading import open_audio


class Result(NamedTuple):
    """One file's findings, or why it has none."""

    source: str
    findings: Findings | None = None
    error: str | None = None
    skipped: bool = False  # A search found it, and it is a video without sound.

    def to_data(self, per_channel: bool) -> dict[str, Any]:
        if self.findings is None:
            return {"source": self.source, "error": self.error}
        data = {"source": self.source} | self.findings.to_data()
        if per_channel:
            config, reasons = suggest(self.findings, per_channel=True)
            data["stages"] = [stage.to_data() for stage in config.stages]
            data["reasons"] = list(reasons)
            data["by_channel"] = [one.to_data() for one in self.findings.by_channel]
        return data


def analyze_all(
    listing: Listing, show: Callable[[Result], None], spectrum: Spectrum | None
) -> None:
    """Call `show` with each file's result, and add the file to `spectrum` if there is one."""
    waiting: dict[int, tuple[Result, Spectrum | None]] = {}
    shown = done_bytes = 0
    total_files, total_bytes = len(listing), listing.size_bytes

    def work(item: tuple[int, Task], progress: Progress) -> tuple[Result, Spectrum | None]:
        return _analyze(item[1], progress, None if spectrum is None else Spectrum())

    def deliver(item: tuple[int, Task], outcome: tuple[Result, Spectrum | None]) -> None:
        nonlocal shown, done_bytes
        waiting[item[0]] = outcome
        done_bytes += item[1].size_bytes
        while shown in waiting:
            result, own_spectrum = waiting.pop(shown)
            shown += 1
            if spectrum and own_spectrum:
                spectrum.include(own_spectrum)
            bar.hide()
            if result.skipped:
                warn(f"skipped {result.error}")
            else:
                show(result)

    def tick(open_bytes: int) -> None:
        if total_bytes:
            label = f"{shown + len(waiting):,} of {total_files:,} files"
            bar.show(done_bytes + open_bytes, total_bytes, label)

    with progress_bar(quiet=False) as bar:
        run_on_threads(enumerate(listing), work, min(usable_cores(), total_files), deliver, tick)


def _analyze(
    task: Task, progress: Progress, spectrum: Spectrum | None
) -> tuple[Result, Spectrum | None]:
    try:
        with open_audio(task.source) as audio:
            meter = ProgressMeter([audio._source], 1, progress)
            findings = analyze_track(audio, task.source, progress=meter)
        if spectrum:
            spectrum.add(task.source)
    except FileError as problem:
        skipped = task.searched and isinstance(problem.__cause__, NoAudioError)
        return Result(task.source, error=str(problem), skipped=skipped), None
    return Result(task.source, findings), spectrum
