"""Merging changes into a stage, and dropping the old keys that would conflict with them.

The changes are never altered; only keys carried over from the old stage are.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

from streamfilt.config import family_rules
from streamfilt.config.family_rules import EDGE_KEYS, STEEPNESS_KEYS
from streamfilt.config.rules import AUTO

DEFAULT_MAX_CUTOFF_HZ = 500.0

_BANDS = {"bandpass", "bandstop"}
_OPPOSITE_TYPES = ({"highpass", "lowpass"}, _BANDS)

# Used when a stage without a frequency, a gain or one with "auto", changes to another type.
_DEFAULT_FREQUENCY_HZ = {"highpass": 80.0, "adaptive": 40.0, "notch": 50.0}
_MIDRANGE_HZ = 1000.0


def merge_changes(
    stage: Mapping[str, Any], changes: Mapping[str, Any], keys: Collection[str]
) -> dict[str, Any]:
    """Return the new stage's data. Both inputs are validated, and `keys` are the new type's."""
    given = {key: value for key, value in changes.items() if value is not None}
    kept = {key: value for key, value in stage.items() if value is not None}
    kind = changes.get("type", stage["type"]) or "highpass"
    if kind != stage["type"]:
        kept = _with_type(kept, kind)
    kept = {key: value for key, value in kept.items() if key in keys}
    if "cutoff_hz" in keys:
        family = changes.get("family", kept.get("family")) or "butterworth"
        _drop_replaced_keys(kept, given, family)
        if kept.keys().isdisjoint(EDGE_KEYS) and given.keys().isdisjoint(EDGE_KEYS):
            _adapt_to_family(kept, family, was_specified=stage.get("passband_hz") is not None)
        if family != "butterworth" or "passband_hz" not in kept:
            kept.pop("match", None)
    return (
        {key: value for key, value in kept.items() if key not in changes} | given | {"type": kind}
    )


def _with_type(stage: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return the keys for a stage of another type at the same frequency."""
    if AUTO in stage.values():
        if {stage["type"], kind} == {"highpass", "adaptive"}:
            return stage
        default = _DEFAULT_FREQUENCY_HZ[stage["type"]]
        stage = {key: default if value == AUTO else value for key, value in stage.items()}
    if {stage["type"], kind} in _OPPOSITE_TYPES:
        if "passband_hz" not in stage:
            return stage
        return stage | {"passband_hz": stage["stopband_hz"], "stopband_hz": stage["passband_hz"]}
    place = _corner(stage) if "passband_hz" in stage else stage.get("cutoff_hz")
    place = place or stage.get("frequency_hz") or _DEFAULT_FREQUENCY_HZ.get(kind, _MIDRANGE_HZ)
    centre = _geometric_mean(*place) if isinstance(place, tuple) else place
    octave = (_geometric_mean(centre / 2, centre), _geometric_mean(centre, centre * 2))
    common = {key: value for key, value in stage.items() if key not in EDGE_KEYS}
    cutoff = octave if kind in _BANDS else centre
    return common | {
        "cutoff_hz": cutoff,
        "max_cutoff_hz": max(centre, DEFAULT_MAX_CUTOFF_HZ),
        "frequency_hz": centre,
        "gain_db": 0.0,
    }


def _drop_replaced_keys(kept: dict[str, Any], given: Mapping[str, Any], family: str) -> None:
    """Keep either the cutoff or the specification, and either the order or the slope."""
    if not given.keys().isdisjoint(EDGE_KEYS):
        _drop(kept, "cutoff_hz", *STEEPNESS_KEYS)
    elif "cutoff_hz" in given:
        _drop(kept, *EDGE_KEYS)
    elif "passband_hz" in kept and family not in family_rules.BY_SPECIFICATION:
        kept["cutoff_hz"] = _corner(kept)
        _drop(kept, *EDGE_KEYS)
    if not given.keys().isdisjoint(STEEPNESS_KEYS):
        _drop(kept, *STEEPNESS_KEYS)


def _adapt_to_family(kept: dict[str, Any], family: str, *, was_specified: bool) -> None:
    step = family_rules.order_step(family)
    for key, multiple in zip(
        STEEPNESS_KEYS, (step, step * family_rules.DB_PER_OCTAVE), strict=True
    ):
        if key in kept:
            kept[key] += -kept[key] % multiple
    for key, shaped in family_rules.SHAPED_BY.items():
        # Keep a ripple in case the family changes back, but not a dropped specification's limits.
        unwanted = was_specified and family not in shaped
        if key in kept and (unwanted or not family_rules.leaves_a_cutoff(key, kept[key])):
            del kept[key]


def _corner(stage: Mapping[str, Any]) -> Any:
    """Return the middle of a specification's transition band, or of both of them."""
    passband, stopband = stage["passband_hz"], stage["stopband_hz"]
    if isinstance(passband, tuple):
        return tuple(map(_geometric_mean, passband, stopband))
    return _geometric_mean(passband, stopband)


def _geometric_mean(one_hz: float, other_hz: float) -> float:
    """Return the frequency halfway in octaves, rounded to six digits."""
    return float(f"{math.sqrt(one_hz) * math.sqrt(other_hz):.6g}")


def _drop(stage: dict[str, Any], *keys: str) -> None:
    for key in keys:
        stage.pop(key, None)
