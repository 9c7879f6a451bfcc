"""The environment of every test, docstring examples included."""

import os
import shutil
import sys
import tempfile

import pytest


def pytest_addoption(parser):
    parser.addoption("--needing", metavar="PART", help="run only the tests that need this program")
    parser.addoption(
        "--portable", action="store_true", help="leave out tests of devices, browsers and Dask"
    )


def pytest_configure(config):
    """Put the user's sound servers and live runs out of reach. A test starts its own."""
    empty = tempfile.TemporaryDirectory(prefix="streamfilt-tests-")
    config.add_cleanup(empty.cleanup)
    for name in list(os.environ):
        if name.startswith(("PULSE_", "PIPEWIRE_", "STREAMFILT_TOKEN", "STREAMFILT_HOSTS")):
            del os.environ[name]
    os.environ.update(
        PULSE_SERVER=f"unix:{empty.name}/absent",
        PIPEWIRE_RUNTIME_DIR=empty.name,
        PIPEWIRE_REMOTE=f"{empty.name}/absent",
        JACK_DEFAULT_SERVER="streamfilt-tests-absent",
        JACK_NO_START_SERVER="1",
        XDG_STATE_HOME=empty.name,
        # Tests run side by side, and OpenBLAS's threads spin on every core.
        OPENBLAS_NUM_THREADS="1",
        # `make test` puts a PulseAudio server beside the interpreter.
        PATH=os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
    )


@pytest.fixture(autouse=True)
def _folder_for_examples(request):
    """Run a docstring's examples in a temporary folder with copies of the sample files."""
    if isinstance(request.node, pytest.DoctestItem):
        folder = request.getfixturevalue("tmp_path")
        for name in "samples", "configs":
            shutil.copytree(request.config.rootpath / name, folder / name)
        request.getfixturevalue("monkeypatch").chdir(folder)
