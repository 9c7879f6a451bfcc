"""Finding the presets: the files in `configs/`, which a wheel installs as `streamfilt/presets`."""

from pathlib import Path

from streamfilt.config.rules import Choice

_PACKAGE = Path(__file__).parent.parent
_FOLDER = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"
# These show how to write a config. They load by name, but are not offered as choices.
_EXAMPLES = ("specification", "sweep")


def preset_names() -> list[str]:
    """List the presets that come with streamfilt.

    Returns
    -------
    list of str
        The names that `load_preset` accepts, in alphabetical order.

    Examples
    --------
    >>> "voice" in preset_names()
    True
    """
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def listed_presets() -> list[str]:
    """Return the names to offer to a user: all but the examples."""
    return [name for name in preset_names() if name not in _EXAMPLES]


def preset_rule(description: str = "") -> Choice:
    return Choice(description, preset_names())


def preset_text(name: str) -> str:
    """Return a preset's TOML, or raise `ConfigError` with the names that exist."""
    return (_FOLDER / f"{preset_rule().read('preset', name)}.toml").read_text("utf-8")


def preset_summary(name: str) -> str:
    """Return the comment on a preset's first line."""
    return preset_text(name).partition("\n")[0].removeprefix("# ")
