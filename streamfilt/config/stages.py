"""The stages of a chain: the keys of each type."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from streamfilt.config import family_rules
from streamfilt.config.faults import MAX_PROBLEMS, config_error, listed, shown, with_path
from streamfilt.config.limits import MAX_ORDER, MAX_STAGES
from streamfilt.config.model import Model, TableList, key_text, parse, rules_of, unknown_key
from streamfilt.config.patching import DEFAULT_MAX_CUTOFF_HZ, merge_changes
from streamfilt.config.quantities import DECIBELS, HERTZ, MILLISECONDS, SLOPE
from streamfilt.config.rules import (
    AUTO,
    Channels,
    Choice,
    Frequencies,
    JsonSchema,
    Number,
    Rule,
    SectionRows,
    Switch,
    refuse,
)
from streamfilt.errors import ConfigError, Problem

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

CLEARED = "default"  # In a change, this means None, which TOML does not have.

PassType = Literal["highpass", "lowpass", "bandpass", "bandstop"]
Match = Literal["middle", "passband", "stopband"]
Band = tuple[float, float]

_TYPE_ALIASES = {
    **dict.fromkeys(["hipass", "hpf", "lowcut"], "highpass"),
    **dict.fromkeys(["lpf", "highcut"], "lowpass"),
    "bandreject": "bandstop",
    "adaptivehighpass": "adaptive",
    "sos": "sections",
}
_KIND = "What the stage does."
_CUTOFF = "Where the response is down 3.01 dB (Linkwitz-Riley: 6.02 dB), in Hz."
_PASSBAND = "By specification: the edge of what must be kept, in Hz."
_STOPBAND = "By specification: the edge of what must be removed, in Hz."
_AS_BAND = " Two frequencies: [low, high]."


def _tag(name: str) -> Choice:
    return Choice(_KIND, [name], {alias: to for alias, to in _TYPE_ALIASES.items() if to == name})


class BaseStage(Model):
    """The keys and methods that all stages share."""

    type: Annotated[str, Rule(_KIND)]
    channels: Annotated[
        tuple[int, ...] | None, Channels("The channels to filter, counted from 1. Default: all.")
    ] = None
    enabled: Annotated[bool, Switch("False bypasses the stage.")] = True

    @property
    def is_auto(self) -> bool:
        """Whether the stage's frequency is "auto", to be found by analyzing the audio."""
        return AUTO in vars(self).values()

    def patched(self, changes: Mapping[str, object]) -> "Stage":
        """Return a copy with some keys changed.

        Parameters
        ----------
        changes : mapping
            New values by key; None resets a key. Old keys that would conflict are dropped, so
            a new `type` or `family` alone always gives a valid stage. The exception is
            "sections", which needs its coefficients.

        Returns
        -------
        Stage

        Raises
        ------
        ConfigError
            If the result is not valid.

        Examples
        --------
        >>> Highpass(cutoff_hz=80, order=2).patched({"slope_db_per_octave": 36})
        Highpass(cutoff_hz=80.0, slope_db_per_octave=36.0)
        """
        normal = read_changes(changes)
        model = STAGE_TYPES[normal.get("type", self.type) or "highpass"]
        stage: Stage = parse(model, "the stage", merge_changes(vars(self), normal, rules_of(model)))
        return stage

    def to_data(self, *, defaults: bool = True) -> dict[str, Any]:
        data = super().to_data(defaults=defaults)
        routing = {key: data.pop(key) for key in ("channels", "enabled") if key in data}
        return {"type": self.type} | data | routing

    @classmethod
    def _ordered_fields(cls) -> dict[str, Any]:
        last = ("channels", "enabled", "type")
        return dict(sorted(cls.model_fields.items(), key=lambda field: field[0] in last))

    @classmethod
    def _refine_json_schema(cls, schema: JsonSchema) -> None:
        if cls is not Highpass:
            schema["required"] = ["type", *schema.get("required", ())]
        super()._refine_json_schema(schema)

    @classmethod
    def _unknown(cls, key: str) -> str:
        owners = [name for name, model in STAGE_TYPES.items() if key in rules_of(model)]
        if owners and key != "sample_rate":  # That one is more often meant for [output] or [live].
            kind = cls.model_fields["type"].default
            return f"{key} does not apply to a {kind} stage; it needs type {listed(owners)}"
        return super()._unknown(key)


