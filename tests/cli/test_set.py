import pytest

from streamfilt import Bandpass, Config, Highpass, Notch, load_config
from streamfilt.cli.main import run
from tests.control.service import looping, private_env, serving, started
from tests.live.desktop.rig import NEEDS, Desktop
from tests.support import streamfilt, wait_until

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
        ("input=USB", "the input is the file"),
        ("output=none order=4", "in a separate command"),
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


@pytest.mark.parametrize(
    "server",
    [
        pytest.param("pipewire", marks=pytest.mark.needs(*NEEDS["pipewire"])),
        pytest.param(
            "pulseaudio", marks=[pytest.mark.needs(*NEEDS["pulseaudio"]), pytest.mark.slow]
        ),
    ],
)
def test_devices_are_switched_outlast_a_reload_and_are_saved(server, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    path = tmp_path / "call.toml"
    path.write_text("[[stages]]\ncutoff_hz = 80\n\n[live]\nvirtual_mic = true  # For calls.\n")
    with Desktop(server) as desktop:
        desktop.plug("webcam", "Webcam")
        with started("--config", path, env=desktop.env | {"XDG_STATE_HOME": str(tmp_path)}):
            assert streamfilt("set", "input=webc").stdout == "input: Webcam\n"
            refused = streamfilt("set", "input=banjo")
            assert refused.returncode == 1
            assert "no input device matches 'banjo'" in refused.stderr
            path.write_text(path.read_text().replace("80", "90"))
            wait_until(lambda: "cutoff_hz=90" in streamfilt("status").stdout)
            assert "input       Webcam" in streamfilt("status").stdout
            assert streamfilt("set", "output=Speakers").stdout == "output: Speakers\n"
            assert streamfilt("set", "output=default").stdout == "output: none\n"
            streamfilt("save")
    assert load_config(path).live.to_data() == {"input": "webc", "virtual_mic": True}
    assert "# For calls." in path.read_text()
