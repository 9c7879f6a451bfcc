"""Hot reload: follows a config file, however it is saved.

It polls the path. Change notifications belong to one file or folder, and so miss a symbolic link
that is pointed elsewhere, a folder that is replaced, and a network disk.
"""

import os
import threading
from collections.abc import Callable

from streamfilt.config import Config
from streamfilt.live.settings import Settings
from streamfilt.live.status import Reporter

_POLL_S = 0.05


class ConfigWatcher:
    def __init__(
        self, path: str, load: Callable[[], Config], settings: Settings, report: Reporter
    ) -> None:
        self._path, self._load, self._settings, self._report = path, load, settings, report
        self._saved_live = settings.config.live
        self._asked = False
        self._stopping = threading.Event()
        self._first_mark = self._mark()
        self._reload(asked=False, quiet=True)  # It may have been saved while the audio started.
        threading.Thread(target=self._run, name="streamfilt-watcher", daemon=True).start()

    def reload(self) -> None:
        """Read the file again, changed or not. Safe in a signal handler."""
        self._asked = True

    def stop(self) -> None:
        self._stopping.set()

    def _mark(self) -> tuple[int, ...] | None:
        try:
            found = os.stat(self._path)
        except OSError:
            return None
        return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _run(self) -> None:
        loaded = previous = self._first_mark
        while not self._stopping.wait(_POLL_S):
            mark = self._mark()
            # A save is several steps, so wait until the file has rested for one look.
            if self._asked or loaded != mark == previous:
                asked, self._asked, loaded = self._asked, False, mark
                self._reload(asked)
            previous = mark

    def _reload(self, asked: bool, quiet: bool = False) -> None:
        revision = self._settings.revision
        try:
            saved = self._load()
            self._settings.modify(lambda playing: self._merge(saved, playing, asked))
        except Exception as problem:
            reason = str(problem).replace("\n", "; ")
            where = "" if self._path in reason else f"{self._path}: "
            self._report("error", f"{where}{reason}; the last good config plays on")
            return
        self._saved_live = saved.live
        if not quiet or self._settings.revision != revision:
            self._report("info", f"reloaded {self._path}")

    def _merge(self, saved: Config, playing: Config, asked: bool) -> Config:
        """A device that failed stays in the file; each new cutoff must not try it again."""
        if saved.live == self._saved_live != playing.live and not asked:
            return saved.model_copy(update={"live": playing.live})
        return saved
