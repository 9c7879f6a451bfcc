import pytest

from streamfilt.engine.backends import KERNEL_PATHS


@pytest.fixture(params=[*KERNEL_PATHS, "scipy"])
def backend(request, monkeypatch):
    """Runs a test on every path that this machine has."""
    monkeypatch.setenv("STREAMFILT_BACKEND", request.param)
    return request.param


@pytest.fixture(params=["", "scipy"], ids=["kernel", "scipy"])
def both_backends(request, monkeypatch):
    """Runs a test on the fastest path and on SciPy."""
    monkeypatch.setenv("STREAMFILT_BACKEND", request.param)
