"""What an analysis found, and one choice for several channels or recordings."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from streamfilt.analysis.events import Event, wind_seconds
from streamfilt.analysis.hum import MAX_LINES, HumLine
from streamfilt.config import Highpass, Notch, Stage

Content = Literal["speech", "music", "unclear", "none"]

SAFE_CUTOFF_HZ = 20.0
# A Butterworth highpass of order 4 here takes 0.2 dB off the lowest pitch.
CUTOFF_PER_PITCH = 0.67

# A line this many times closer to a notch's centre than the notch is wide falls by 28 dB.
_WIDTH_PER_DRIFT = 50
_MIN_RELATIVE_DRIFT = 0.0006  # What a public grid does within minutes: 0.03 Hz at 50 Hz.
_MIN_NOTCH_WIDTH_HZ = 3.0  # A narrower notch takes too long to settle at the start of a file.
_MIN_Q = 5.0
_CLEARLY_LOWER = 0.8  # A pitch below this share of a voice's belongs to something else.
_SAME_MAINS = 0.012  # The relative difference up to which one notch can cover two hums.


@dataclass(frozen=True)
class Findings:
    """What `analyze` found in a recording, and the filter that it suggests.

    Attributes
    ----------
    seconds : float
        The length of the audio.
    dc : float
        The largest DC offset of any channel, as a fraction of full scale.
    rumble_dbfs : float
        The RMS level below 80 Hz, or below the cutoff if the voice is deep. DC is left out.
    lowest_pitch_hz : float or None
        The 10th percentile of the lowest speaker's pitch. None unless the audio is clearly speech.
    hum_hz : int or None
        The mains frequency, 50 or 60, if there is hum.
    hum_lines : tuple of HumLine
        The harmonics of the hum that are present.
    cutoff_hz : float
        The suggested highpass cutoff: about two thirds of the lowest pitch, or else 20 Hz.
    cutoff_reason, hum_reason : str
        Why this cutoff and these notches were chosen.
    content : {"speech", "music", "unclear", "none"}
        What was heard. "unclear" is a pitched sound that is not clearly speech.
    any_pitch_hz : float or None
        The lowest pitch of any pitched sound, whether or not it is speech.
    hum_measured : bool
        False if no hum was found, but rumble could hide it or the audio is too short.
    sample_rate : float or None
        The sample rate, in Hz. None for several recordings.
    rms_dbfs : float or None
        The RMS level of the whole recording. None if the analysis had ``events=False``.
    events : tuple of Event
        Each stretch of wind and each burst, which is a pop or a thump, in order of time.
    damaged : bool
        Whether the file is damaged. One of the `warnings` then says how.
    warnings : tuple of str
        Faults in the file.
    by_channel : tuple of Findings
        The findings of each channel on its own.

    Examples
    --------
    >>> from streamfilt.analysis import analyze
    >>> findings = analyze("samples/voice.wav")
    >>> findings.hum_hz, [stage.type for stage in findings.stages]
    (50, ['highpass', 'notch', 'notch', 'notch'])
    """

    seconds: float
    dc: float
    rumble_dbfs: float
    lowest_pitch_hz: float | None
    hum_hz: int | None
    hum_lines: tuple[HumLine, ...]
    cutoff_hz: float
    cutoff_reason: str
    hum_reason: str
    content: Content = "none"
    any_pitch_hz: float | None = None
    hum_measured: bool = True
    sample_rate: float | None = None
    rms_dbfs: float | None = None
    events: tuple[Event, ...] = ()
    damaged: bool = False
    warnings: tuple[str, ...] = ()
    by_channel: "tuple[Findings, ...]" = field(default=(), repr=False)

    @property
    def channels(self) -> int:
        """The number of channels."""
        return len(self.by_channel) or 1

    @property
    def wind_share(self) -> float:
        """The share of the time with wind on any channel, from 0 to 1."""
        return round(min(wind_seconds(self.events) / self.seconds, 1), 4) if self.seconds else 0.0

    @property
    def bursts(self) -> int:
        """The number of pops and thumps."""
        return sum(event.kind == "burst" for event in self.events)

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The suggested filter: a highpass, then a notch for each hum line."""
        notches = (
            Notch(frequency_hz=line.frequency_hz, q=notch_q(line)) for line in self.hum_lines
        )
        return (Highpass(cutoff_hz=self.cutoff_hz), *notches)

    @property
    def reasons(self) -> tuple[str, str]:
        """One sentence on the highpass and one on the notches."""
        highpass = f"highpass at {self.cutoff_hz:g} Hz: {self.cutoff_reason}"
        lines = ", ".join(f"{line.frequency_hz:g}" for line in self.hum_lines)
        notches = f"notch{'es' * (len(self.hum_lines) > 1)} at {lines} Hz" if lines else "no notch"
        return highpass, f"{notches}: {self.hum_reason}"

    def to_data(self) -> dict[str, Any]:
        """Convert the findings to plain data.

        Returns
        -------
        dict
            What ``streamfilt analyze --json`` prints, without ``source``.

        Examples
        --------
        >>> from streamfilt.analysis import analyze
        >>> analyze("samples/field.wav").to_data()["stages"][0]["cutoff_hz"]
        20.0
        """
        return {
            "sample_rate": self.sample_rate,
            "channels": self.channels,
            "seconds": self.seconds,
            "rms_dbfs": self.rms_dbfs,
            "dc": self.dc,
            "rumble_dbfs": self.rumble_dbfs,
            "lowest_pitch_hz": self.lowest_pitch_hz,
            "hum_hz": self.hum_hz,
            "hum_measured": self.hum_measured,
            "hum_lines": [line._asdict() for line in self.hum_lines],
            "wind_share": self.wind_share,
            "bursts": self.bursts,
            "events": [asdict(event) | {"channels": list(event.channels)} for event in self.events],
            "stages": [stage.to_data() for stage in self.stages],
            "reasons": list(self.reasons),
            "damaged": self.damaged,
            "warnings": list(self.warnings),
        }


