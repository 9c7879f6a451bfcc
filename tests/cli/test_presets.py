"""`streamfilt presets`."""

import pytest
from click.testing import CliRunner

from streamfilt import ConfigError
from streamfilt.cli.presets import command
from tests.support import ROOT


def presets(*arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False).stdout


def test_each_preset_but_the_examples_is_listed_with_when_to_choose_it():
    rows = dict(line.split(maxsplit=1) for line in presets().splitlines())
    names = {path.stem for path in (ROOT / "configs").iterdir()}
    assert list(rows) == sorted(names - {"specification", "sweep"})
    assert all(summary.startswith("Choose ") and summary.endswith(".") for summary in rows.values())


@pytest.mark.parametrize("name", ["voice", "sweep", "specification"])
def test_a_name_prints_the_file_with_its_comments(name):
    assert presets(name) == (ROOT / f"configs/{name}.toml").read_text()


def test_a_misspelled_name_gets_a_suggestion():
    with pytest.raises(ConfigError, match=r"did you mean voice\?"):
        presets("vioce")
