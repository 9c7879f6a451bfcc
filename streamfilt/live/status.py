"""The status and the events of a live run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

State = Literal["starting", "running", "reconnecting", "stopped"]
Level = Literal["info", "warning", "error"]
Reporter = Callable[[Level, str], None]


class Event(NamedTuple):
    """A message from a live run, as passed to the `on_event` of a `LiveFilter`.

    Parameters
    ----------
    level : {"info", "warning", "error"}
        The severity. An error does not end the run.
    message : str
        One line of text for the user.

    Examples
    --------
    >>> Event("info", "reloaded voice.toml").level
    'info'
    """

    level: Level
    message: str


@dataclass(frozen=True)
class Status:
    """A snapshot of a live run, as returned by `LiveFilter.status`.

    Counts are totals since the start. Other fields are None until they are known.

    Parameters
    ----------
    state : {"starting", "running", "reconnecting", "stopped"}
        Audio flows only in the state "running".
    input, output : str or None
        The names of the devices, the path of the input file, or "none".
    sample_rate : int or None
        The rate at which the filter runs, in Hz.
    channels : int or None
        The number of channels that are filtered.
    block_size : int or None
        The number of frames in the latest block.
    latency_ms : float or None
        The delay from input to output, or None if the audio system does not report it.
    load : float
        The fraction of real time spent in the audio callback.
    dropouts : int
        The number of blocks with lost or missing audio.
    clips : int
        The number of filtered samples beyond full scale.
    nonfinite_samples : int
        The number of input samples that were NaN or infinite, and were replaced with zero.
    reconnections : int
        The number of times that the stream was reopened after a failure.
    input_peak, output_peak : tuple of float
        Each channel's peak over the last 0.1 s, before limiting. Full scale is 1.
    last_error : str or None
        The message of the latest error event.
    recording : str or None
        The path of the file that is being recorded.
    output_sample_rate : int or None
        The rate of the output, or else of the virtual microphone, in Hz.
    drift_ppm : float or None
        How much faster the input's clock runs than the output's, in parts per million. It is None
        if they share a clock.
    monitor_removed : bool
        Whether the output plays what the filter removes. See `LiveFilter.monitor_removed`.
    virtual_mic : str or None
        The name under which other programs show the virtual microphone.
    virtual_speaker : str or None
        The same for the virtual speaker.
    sleeping : bool
        Whether the devices are released because no program uses the virtual microphone or speaker.
        The state is still "running".
    adaptive_cutoffs_hz : tuple of float
        The current cutoff of each adaptive stage that is enabled: the highest of its channels.
    config_file : str or None
        The config file that the run follows, and saves to.
    unsaved : bool
        Whether the filter or the devices have changed since the config was loaded or saved.
    learning : bool
        Whether an "auto" stage is still waiting for speech.
    learned : tuple of str
        One sentence for each choice that was made for "auto".

    Examples
    --------
    >>> from streamfilt import Highpass, LiveFilter
    >>> with LiveFilter(Highpass(cutoff_hz=80), input_file="samples/voice.wav", output="none") as f:
    ...     status = f.status()
    >>> status.state, status.output
    ('running', 'none')
    """

    state: State
    input: str | None = None
    output: str | None = None
    sample_rate: int | None = None
    channels: int | None = None
    block_size: int | None = None
    latency_ms: float | None = None
    load: float = 0.0
    dropouts: int = 0
    clips: int = 0
    nonfinite_samples: int = 0
    reconnections: int = 0
    input_peak: tuple[float, ...] = ()
    output_peak: tuple[float, ...] = ()
    last_error: str | None = None
    recording: str | None = None
    output_sample_rate: int | None = None
    drift_ppm: float | None = None
    monitor_removed: bool = False
    virtual_mic: str | None = None
    virtual_speaker: str | None = None
    sleeping: bool = False
    adaptive_cutoffs_hz: tuple[float, ...] = ()
    config_file: str | None = None
    unsaved: bool = False
    learning: bool = False
    learned: tuple[str, ...] = ()

    @property
    def route(self) -> str:
        """The input and the outputs as text, such as ``USB Microphone -> Speakers``."""
        outputs = [name for name in (self.output, self.virtual_mic) if name not in (None, "none")]
        return f"{self.input} -> {' and '.join(map(str, outputs)) or 'none'}"