class PassFilter(BaseStage):
    """The base class of `Highpass`, `Lowpass`, `Bandpass` and `Bandstop`.

    Parameters
    ----------
    type : {"highpass", "lowpass", "bandpass", "bandstop"}
        The kind of filter.
    cutoff_hz, order, slope_db_per_octave, family, passband_hz, stopband_hz, passband_loss_db
        As in `Highpass`.
    stopband_attenuation_db, match, channels, enabled
        As in `Highpass`.

    Raises
    ------
    ConfigError
        If a value is not valid, or two keys conflict.

    Examples
    --------
    >>> isinstance(Lowpass(cutoff_hz=8000), PassFilter)
    True
    """

    _key_location = "in a stage, under [[stages]]"

    type: Annotated[PassType, Choice(_KIND, get_args(PassType), _TYPE_ALIASES)]
    family: Annotated[
        family_rules.Family,
        Choice("The shape of the response.", get_args(family_rules.Family), family_rules.ALIASES),
    ] = "butterworth"
    cutoff_hz: Annotated[
        float | Band | Literal["auto"] | None,
        Frequencies(_CUTOFF, single=True, band=True, auto=True),
    ] = None
    order: Annotated[
        int | None,
        Number(
            "The steepness of each edge: 6 dB an octave for each order. Default: 4.",
            least=1,
            most=MAX_ORDER,
            whole=True,
        ),
    ] = None
    slope_db_per_octave: Annotated[
        float | None,
        Number(
            "Instead of order: a multiple of 6 (Linkwitz-Riley: of 12).",
            SLOPE,
            least=family_rules.DB_PER_OCTAVE,
            most=family_rules.DB_PER_OCTAVE * MAX_ORDER,
        ),
    ] = None
    passband_hz: Annotated[float | Band | None, Frequencies(_PASSBAND, single=True, band=True)] = (
        None
    )
    stopband_hz: Annotated[float | Band | None, Frequencies(_STOPBAND, single=True, band=True)] = (
        None
    )
    passband_loss_db: Annotated[
        float | None,
        Number(
            "The most that the passband may lose; the ripple of chebyshev1 and elliptic.",
            DECIBELS,
            above=0,
            most=60,
        ),
    ] = None
    stopband_attenuation_db: Annotated[
        float | None,
        Number(
            "The least that the stopband must lose; the floor of chebyshev2 and elliptic.",
            DECIBELS,
            above=0,
            most=300,
        ),
    ] = None
    match: Annotated[
        Match,
        Choice("Butterworth by specification: the edge to meet exactly, if any.", get_args(Match)),
    ] = "middle"

    @property
    def by_specification(self) -> bool:
        """Whether the stage is given by passband and stopband instead of by a cutoff."""
        return self.cutoff_hz is None

    @property
    def effective_order(self) -> int:
        """The order of a stage by cutoff: from `order`, from the slope, or the default."""
        if self.slope_db_per_octave is not None:
            return round(self.slope_db_per_octave / family_rules.DB_PER_OCTAVE)
        return self.order or family_rules.DEFAULT_ORDER

    def to_data(self, *, defaults: bool = True) -> dict[str, Any]:
        data = super().to_data(defaults=defaults)
        if not (self.by_specification and self.family == "butterworth"):
            data.pop("match", None)
        return data

    def _conflicts(self) -> Iterator[Problem]:
        return family_rules.pass_filter_conflicts(vars(self))


_Cutoff = Annotated[float | None, Frequencies(_CUTOFF, single=True)]
_Passband = Annotated[float | None, Frequencies(_PASSBAND, single=True)]
_Stopband = Annotated[float | None, Frequencies(_STOPBAND, single=True)]
_BandCutoff = Annotated[Band | None, Frequencies(_CUTOFF + _AS_BAND, band=True)]
_BandPassband = Annotated[Band | None, Frequencies(_PASSBAND + _AS_BAND, band=True)]
_BandStopband = Annotated[Band | None, Frequencies(_STOPBAND + _AS_BAND, band=True)]


