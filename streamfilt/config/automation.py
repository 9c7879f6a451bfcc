"""Changes and sweeps at times in the stream, and the check that they fit the stages."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

from pydantic import GetJsonSchemaHandler

from streamfilt.config.family_rules import EDGE_KEYS
from streamfilt.config.faults import listed, shown, with_path
from streamfilt.config.limits import MAX_STAGES
from streamfilt.config.model import FrozenMapping, Model, Nested
from streamfilt.config.quantities import SECONDS, read_clock_time, to_ascii
from streamfilt.config.rules import AUTO, JsonSchema, Number, refuse
from streamfilt.config.stages import CLEARED, Stage, read_changes, stage_rules
from streamfilt.errors import ConfigError, Problem

# `gain_db` sweeps evenly in dB, and the others evenly in octaves.
SWEEPABLE = ("cutoff_hz", "passband_hz", "stopband_hz", "frequency_hz", "q", "gain_db")

_MAX_SECONDS = 100_000_000  # Three years. Frame numbers up to here are exact in a float.


_Changes = FrozenMapping  # Pickles written by version 0.1 use this name.


class _StageChanges(Nested):
    def read(self, key: str, value: object) -> FrozenMapping:
        if not (changes := read_changes(value, key)):
            refuse(key, None, "it must change something, as in { cutoff_hz = 200 }")
        return FrozenMapping({name: changes[name] for name in stage_rules() if name in changes})

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        keys = {
            key: {
                "anyOf": [*rule.forms(handler), {"enum": [None, CLEARED]}],
                "description": rule.description,
            }
            for key, rule in stage_rules().items()
        }
        closed = {"additionalProperties": False, "minProperties": 1}
        return [{"type": "object", "properties": keys, **closed}]


class _Time(Number):
    """Seconds, or a clock time as text. TOML's own times are refused: there, 00:08 is 8 minutes."""

    def __init__(self, description: str) -> None:
        super().__init__(description, SECONDS, least=0, most=_MAX_SECONDS)

    @property
    def allowed(self) -> str:
        return f'{super().allowed}, or a time in quotes, such as "0:08" or "1:02:03.5"'

    def _number(self, value: Any) -> float | None:
        if isinstance(value, str) and ":" in to_ascii(value):
            return read_clock_time(value)
        return super()._number(value)


class _Duration(_Time):
    def read(self, key: str, value: object) -> Any:
        return super().read(key, value) or None


class Automation(Model):
    """A change to one stage, at a given time in a file or a pipe.

    Parameters
    ----------
    at_s : float or str
        When the change starts: seconds from the start of the audio, or "m:ss" or "h:mm:ss".
    stage : int, default 1
        The stage to change, counted from 1.
    set : mapping
        The stage's keys to change, and their new values. None resets a key.
    over_s : float or str, optional
        Sweep to the new values over this many seconds: frequencies and `q` evenly in octaves,
        and `gain_db` evenly in dB. By default the change is one crossfade of `Config.fade_ms`.

    Raises
    ------
    ConfigError
        If a value is not valid, or `over_s` is given with a key that cannot sweep.

    Examples
    --------
    >>> Automation(at_s="500 ms", set={"cutoff_hz": 400}, over_s=2)
    Automation(at_s=0.5, set={'cutoff_hz': 400.0}, over_s=2.0)
    """

    _key_location = "under [[automation]]"

    at_s: Annotated[float, _Time("When the change starts, in seconds or as m:ss or h:mm:ss.")]
    stage: Annotated[
        int, Number("The stage to change, counted from 1.", least=1, most=MAX_STAGES, whole=True)
    ] = 1
    set: Annotated[Mapping[str, Any], _StageChanges("The keys to change, and their new values.")]
    over_s: Annotated[
        float | None, _Duration("Sweep to the new values over this many seconds.")
    ] = None

    def _conflicts(self) -> Iterator[Problem]:
        for key, value in self.set.items():
            if value == AUTO:
                yield Problem(("set", key), f'{key} is "auto", but automation needs a number')
            elif self.over_s and key not in SWEEPABLE:
                yield Problem(
                    ("set", key),
                    f"{key} cannot sweep, as only {listed(SWEEPABLE, 'and')} can; "
                    "change it in an entry without over_s",
                )


def no_such_stage(number: object, count: int) -> str:
    stages = {0: "no stages", 1: "only stage 1"}.get(count, f"stages 1 to {count}")
    return f"stage is {shown(number)}, but the config has {stages}"


def timeline_conflicts(stages: Sequence[Stage], entries: Sequence[Automation]) -> Iterator[Problem]:
    """Apply the entries in time order, ties in the order given, and report those that fail."""
    current = list(stages)
    edge_sweeps: dict[int, Automation] = {}
    for index, entry in sorted(enumerate(entries), key=lambda numbered: numbered[1].at_s):
        if entry.stage > len(current):
            yield Problem(("automation", index, "stage"), no_such_stage(entry.stage, len(current)))
            continue
        before = current[entry.stage - 1]
        if before.is_auto:
            message = f'stage {entry.stage} uses "auto", so it cannot be automated; give a number'
            yield Problem(("automation", index, "stage"), message)
            continue
        try:
            after = current[entry.stage - 1] = before.patched(entry.set)
        except ConfigError as error:
            yield from with_path(("automation", index, "set"), error.problems)
            continue
        yield from with_path(("automation", index, "set"), _missing_sweep_ends(entry, before))
        if _edges(before) != _edges(after) or not entry.set.keys().isdisjoint(EDGE_KEYS):
            sweep = edge_sweeps.get(entry.stage)
            if sweep and any(_edges(after)):
                yield from with_path(("automation", index), _crossing_edges(sweep, entry))
            edge_sweeps[entry.stage] = entry


def _missing_sweep_ends(entry: Automation, before: Stage) -> Iterator[Problem]:
    for key, target in entry.set.items() if entry.over_s else ():
        if target is None or vars(before).get(key) is None:
            yield Problem(
                (key,),
                f"{key} cannot sweep, as stage {entry.stage} has no {key} to "
                f"{'end on' if target is None else 'start from'}; leave out over_s",
            )


def _edges(stage: Stage) -> list[object]:
    return [vars(stage).get(key) for key in EDGE_KEYS]


def _crossing_edges(sweep: Automation, entry: Automation) -> Iterator[Problem]:
    """Refuse to move one edge while the other sweeps, because the two could cross."""
    end_s = sweep.at_s + (sweep.over_s or 0)
    moving = [key for key in EDGE_KEYS if key in sweep.set and key not in entry.set]
    if moving and round(end_s - entry.at_s, 6) > 0:
        yield Problem(
            ("at_s",),
            f"at_s is {shown(entry.at_s)}, but {moving[0]} sweeps until {end_s:g} s, and the edges "
            "could cross; start later, or set both edges in one entry",
        )
