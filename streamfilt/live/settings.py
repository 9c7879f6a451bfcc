"""The current config of a live run. Every change to it goes through here."""

import threading
from collections.abc import Callable

from streamfilt.config import Config, Live
from streamfilt.engine import Plan, prepare
from streamfilt.errors import ConfigError
from streamfilt.live.protocol import Format
from streamfilt.live.session import Session, removed_plan
from streamfilt.live.status import Reporter


class Settings:
    """Validates each change against the running stream, and sends the stream the new plan."""

    def __init__(self, config: Config, report: Reporter) -> None:
        self._report = report
        self._lock = threading.RLock()
        self._warned_of_automation = False
        self.config = self._last_played = self._playable(config)
        self.revision = 0
        self._live = config.live  # The section that `_format` came from.
        self._format: Format | None = None
        self._session: Session | None = None
        self.monitor_removed = False
        self.on_new_devices: Callable[[], None] = lambda: None

    def modify(self, change: Callable[[Config], Config]) -> Config:
        with self._lock:
            config = self._playable(change(self.config))
            if config != self.config:
                self._apply(config)
                self.revision += 1
                if config.live != self._live:
                    self.on_new_devices()
            return self.config

    def set_monitor_removed(self, on: bool) -> None:
        with self._lock:
            if session := self._session:
                audio = session.offer.format
                session.play_removed(removed_plan(self._last_played, audio) if on else None)
            self.monitor_removed = on

    def bind(self, live: Live, audio: Format) -> Plan:
        """Design for the format that a device offers. Changes are checked against it from now on.

        The format is kept even if this raises, so that the user can fix a config that does not fit.
        """
        with self._lock:
            self._live, self._format = live, audio
            return prepare(self.config, *audio)

    def attach(self, session: Session) -> None:
        """Send the stream any change made while it was starting, and every later change."""
        with self._lock:
            self._session = session
            self._apply(self.config)

    def detach(self) -> None:
        self._session = None

    def revert(self, failed: Live, live: Live, audio: Format) -> None:
        """Undo a change of device. Keep the new stages if they fit the old device."""
        with self._lock:
            self._live, self._format = live, audio
            if self.config.live == failed:
                try:
                    self.modify(lambda config: config.model_copy(update={"live": live}))
                except ConfigError:
                    self.config = self._last_played
                    self.revision += 1

    def _apply(self, config: Config) -> None:
        if self._format and config.live != self._live:  # The stream is about to be reopened.
            rate, channels = self._format
            channels = len(config.live.input_channels or ()) or config.live.channels or channels
            prepare(config, config.live.sample_rate or rate, channels)
        elif self._format:
            plan = prepare(config, *self._format)
            removed = removed_plan(config, self._format) if self.monitor_removed else None
            self._last_played = config
            if session := self._session:
                session.update(plan)
                if removed:
                    session.play_removed(removed)
        self.config = config

    def _playable(self, config: Config) -> Config:
        """Leave out the jobs and the automation, and refuse "auto"."""
        config = config.without_jobs()
        config.refuse_auto("a live run")
        if not config.automation:
            return config
        if not self._warned_of_automation:
            self._warned_of_automation = True
            self._report(
                "warning", "automation works only on files and pipes; a live run ignores it"
            )
        return config.model_copy(update={"automation": ()})
