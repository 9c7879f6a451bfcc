"""`LiveFilter`: the live command for Python callers."""

import atexit
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from streamfilt.config import Config, Live, Stage, as_config, load_config
from streamfilt.errors import UsageError
from streamfilt.live.recorder import Recorder
from streamfilt.live.settings import Settings
from streamfilt.live.shared import RECENT_FRAMES, Samples
from streamfilt.live.status import Event, Level, Status
from streamfilt.live.supervisor import Supervisor
from streamfilt.live.watcher import ConfigWatcher

_LOG = logging.getLogger("streamfilt.live")
_LOG_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}


class LiveFilter:
    """Filters an input device to an output device, and keeps doing so until it is stopped.

    Use it in a `with` block, or call `start` and `stop`. Any thread may call any method.

    `input` to `latency` override the config's `[live]` section; `output="none"` plays nowhere.
    `input_file` is looped in real time in place of an input device. `record` names a WAV file for
    the filtered audio, which replaces an existing one only with `overwrite`. `on_event` is called
    with each `Event`, from background threads, and must return quickly; without it, events go to
    the logger "streamfilt.live".
    """

    def __init__(
        self,
        config: Config | Stage,
        *,
        input: str | int | None = None,
        output: str | int | None = None,
        sample_rate: int | None = None,
        channels: int | None = None,
        block_size: int | None = None,
        latency: float | str | None = None,
        input_file: str | os.PathLike[str] | None = None,
        record: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        self._overrides = {
            "input": input,
            "output": output,
            "sample_rate": sample_rate,
            "channels": channels,
            "block_size": block_size,
            "latency": latency,
        }
        self._on_event = on_event
        self._last_error: str | None = None
        self._used = False
        self._watcher: ConfigWatcher | None = None
        config = as_config(config).patch_section("live", self._overrides)
        source = None if input_file is None else os.fspath(input_file)
        self._recorder = None
        if record is not None:
            self._recorder = Recorder(record, overwrite, source, config.output, self._report)
        self._settings = Settings(config, self._report)
        self._supervisor = Supervisor(self._settings, source, self._recorder, self._report)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    def start(self) -> Self:
        """Return once audio flows. A device, file or design that fails now raises its error."""
        if self._used:
            raise UsageError("a LiveFilter runs once; make a new one to start again")
        self._used = True
        atexit.register(self.stop)
        try:
            self._supervisor.start()
        except BaseException:
            self.stop()
            raise
        return self

    def stop(self) -> None:
        """End the audio process and finish the recording."""
        atexit.unregister(self.stop)
        if self._watcher:
            self._watcher.stop()
        self._supervisor.stop()
        if self._recorder:
            self._recorder.stop()

    @property
    def config(self) -> Config:
        """The config in force."""
        return self._settings.config

    @property
    def revision(self) -> int:
        """How often the config in force has changed."""
        return self._settings.revision

    def update(self, config: Config | Stage) -> None:
        """Change to a stage or a config, as `modify` does.

        The devices stay as they are, unless a config has `live` settings of its own.
        """

        def change(playing: Config) -> Config:
            if not isinstance(config, Config):
                return playing.model_copy(update={"stages": as_config(config).stages})
            if config.live == Live():
                return config.model_copy(update={"live": playing.live})
            return config

        self.modify(change)

    def modify(self, change: Callable[[Config], Config]) -> Config:
        """Put `change(config)` in force, in one step that no other change can come between.

        Returns the new config without waiting for it to be heard. One that does not fit the
        running stream raises `ConfigError`, and changes nothing.
        """
        return self._settings.modify(change)

    def watch(
        self, path: str | os.PathLike[str], load: Callable[[], Config] | None = None
    ) -> Callable[[], None]:
        """Play the config file `path` as it is saved; `load` replaces `load_config(path)`.

        Returns a function that has the file read again, changed or not.
        """

        def read() -> Config:
            config = load() if load else load_config(path)
            return config.patch_section("live", self._overrides)

        if self._watcher:
            self._watcher.stop()
        self._watcher = ConfigWatcher(os.fspath(path), read, self._settings, self._report)
        return self._watcher.reload

    def status(self) -> Status:
        recording = self._recorder.recording if self._recorder else None
        return replace(self._supervisor.status(), last_error=self._last_error, recording=recording)

    def recent_audio(self, frames: int) -> tuple[Samples, Samples]:
        """Copies of the latest input and output as (frames, channels); silence while none flows."""
        if not 0 <= frames <= RECENT_FRAMES:
            raise UsageError(f"frames is {frames}; ask for 0 to {RECENT_FRAMES}")
        return self._supervisor.recent_audio(frames)

    def _report(self, level: Level, message: str) -> None:
        if level == "error":
            self._last_error = message
        if self._on_event is None:
            _LOG.log(_LOG_LEVELS[level], "%s", message)
            return
        try:
            self._on_event(Event(level, message))
        except Exception:
            _LOG.exception("on_event failed")
