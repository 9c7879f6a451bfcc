"""Resolves "auto" in a config, for one file or for a recording that is split into several."""

from collections.abc import Iterable, Sequence

from streamfilt.analysis import Analyzer, combine, resolve_auto
from streamfilt.config import Config
from streamfilt.formats.interfaces import Source


class AutoResolver:
    """Analyses each track across all the files that it is fed."""

    def __init__(self, shape: Iterable[tuple[int, int]]) -> None:
        self._analyzers = [Analyzer(rate, channels, events=False) for rate, channels in shape]

    def feed(self, tracks: Sequence[Source]) -> None:
        for analyzer, track in zip(self._analyzers, tracks, strict=False):
            analyzer.feed_source(track)

    def resolve(self, config: Config) -> tuple[Config, tuple[str, ...]]:
        """Return the config with fixed stages, and the reasons for them."""
        return resolve_auto(config, combine(analyzer.findings() for analyzer in self._analyzers))