def notch_q(line: HumLine) -> float:
    """Return the Q of the narrowest notch that still covers the line's drift."""
    drift_hz = max(line.drift_hz, _MIN_RELATIVE_DRIFT * line.frequency_hz)
    width_hz = max(_WIDTH_PER_DRIFT * drift_hz, _MIN_NOTCH_WIDTH_HZ)
    return max(float(round(line.frequency_hz / width_hz)), _MIN_Q)


def join_channels(each: Sequence[Findings]) -> Findings:
    """Choose one filter for channels of one recording, given the findings of each.

    The lowest voice sets the cutoff, and hum in any channel gets its notches.
    """
    humming = max(each, key=_hum_strength)
    same_hum = [one for one in each if same_mains(one, humming)]
    return replace(
        _deciding_channel(each),
        dc=max((one.dc for one in each), key=abs),
        rumble_dbfs=max(one.rumble_dbfs for one in each),
        hum_hz=humming.hum_hz,
        hum_lines=_merge_lines(same_hum),
        hum_reason=humming.hum_reason,
        hum_measured=humming.hum_measured,
        any_pitch_hz=_lowest_of_any(each),
        by_channel=tuple(each),
    )


def _deciding_channel(each: Sequence[Findings]) -> Findings:
    """Return the channel whose cutoff is safe for all of them."""
    if music := [one for one in each if one.content == "music"]:
        return music[0]
    lowest = min(each, key=lambda one: (one.any_pitch_hz or math.inf, -one.rumble_dbfs))
    voices = (one for one in each if one.lowest_pitch_hz)
    voice = min(voices, key=lambda one: one.lowest_pitch_hz or 0, default=lowest)
    # An unclear channel, such as a distant microphone, matters only if it goes lower.
    goes_lower = (lowest.any_pitch_hz or math.inf) < _CLEARLY_LOWER * (voice.lowest_pitch_hz or 0)
    return lowest if goes_lower else voice


