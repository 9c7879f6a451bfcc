"""`streamfilt process --plot`: the spectrum before and after, over all the files of a run."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from streamfilt.cli.messages import say, warn
from streamfilt.cli.pictures import check_picture, save_picture
from streamfilt.errors import FileError
from streamfilt.files.batch_listing import Listing
from streamfilt.files.report import Report
from streamfilt.files.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGE_DB = 110


class Comparison:
    def __init__(self, path: str, inputs: Iterable[str], *, in_place: bool) -> None:
        check_picture(path)
        self._path = path
        self._in_place = in_place
        self._before = Spectrum()
        self._after = Spectrum()
        if in_place:  # By the time of their reports the originals are gone.
            for task in Listing(list(inputs), None, on_warning=lambda _: None):
                with suppress(FileError):  # The file's own job reports it.
                    self._before.add(task.source)

    def add(self, report: Report) -> None:
        """Measure a finished file. One that failed in place stays as it was, on both sides."""
        try:
            if self._in_place:
                self._after.add(report.target)
            elif not report.error:
                self._before.add(report.source)
                self._after.add(report.target)
        except FileError as problem:
            if not report.error:
                warn(f"left out of the plot: {problem}")

    def save(self) -> None:
        if not self._after.bands()[0].size:
            warn(f"{self._path} is not drawn, since there is no filtered audio to measure")
            return
        save_picture(draw(self._before, self._after), self._path)
        say(f"Wrote {self._path}.")


def draw(before: Spectrum, after: Spectrum) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes = figure.subplots()
    (before_hz, before_db), (after_hz, after_db) = before.bands(), after.bands()
    top_db = max(before_db.max(), after_db.max()) + 6
    bottom_db = max(top_db - _RANGE_DB, min(before_db.min(), after_db.min()) - 6)
    axes.fill_between(before_hz, bottom_db, before_db, color="0.85", linewidth=0)
    axes.semilogx(before_hz, before_db, color="0.5", label="before")
    axes.semilogx(after_hz, after_db, color="C0", label="after")
    axes.set(
        title="Spectrum before and after" + f", mean of {after.files:,} files" * (after.files > 1),
        xlabel="Frequency (Hz)",
        ylabel="Level in each semitone (dBFS)",
        ylim=(bottom_db, top_db),
    )
    axes.margins(x=0)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
