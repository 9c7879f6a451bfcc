"""`LiveFilter`: the live command for Python callers."""

import atexit
import logging
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Literal, Self

from streamfilt.config import Config, ConfigLike, Live, as_config, load_config, parse_config
from streamfilt.errors import ConfigError, DeviceError, UsageError
from streamfilt.live.devices import is_silent
from streamfilt.live.learning import Learner
from streamfilt.live.recorder import Recorder
from streamfilt.live.shared import RECENT_FRAMES, Samples
from streamfilt.live.status import Event, Level, Status
from streamfilt.live.supervisor import Supervisor
from streamfilt.live.watcher import ConfigWatcher

_MAX_CAPTURE_S = 600
_LOG = logging.getLogger("streamfilt.live")
_LOG_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}


class LiveFilter:
    """Filter an input device to an output device until stopped.

    Use it in a `with` block, or call `start` and `stop`. The audio runs in a separate process,
    which is restarted if it or its device fails. All methods are thread-safe. The arguments from
    `input` to `resample` override the config's ``[live]`` table, and last through later changes.

    Parameters
    ----------
    config : Config, stage or list of stages
        The filter. A stage with "auto" starts gently, and is set from the first speech of each
        microphone.
    input, output : str or int, optional
        Part of a device's name, or its index, as listed by ``streamfilt devices``. The output
        "none" plays nothing. Default: the system's default devices.
    sample_rate : int, optional
        In Hz. Default: the device's own.
    channels : int, optional
        The number of input channels to filter. Default: 2, or 1 for a mono input.
    block_size : int, optional
        The number of frames in a block. Default: the device's own.
    latency : float or {"low", "high"}, optional
        The buffering to request for each direction, in seconds. Default: "low".
    input_channels : int or sequence of int, optional
        The channels of the input to filter, counted from 1. Default: the first ones.
    virtual_mic : bool, optional
        Whether to offer the filtered audio to other programs as a microphone. It needs PipeWire or
        PulseAudio, and makes "none" the default output. Default: False.
    virtual_speaker : bool, optional
        Whether to filter all that the desktop plays, instead of a microphone. It needs PipeWire or
        PulseAudio. Default: False.
    resample : {"auto", "always", "never"}, optional
        Whether to join input and output through a resampler that follows their clocks. Default:
        "auto", which does so unless they are known to share a clock.
    input_file : path-like, optional
        An audio file to loop in real time, instead of an input device.
    record : path-like, optional
        A WAV file that receives the filtered audio.
    overwrite : bool, default False
        Whether `record` may replace an existing file.
    on_event : callable, optional
        Called with each `Event`, from a background thread. It must return quickly.
        Default: events go to the logger "streamfilt.live".

    Attributes
    ----------
    input_file : str or None
        The path of the file that is looped.

    Raises
    ------
    ConfigError
        If an argument is out of range.
    FileError
        If `record` exists and `overwrite` is false.

    Examples
    --------
    With a sound card, pass ``input="USB"`` instead of a file.

    >>> from streamfilt import Highpass
    >>> stage = Highpass(cutoff_hz=80)
    >>> with LiveFilter(stage, input_file="samples/voice.wav", output="none") as live:
    ...     live.update(Highpass(cutoff_hz=120))
    ...     live.status().state
    'running'
    """

    def __init__(
        self,
        config: ConfigLike,
        *,
        input: str | int | None = None,
        output: str | int | None = None,
        sample_rate: int | None = None,
        channels: int | None = None,
        block_size: int | None = None,
        latency: float | str | None = None,
        input_channels: int | Sequence[int] | str | None = None,
        virtual_mic: bool | None = None,
        virtual_speaker: bool | None = None,
        resample: Literal["auto", "always", "never"] | None = None,
        input_file: str | os.PathLike[str] | None = None,
        record: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        arguments = {
            "input": input,
            "output": output,
            "sample_rate": sample_rate,
            "channels": channels,
            "block_size": block_size,
            "latency": latency,
            "input_channels": input_channels,
            "virtual_mic": virtual_mic,
            "virtual_speaker": virtual_speaker,
            "resample": resample,
        }
        self._overrides = {key: value for key, value in arguments.items() if value is not None}
        self._on_event = on_event
        self._last_error: str | None = None
        self._used = False
        self._watcher: ConfigWatcher | None = None
        config = as_config(config)
        self._overridden = config.live
        config = config.patch_section("live", self._overrides)
        self.input_file = source = None if input_file is None else os.fspath(input_file)
        self._recorder = None
        if record is not None:
            self._recorder = Recorder(record, overwrite, source, config.output, self._report)
        self._learner = Learner(config, self._report)
        self._settings, self._saved = self._learner.settings, self.config
        self._chosen: set[str] = set()  # The keys that `choose_devices` set since the last save.
        self._saving = threading.Lock()
        self._supervisor = Supervisor(self._settings, source, self._recorder, self._report)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    def start(self) -> Self:
        """Open the devices, and return once audio flows.

        Returns
        -------
        LiveFilter
            This object.

        Raises
        ------
        DeviceError
            If a device is missing or refuses the settings.
        DesignError
            If a stage cannot be designed for the device's sample rate or channels.
        FileError
            If the input file cannot be read, or the recording cannot be created.
        UsageError
            If it was started before.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> live.start().status().state
        'running'
        >>> live.stop()
        """
        if self._used:
            raise UsageError("a LiveFilter can be started only once; create a new one")
        self._used = True
        atexit.register(self.stop)
        try:
            self._supervisor.start()
            self._learner.listen_to(self._supervisor)
        except BaseException:
            self.stop()
            raise
        return self

    def stop(self) -> None:
        """Close the devices and finish the recording. Calling it again does nothing.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> live.start().stop()
        >>> live.status().state
        'stopped'
        """
        atexit.unregister(self.stop)
        if self._watcher:
            self._watcher.stop()
        self._supervisor.stop()
        if self._recorder:
            self._recorder.stop()

    @property
    def config(self) -> Config:
        """The current config. It keeps any "auto"; `resolve` gives the numbers."""
        return self._learner.config

    @property
    def revision(self) -> int:
        """The number of times that the config has changed."""
        return self._settings.revision

    def update(self, config: ConfigLike) -> None:
        """Fade to another filter.

        Parameters
        ----------
        config : Config, stage or list of stages
            The new filter. The devices change only if it has ``[live]`` settings. The constructor's
            arguments still apply, unless it gives one of their keys a new value.

        Raises
        ------
        ConfigError
            If it does not fit the running stream. Nothing changes then.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> live.update(Highpass(cutoff_hz=120))
        >>> live.config.stages[0].cutoff_hz
        120.0
        """

        def change(playing: Config) -> Config:
            if not isinstance(config, Config):
                return playing.model_copy(update={"stages": as_config(config).stages})
            if config.live == Live():
                return config.model_copy(update={"live": playing.live})
            return self._with_arguments(config, Live(), self._overridden)

        self._learner.modify(change)

    def modify(self, change: Callable[[Config], Config]) -> Config:
        """Replace the config with a function of it, atomically.

        Parameters
        ----------
        change : callable
            Takes the current `Config` and returns the new one.

        Returns
        -------
        Config
            The new config. The fade to it may not have started yet.

        Raises
        ------
        ConfigError
            If it does not fit the running stream. Nothing changes then.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> live.modify(lambda config: config.patch_stage(1, {"order": 8})).stages[0].order
        8
        """

        def with_arguments(playing: Config) -> Config:
            config = change(playing)
            return config if config.live == playing.live else self._with_arguments(config, Live())

        return self._learner.modify(with_arguments)

    def resolve(self, config: Config) -> Config:
        """Replace each "auto" in a config by what has been learned from the input so far.

        Parameters
        ----------
        config : Config
            Usually `config`. The result is then the filter that plays.

        Returns
        -------
        Config

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz="auto"), input_file="samples/voice.wav")
        >>> live.resolve(live.config).stages
        (Highpass(cutoff_hz=20.0),)
        """
        return self._learner.resolve(config)

    def choose_devices(self, **devices: str | int | None) -> None:
        """Switch to other devices, and return once they are open.

        Parameters
        ----------
        **devices : str, int or None
            `input`, `output` or both, as for the constructor. None is the system's default.

        Raises
        ------
        ConfigError
            If a value is not valid, or the input is a file.
        DeviceError
            If a device is missing or refuses the settings. The old devices come back then.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> with live:
        ...     live.choose_devices(output="no such device")
        Traceback (most recent call last):
        streamfilt.errors.DeviceError: ...
        """
        if unknown := devices.keys() - {"input", "output"}:
            raise ConfigError(f"{min(unknown)} is not a device; give input or output")
        if self.input_file and "input" in devices:
            raise ConfigError(f"the input is the file {self.input_file}; restart to use a device")
        wanted = self._learner.modify(
            lambda config: parse_config(vars(config) | {"live": vars(config.live) | devices})
        )
        if self._used:
            self._supervisor.wait_for_devices()
            if self.config.live != wanted.live:  # It was reverted before the wait began.
                raise DeviceError(self._last_error)
        self._chosen = self._chosen | devices.keys()

    def save(self, path: str | os.PathLike[str] | None = None) -> list[str]:
        """Write the current filter, and any devices from `choose_devices`, into a config file.

        An existing file keeps its comments and all its other settings. A new file gets
        `config_to_keep`, and is watched from now on if no other file is.

        Parameters
        ----------
        path : path-like, optional
            A TOML, YAML or JSON file. Default: the one given to `watch`.

        Returns
        -------
        list of str
            Warnings for the user.

        Raises
        ------
        ConfigError
            If there is no path, or the file is not a valid config. It is left as it is.
        FileError
            If the file cannot be written.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav")
        >>> with TemporaryDirectory() as folder:
        ...     warnings = live.save(f"{folder}/voice.toml")
        ...     live.stop()
        ...     load_config(f"{folder}/voice.toml").stages
        (Highpass(cutoff_hz=80.0),)
        """
        from streamfilt.live.saving import write_config

        with self._saving:
            watcher = self._watcher
            if not (name := watcher.path if watcher and path is None else os.fspath(path or "")):
                raise ConfigError(
                    "this run has no config file; name one, as in: streamfilt save voice.toml"
                )
            if watcher and os.path.realpath(name) != os.path.realpath(watcher.path):
                write_config(name, self.config_to_keep, self._chosen)
                return []
            with watcher.own_save() if watcher else nullcontext():
                is_new, config = not os.path.exists(name), self.config_to_keep
                write_config(name, config, self._chosen)
            self._saved, self._chosen = config, set()
            self._report("info", f"saved {name}")
            if not watcher and is_new:
                self.watch(name)
            elif watcher and _filter_of(watcher.saved) != _filter_of(self._saved):
                return [f"this run's flags still override {name}; leave them out at the next start"]
            return []

    @property
    def config_to_keep(self) -> Config:
        """The current config for a new file: without an output "none" that was an argument."""
        config = self.config
        if is_silent(config.live.output) and "output" in self._overrides.keys() - self._chosen:
            live = config.live.model_copy(update={"output": self._overridden.output})
            return config.model_copy(update={"live": live})
        return config

    def watch(
        self, path: str | os.PathLike[str], load: Callable[[], Config] | None = None
    ) -> Callable[[], None]:
        """Load a config file now, and again whenever it is saved.

        An invalid file is reported as an event, and the last good config stays.

        Parameters
        ----------
        path : path-like
            The config file.
        load : callable, optional
            Returns the `Config`. Default: ``load_config(path)``.

        Returns
        -------
        callable
            Reloads the file even if it has not changed. It is safe in a signal handler.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> with live:
        ...     reload = live.watch("configs/wind.toml")
        >>> live.revision
        1
        """

        def read() -> Config:
            config = load() if load else load_config(path)
            return config.patch_section("live", self._overrides)

        if self._watcher:
            self._watcher.stop()
        self._watcher = ConfigWatcher(os.fspath(path), read, self._learner, self._report)
        return self._watcher.reload

    def status(self) -> Status:
        """Return the state, devices, levels and counts of the run.

        Returns
        -------
        Status
            A snapshot, which does not change afterwards.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> live.status().state
        'starting'
        """
        recording = self._recorder.recording if self._recorder else None
        config, watcher = self.config, self._watcher
        saved = watcher.saved if watcher else self._saved
        moved = any(getattr(config.live, key) != getattr(saved.live, key) for key in self._chosen)
        return replace(
            self._supervisor.status(),
            last_error=self._last_error,
            recording=recording,
            monitor_removed=self.monitor_removed,
            config_file=os.path.abspath(watcher.path) if watcher else None,
            unsaved=moved or _filter_of(config) != _filter_of(saved),
            learning=self._learner.waiting,
            learned=self._learner.reasons,
        )

    def recent_audio(self, frames: int) -> tuple[Samples, Samples]:
        """Return the latest audio, before and after the filter.

        Parameters
        ----------
        frames : int
            How many frames, from 0 to 32768.

        Returns
        -------
        input, output : ndarray
            Copies in float32, of shape (frames, channels). They are zero while no audio flows.

        Raises
        ------
        UsageError
            If `frames` is out of range.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> with live:
        ...     before, after = live.recent_audio(1024)
        >>> len(after)
        1024
        """
        if not 0 <= frames <= RECENT_FRAMES:
            raise UsageError(f"frames is {frames}; ask for 0 to {RECENT_FRAMES}")
        return self._supervisor.recent_audio(frames)

    def capture_input(self, seconds: float) -> Samples:
        """Wait while the unfiltered input is captured, and return it. The audio plays on.

        Parameters
        ----------
        seconds : float
            How long to capture, from 0 to 600.

        Returns
        -------
        ndarray
            Samples in float32, of shape (frames, channels), at ``status().sample_rate``.

        Raises
        ------
        DeviceError
            If no audio is flowing, or it stops meanwhile.
        UsageError
            If `seconds` is out of range.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> with live:
        ...     samples = live.capture_input(0.25)
        >>> len(samples) / live.status().sample_rate
        0.25
        """
        if not 0 <= seconds <= _MAX_CAPTURE_S:
            raise UsageError(f"seconds is {seconds}; ask for 0 to {_MAX_CAPTURE_S}")
        return self._supervisor.capture_input(seconds)

    @property
    def monitor_removed(self) -> bool:
        """Whether the output plays only what the filter removes. Set it to fade over.

        It sounds as `streamfilt process --removed` does. A recording and the virtual microphone
        keep the filtered audio.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> live = LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none")
        >>> live.monitor_removed = True
        >>> live.status().monitor_removed
        True
        """
        return self._settings.monitor_removed

    @monitor_removed.setter
    def monitor_removed(self, on: bool) -> None:
        self._settings.set_monitor_removed(bool(on))

    def _with_arguments(self, config: Config, *stale: Live) -> Config:
        """Apply each constructor argument whose key in `config` is as in one of `stale`."""
        lasting = {
            key: value
            for key, value in self._overrides.items()
            if any(getattr(config.live, key) == getattr(live, key) for live in stale)
        }
        return config.patch_section("live", lasting)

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


def _filter_of(config: Config) -> object:
    return config.stages, config.fade_ms, config.start, config.per_channel