class Highpass(PassFilter):
    """A stage that removes frequencies below a cutoff.

    Give either `cutoff_hz`, or a specification: `passband_hz`, `stopband_hz`, `passband_loss_db`
    and `stopband_attenuation_db`, for which the lowest sufficient order is found. Numbers may be
    text with a unit, such as "1.2 kHz". Stages are immutable.

    Parameters
    ----------
    cutoff_hz : float or "auto"
        The -3 dB point, in Hz, in every family but Linkwitz-Riley, where it is -6 dB. "auto"
        analyzes each file or array first, and chooses a cutoff below its lowest voice.
    order : int, default 4
        From 1 to 32. Each order adds 6 dB per octave.
    slope_db_per_octave : float, optional
        Instead of `order`: a multiple of 6, or of 12 for Linkwitz-Riley.
    family : str, default "butterworth"
        Or "chebyshev1", "chebyshev2", "elliptic", "bessel" or "linkwitz-riley". The last two
        need a cutoff.
    passband_hz, stopband_hz : float, optional
        The edges of the frequencies to keep and to remove, in Hz.
    passband_loss_db : float, optional
        The largest loss in the passband, in dB. With a cutoff, the ripple of Chebyshev I and
        elliptic filters (default 0.5).
    stopband_attenuation_db : float, optional
        The smallest loss in the stopband, in dB. With a cutoff, the floor of Chebyshev II and
        elliptic filters (default 60).
    match : {"middle", "passband", "stopband"}, default "middle"
        For a Butterworth specification, the edge to meet exactly.
    channels : sequence of int, optional
        The channels to filter, counted from 1. By default, all.
    enabled : bool, default True
        False bypasses the stage.
    type : str
        The stage's name in a config file. Leave it out in Python.

    Raises
    ------
    ConfigError
        If a value is not valid, or two keys conflict.

    Examples
    --------
    >>> Highpass(cutoff_hz="0.12 kHz", order=8)
    Highpass(cutoff_hz=120.0, order=8)
    >>> Highpass(passband_hz=120, stopband_hz=50, passband_loss_db=0.5,
    ...          stopband_attenuation_db=40).by_specification
    True
    """

    type: Annotated[Literal["highpass"], _tag("highpass")] = "highpass"
    cutoff_hz: Annotated[
        float | Literal["auto"] | None,
        Frequencies(_CUTOFF + " With auto it is chosen for each file.", single=True, auto=True),
    ] = None
    passband_hz: _Passband = None
    stopband_hz: _Stopband = None


class Lowpass(PassFilter):
    """A stage that removes frequencies above a cutoff.

    Parameters
    ----------
    cutoff_hz : float
        The -3 dB point, in Hz (-6 dB for Linkwitz-Riley).
    order, slope_db_per_octave, family, passband_hz, stopband_hz, passband_loss_db
        As in `Highpass`.
    stopband_attenuation_db, match, channels, enabled, type
        As in `Highpass`.

    Raises
    ------
    ConfigError
        If a value is not valid, or two keys conflict.

    Examples
    --------
    >>> Lowpass(cutoff_hz="8 kHz", family="bessel")
    Lowpass(family='bessel', cutoff_hz=8000.0)
    """

    type: Annotated[Literal["lowpass"], _tag("lowpass")] = "lowpass"
    cutoff_hz: _Cutoff = None
    passband_hz: _Passband = None
    stopband_hz: _Stopband = None


class Bandpass(PassFilter):
    """A stage that keeps the frequencies between two cutoffs.

    Parameters
    ----------
    cutoff_hz : (float, float)
        The low and high -3 dB points, in Hz (-6 dB for Linkwitz-Riley).
    order, slope_db_per_octave, family, passband_hz, stopband_hz, passband_loss_db
        As in `Highpass`. The order is that of each edge; edges are pairs.
    stopband_attenuation_db, match, channels, enabled, type
        As in `Highpass`.

    Raises
    ------
    ConfigError
        If a value is not valid, or two keys conflict.

    Examples
    --------
    >>> Bandpass(cutoff_hz=[300, 3400])
    Bandpass(cutoff_hz=(300.0, 3400.0))
    """

    type: Annotated[Literal["bandpass"], _tag("bandpass")] = "bandpass"
    cutoff_hz: _BandCutoff = None
    passband_hz: _BandPassband = None
    stopband_hz: _BandStopband = None


class Bandstop(PassFilter):
    """A stage that removes the frequencies between two cutoffs.

    Parameters
    ----------
    cutoff_hz : (float, float)
        The low and high -3 dB points, in Hz (-6 dB for Linkwitz-Riley).
    order, slope_db_per_octave, family, passband_hz, stopband_hz, passband_loss_db
        As in `Highpass`. The order is that of each edge; edges are pairs.
    stopband_attenuation_db, match, channels, enabled, type
        As in `Highpass`.

    Raises
    ------
    ConfigError
        If a value is not valid, or two keys conflict.

    Examples
    --------
    >>> Bandstop(cutoff_hz="200-300", order=2)
    Bandstop(cutoff_hz=(200.0, 300.0), order=2)
    """

    type: Annotated[Literal["bandstop"], _tag("bandstop")] = "bandstop"
    cutoff_hz: _BandCutoff = None
    passband_hz: _BandPassband = None
    stopband_hz: _BandStopband = None


