"""The thread that keeps a stream running: it opens one, watches it, and opens the next."""

import contextlib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from streamfilt.config import Live
from streamfilt.config.faults import from_source
from streamfilt.engine import Plan
from streamfilt.errors import DesignError, DeviceError
from streamfilt.live.devices import PULSEAUDIO, Device, Direction, find_again
from streamfilt.live.protocol import CrashError, Offer
from streamfilt.live.recorder import Recorder
from streamfilt.live.routing import Router
from streamfilt.live.session import Session
from streamfilt.live.settings import Settings
from streamfilt.live.shared import BLOCK_SIZE, FRAMES, Samples
from streamfilt.live.status import Reporter, State, Status

_LOG = logging.getLogger("streamfilt.live")
_TICK_S, _SLOW_TICK_S = 0.2, 1.0  # News of the server, the child or the config ends either at once.
_POLL_S = 0.05
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 1.0
_PEAK_WINDOW_S = 0.1
_MAX_LIBPIPEWIRE_CRASHES = 2
_STOP_TIMEOUT_S = 1.5  # Enough to end any child, unless a disk or an event handler blocks.
SLEEP_AFTER_S = 3.0
_SETTLE_S = 0.5  # For the sound server's lists to show a change in this run's own streams.
_SILENT = 1e-6
_RAISED_BUFFERS_S = (0.06, 0.12, 0.24)
_REPEATED_DROPOUTS, _DROPOUT_WINDOW_S = 3, 30.0
_SEVERE_WINDOW_S = 1.0  # Dropouts as close together as this skip a step.


