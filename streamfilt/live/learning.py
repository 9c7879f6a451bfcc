"""Learning a filter from the live input: "auto" in a config, and the panel's Learn.

Both analyze a few seconds of input, and pass the findings to `resolve_auto`. With "auto" the config
stays as the user wrote it, and only the stream gets the numbers. Learn writes them into the config.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from streamfilt.config import AdaptiveHighpass, Config, Highpass, Notch, Stage, parse_config
from streamfilt.config.family_rules import DEFAULT_ORDER
from streamfilt.design import design_filter
from streamfilt.engine import prepare
from streamfilt.errors import ConfigError, DesignError, DeviceError
from streamfilt.live.settings import Settings
from streamfilt.live.shared import Samples
from streamfilt.live.status import Reporter

if TYPE_CHECKING:
    from streamfilt.analysis import Findings
    from streamfilt.live.supervisor import Supervisor

_GENTLE_CUTOFF_HZ = 20.0
_WINDOW_S = 8  # One segment of the analysis, so that windows with gaps between them can be joined.
_CHECKS_S = (4, 6, _WINDOW_S)  # When each window is analyzed.
_SPEECH_WINDOWS = 3  # The first result is refined once this many windows have held speech.
_MAX_SPEECH_WINDOWS = 32  # How long to wait for the voice of another channel.

_SAME_HUM_LINE = 0.01  # The mains frequency drifts by well under 1%.
_VOICE_TOP_HZ = 3000.0
_MAX_VOICE_LOSS_DB = 2.0
_MIN_ORDER = DEFAULT_ORDER  # The suggested cutoff assumes this slope.


class Learner:
    """The config as the user wrote it. `settings` holds the one that plays, which has no "auto"."""

    def __init__(self, config: Config, report: Reporter) -> None:
        self._report = report
        self._lock = threading.RLock()
        self._changed = threading.Event()
        self._supervisor: Supervisor | None = None
        self._thread = threading.Thread(target=self._run, name="streamfilt-learning", daemon=True)
        self._findings: Findings | None = None
        self._remembered: dict[Hashable, Findings] = {}  # By microphone.
        self._finished: set[Hashable] = set()
        self.reasons: tuple[str, ...] = ()
        self.settings = Settings(self.resolve(config), report)
        # A config as written, and the stages made from it. `_next` is set before they play.
        self._current = self._next = config, self.settings.config.stages

    @property
    def config(self) -> Config:
        # Without the lock, so that a status never waits for a filter's design.
        current, playing, following = self._current, self.settings.config, self._next
        written, resolved = current if current[1] == playing.stages else following
        # The supervisor can revert the playing config, after a device failed.
        stages = written.stages if resolved == playing.stages else playing.stages
        live = playing.live.model_copy(update={"control": written.live.control})
        return playing.model_copy(update={"stages": stages, "live": live})

    @property
    def waiting(self) -> bool:
        """Whether a cutoff is "auto", and no voice has been heard yet."""
        heard = self._findings and self._findings.lowest_pitch_hz
        return not heard and any(
            stage.is_auto and stage.enabled and not isinstance(stage, Notch)
            for stage in self._current[0].stages
        )

    def resolve(self, config: Config) -> Config:
        """Return `config` as the stream would get it now."""
        return self._resolve(config)[0]

    def modify(self, change: Callable[[Config], Config]) -> Config:
        written, reasons = self._current[0], self.reasons

        def resolved_change(_playing: Config) -> Config:
            nonlocal written, reasons
            written = change(self.config)
            resolved, reasons = self._resolve(written)
            self._next = written, resolved.stages
            return resolved

        with self._lock:
            try:
                self.settings.modify(resolved_change)
            except DesignError:
                # One "auto" stage can become several. This error counts them as the user does.
                status = self._supervisor.status() if self._supervisor else None
                if written.has_auto and status and status.sample_rate and status.channels:
                    prepare(_gentle(written), status.sample_rate, status.channels)
                raise
            self._current, self.reasons = self._next, reasons
            self._wake()
            return self.config

    def listen_to(self, supervisor: "Supervisor") -> None:
        """Learn in the background, whenever the config has "auto" and audio flows anyway."""
        with self._lock:
            self._supervisor, supervisor.on_state = supervisor, self._changed.set
            self._wake()

    def _wake(self) -> None:
        if self._supervisor and self._current[0].has_auto and self._thread.ident is None:
            self._thread.start()
        self._changed.set()

    def _resolve(self, config: Config) -> tuple[Config, tuple[str, ...]]:
        # The panel's port is no reason to reopen the stream.
        live = config.live.model_copy(update={"control": None})
        config = config.model_copy(update={"live": live})
        if config.has_auto and (findings := self._findings):
            from streamfilt.analysis import resolve_auto

            return resolve_auto(config, findings)
        return _gentle(config), ()

    def _run(self) -> None:
        assert self._supervisor
        supervisor, last = self._supervisor, None
        while True:
            self._changed.wait()
            self._changed.clear()
            status = supervisor.status()
            if status.state == "stopped":
                return
            # Between two devices nothing learned applies: the next may have other channels.
            microphone = None
            if status.state == "running":
                microphone = supervisor.microphone, status.channels, self.config.live.input_channels
            if microphone != last:
                last = microphone
                self._use(self._remembered.get(microphone))
            if microphone and self.config.has_auto and microphone not in self._finished:
                rate, channels = status.sample_rate or 0, status.channels or 0
                with suppress(DeviceError):  # It fell asleep, or the device left.
                    self._learn(microphone, supervisor.input_blocks(wake=False), rate, channels)

    def _learn(
        self, microphone: Hashable, blocks: Iterator[Samples], rate: int, channels: int
    ) -> None:
        from streamfilt.analysis import Analyzer, analyze

        speech, windows = Analyzer(rate, channels, events=False), 0
        for samples in _windows(blocks, rate):
            config, known = self.config, self._findings
            if not config.has_auto:
                return
            found = analyze(samples, rate, events=False)
            if adds_speech := bool(found.lowest_pitch_hz) and len(samples) == _WINDOW_S * rate:
                speech.feed(samples)
                found, windows = speech.findings(), windows + 1
            if known and known.lowest_pitch_hz and not (adds_speech and found.lowest_pitch_hz):
                continue
            refined = adds_speech and windows >= _SPEECH_WINDOWS
            separate = config.per_channel or any(s.channels for s in config.stages if s.is_auto)
            voices = [one.lowest_pitch_hz for one in (found.by_channel if separate else [found])]
            done = refined and (all(voices) or windows >= _MAX_SPEECH_WINDOWS)
            if done or not known or _outline(found, separate) != _outline(known, separate):
                self._remembered[microphone] = found
                done |= not self._use(found)
            if done:
                self._finished.add(microphone)
                return

    def _use(self, findings: "Findings | None") -> bool:
        """Fade to the filter for these findings, or to the gentle one. Return whether it fits."""
        before = self._enabled_stages()
        try:
            with self._lock:
                self._findings = findings
                self.modify(lambda config: config)
        except ConfigError as error:
            self._findings = None
            self._report("warning", f"what was learned does not fit: {error}")
            return False
        for reason in self.reasons if self._enabled_stages() != before else ():
            self._report("info", f"learned: {reason}")
        return True

    def _enabled_stages(self) -> list[Stage]:
        return [stage for stage in self.settings.config.stages if stage.enabled]


def _gentle(config: Config) -> Config:
    """Replace each "auto" stage by one that harms no sound, until something is known."""
    notch = {"frequency_hz": 50, "enabled": False}
    stages = [
        stage.patched(notch if isinstance(stage, Notch) else {"cutoff_hz": _GENTLE_CUTOFF_HZ})
        if stage.is_auto
        else stage
        for stage in config.stages
    ]
    return config.model_copy(update={"stages": tuple(stages)})


def _windows(blocks: Iterator[Samples], sample_rate: int) -> Iterator[Samples]:
    """Cut the input into windows, and yield each one at the lengths in `_CHECKS_S`."""
    pieces: list[Samples] = []
    frames = 0
    while True:
        for seconds in _CHECKS_S:
            while frames < seconds * sample_rate:
                pieces.append(next(blocks))
                frames += len(pieces[-1])
            pieces = [np.concatenate(pieces)]
            yield pieces[0][: seconds * sample_rate]
        pieces = [pieces[0][_WINDOW_S * sample_rate :]]
        frames = len(pieces[0])


def _outline(findings: "Findings", separate: bool) -> object:
    """Return what was found, without the numbers that differ a little in every window."""
    return [
        (one.lowest_pitch_hz is None, one.content == "music", one.hum_hz)
        for one in (findings.by_channel if separate else [findings])
    ]


def with_findings(
    config: Config, findings: "Findings", sample_rate: int
) -> tuple[Config, list[str]]:
    """Set the highpass and the hum notches, for Learn. Also return a note on each stage.

    Without a clear voice only the notches change: the user was probably just not speaking.
    """
    from streamfilt.analysis import resolve_auto

    reasons: dict[str, None] = {}

    def resolved(stage: Stage) -> tuple[Stage, ...]:
        alone = Config(stages=[stage], per_channel=config.per_channel)
        fixed, why = resolve_auto(alone, findings)
        reasons.update(dict.fromkeys(why))
        return fixed.stages

    pitch_hz = findings.lowest_pitch_hz
    if pitch_hz is None and config.has_auto:
        return config, []  # "auto" finds the hum by itself, and waits for the voice.
    notes = ['"auto" is replaced by these numbers'] * config.has_auto
    stages: list[Stage] = []
    learned: list[Stage] = []
    leading = _leading_highpasses(config.stages) if pitch_hz else []
    for index, stage in enumerate(config.stages):
        if index in leading:
            changes: dict[str, object] = {"cutoff_hz": "auto", "enabled": True}
            if isinstance(stage, Highpass) and stage.effective_order < _MIN_ORDER:
                changes["order"] = _MIN_ORDER
                notes.append(f"the order is raised from {stage.effective_order} to {_MIN_ORDER}")
            learned += (tuned := resolved(stage.patched(changes)))
            stages += tuned
        elif _is_other_hum(stage, findings):
            notes.append(f"removed {_name(stage)}: the hum is at {findings.hum_hz} Hz")
        else:
            stages += resolved(stage)
    if pitch_hz and not leading:
        learned += (added := resolved(Highpass(cutoff_hz="auto")))
        stages += added
    for notch in resolved(Notch(frequency_hz="auto")):
        assert isinstance(notch, Notch)
        learned.append(_merge_notch(stages, notch))
    for index, stage in enumerate(stages):
        if not (pitch_hz and stage.enabled) or any(stage is other for other in learned):
            continue
        if _removes_voice(stage, pitch_hz, sample_rate):
            stages[index] = stage.patched({"enabled": False})
            notes.append(
                f"bypassed stage {index + 1}, {_name(stage)}: it removed part of the voice"
            )
        else:
            notes.append(f"kept stage {index + 1}, {_name(stage)}")
    return parse_config(vars(config) | {"stages": stages}), [*reasons, *notes]


def _leading_highpasses(stages: tuple[Stage, ...]) -> list[int]:
    """Return the index of each channel's first highpass, preferring an enabled, fixed one."""
    found = [i for i, stage in enumerate(stages) if isinstance(stage, Highpass | AdaptiveHighpass)]
    found.sort(key=lambda index: isinstance(stages[index], AdaptiveHighpass))
    leading: list[int] = []
    for index in [index for index in found if stages[index].enabled] or found[:1]:
        own, taken = stages[index].channels, [stages[other].channels for other in leading]
        if all(own and other and set(own).isdisjoint(other) for other in taken):
            leading.append(index)
    return leading