def _lowest_of_any(each: Sequence[Findings]) -> float | None:
    return min((one.any_pitch_hz for one in each if one.any_pitch_hz), default=None)


def _hum_strength(findings: Findings) -> tuple[int, float, bool]:
    """Rank by the number of lines first, because 300 Hz is a multiple of both 50 and 60 Hz."""
    loudest_dbfs = max((line.level_dbfs for line in findings.hum_lines), default=-math.inf)
    return len(findings.hum_lines), loudest_dbfs, not findings.hum_measured


def _fundamental_hz(findings: Findings) -> float:
    """Return the measured mains frequency, or 0 if there is no hum."""
    if not (findings.hum_hz and findings.hum_lines):
        return 0.0
    lowest_hz = findings.hum_lines[0].frequency_hz
    return lowest_hz / round(lowest_hz / findings.hum_hz)


def same_mains(one: Findings, other: Findings) -> bool:
    """Return whether both have no hum, or hum at about the same frequency."""
    return math.isclose(_fundamental_hz(one), _fundamental_hz(other), rel_tol=_SAME_MAINS)


def harmonic_number(line: HumLine, findings: Findings) -> int:
    return round(line.frequency_hz / _fundamental_hz(findings))


def combine(findings: Iterable[Findings]) -> Findings:
    """Choose one filter that is safe for several recordings.

    It has the lowest of their cutoffs, and notches only if they all have the same mains hum.

    Parameters
    ----------
    findings : iterable of Findings
        The findings of each recording. There must be at least one.

    Returns
    -------
    Findings
        The joint choice, with the total length and the largest DC offset and rumble. For more
        than one recording, it has no events.

    Raises
    ------
    ValueError
        If `findings` is empty.

    Examples
    --------
    >>> from streamfilt.analysis import analyze
    >>> combine(analyze(f"samples/{name}.wav") for name in ("voice", "field")).stages
    (Highpass(cutoff_hz=20.0),)
    """
    each = list(findings)
    lowest = min(each, key=lambda one: one.cutoff_hz)
    if len(each) == 1:
        return lowest
    humming = max(each, key=_hum_strength)
    same_hum = all(same_mains(one, humming) for one in each)
    different = "the files do not all have the same hum; --dehum treats each on its own"
    return Findings(
        seconds=sum(one.seconds for one in each),
        dc=max((one.dc for one in each), key=abs),
        rumble_dbfs=max(one.rumble_dbfs for one in each),
        lowest_pitch_hz=lowest.lowest_pitch_hz,
        hum_hz=humming.hum_hz if same_hum else None,
        hum_lines=_merge_lines(each) if same_hum else (),
        cutoff_hz=lowest.cutoff_hz,
        cutoff_reason=f"in at least one file, {lowest.cutoff_reason}",
        hum_reason=humming.hum_reason if same_hum else different,
        content="music" if any(one.content == "music" for one in each) else lowest.content,
        any_pitch_hz=_lowest_of_any(each),
        hum_measured=humming.hum_measured,
        by_channel=tuple(
            combine(one.by_channel[index] for one in each if index < len(one.by_channel))
            for index in range(max(len(one.by_channel) for one in each))
        ),
    )


def _merge_lines(each: Sequence[Findings]) -> tuple[HumLine, ...]:
    """Return one line for each harmonic, whose drift covers that harmonic in all the findings."""
    harmonics = defaultdict(list)
    for one in each:
        for line in one.hum_lines:
            harmonics[harmonic_number(line, one)].append(line)
    merged = []
    for lines in harmonics.values():
        low_hz = min(line.frequency_hz - line.drift_hz for line in lines)
        high_hz = max(line.frequency_hz + line.drift_hz for line in lines)
        middle_hz, drift_hz = round((low_hz + high_hz) / 2, 2), round((high_hz - low_hz) / 2, 2)
        merged.append(HumLine(middle_hz, max(line.level_dbfs for line in lines), drift_hz))
    return tuple(sorted(sorted(merged, key=lambda line: -line.level_dbfs)[:MAX_LINES]))
