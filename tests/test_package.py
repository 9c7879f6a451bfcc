"""The package's shape: its public names, the direction of its imports, and its extras."""

import ast

import pytest

import streamfilt
from streamfilt import errors, extras
from tests.support import ROOT

LAYERS = ["errors", "extras", "config", "design", "engine", "files", "live", "control", "cli"]

RELEASED_NAMES = """
Automation Bandpass Bandstop BatchSummary BlockError Config ConfigError Design DesignError
DeviceError FileError Gain Highpass Live LiveFilter Lowpass Notch Output Processor Report
StreamfiltError UsageError design_filter highpass load_config process_batch process_file
"""


def test_every_released_name_is_still_there():
    names = RELEASED_NAMES.split()
    assert set(names) <= set(streamfilt.__all__)
    assert [getattr(streamfilt, name).__name__ for name in names] == names


def test_every_error_derives_from_streamfilt_error():
    kinds = [kind for name, kind in vars(errors).items() if name.endswith("Error")]
    assert all(issubclass(kind, streamfilt.StreamfiltError) for kind in kinds)


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "streamfilt" and parts[1:] and parts[1] in LAYERS:
                    yield parts[1]


@pytest.mark.parametrize("layer", LAYERS[2:])
def test_imports_run_one_way(layer):
    modules = (ROOT / "streamfilt" / layer).rglob("*.py")
    imported = {name for path in modules for name in imported_layers(path)}
    assert "errors" in imported
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_a_missing_extra_gives_one_line_with_its_install_command(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    with pytest.raises(errors.MissingExtraError, match=r"^--plot needs .* -m pip install \S.*$"):
        extras.require_extra("plot", "--plot")
