"""Every public name, argument, flag and route of a release is still there.

`releases/` has one list for each release. To add one, run this module with that release installed:
``python tests/test_released_names.py > tests/releases/COMMIT.txt``. Never edit a list.
"""

import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest

import streamfilt
from streamfilt.cli.main import cli
from streamfilt.control.api import build_app

RELEASES = sorted(Path(__file__).with_name("releases").glob("*.txt"))


def arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for position, parameter in enumerate(parameters):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
        default = parameter.default
        is_plain = isinstance(default, int | float | str | None)
        if not parameter.name.startswith("_"):
            yield f"{name} {place} {parameter.name}" + (f"={default!r}" if is_plain else "")


def members(name, value):
    if callable(value):
        yield from arguments(name, value)
    if inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith("streamfilt")]
        for member in {key for base in own for key in vars(base) if key[0] != "_"}:
            if not member.startswith("model_"):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(value, member)):
                    yield from arguments(f"{name}.{member}", method)


def python_names():
    found = pkgutil.iter_modules(streamfilt.__path__, "streamfilt.")
    for path in ["streamfilt", *(module.name for module in found if module.ispkg)]:
        module = import_module(path)
        for name in vars(module).get("__all__", ()):
            yield f"{path}.{name}"
            yield from members(name, getattr(module, name))


def flags(name, command):
    names = (flag for option in command.params for flag in option.opts)
    yield from (f"{name} {flag}" for flag in names if flag.startswith("-"))
    if hasattr(command, "list_commands"):
        for word in command.list_commands(None):
            yield f"{name} {word}"
            yield from flags(f"{name} {word}", command.get_command(None, word))


def routes():
    live = streamfilt.LiveFilter(streamfilt.Config())
    for path, methods in build_app(live).openapi()["paths"].items():
        yield from (f"{method.upper()} {path}" for method in methods)


def public_names():
    return {*python_names(), *flags("streamfilt", cli), *routes()}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_is_still_there(release):
    released = set(release.read_text(encoding="utf-8").splitlines())
    assert released
    assert sorted(released - public_names()) == []


if __name__ == "__main__":
    print(*sorted(public_names()), sep="\n")
