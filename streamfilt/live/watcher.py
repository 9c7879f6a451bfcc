"""Hot reload: follows a config file, however it is saved.

It polls the path. Change notifications belong to one file or folder, and so miss a symbolic link
that is pointed elsewhere, a folder that is replaced, and a network disk.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue

from streamfilt.config import Config
from streamfilt.live.learning import Learner
from streamfilt.live.status import Reporter

_POLL_S = 0.2  # A save is heard within 0.3 s. Waking up is most of a sleeping run's CPU time.
_SETTLE_S = 0.05


class ConfigWatcher:
    """`saved` is the last good config that `load` returned."""

    def __init__(
        self, path: str, load: Callable[[], Config], learner: Learner, report: Reporter
    ) -> None:
        self.path, self._load, self._learner, self._report = path, load, learner, report
        self.saved = learner.config
        self._lock = threading.RLock()
        self._requests: SimpleQueue[str] = SimpleQueue()  # Unlike an Event, it is signal-safe.
        self._loaded = self._stamp()
        self._reload(forced=False, quiet=True)  # It may have been saved while the audio started.
        threading.Thread(target=self._run, name="streamfilt-watcher", daemon=True).start()

    def reload(self) -> None:
        """Read the file again, changed or not. Safe in a signal handler."""
        self._requests.put("reload")

    def stop(self) -> None:
        self._requests.put("stop")

    @contextmanager
    def own_save(self) -> Iterator[None]:
        """Do not apply what is written meanwhile: flags or a later change would be undone."""
        with self._lock:
            yield
            self._loaded = self._stamp()
            with suppress(ValueError):  # The flags may not suit the new first stage.
                self.saved = self._load()

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            found = os.stat(self.path)
        except OSError:
            return None
        return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _run(self) -> None:
        previous = self._loaded
        while True:
            try:
                request = self._requests.get(
                    timeout=_POLL_S if previous == self._loaded else _SETTLE_S
                )
            except Empty:
                request = ""
            if request == "stop":
                return
            with self._lock:
                stamp = self._stamp()
                # A save takes several steps, so wait until the file is the same in two polls.
                if request or self._loaded != stamp == previous:
                    self._loaded = stamp
                    self._reload(forced=bool(request))
            previous = stamp

    def _reload(self, forced: bool, quiet: bool = False) -> None:
        before = self._learner.config
        try:
            saved = self._load()
            after = self._learner.modify(lambda playing: self._merge(saved, playing, forced))
        except Exception as problem:
            reason = str(problem).replace("\n", "; ")
            where = "" if self.path in reason else f"{self.path}: "
            self._report("error", f"{where}{reason}; keeping the last good config")
            return
        self.saved = saved
        if not quiet or after != before:
            self._report("info", f"reloaded {self.path}")
            if after.live.control != before.live.control:
                self._report("warning", "a change of control takes effect at the next start")

    def _merge(self, saved: Config, playing: Config, forced: bool) -> Config:
        """Keep the devices that play, unless [live] was edited or the reload is forced."""
        if saved.live == self.saved.live and not forced:
            return saved.model_copy(update={"live": playing.live})
        return saved