class Notch(BaseStage):
    """A stage that removes one frequency and, optionally, its harmonics.

    Parameters
    ----------
    frequency_hz : float or "auto"
        The frequency to remove, in Hz. "auto" analyzes each file or array first, and becomes
        one notch for each line of mains hum that it finds.
    q : float, default 30
        The frequency divided by the notch's width at -3 dB, from 0.1 to 1000.
    harmonics : int, default 1
        The number of notches, up to 64: 3 at 50 Hz removes 50, 100 and 150 Hz.
    channels : sequence of int, optional
        The channels to filter, counted from 1. By default, all.
    enabled : bool, default True
        False bypasses the stage.
    type : str
        The stage's name in a config file. Leave it out in Python.

    Raises
    ------
    ConfigError
        If a value is not valid.

    Examples
    --------
    >>> Notch(frequency_hz=50, harmonics=3)
    Notch(frequency_hz=50.0, harmonics=3)
    """

    _key_location = PassFilter._key_location

    type: Annotated[Literal["notch"], _tag("notch")] = "notch"
    frequency_hz: Annotated[
        float | Literal["auto"],
        Frequencies(
            "The frequency to remove, in Hz; auto finds the mains hum in each file.",
            single=True,
            auto=True,
        ),
    ]
    q: Annotated[
        float, Number("The frequency over the notch's width at -3.01 dB.", least=0.1, most=1000)
    ] = 30.0
    harmonics: Annotated[
        int,
        Number("How many notches: 3 at 50 Hz is 50, 100 and 150 Hz.", least=1, most=64, whole=True),
    ] = 1


class Gain(BaseStage):
    """A stage that changes the level.

    Parameters
    ----------
    gain_db : float
        The change, from -120 to 120 dB. Below 0 is quieter.
    channels : sequence of int, optional
        The channels to filter, counted from 1. By default, all.
    enabled : bool, default True
        False bypasses the stage.
    type : str
        The stage's name in a config file. Leave it out in Python.

    Raises
    ------
    ConfigError
        If a value is not valid.

    Examples
    --------
    >>> Gain(gain_db="-3 dB", channels=[2])
    Gain(gain_db=-3.0, channels=(2,))
    """

    _key_location = PassFilter._key_location

    type: Annotated[Literal["gain"], _tag("gain")] = "gain"
    gain_db: Annotated[
        float,
        Number("The change in level, in dB; below 0 is quieter.", DECIBELS, least=-120, most=120),
    ]


class AdaptiveHighpass(BaseStage):
    """A highpass for speech that rises while a pop, a thump or a gust lasts, and then falls back.

    It looks ahead, so it delays a stream by `Processor.latency_frames`. Files, pipes and
    `process_array` make up for that delay. Bass triggers it, so it does not suit music.

    Parameters
    ----------
    cutoff_hz : float or "auto", default 40
        The -3 dB point at rest, in Hz. "auto" analyzes each file or array first, and chooses a
        cutoff below its lowest voice.
    max_cutoff_hz : float, default 500
        The highest that the cutoff rises, in Hz.
    sensitivity : float, default 0.5
        From 0 to 1. Higher values remove more noise, and more of a deep voice.
    lookahead_ms : float, optional
        How long before a burst the cutoff can start to rise, from 0 to 100 ms. By default it is 5
        in a stream, and longer for files and arrays, where the delay does not matter.
    channels : sequence of int, optional
        The channels to filter, counted from 1. By default, all. They share one moving cutoff,
        unless `Config.per_channel` is set.
    enabled : bool, default True
        False bypasses the stage.
    type : str
        The stage's name in a config file. Leave it out in Python.

    Raises
    ------
    ConfigError
        If a value is not valid, or `max_cutoff_hz` is below `cutoff_hz`.

    Examples
    --------
    >>> AdaptiveHighpass(max_cutoff_hz=300, lookahead_ms="10 ms")
    AdaptiveHighpass(max_cutoff_hz=300.0, lookahead_ms=10.0)
    """

    _key_location = PassFilter._key_location

    type: Annotated[Literal["adaptive"], _tag("adaptive")] = "adaptive"
    cutoff_hz: Annotated[
        float | Literal["auto"],
        Frequencies(
            "Where the cutoff rests, in Hz. With auto it is chosen for each file.",
            single=True,
            auto=True,
        ),
    ] = 40.0
    max_cutoff_hz: Annotated[
        float, Frequencies("The highest that the cutoff rises, in Hz.", single=True)
    ] = DEFAULT_MAX_CUTOFF_HZ
    sensitivity: Annotated[
        float, Number("How readily the cutoff rises, from 0 to 1.", least=0, most=1)
    ] = 0.5
    lookahead_ms: Annotated[
        float | None,
        Number(
            "How far to look ahead, in ms. Default: 5 in a stream, and more for files and arrays.",
            MILLISECONDS,
            least=0,
            most=100,
        ),
    ] = None

    def _conflicts(self) -> Iterator[Problem]:
        if self.cutoff_hz != AUTO and self.max_cutoff_hz < self.cutoff_hz:
            yield Problem(
                ("max_cutoff_hz",),
                f"max_cutoff_hz is {shown(self.max_cutoff_hz)}, but cutoff_hz, where the stage "
                f"rests, is {shown(self.cutoff_hz)}; raise max_cutoff_hz or lower cutoff_hz",
            )


