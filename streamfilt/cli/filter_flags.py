"""The flags that choose a filter, shared by every command that takes one."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple

import click

from streamfilt.config import AdaptiveHighpass, Config, Notch, PassFilter, load_config, parse_config
from streamfilt.config.faults import from_source
from streamfilt.config.model import rules_of
from streamfilt.config.stages import Stage, parse_stage
from streamfilt.errors import ConfigError

# A stage's key, and its flag, placeholder and help. The config's rules parse the values.
_FLAGS = {
    "cutoff_hz": ("--cutoff", "HZ", "The -3 dB point: 80, 1.2k, or 300-3400 for a band."),
    "order": ("--order", "N", "Steepness, from 1 to 32: 6 dB an octave each. Default: 4."),
    "family": (
        "--family",
        "NAME",
        "butterworth (default), chebyshev1, chebyshev2, elliptic, bessel or linkwitz-riley.",
    ),
    "type": ("--type", "NAME", "highpass (default), lowpass, bandpass or bandstop."),
    "passband_hz": ("--passband", "HZ", "Instead of a cutoff: the edge of what must be kept."),
    "stopband_hz": ("--stopband", "HZ", "The edge of what must be removed."),
    "passband_loss_db": ("--passband-loss", "DB", "The most that the passband may lose."),
    "stopband_attenuation_db": (
        "--stopband-attenuation",
        "DB",
        "The least that the stopband must lose.",
    ),
}
_AUTO_HELP = " With auto it is chosen from the voice."
# The switches that depend on the audio, by the name of their field, with their flag and help.
_SWITCHES = {
    "dehum": ("--dehum", "Find and remove mains hum."),
    "adaptive": (
        "--adaptive",
        "For speech: raise the cutoff during pops and gusts. It rests at --cutoff, or 40 Hz.",
    ),
    "per_channel": (
        "--per-channel",
        "Treat each channel on its own for auto, --dehum and --adaptive.",
    ),
}


class FilterFlags(NamedTuple):
    """A config file or a preset, and the flags that change it."""

    path: str | None
    changes: Mapping[str, str]
    preset: str | None = None
    dehum: bool = False
    adaptive: bool = False
    per_channel: bool = False

    @property
    def given(self) -> bool:
        named = self.path is not None or self.preset is not None
        return named or self.dehum or self.adaptive or bool(self.changes)

    def require(self) -> None:
        if not self.given:
            message = "no filter is given; add --cutoff HZ, --preset NAME or --config FILE"
            raise click.UsageError(message, click.get_current_context())

    def load(self) -> Config:
        """Read the file again, apply the flags and drop any jobs. With no flags, no stages."""
        return self.applied_to(Config() if self.path is None else load_config(self.path))

    def applied_to(self, config: Config) -> Config:
        """Apply the preset and the flags to a config, and drop any jobs."""
        if self.preset is not None:
            config = config.with_preset(self.preset)
        try:
            if self.changes:
                config = self._with_changes(config)
            if self.adaptive:
                config = _with_adaptive(config)
            if self.dehum and (notch := Notch(frequency_hz="auto")) not in config.stages:
                config = _with_stage(config, notch)
            if self.per_channel:
                config = parse_config(vars(config) | {"per_channel": True})
            return config.without_jobs()
        except ConfigError as error:
            source = self.path if self.preset is None else f"preset {self.preset}"
            if source is None:
                raise ConfigError(_keys_to_flags(str(error)), error.problems) from None
            switches = [flag for name, (flag, _) in _SWITCHES.items() if getattr(self, name)]
            flags = ", ".join([_FLAGS[key][0] for key in self.changes] + switches)
            raise from_source(f"{source} with {flags}" if flags else source, error) from None

    def _with_changes(self, config: Config) -> Config:
        if "type" in self.changes:  # Refuse a notch or a gain, whose keys have no flags.
            rules_of(PassFilter)["type"].read("type", self.changes["type"])
        if not config.stages:
            stage = parse_stage(self.changes)
            # An adaptive stage has no order or family, so those flags need a stage of their own.
            if self.adaptive and self.changes.keys() == {"cutoff_hz"}:
                stage = stage.patched({"type": "adaptive"})
            return _with_stage(config, stage)
        first, changes = config.stages[0], dict[str, object](self.changes)
        if isinstance(first, PassFilter) and changes.keys().isdisjoint({"cutoff_hz", "type"}):
            # Repeat the specification, so that an unsuitable --family fails and cannot drop it.
            changes.setdefault("passband_hz", first.passband_hz)
        return config.patch_stage(1, changes)


def _with_stage(config: Config, stage: Stage) -> Config:
    return parse_config(vars(config) | {"stages": [*config.stages, stage]})


def _with_adaptive(config: Config) -> Config:
    """Enable the config's adaptive stage, or add one that rests no higher than its highpass."""
    added = AdaptiveHighpass()
    for number, stage in enumerate(config.stages, 1):
        if isinstance(stage, AdaptiveHighpass) and stage.channels is None:
            return config.patch_stage(number, {"enabled": True})
    if any(isinstance(stage, AdaptiveHighpass) and stage.enabled for stage in config.stages):
        return config
    cutoffs = [s.cutoff_hz for s in config.stages if s.type == "highpass" and s.enabled]
    lowest_hz = min([added.cutoff_hz, *(hz for hz in cutoffs if isinstance(hz, float))])
    # It goes first, because another highpass would hide the lows that its detector listens to.
    stages = [added.patched({"cutoff_hz": lowest_hz}), *config.stages]
    automation = [vars(entry) | {"stage": entry.stage + 1} for entry in config.automation]
    return parse_config(vars(config) | {"stages": stages, "automation": automation})


