"""A filter in words: a sentence for a paper's methods section, and a short label."""

import math
from collections.abc import Iterator
from itertools import groupby

from streamfilt.config import Automation, Config, Notch, PassFilter, Stage
from streamfilt.config.faults import listed
from streamfilt.design.checks import as_edges
from streamfilt.design.filters import ADAPTIVE_ORDER, notch_frequencies
from streamfilt.design.pass_filters import resolve
from streamfilt.render.overview import FAMILY_NAMES, channel_list

_MAX_CHANGES_LISTED = 8


def methods_sentence(config: Config, sample_rate: float, version: str, gain: float = 1.0) -> str:
    """Describe a filter completely enough to cite it.

    Parameters
    ----------
    config : Config
        The filter, with no "auto".
    sample_rate : float
        The input's, in Hz. The order and cutoff that meet a specification depend on it.
    version : str
        The version of streamfilt that did the work.
    gain : float, default 1.0
        The factor by which the result was scaled, as in `Report.gain`.

    Returns
    -------
    str
        One sentence.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> print(methods_sentence(Config(stages=[Highpass(cutoff_hz=80)]), 48000, "0.2.0"))
    The audio was filtered with streamfilt 0.2.0, using a Butterworth highpass of order 4 with its
    -3 dB cutoff at 80 Hz, applied forward only (not zero phase).
    """
    automated = {entry.stage for entry in config.automation}
    stages = [s for n, s in enumerate(config.stages, 1) if s.enabled or n in automated]
    if not stages:
        sentence = f"The audio was passed through streamfilt {version} with no filter"
    else:
        phase = "forward only (not zero phase)"
        if config.output.zero_phase:
            phase = "forward and backward (zero phase, which doubles the attenuation in dB)"
        chain = ", then ".join(_describe_chain(stages, config, sample_rate))
        sentence = (
            f"The audio was filtered with streamfilt {version}, using {chain}, applied {phase}"
        )
    if gain != 1:
        sentence += f", with a final gain of {20 * math.log10(gain):+.2f} dB"
    if config.output.sample_rate not in (None, sample_rate):
        sentence += f", and then resampled to {config.output.sample_rate} Hz"
    return f"{sentence}{_describe_automation(config)}."


def short_label(config: Config, sample_rate: float) -> str:
    """Name each stage and its frequencies, as in "highpass 80 Hz, notches 50, 100 Hz"."""
    parts, notches = [], []
    for stage in (stage for stage in config.stages if stage.enabled):
        if stage.type == "notch":
            notches += notch_frequencies(stage)
        elif stage.type == "gain":
            parts.append(f"gain {stage.gain_db:+.3g} dB")
        elif stage.type == "sections":
            parts.append("sections")
        elif stage.type == "adaptive":
            parts.append(f"adaptive {stage.cutoff_hz:g} to {stage.max_cutoff_hz:g} Hz")
        else:
            edges = " to ".join(f"{hz:.5g}" for hz in resolve(stage, sample_rate).cutoffs_hz)
            parts.append(f"{stage.type} {edges} Hz")
    if len(notches) > 3:
        parts.append(f"{len(notches)} notches from {min(notches):.4g} Hz")
    elif notches:
        plural = "es" * (len(notches) > 1)
        parts.append(f"notch{plural} {', '.join(f'{hz:.4g}' for hz in notches)} Hz")
    return ", ".join(parts + ["automated"] * bool(config.automation)) or "none"


def _describe_chain(stages: list[Stage], config: Config, sample_rate: float) -> Iterator[str]:
    for (kind, channels, enabled), group in groupby(
        stages, lambda stage: (stage.type, stage.channels, stage.enabled)
    ):
        members = list(group)
        if kind == "notch":
            texts = [_describe_notches([s for s in members if isinstance(s, Notch)])]
        else:
            texts = [_describe_stage(s, config, sample_rate) for s in members]
        where = f" on {channel_list(channels)}" if channels else ""
        yield from (text + where + ("" if enabled else " (bypassed at first)") for text in texts)


