"""What a live run tells about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

State = Literal["starting", "running", "reconnecting", "stopped"]
Level = Literal["info", "warning", "error"]
Reporter = Callable[[Level, str], None]


class Event(NamedTuple):
    """Something that happened, as one line for the user."""

    level: Level
    message: str


@dataclass(frozen=True)
class Status:
    """A live run at one moment. Counts run from its start; the rest is None until it is known.

    `load` is the share of real time spent in the callback. `clips` counts filtered samples beyond
    full scale. Peaks are linear, one a channel, of the last 0.1 s, and taken before limiting.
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
