import pytest

from streamfilt import Bandpass, Config, Highpass, Notch
from streamfilt.cli.main import run
from tests.control.service import looping, private_env, serving
from tests.support import streamfilt

START = Config(
    stages=[
        Highpass(cutoff_hz=80, order=2),
        Notch(frequency_hz=50),
        Bandpass(cutoff_hz=(200, 4000)),
    ]
)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    with looping() as live, serving(live, folder):
        yield live, folder


@pytest.fixture
def live(served, monkeypatch):
    live, folder = served
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    live.update(START)
    return live


def test_it_changes_the_first_stage_and_prints_the_result(live):
    done = streamfilt("set", "cutoff_hz=120", "order=8")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == "stage 1: type=highpass family=butterworth cutoff_hz=120 order=8\n"
    assert live.config.stages == (Highpass(cutoff_hz=120, order=8), *START.stages[1:])


@pytest.mark.parametrize(
    ("typed", "number", "expected"),
    [
        ("cutoff=1.2k", 1, {"cutoff_hz": 1200}),
        ("Cutoff-Hz = 1.2 kHz", 1, {"cutoff_hz": 1200}),
        ("cutoff_hz=80,5", 1, {"cutoff_hz": 80.5}),
        ("cutoff_hz=90, order=6", 1, {"cutoff_hz": 90, "order": 6}),
        (
            "family=Linkwitz Riley slope=48dB/oct",
            1,
            {"family": "linkwitz-riley", "effective_order": 8},
        ),
        ("order=default", 1, {"effective_order": 4}),
        ("channels=1", 1, {"channels": (1,)}),
        ("channels=[1] enabled=off", 1, {"channels": (1,), "enabled": False}),
        ("channels=all", 1, {"channels": None}),
        ("type=gain gain=-3.5 dB", 1, {"gain_db": -3.5}),
        ("type=band-pass cutoff=[300, 3.4k]", 1, {"cutoff_hz": (300, 3400)}),
        ("--stage 2 frequency=60", 2, {"frequency_hz": 60}),
        ("stage=2 q=5", 2, {"q": 5}),
        ("--stage 3 cutoff=300,600", 3, {"cutoff_hz": (300, 600)}),
        ("--stage 3 cutoff=300-3400", 3, {"cutoff_hz": (300, 3400)}),
    ],
)
def test_it_takes_values_as_people_type_them(live, typed, number, expected):
    assert run(["set", *typed.split()]) == 0
    assert {key: getattr(live.config.stages[number - 1], key) for key in expected} == expected


@pytest.mark.parametrize(
    ("typed", "reason"),
    [
        ("order=8 cutoff_hz=30000", "48000 Hz"),
        ("cutoff_hz=1,200", "thousands or decimals"),
        ("cutof=100", "did you mean cutoff_hz"),
        ("120", "not KEY=VALUE"),
        ("order=", "order has no value"),
        ("cutoff=90 cutoff_hz=100", "given twice"),
        ("--stage 4 order=2", "stages 1 to 3"),
        ("--stage 0 order=2", "counted from 1"),
        ("stage=2", "keys of a stage"),
        ("fade_ms=50", "save the config file"),
    ],
)
def test_a_mistake_gets_its_reason_and_changes_nothing(live, capsys, typed, reason):
    assert run(["set", *typed.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err[:7]) == ("", "error: ")
    assert reason in err
    assert live.config.stages == START.stages


def test_with_no_instance_it_says_so(tmp_path):
    done = streamfilt("set", "order=2", env=private_env(tmp_path))
    assert done.returncode == 1
    assert "no running instance" in done.stderr
