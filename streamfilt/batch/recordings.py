"""For `--continuous`: the files of each folder, in natural name order, are one recording."""

import os
import re
from collections.abc import Callable, Iterable
from functools import cache

from streamfilt.batch.listing import Task
from streamfilt.config import Config
from streamfilt.files import continuous


class Recordings:
    def __init__(self, config: Config, tasks: Iterable[Task]) -> None:
        self.targets = {task.source: task.target for task in tasks if not task.copy}
        self._config = config
        self._sources: dict[str, list[str]] = {}
        self._real_folder: Callable[[str], str] = cache(os.path.realpath)
        self._parts = cache(self._plan)
        for source in sorted(self.targets, key=_natural_order):
            self._sources.setdefault(self._folder_of(source), []).append(source)
        self._whole = {folder: tuple(sources) for folder, sources in self._sources.items()}

    def part_for(self, source: str) -> continuous.Part:
        return self._parts(self._folder_of(source))[source]

    def neighbours(self, source: str) -> tuple[tuple[str, ...], ...]:
        """Return the groups of files that a source's output depends on."""
        if self._config.has_auto:  # The choice depends on the whole recording.
            return (self._whole[self._folder_of(source)],)
        part = self.part_for(source)
        return part.before, part.after

    def _folder_of(self, source: str) -> str:
        return self._real_folder(os.path.dirname(source))

    def _plan(self, folder: str) -> dict[str, continuous.Part]:
        sources = self._sources[folder]
        return dict(zip(sources, continuous.plan_parts(sources, self._config), strict=True))


def _natural_order(path: str) -> tuple[list[str | int], str]:
    """Sort take.wav before take2.wav, and that before take10.wav, in any case."""
    name = os.path.basename(path)
    pieces = re.split(r"([0-9]+)", os.path.splitext(name)[0].casefold())
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], name
