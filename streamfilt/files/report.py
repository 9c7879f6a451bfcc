"""What happened to one file."""

import math
from typing import Any, NamedTuple

from streamfilt.config import Config, Stage
from streamfilt.config.stages import PassFilter


class Report(NamedTuple):
    """What happened to one file. Read the fields by name, since more may be added.

    Attributes
    ----------
    source, target : str
        The names of the input and the output; "-" for a stream.
    frames, sample_rate, channels : int
        The length in frames, the rate in Hz, and the number of channels, of the first audio track.
    encoding : str
        The output's encoding, such as "pcm24" or "opus".
    peak_in, rms_in, peak_out, rms_out, clipped, nonfinite
        The fields of `streamfilt.engine.Levels`: levels over all channels, with 1.0 as full scale,
        and the numbers of clipped and of NaN or infinite samples.
    damaged : bool
        Whether the source was damaged. One of the `warnings` then says how.
    warnings : tuple of str
        Anything that was repaired, clipped or could not be kept.
    error : str or None
        In a batch, why the file failed. Nothing was written then.
    skipped : bool
        In a batch, whether the file was left alone.
    stages : tuple of stages
        The filter that was used, with a number in place of each "auto".
    notes : tuple of str
        The reasons for what "auto" chose.
    reason : str
        In a pipeline, why the file was processed or skipped, such as "new" or "up to date".
    version : str or None
        The version of streamfilt that wrote the output.
    config : Config or None
        The complete settings that repeat the output. Each "auto" is resolved, and an attenuation
        is `output.gain_db`. For a skipped file, these and the levels come from the ledger.
    flags : tuple of str
        "--loop" or "--continuous", if repeating the output needs that as well.
    gain : float
        The factor by which the output was lowered so that nothing clips.
    kept : str or None
        The new name of an earlier output, which came from another recording.
    input_sample_rate : int
        The rate that the filter ran at, in Hz. `sample_rate` and `frames` are the output's.

    Examples
    --------
    >>> from streamfilt import Highpass, process_file
    >>> report = process_file("samples/voice.wav", "clean/voice.wav", Highpass(cutoff_hz=80))
    >>> report.sample_rate, report.clipped, report.warnings
    (48000, 0, ())
    """

    source: str
    target: str
    frames: int = 0
    sample_rate: int = 0
    channels: int = 0
    encoding: str = ""
    peak_in: float = 0.0
    rms_in: float = 0.0
    peak_out: float = 0.0
    rms_out: float = 0.0
    clipped: int = 0
    nonfinite: int = 0
    damaged: bool = False
    warnings: tuple[str, ...] = ()
    error: str | None = None
    skipped: bool = False
    stages: tuple[Stage, ...] = ()
    notes: tuple[str, ...] = ()
    reason: str = ""
    version: str | None = None
    config: Config | None = None
    flags: tuple[str, ...] = ()
    gain: float = 1.0
    kept: str | None = None
    input_sample_rate: int = 0

    @classmethod
    def failed(cls, source: str, target: str, message: str) -> "Report":
        """Make the report of a job that failed.

        Parameters
        ----------
        source, target : str
            The names of the input and the output.
        message : str
            The error message.

        Returns
        -------
        Report
            A report with `error` set.

        Examples
        --------
        >>> Report.failed("a.wav", "b.wav", "a.wav: no such file").error
        'a.wav: no such file'
        """
        return cls(source, target, error=message)

    def to_data(self) -> dict[str, object]:
        """Return the fields as plain data, as `--json` prints them.

        Returns
        -------
        dict
            Ready for `json.dumps`. A level that is not finite becomes None.

        Examples
        --------
        >>> Report("a.wav", "b.wav", frames=480).to_data()["frames"]
        480
        """
        data: dict[str, object] = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in self._asdict().items()
        }
        return data | {
            **{name: list(getattr(self, name)) for name in ("warnings", "notes", "flags")},
            "stages": [stage.to_data() for stage in self.stages],
            "config": self.config and _with_orders(self.config),
        }


def _with_orders(config: Config) -> dict[str, Any]:
    """Return a config's data with each default order written out, so that it can be cited."""
    data = config.to_data()
    for stage, keys in zip(config.stages, data["stages"], strict=True):
        if isinstance(stage, PassFilter) and stage.cutoff_hz and not stage.slope_db_per_octave:
            keys["order"] = stage.effective_order
    return data
