"""Paired timing, and the table that the speed benchmark prints."""

import statistics
from collections.abc import Callable

Timer = Callable[[], float]


def paired(ours: Timer, peer: Timer, rounds: int) -> tuple[float, float, float]:
    """Median seconds of each side, and the median of peer / ours, timing them in turns."""
    times = [(ours(), peer()) for _ in range(rounds)]
    ratio = statistics.median(theirs / mine for mine, theirs in times)
    return statistics.median(t[0] for t in times), statistics.median(t[1] for t in times), ratio


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


class Table:
    """Prints Markdown rows as they are measured, and remembers the targets that were missed."""

    def __init__(self) -> None:
        self.missed: list[str] = []

    def section(self, title: str) -> None:
        print(f"\n### {title}\n\n| Work | Ours | Peer | Result | Target |\n|---|---|---|---|---|")

    def row(
        self, work: str, ours: str, peer: str, result: str, target: str = "", met: bool = True
    ) -> None:
        if not met:
            self.missed.append(work)
        print(f"| {work} | {ours} | {peer} | {result} | {target}{'' if met else ', MISSED'} |")

    def speedup(
        self, work: str, peer: str, times: tuple[float, float, float], least: float = 0
    ) -> None:
        ours, theirs, ratio = times
        against, target = f"{peer} {duration(theirs)}", f"{least:g}x" if least else ""
        self.row(work, duration(ours), against, f"{ratio:.1f}x", target, ratio >= least)
