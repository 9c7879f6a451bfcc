"""Replaces each "auto" in a config by numbers, for the channels that its stage filters."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from streamfilt.analysis.findings import (
    CUTOFF_PER_PITCH,
    Findings,
    harmonic_number,
    join_channels,
    notch_q,
    same_mains,
)
from streamfilt.config import AdaptiveHighpass, Config, Highpass, Notch, Stage, parse_config
from streamfilt.config.limits import MAX_STAGES
from streamfilt.errors import DesignError

_Choice = TypeVar("_Choice")
_Channels = tuple[int, ...]  # Counted from 1.

# At rest the adaptive stage has order 2, so here it takes under 0.5 dB off the lowest pitch.
_RESTING_CUTOFF_PER_PITCH = 0.58
_SHARED_CUTOFF_RANGE = 1.15
_OFF_FOR_MUSIC = "no adaptive highpass: there is music or a held tone, and bass would trigger it"


def resolve_auto(config: Config, findings: Findings) -> tuple[Config, tuple[str, ...]]:
    """Replace each "auto" in a config by numbers.

    A highpass gets the suggested cutoff, and an adaptive one rests a little below it. A notch
    becomes one notch for each hum line, or none. Their other keys are kept, except that a notch's
    default `q` is chosen from the hum's drift, and that `harmonics` above 1 is the highest harmonic
    to remove.

    A stage is chosen from its own `channels`. With `per_channel`, each of them gets its own stages.
    Where a cutoff is "auto" and there is music, adaptive stages are disabled.

    Parameters
    ----------
    config : Config
        Any config. One without "auto" is returned unchanged.
    findings : Findings
        The analysis of the audio that the config is for.

    Returns
    -------
    config : Config
        The config with numbers only.
    reasons : tuple of str
        One sentence for each choice.

    Raises
    ------
    DesignError
        If the choices need more stages than a config can hold.

    Examples
    --------
    >>> from streamfilt.analysis import analyze
    >>> config = Config(stages=[Highpass(cutoff_hz="auto", order=2)])
    >>> resolve_auto(config, analyze("samples/field.wav"))[0].stages
    (Highpass(cutoff_hz=20.0, order=2),)
    """
    if not config.has_auto:
        return config, ()
    for candidate in findings, _with_shared_choices(findings):
        resolved = [_resolve_stage(stage, config, candidate) for stage in config.stages]
        if (count := sum(len(stages) for stages, _ in resolved)) <= MAX_STAGES:
            break
    else:
        raise DesignError(
            f'"auto" chose {count} stages, but the limit is {MAX_STAGES}; '
            "use fewer stages, or turn off per_channel"
        )
    stages: list[Stage] = []
    new_numbers = []
    for replacements, _ in resolved:
        new_numbers.append(range(len(stages) + 1, len(stages) + 1 + len(replacements)))
        stages += replacements
    automation = [
        vars(entry) | {"stage": number}
        for entry in config.automation
        for number in new_numbers[entry.stage - 1]
    ]
    fixed = parse_config(vars(config) | {"stages": stages, "automation": automation})
    return fixed, tuple(dict.fromkeys(reason for _, reasons in resolved for reason in reasons))


def suggest(findings: Findings, *, per_channel: bool) -> tuple[Config, tuple[str, ...]]:
    """Return the config that ``--cutoff auto --dehum`` would use, and the reasons."""
    auto: list[Stage] = [Highpass(cutoff_hz="auto"), Notch(frequency_hz="auto")]
    fixed, reasons = resolve_auto(Config(stages=auto, per_channel=per_channel), findings)
    return Config(stages=fixed.stages), reasons


def _resolve_stage(
    stage: Stage, config: Config, findings: Findings
) -> tuple[list[Stage], list[str]]:
    """Return the stages that replace `stage`, and the reasons. Equal choices share a stage."""
    own = stage.channels or tuple(range(1, findings.channels + 1))
    if not (stage.is_auto or _follows_auto_cutoff(stage, config)):
        return [stage], []
    stages, reasons = [], []
    for group in [(channel,) for channel in own] if config.per_channel else [own]:
        new_stages, new_reasons = _choose(stage, _for_channels(findings, group))
        stages += [(one, group) for one in new_stages]
        reasons += [(one, group) for one in new_reasons if stage.enabled]
    # Adaptive stages that are next to each other share one delay.
    stages.sort(key=lambda choice: not (choice[0].type == "adaptive" and choice[0].enabled))
    return (
        [
            one if channels == own else one.patched({"channels": channels})
            for one, channels in _merged(stages)
        ],
        [_prefix(channels, findings) + reason for reason, channels in _merged(reasons)],
    )


def _follows_auto_cutoff(stage: Stage, config: Config) -> bool:
    """Return whether `stage` is adaptive, and shares a channel with an "auto" highpass."""
    return isinstance(stage, AdaptiveHighpass) and any(
        not (stage.channels and other.channels) or set(stage.channels) & set(other.channels)
        for other in config.stages
        if other.is_auto and other.enabled and not isinstance(other, Notch)
    )


def _for_channels(findings: Findings, channels: _Channels) -> Findings:
    # A channel that the audio lacks is left for the design to report.
    if len(channels) == findings.channels or max(channels) > len(findings.by_channel):
        return findings
    return join_channels([findings.by_channel[channel - 1] for channel in channels])


def _choose(stage: Stage, findings: Findings) -> tuple[Sequence[Stage], list[str]]:
    if isinstance(stage, Notch):
        return _choose_notches(stage, findings)
    if isinstance(stage, AdaptiveHighpass):
        return _choose_adaptive(stage, findings)
    return [stage.patched({"cutoff_hz": findings.cutoff_hz})], [findings.reasons[0]]


def _choose_notches(stage: Notch, findings: Findings) -> tuple[Sequence[Stage], list[str]]:
    lines = tuple(
        line
        for line in findings.hum_lines
        if stage.harmonics == 1 or harmonic_number(line, findings) <= stage.harmonics
    )
    default_q = stage.q == Notch.model_fields["q"].default
    notches = [
        stage.patched(
            {
                "frequency_hz": line.frequency_hz,
                "q": notch_q(line) if default_q else stage.q,
                "harmonics": 1,
            }
        )
        for line in lines
    ]
    return notches, [replace(findings, hum_lines=lines).reasons[1]]


def _choose_adaptive(
    stage: AdaptiveHighpass, findings: Findings
) -> tuple[Sequence[Stage], list[str]]:
    is_music = findings.content == "music"
    if not stage.is_auto:
        return (
            ([stage.patched({"enabled": False})], [_OFF_FOR_MUSIC]) if is_music else ([stage], [])
        )
    cutoff_hz = findings.cutoff_hz
    if findings.lowest_pitch_hz:
        cutoff_hz = round(cutoff_hz * _RESTING_CUTOFF_PER_PITCH / CUTOFF_PER_PITCH)
    findings = replace(findings, cutoff_hz=min(cutoff_hz, stage.max_cutoff_hz))
    resting = stage.patched({"cutoff_hz": findings.cutoff_hz})
    if not is_music:
        return [resting], [f"adaptive {findings.reasons[0]}"]
    fixed = Highpass(cutoff_hz=findings.cutoff_hz, channels=stage.channels, enabled=stage.enabled)
    return [fixed, resting.patched({"enabled": False})], [findings.reasons[0], _OFF_FOR_MUSIC]


def _merged(choices: Sequence[tuple[_Choice, _Channels]]) -> Iterator[tuple[_Choice, _Channels]]:
    """Yield each distinct choice once, with all the channels that made it."""
    channels_of: dict[_Choice, _Channels] = defaultdict(tuple)
    for choice, channels in choices:
        channels_of[choice] += channels
    yield from channels_of.items()


def _prefix(channels: _Channels, findings: Findings) -> str:
    if len(channels) == findings.channels:
        return ""
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels))}: "


def _with_shared_choices(findings: Findings) -> Findings:
    """Give channels with similar cutoffs or the same mains equal numbers, to need fewer stages."""
    if findings.channels == 1:
        return findings
    each = findings.by_channel
    cutoffs_hz, lowest_hz = {}, 0.0
    for cutoff_hz in sorted({one.cutoff_hz for one in each}):
        if cutoff_hz > _SHARED_CUTOFF_RANGE * lowest_hz:
            lowest_hz = cutoff_hz
        cutoffs_hz[cutoff_hz] = lowest_hz
    joint = {harmonic_number(line, findings): line for line in findings.hum_lines}
    shared = []
    for one in each:
        lines = one.hum_lines
        if same_mains(one, findings):
            lines = tuple(joint.get(harmonic_number(line, one), line) for line in lines)
        shared.append(replace(one, cutoff_hz=cutoffs_hz[one.cutoff_hz], hum_lines=lines))
    return replace(findings, by_channel=tuple(shared))
