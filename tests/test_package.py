"""The package as a whole: its errors and its extras."""

import pytest

import streamfilt
from streamfilt import errors, extras


def test_every_error_derives_from_streamfilt_error():
    kinds = [kind for name, kind in vars(errors).items() if name.endswith("Error")]
    assert all(issubclass(kind, streamfilt.StreamfiltError) for kind in kinds)


def test_a_missing_extra_gives_one_line_with_its_install_command(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    with pytest.raises(errors.MissingExtraError, match=r"^--plot needs .* -m pip install \S.*$"):
        extras.require_extra("plot", "--plot")