class Sections(BaseStage):
    """A stage that runs your own second-order sections.

    Parameters
    ----------
    sos : array_like
        Up to 128 rows of b0 b1 b2 a0 a1 a2, as SciPy designs them with ``output="sos"``.
    sample_rate : float
        The sample rate that the rows were designed for, in Hz. Audio at another rate is refused.
    channels : sequence of int, optional
        The channels to filter, counted from 1. By default, all.
    enabled : bool, default True
        False bypasses the stage.
    type : str
        The stage's name in a config file. Leave it out in Python.

    Raises
    ------
    ConfigError
        If a value is not valid, or a row is unstable.

    Examples
    --------
    >>> from scipy.signal import butter
    >>> stage = Sections(sos=butter(4, 80, "highpass", fs=48000, output="sos"), sample_rate=48000)
    >>> len(stage.sos)
    2
    """

    type: Annotated[Literal["sections"], _tag("sections")] = "sections"
    sos: Annotated[
        tuple[tuple[float, ...], ...],
        SectionRows("Second-order sections: rows of b0 b1 b2 a0 a1 a2, as in SciPy."),
    ]
    sample_rate: Annotated[
        float, Number("The sample rate that the rows were designed for, in Hz.", HERTZ, above=0)
    ]

    if TYPE_CHECKING:  # The constructor accepts arrays and lists, unlike the fields' types.

        def __init__(
            self,
            *,
            sos: ArrayLike,
            sample_rate: float,
            channels: Sequence[int] | None = ...,
            enabled: bool = ...,
        ) -> None: ...


Stage = Highpass | Lowpass | Bandpass | Bandstop | Notch | Gain | AdaptiveHighpass | Sections

STAGE_TYPES: dict[str, type[BaseStage]] = {
    model.model_fields["type"].default: model for model in get_args(Stage)
}


@cache
def stage_rules() -> dict[str, Rule]:
    """Return the rule for every stage key, for use before the stage's type is known."""
    rules = rules_of(PassFilter).copy()
    for model in STAGE_TYPES.values():
        rules |= {key: rule for key, rule in rules_of(model).items() if key not in rules}
    return rules | {"type": Choice(_KIND, STAGE_TYPES, _TYPE_ALIASES)}


def read_changes(changes: object, name: str = "the change") -> dict[str, Any]:
    """Validate some keys of a stage. None is kept, because it resets a key."""
    if not isinstance(changes, Mapping):
        refuse(name, changes, "it must be a table of a stage's keys, as in { cutoff_hz = 200 }")
    rules = stage_rules()
    normal: dict[str, Any] = {}
    problems: list[Problem] = []
    for key, value in islice(changes.items(), len(rules) + MAX_PROBLEMS):
        if key not in rules:
            problems.append(Problem((key_text(key),), unknown_key(key_text(key), rules)))
            continue
        try:
            cleared = value is None or (isinstance(value, str) and value == CLEARED)
            normal[key] = None if cleared else rules[key].read(key, value)
        except ConfigError as error:
            problems += with_path((key,), error.problems)
    if problems:
        raise config_error(problems)
    return normal


def parse_stage(data: object) -> Stage:
    """Return a stage of the type that `data` names. Only that type's schema is built."""
    if isinstance(data, Stage):
        return data
    kind = read_changes({"type": data.get("type")})["type"] if isinstance(data, Mapping) else None
    stage: Stage = parse(STAGE_TYPES[kind or "highpass"], "the stage", data)
    return stage


def stage_list(description: str) -> TableList:
    return TableList(description, STAGE_TYPES.values, parse_stage, MAX_STAGES)