def _is_other_hum(stage: Stage, findings: "Findings") -> bool:
    """Return whether `stage` is a notch for the mains frequency that was not found."""
    if not (isinstance(stage, Notch) and findings.hum_hz) or stage.is_auto:
        return False
    hz = float(stage.frequency_hz)
    mains = [base for base in (50, 60) if math.isclose(hz, base * round(hz / base), rel_tol=0.005)]
    return bool(mains) and findings.hum_hz not in mains


def _merge_notch(stages: list[Stage], found: Notch) -> Stage:
    """Tune the notch that is already at this hum line, or append `found`. Return that stage."""
    harmonics = [_harmonic(stage, found) for stage in stages]
    for stage, harmonic in zip(stages, harmonics, strict=True):
        if harmonic > 1 and stage.enabled:
            return stage
    if matches := [index for index, harmonic in enumerate(harmonics) if harmonic == 1]:
        index = min(matches, key=lambda index: not stages[index].enabled)
        stages[index] = stages[index].patched({"frequency_hz": found.frequency_hz, "enabled": True})
        return stages[index]
    stages.append(found)
    return found


def _harmonic(stage: Stage, found: Notch) -> int:
    """Return which harmonic of `stage` removes the hum line `found`, or 0 if none does."""
    if not isinstance(stage, Notch) or stage.channels not in (None, found.channels):
        return 0
    ratio = float(found.frequency_hz) / float(stage.frequency_hz)
    number = round(ratio)
    covered = number <= stage.harmonics and math.isclose(ratio, number, rel_tol=_SAME_HUM_LINE)
    return number if covered else 0


def _removes_voice(stage: Stage, pitch_hz: float, sample_rate: int) -> bool:
    """Return whether a pass filter takes the lowest pitch, or a tenth of the voice's range."""
    if stage.type in ("gain", "notch", "sections"):
        return False
    voice_hz = np.geomspace(pitch_hz, min(_VOICE_TOP_HZ, 0.4 * sample_rate), 50)
    gains = np.abs(design_filter(stage, sample_rate).response(voice_hz))
    lost = gains < 10 ** (-_MAX_VOICE_LOSS_DB / 20)
    return bool(lost[0] or lost.mean() > 0.1)


def _name(stage: Stage) -> str:
    place = getattr(stage, "cutoff_hz", None) or getattr(stage, "frequency_hz", None)
    kind = {"adaptive": "adaptive highpass", "sections": "custom filter"}.get(
        stage.type, stage.type
    )
    return f"the {kind} at {place:g} Hz" if isinstance(place, float) else f"the {kind}"