def _keys_to_flags(message: str) -> str:
    import re

    keys = "|".join(_FLAGS)
    # "order", "family" and "type" are also plain words: replace them only at a line's start.
    pattern = rf'(?m)^(?:{keys})\b|(?<!")\b(?=\w+_)(?:{keys})\b'
    return re.sub(pattern, lambda key: _FLAGS[key[0]][0], message)


def filter_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets them as the one argument `filter_flags`."""
    return _add_options(command, has_audio=True)


def fixed_filter_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """As `filter_options`, for a command without audio. Its help offers nothing that needs any."""
    return _add_options(command, has_audio=False)


def _add_options(command: Callable[..., Any], *, has_audio: bool) -> Callable[..., Any]:
    @wraps(command)
    def with_flags(*arguments: Any, **options: Any) -> Any:
        values = {key: options.pop(f"filter_{key}") for key in _FLAGS}
        changes = {key: value for key, value in values.items() if value is not None}
        others = {name: options.pop(f"filter_{name}") for name in ("path", "preset", *_SWITCHES)}
        return command(*arguments, filter_flags=FilterFlags(changes=changes, **others), **options)

    # Hidden switches are still parsed, so that an error can say why they do not apply.
    for name, (flag, text) in reversed(_SWITCHES.items()):
        click.option(flag, f"filter_{name}", is_flag=True, hidden=not has_audio, help=text)(
            with_flags
        )
    for key, (flag, metavar, text) in reversed(_FLAGS.items()):
        more = _AUTO_HELP if has_audio and key == "cutoff_hz" else ""
        click.option(flag, f"filter_{key}", metavar=metavar, help=text + more)(with_flags)
    click.option(
        "--preset",
        "filter_preset",
        metavar="NAME",
        help="A ready-made filter, such as voice; see 'streamfilt presets'.",
    )(with_flags)
    return click.option(
        "-c",
        "--config",
        "filter_path",
        type=click.Path(readable=False),
        metavar="FILE",
        help="A TOML, YAML or JSON config. Flags override its first stage.",
    )(with_flags)
