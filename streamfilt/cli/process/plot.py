"""`streamfilt process --plot`: the spectrum before and after, over all the files of a run."""

import os
from collections.abc import Callable

from streamfilt.analysis.spectrum import Spectrum
from streamfilt.batch.listing import Listing, Task
from streamfilt.cli.messages import say, warn
from streamfilt.cli.pictures import check_picture, save_picture
from streamfilt.cli.printing import progress_bar
from streamfilt.cli.process.request import Arguments
from streamfilt.errors import FileError
from streamfilt.files.report import Report
from streamfilt.render.spectra import plot_comparison


class Comparison:
    """Create it before the run, pass it each report, and save it afterwards."""

    def __init__(self, request: Arguments, path: str) -> None:
        check_picture(path)
        self._path = path
        batch = request.batch
        self._quiet = request.quiet
        self._in_place = batch.policy.in_place
        self._failed: set[str] = set()
        self._before = Spectrum()
        self._after = Spectrum()
        self._tasks = Listing(batch.inputs, batch.output, lambda _: None, batch.selection)
        if self._in_place:  # Afterwards the originals are gone.
            self._each(lambda task: self._before.add(task.source))

    def on_report(self, report: Report) -> None:
        if report.error or (report.skipped and not os.path.exists(report.target)):
            self._failed.add(report.source)

    def _measure_result(self, task: Task) -> None:
        if self._in_place:  # A file that failed is unchanged, so it counts on both sides.
            self._after.add(task.target)
        elif task.source not in self._failed:
            self._after.add(task.target)
            self._before.add(task.source)

    def _each(self, measure: Callable[[Task], None]) -> dict[str, str]:
        """Measure every task; return the error for each source that could not be read."""
        problems = {}
        done_bytes, total_bytes = 0, sum(task.size_bytes for task in self._tasks)
        with progress_bar(quiet=self._quiet) as bar:
            for task in self._tasks:
                bar.show(done_bytes, total_bytes, "measuring")
                try:
                    if not task.copy:
                        measure(task)
                except FileError as problem:
                    problems[task.source] = str(problem)
                done_bytes += task.size_bytes
        return problems

    def save(self) -> None:
        for source, message in self._each(self._measure_result).items():
            if source not in self._failed:
                warn(f"left out of the plot: {message}")
        if not (self._before.bands()[0].size and self._after.bands()[0].size):
            warn(f"{self._path} is not drawn, since there is no filtered audio to measure")
            return
        save_picture(plot_comparison(self._before, self._after), self._path)
        if not self._quiet:
            say(f"Wrote {self._path}.")