class Supervisor:
    """`on_state` is called after each change of the state, the session or sleep."""

    def __init__(
        self,
        settings: Settings,
        input_file: str | None,
        recorder: Recorder | None,
        report: Reporter,
    ) -> None:
        self._settings, self._input_file = settings, input_file
        self._recorder, self._report = recorder, report
        self.on_state: Callable[[], None] = lambda: None
        self._stopping, self._news = threading.Event(), threading.Event()
        self._started: Future[None] = Future()
        self._thread = threading.Thread(target=self._run, name="streamfilt-live", daemon=True)
        settings.on_new_devices = self._news.set
        self._announced = live = settings.config.live
        self._router = Router(live, input_file, self._stopping, report, self._news.set)
        self._hinted = self._libpipewire_worked = False
        self._pipewire_crashes = 0
        self._holds: list[None] = []  # One for each caller of `keep_awake`.
        self._needed_at_s = self._connected_at_s = 0.0
        self._buffer_s: float | None = None
        self._dropouts: deque[float] = deque(maxlen=_REPEATED_DROPOUTS)  # Their times.
        self._dropout_count = 0
        self._reverts: list[str] = []  # Why each change to [live] failed.
        # The status at the last open or close, and the open session. One tuple, for atomic updates.
        self._current: tuple[Status, Session | None] = Status("starting"), None

    def start(self) -> None:
        """Return once audio flows, or raise the error that prevents it."""
        self._thread.start()
        self._started.result()

    def stop(self) -> None:
        self._stopping.set()
        self._news.set()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(_STOP_TIMEOUT_S)
        self._router.close()

    @property
    def microphone(self) -> str | None:
        """What identifies the input that was opened last."""
        source = self._router.chosen.get("input")
        return (source.id or source.name) if source else self._current[0].input

    @contextlib.contextmanager
    def keep_awake(self) -> Iterator[None]:
        """A context in which the run does not sleep. It wakes in the background."""
        self._holds.append(None)
        self._needed_at_s = time.monotonic()
        if self._current[0].sleeping:
            self._news.set()
        try:
            yield
        finally:
            self._holds.pop()

    def wait_for_devices(self) -> None:
        """Wait until the config's [live] table is open, or raise the error that reverted it."""
        reverts = len(self._reverts)
        while self._settings.config.live != self._announced and self._thread.is_alive():
            if self._stopping.wait(_POLL_S):
                raise DeviceError("the run has stopped")
        if len(self._reverts) > reverts:
            raise DeviceError(self._reverts[-1])

    def status(self) -> Status:
        status, session = self._current
        if not session:
            return status
        counts = {name: getattr(status, name) + n for name, n in session.counts._asdict().items()}
        frames = round(_PEAK_WINDOW_S * session.offer.format.sample_rate)
        input_peak = output_peak = (0.0,) * session.offer.format.channels
        if not status.sleeping:
            input_peak, output_peak = map(_peaks, session.shared.recent(max(1, frames)))
        latency_s = session.latency_s
        return replace(
            status,
            latency_ms=None if latency_s is None else 1000 * latency_s,
            drift_ppm=session.drift_ppm,
            block_size=session.shared.counters[BLOCK_SIZE],
            load=session.load,
            input_peak=input_peak,
            output_peak=output_peak,
            adaptive_cutoffs_hz=session.adaptive_cutoffs_hz,
            **counts,
        )

    def recent_audio(self, frames: int) -> tuple[Samples, Samples]:
        status, session = self._current
        with self.keep_awake():
            if session and not status.sleeping:
                return session.shared.recent(frames)
        silence = np.zeros((frames, status.channels or 1), np.float32)
        return silence, silence.copy()

    def input_blocks(self, wake: bool) -> Iterator[Samples]:
        """Yield the raw input from now on, and raise `DeviceError` when it stops."""
        if not (session := self._current[1]):
            raise DeviceError("no audio is flowing; try again when the state is 'running'")
        position = session.shared.counters[FRAMES]
        with self.keep_awake() if wake else contextlib.nullcontext():
            while True:
                stopped = self._stopping.wait(_POLL_S) or self._current[1] is not session
                if stopped or (session.sleeping and not wake):
                    raise DeviceError("the input stopped while it was being captured; try again")
                piece, position = session.shared.input_since(position)
                yield piece

    def capture_input(self, seconds: float) -> Samples:
        missing = frames = round(seconds * (self._current[0].sample_rate or 0))
        pieces = []
        for piece in self.input_blocks(wake=True):
            pieces.append(piece)
            if (missing := missing - len(piece)) <= 0:
                break
        return np.concatenate(pieces)[:frames]

    def _run(self) -> None:
        try:
            session: Session | None = self._open(self._router.live)
        except Exception as problem:
            self._publish(None, state="stopped")
            self._started.set_exception(problem)
            return
        self._started.set_result(None)
        while session:
            self._watch(session)
            session = self._reopen()
        self._publish(None, state="stopped", virtual_mic=None, virtual_speaker=None)

    def _watch(self, session: Session) -> None:
        """Follow a session until it fails, its devices change, or the run is stopped."""
        router, session.process.on_reply = self._router, self._news.set
        # On PipeWire, five ticks a second would cost almost as much CPU time as the audio.
        tick_s = _SLOW_TICK_S if session.offer.uses_pipewire and not self._recorder else _TICK_S
        try:
            while True:
                self._news.clear()
                if self._stopping.is_set():
                    break
                session.check()
                if self._settings.config.live != router.live or router.is_outdated():
                    break
                if session.sleeping:
                    router.check_devices()
                else:
                    self._collect(session)
                    self._raise_latency(session)
                if not self._follow_monitor(session):
                    break
                self._sleep_or_wake(session)
                self._news.wait(_SLOW_TICK_S if session.sleeping else tick_s)
        except Exception as problem:
            self._report("error", f"{problem}; reconnecting")
            if isinstance(problem, CrashError) and session.offer.uses_pipewire:
                self._pipewire_crashes += 1
            self._close(session, "reconnecting")
        else:
            self._close(session, "stopped" if self._stopping.is_set() else "starting")

    def _collect(self, session: Session) -> None:
        samples, lost_frames = session.collect()
        if self._recorder:
            self._recorder.add(session.offer.format, samples, lost_frames)
        if self._router.speaker and np.abs(samples).max(initial=0) > _SILENT:
            self._needed_at_s = time.monotonic()  # The server lists no stream for a JACK client.

    def _connect(self, session: Session, on: bool = True) -> None:
        session.connect(on)
        self._connected_at_s = time.monotonic()

    def _is_settled(self) -> bool:
        return time.monotonic() - self._connected_at_s > _SETTLE_S

    def _sleep_or_wake(self, session: Session) -> None:
        """Release the devices while nobody uses the result, and take them back when needed."""
        if not (virtual := next(iter(self._router.virtual), None)):
            return
        session.feed_pipe(virtual.in_use)
        # Without this run's streams, only another program can make the device run.
        other_user = (
            virtual.running and self._is_settled() if session.sleeping else session.is_linked
        )
        is_monitored = session.offer.virtual_mic and session.offer.output
        if virtual.in_use or other_user or is_monitored or self._holds or self._recorder:
            self._needed_at_s = time.monotonic()
        idle = time.monotonic() - self._needed_at_s > SLEEP_AFTER_S
        if idle != session.sleeping:
            self._connect(session, on=not idle)
            self._publish(session, sleeping=idle)

    def _follow_monitor(self, session: Session) -> bool:
        """Report a lost monitor output, and take it back. False if that needs a new session."""
        if not (monitor := session.offer.optional_output) or not self._is_settled():
            return True
        if self._current[0].output != "none":
            if session.output_lost:
                self._connected_at_s = time.monotonic()
                self._publish(session, output="none")
                self._report_missing_monitor(monitor)
        elif not monitor.on_desktop:
            return False
        elif found := self._router.find_output():
            if not monitor.opens_like(found):
                return False
            self._connect(session)
            self._publish(session, output=monitor.name)
            self._report("info", f"reconnected: {self._current[0].route}")
        return True

    def _report_missing_monitor(self, monitor: Device) -> None:
        self._report(
            "warning",
            f"the output device '{monitor.name}' is not connected; the virtual microphone goes on",
        )

    def _raise_latency(self, session: Session) -> None:
        """On PulseAudio, answer repeated dropouts with a longer buffer, unless the user set one."""
        live, output = self._router.live, session.offer.output
        if live.latency or live.block_size or not output or output.device.host_api != PULSEAUDIO:
            return
        count, now_s, dropouts = session.counts.dropouts, time.monotonic(), self._dropouts
        if self._is_settled():
            dropouts.extend([now_s] * min(count - self._dropout_count, _REPEATED_DROPOUTS))
        self._dropout_count = count
        span_s = now_s - dropouts[0] if len(dropouts) == _REPEATED_DROPOUTS else math.inf
        longer_s = [s for s in _RAISED_BUFFERS_S if s > (self._buffer_s or 0)]
        if longer_s and span_s < _DROPOUT_WINDOW_S and not session.output_lost:
            dropouts.clear()
            buffer_s = longer_s[:2][-1] if span_s < _SEVERE_WINDOW_S else longer_s[0]
            session.buffer_s = self._buffer_s = buffer_s
            self._connect(session)
            self._report(
                "warning",
                f"repeated dropouts; raised the latency to {1000 * buffer_s:g} ms "
                "(set --latency to choose it yourself)",
            )

    def _close(self, session: Session, state: State) -> None:
        self._settings.detach()
        session.process.on_reply = lambda: None
        session.feed_pipe(False)
        self._router.set_feeding(False)
        self._publish(session, state=state, sleeping=False)
        session.process.close(broken=state == "reconnecting")
        self._collect(session)
        silence = (0.0,) * session.offer.format.channels
        status = replace(self.status(), load=0.0, input_peak=silence, output_peak=silence)
        if state == "reconnecting":
            status = replace(status, latency_ms=None, drift_ppm=None)
        self._current = status, None
        self.on_state()

    def _reopen(self) -> Session | None:
        router = self._router
        assert router.offer
        delay_s, last_reason = _FIRST_RETRY_S, ""
        while not self._stopping.is_set():
            live = self._settings.config.live
            try:
                return self._open(live)
            except Exception as problem:
                reason = str(problem).replace("\n", "; ")
            if self._stopping.is_set():
                break
            if live != router.live:
                self._reverts.append(reason)
                self._settings.revert(live, router.live, router.offer.format)
                self._report("error", f"{reason}; reverting to the previous [live] settings")
                continue
            self._publish(None, state="reconnecting")
            if reason != last_reason:
                self._report("error", f"{reason}; still trying")
                last_reason = reason
            if not self._stopping.wait(_FIRST_RETRY_S):
                self._news.wait(delay_s - _FIRST_RETRY_S)
            delay_s = min(2 * delay_s, _LONGEST_RETRY_S)
        return None

    def _open(self, live: Live) -> Session:
        last, followed = self._router.offer, self._router.following()
        session = self._start_session(live)
        try:
            if self._recorder and not last:
                self._recorder.start(session.offer.format)
            self._settings.attach(session)
        except BaseException:
            session.process.close()
            raise
        self._router.opened(live, session.offer)
        self._needed_at_s = self._connected_at_s = time.monotonic()
        self._announce(session, last, followed)
        self._announced = live
        return session

    def _start_session(self, live: Live) -> Session:
        """Start the audio. If libpipewire fails, use PipeWire's PulseAudio socket instead."""
        on_pipewire = False

        def design(offer: Offer) -> Plan:
            nonlocal on_pipewire
            on_pipewire = offer.uses_pipewire
            try:
                return self._settings.bind(live, offer.format)
            except DesignError as problem:
                raise from_source(self._source(offer), problem) from None

        def start(libpipewire: bool) -> Session:
            try:
                request = self._router.request(live, libpipewire)._replace(buffer_s=self._buffer_s)
            finally:
                self._news.clear()  # Only later news is a reason to try again at once.
            return Session(request, design, self._stopping.is_set)

        if self._pipewire_crashes < _MAX_LIBPIPEWIRE_CRASHES:
            try:
                session = start(libpipewire=True)
            except DeviceError as problem:
                # After a success a device is the likelier cause, so keep a call's microphone.
                keeps_mic = self._libpipewire_worked and self._router.mic
                if not on_pipewire or keeps_mic or self._stopping.is_set():
                    raise
                _LOG.debug("trying PipeWire's PulseAudio socket, because %s", problem)
            else:
                self._libpipewire_worked |= on_pipewire
                return session
        session = start(libpipewire=False)
        if self._router.mic:  # The two ways need different devices, so do not change back.
            self._pipewire_crashes = _MAX_LIBPIPEWIRE_CRASHES
        return session

    def _announce(
        self, session: Session, last: Offer | None, followed: dict[Direction, Device]
    ) -> None:
        """Report a new session. The one before it had the offer `last`, and `followed` defaults."""
        before, offer = self._current[0], session.offer
        recovered = before.state == "reconnecting"
        playback = offer.output or offer.virtual_mic
        mic, speaker = self._router.mic, self._router.speaker
        status = replace(
            before,
            state="running",
            input=self._source(offer),
            output=offer.output.device.name if offer.output else "none",
            sample_rate=offer.format.sample_rate,
            channels=offer.format.channels,
            reconnections=before.reconnections + recovered,
            output_sample_rate=playback.format.sample_rate if playback else None,
            virtual_mic=mic.description if mic else None,
            virtual_speaker=speaker.description if speaker else None,
        )
        self._current = status, session
        self.on_state()
        for warning in () if last else offer.warnings:
            self._report("warning", warning)
        if recovered and last and offer.format != last.format:
            change = f"from {last.format} to {offer.format}"
            self._report("warning", f"the device changed {change}; filter redesigned")
        latency_s = session.latency_s
        self._report(
            "info",
            f"{'reconnected' if recovered else 'running'}: {status.route}, {offer.format}, "
            f"latency {'unknown' if latency_s is None else f'{1000 * latency_s:.1f} ms'}",
        )
        for way, device in self._router.following().items():
            if way not in followed:
                self._report("info", f"following the default {way}; use --{way} to choose a device")
            elif not find_again([device], way, followed[way]):
                self._report("info", f"the default {way} is now '{device.name}'")
        if status.virtual_mic and not before.virtual_mic:
            self._report("info", f"choose '{status.virtual_mic}' as the input in other programs")
        if status.virtual_speaker and not before.virtual_speaker:
            self._report("info", f"'{status.virtual_speaker}' is the default output until you stop")
        if not offer.output and (monitor := self._router.chosen.get("output")):
            self._report_missing_monitor(monitor)
        if offer.hint and not self._hinted:
            self._hinted = True
            self._report("info", offer.hint)

    def _source(self, offer: Offer) -> str:
        if (speaker := self._router.speaker) and offer.input and offer.input.port == speaker.name:
            return speaker.description
        return offer.input.name if offer.input else str(self._input_file)

    def _publish(self, session: Session | None, **changes: Any) -> None:
        self._current = replace(self._current[0], **changes), session
        self.on_state()


def _peaks(samples: Samples) -> tuple[float, ...]:
    # Transposed first, because NumPy is slow to reduce the long axis of a narrow array.
    return tuple(np.abs(samples.T, order="C").max(axis=1).tolist())
