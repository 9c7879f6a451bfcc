"""The `[output]` and `[live]` tables."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import GetJsonSchemaHandler, model_validator

from streamfilt.config.faults import shown
from streamfilt.config.limits import MAX_CHANNELS
from streamfilt.config.model import Model
from streamfilt.config.quantities import BIT_RATE, DECIBELS, HERTZ, SECONDS
from streamfilt.config.rules import (
    Choice,
    DeviceName,
    JsonSchema,
    Number,
    OrderedChannels,
    Rule,
    Switch,
    normalize_name,
    refuse,
    to_python,
)

Encoding = Literal["same", "pcm8", "pcm16", "pcm24", "pcm32", "float32", "float64"]
Dither = Literal["auto", "tpdf", "none"]
OnClip = Literal["warn", "fail", "attenuate", "attenuate-all"]
Resample = Literal["auto", "always", "never"]


class _BitRate(Number):
    @property
    def allowed(self) -> str:
        return f'{super().allowed}, as in 128000 or "128k"'


def _sample_rate(description: str) -> Number:
    return Number(description, HERTZ, least=1000, most=1_536_000, whole=True)


class Output(Model):
    """How files and pipes are written: a config's `[output]` table.

    Parameters
    ----------
    encoding : str, default "same"
        The sample format: "same" as the input, "pcm8", "pcm16", "pcm24", "pcm32", "float32" or
        "float64".
    dither : {"auto", "tpdf", "none"}, default "auto"
        "auto" adds TPDF dither when the bit depth goes down.
    on_clip : {"warn", "fail", "attenuate", "attenuate-all"}, default "warn"
        What to do when samples clip. "attenuate" lowers a file just enough, in a second pass.
        "attenuate-all" lowers all the files of a job by one common gain.
    zero_phase : bool, default False
        Filter a file forward and backward, which doubles every loss in dB.
    bitrate : int or str, optional
        The bit rate of lossy formats, in bit/s or as in "128k". By default, the input's.
    clip_in_place : bool, optional
        Whether "warn" may replace an original with clipped audio; if not, that file fails. By
        default, True only if `on_clip="warn"` is passed explicitly.
    sample_rate : int, optional
        Convert to this sample rate after filtering, in Hz. By default, the input's is kept.
    gain_db : float, optional
        Lower the filtered audio by this much, as `on_clip` does. At most 0.

    Raises
    ------
    ConfigError
        If a value is not valid.

    Examples
    --------
    >>> Output(encoding="PCM_24", on_clip="attenuate")
    Output(encoding='pcm24', on_clip='attenuate')
    """

    _key_location = "under [output]"

    encoding: Annotated[
        Encoding, Choice("The sample format; same keeps the input's.", get_args(Encoding))
    ] = "same"
    dither: Annotated[
        Dither,
        Choice(
            "auto adds TPDF dither when the bit depth goes down.", get_args(Dither), {"off": "none"}
        ),
    ] = "auto"
    on_clip: Annotated[
        OnClip,
        Choice(
            "What to do when samples clip. attenuate lowers a file just enough, and attenuate-all "
            "lowers all the files of a job equally.",
            get_args(OnClip),
        ),
    ] = "warn"
    zero_phase: Annotated[
        bool, Switch("Filter a file forward and backward, which doubles every loss in dB.")
    ] = False
    bitrate: Annotated[
        int | None,
        _BitRate(
            "The bit rate of lossy formats. Default: the input's.",
            BIT_RATE,
            least=1000,
            most=10_000_000,
            whole=True,
        ),
    ] = None
    clip_in_place: Annotated[
        bool,
        Switch(
            "Whether warn may replace an original with clipped audio. "
            "Default: only if on_clip is set to warn."
        ),
    ] = False
    sample_rate: Annotated[
        int | None, _sample_rate("Convert to this sample rate, in Hz. Default: the input's.")
    ] = None
    gain_db: Annotated[
        float | None,
        Number(
            "Lower the filtered audio by this much. Reports give an attenuation this way.",
            DECIBELS,
            least=-1000,
            most=0,
        ),
    ] = None

    def clip_policy(self, in_place: bool) -> OnClip:
        """Return what to do when a file's samples clip.

        Parameters
        ----------
        in_place : bool
            Whether the result replaces the original.

        Returns
        -------
        str
            `on_clip`, or "fail" where the default would overwrite an original with clipped audio.

        Examples
        --------
        >>> Output().clip_policy(in_place=True), Output(on_clip="warn").clip_policy(in_place=True)
        ('fail', 'warn')
        """
        guarded = in_place and self.on_clip == "warn" and not self.clip_in_place
        return "fail" if guarded else self.on_clip

    def to_data(self, *, defaults: bool = True) -> dict[str, Any]:
        data = super().to_data(defaults=defaults)
        if not defaults and self.on_clip == "warn" and data.pop("clip_in_place", False):
            data["on_clip"] = "warn"  # The usual way to say the same.
        return data

    @model_validator(mode="before")
    @classmethod
    def _derive_clip_in_place(cls, data: Any) -> Any:
        return _with_clip_in_place(data) if isinstance(data, Mapping) else data

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return super().model_copy(update=update and _with_clip_in_place(update), deep=deep)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        values = state["__dict__"]
        if "on_clip" in state["__pydantic_fields_set__"]:  # How version 0.1 recorded the choice.
            values = _with_clip_in_place(values)
        super().__setstate__(state | {"__dict__": values})


def _with_clip_in_place(data: Mapping[str, Any]) -> dict[str, Any]:
    """Record an explicit `on_clip` in a field, so that it survives every kind of copy."""
    on_clip = data.get("on_clip")
    if isinstance(on_clip, str) and data.get("clip_in_place") is None:
        return {**data, "clip_in_place": normalize_name(on_clip) == "warn"}
    return dict(data)


class _Latency(Number):
    _NAMED = Choice("", ["low", "high"])

    @property
    def allowed(self) -> str:
        return f'low, high or {super().allowed}, as in 0.01 or "10 ms"'

    def read(self, key: str, value: object) -> Any:
        if isinstance(value, str) and normalize_name(value) in self._NAMED.names:
            return normalize_name(value)
        return super().read(key, value)

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return self._NAMED.forms(handler) + super().forms(handler)


class _Address(Rule):
    """A port, which becomes an integer, or the text HOST:PORT."""

    _MAX_PORT = 65535
    _PATTERN = r"^\s*(?:([-0-9A-Za-z._]{1,253}|\[[-0-9A-Za-z:.%]{2,60}\])?:)?([0-9]{1,5})\s*$"

    def read(self, key: str, value: object) -> int | str:
        value = to_python(value)
        text = value if isinstance(value, str) else shown(value)
        parts = re.match(self._PATTERN, text)
        if not parts or int(parts[2]) > self._MAX_PORT:
            rule = f"it must be a port from 0 to {self._MAX_PORT}, alone or after a host"
            refuse(key, value, f'{rule}, as in 8080 or "0.0.0.0:8080"')
        return f"{parts[1]}:{int(parts[2])}" if parts[1] else int(parts[2])

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        port = {"type": "integer", "minimum": 0, "maximum": self._MAX_PORT}
        return [port, {"type": "string", "pattern": self._PATTERN}]


class Live(Model):
    """The devices of a live run: a config's `[live]` table.

    A setting that is left out is chosen to suit the device.

    Parameters
    ----------
    input, output : str or int, optional
        Part of a device's name, or its index in `streamfilt devices`. The output may be "none".
    sample_rate : int, optional
        In Hz.
    channels : int, optional
        The number of channels to open.
    block_size : int, optional
        Frames per block. With 0 the device chooses.
    latency : float or {"low", "high"}, optional
        The buffering to ask for, in seconds.
    input_channels : sequence of int, optional
        The input device's channels to use, in order and counted from 1.
    virtual_mic : bool, default False
        Offer the filtered audio to other programs as a microphone (PipeWire and PulseAudio).
    resample : {"auto", "always", "never"}, default "auto"
        "auto" resamples between input and output unless they are known to share a clock.
    virtual_speaker : bool, default False
        Offer other programs a speaker, and filter what they play to it (PipeWire and PulseAudio).
    control : int or str, optional
        Serve the control panel and its API on this port, or at "HOST:PORT". 0 picks a free port.

    Raises
    ------
    ConfigError
        If a value is not valid.

    Examples
    --------
    >>> Live(input="USB", latency="10 ms")
    Live(input='USB', latency=0.01)
    """

    _key_location = "under [live]"
    _omitted_defaults = ("virtual_mic", "resample", "virtual_speaker")

    input: Annotated[
        str | int | None, DeviceName("The device to record from: part of its name, or its index.")
    ] = None
    output: Annotated[
        str | int | None, DeviceName("The device to play to: part of its name, its index, or none.")
    ] = None
    sample_rate: Annotated[int | None, _sample_rate("Frames per second.")] = None
    channels: Annotated[
        int | None, Number("How many channels to open.", least=1, most=MAX_CHANNELS, whole=True)
    ] = None
    block_size: Annotated[
        int | None,
        Number("Frames in a block; 0 lets the device choose.", least=0, most=65536, whole=True),
    ] = None
    latency: Annotated[
        float | Literal["low", "high"] | None,
        _Latency("The buffering to ask for: low, high, or seconds.", SECONDS, above=0, most=2),
    ] = None
    input_channels: Annotated[
        tuple[int, ...] | None,
        OrderedChannels("The input device's channels to use, in order and counted from 1."),
    ] = None
    virtual_mic: Annotated[
        bool, Switch("Offer the filtered audio to other programs as a microphone.")
    ] = False
    resample: Annotated[
        Resample,
        Choice("auto resamples unless the input and the output share a clock.", get_args(Resample)),
    ] = "auto"
    virtual_speaker: Annotated[
        bool, Switch("Offer other programs a speaker, and filter what they play to it.")
    ] = False
    control: Annotated[
        int | str | None, _Address("Serve the control panel on this port, or at HOST:PORT.")
    ] = None