def _describe_notches(stages: list[Notch]) -> str:
    frequencies = [f"{hz:g}" for stage in stages for hz in notch_frequencies(stage)]
    qs = [f"{stage.q:g}" for stage in stages for _ in range(stage.harmonics)]
    subject = "second-order notches" if len(frequencies) > 1 else "a second-order notch"
    q = qs[0] if len(set(qs)) == 1 else listed(qs, "and")
    return f"{subject} at {listed(frequencies, 'and')} Hz (Q {q})"


def _describe_stage(stage: Stage, config: Config, sample_rate: float) -> str:
    if stage.type == "notch":
        return _describe_notches([stage])
    if stage.type == "gain":
        return f"a gain of {stage.gain_db:+.4g} dB"
    if stage.type == "sections":
        count = len(stage.sos)
        return f"{count} second-order section{'s' * (count > 1)} with given coefficients"
    if stage.type == "adaptive":
        details = [f"sensitivity {stage.sensitivity:g}"]
        if stage.lookahead_ms is not None:
            details.append(f"look-ahead {stage.lookahead_ms:g} ms")
        if config.per_channel:
            details.append("each channel on its own")
        return (
            f"an adaptive Butterworth highpass of order {ADAPTIVE_ORDER} whose -3 dB cutoff rests "
            f"at {stage.cutoff_hz:g} Hz and rises to at most {stage.max_cutoff_hz:g} Hz during "
            f"low-frequency bursts ({', '.join(details)})"
        )
    return _describe_pass_filter(stage, sample_rate)


def _describe_pass_filter(stage: PassFilter, sample_rate: float) -> str:
    from streamfilt.design.families import WITH_FLOOR, WITH_RIPPLE

    (family, order, ripple_db, floor_db), cutoffs_hz, _ = resolve(stage, sample_rate)
    name = "an elliptic" if family == "elliptic" else f"a {FAMILY_NAMES[family]}"
    is_band = len(cutoffs_hz) > 1
    shape = [f"{ripple_db:g} dB of passband ripple"] * (family in WITH_RIPPLE)
    shape += [f"{floor_db:g} dB of stopband attenuation"] * (family in WITH_FLOOR)
    return (
        f"{name} {stage.type} of order {order}{' per edge' * is_band} with its "
        f"{-6 if family == 'linkwitz-riley' else -3} dB cutoff{'s' * is_band} at "
        f"{listed((f'{hz:.5g}' for hz in cutoffs_hz), 'and')} Hz"
        + (f" ({', '.join(shape)})" if shape else "")
    )


def _describe_automation(config: Config) -> str:
    entries = sorted(config.automation, key=lambda entry: entry.at_s)
    if len(entries) > _MAX_CHANGES_LISTED:
        first_s, last_s = entries[0].at_s, entries[-1].at_s
        return f"; the settings were changed {len(entries)} times from {first_s:g} to {last_s:g} s"
    return "".join(f"; {_describe_change(entry, config)}" for entry in entries)


def _describe_change(entry: Automation, config: Config) -> str:
    kind = config.stages[entry.stage - 1].type
    subject = f"the {kind} stage"
    if sum(stage.type == kind for stage in config.stages) > 1:
        subject = f"stage {entry.stage}"
    settings = [_describe_setting(*item) for item in entry.set.items() if item[0] != "enabled"]
    actions = []
    if "enabled" in entry.set:
        actions.append("bypassed" if entry.set["enabled"] is False else "switched on")
    if settings:
        verb = f"swept over {entry.over_s:g} s" if entry.over_s else "set"
        actions.append(f"{verb} to {listed(settings, 'and')}")
    return f"at {entry.at_s:g} s {subject} was {' and '.join(actions)}"


def _describe_setting(key: str, value: object) -> str:
    name, _, suffix = key.rpartition("_")
    unit = {"hz": " Hz", "db": " dB", "ms": " ms"}.get(suffix, "")
    name = (name if unit else key).replace("_", " ")
    if value is None:
        return f"the default {name}"
    if key == "sos":
        return "other coefficients"
    if isinstance(value, float | tuple):
        value = listed((f"{number:g}" for number in as_edges(value)), "and")
    return f"{name} {value}{unit}"
