import json
import re
import subprocess

import numpy as np
import pytest
import soundfile
import yaml
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from streamfilt import Bandpass, Bandstop, Config, Gain, Highpass, Notch, Processor, UsageError
from streamfilt.config import AdaptiveHighpass, Sections
from streamfilt.design import design_chain
from streamfilt.render import exports
from streamfilt.render.overview import make_overview, one_channel
from tests.design.support import SPECIFICATION_EXAMPLE

RATE = 48_000
CHAINS = {
    "highpass": [Highpass(cutoff_hz=80)],
    "odd order": [Highpass(cutoff_hz=10, order=5)],
    "order 32": [Highpass(cutoff_hz=80, order=32, family="chebyshev1")],
    "wide band": [Bandpass(cutoff_hz=(40, 15_000), order=32, family="chebyshev1")],
    "bandstop": [Bandstop(cutoff_hz=(100, 3000), order=6, family="elliptic")],
    "loud inside": [
        Gain(gain_db=24),
        Highpass(cutoff_hz=80),
        Notch(frequency_hz=50, harmonics=3),
        Gain(gain_db=-24),
    ],
    "given": [Sections(sos=3 * signal.cheby1(5, 1, 200, fs=RATE, output="sos"), sample_rate=RATE)],
    "nothing": [Gain(gain_db=3, enabled=False)],
}
BY_CHANNEL = [
    Highpass(cutoff_hz=80, channels=[1, 2]),
    Gain(gain_db=-6, enabled=False),
    Notch(frequency_hz=100, channels=[2]),
]


def run_peer(folder, stages, channels, command):
    """The largest difference between a program's output and ours, on noise with low tones."""
    time = np.arange(RATE // 2)[:, None] / RATE
    x = np.random.default_rng(3).uniform(-0.2, 0.2, (len(time), channels))
    x += 0.2 * np.sin(2 * np.pi * 100 * time) + 0.1 * np.sin(2 * np.pi * 41 * time)
    soundfile.write(folder / "in.wav", x, RATE, subtype="PCM_32")
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    x, theirs = (soundfile.read(folder / name)[0] for name in ("in.wav", "out.wav"))
    return np.abs(theirs - Processor(Config(stages=stages), RATE, channels).process(x)).max()


def sox(effects):
    return ["sox", "-D", "in.wav", "out.wav", *effects.split()]


def ffmpeg(graph):
    return ["ffmpeg", "-nostdin", "-i", "in.wav", "-af", graph, "-c:a", "pcm_f64le", "out.wav"]


@pytest.mark.needs("sox")
@pytest.mark.parametrize("stages", CHAINS.values(), ids=CHAINS)
def test_sox_gives_our_output_to_within_a_24_bit_step(tmp_path, stages):
    # SoX rounds to 32-bit integers after every section.
    assert run_peer(tmp_path, stages, 2, sox(exports.sox(make_overview(stages, RATE)))) < 2**-23


@pytest.mark.needs("sox")
def test_sox_would_clip_on_the_sections_as_designed(tmp_path):
    stages = CHAINS["loud inside"]
    rows = make_overview(stages, RATE).cascades[0].sos.tolist()
    effects = " ".join(f"biquad {' '.join(map(repr, row))}" for row in rows)
    assert run_peer(tmp_path, stages, 2, sox(effects)) > 0.1


@pytest.mark.needs("ffmpeg")
@pytest.mark.parametrize("stages", CHAINS.values(), ids=CHAINS)
def test_ffmpeg_gives_our_output_to_1e_9(tmp_path, stages):
    assert run_peer(tmp_path, stages, 2, ffmpeg(exports.ffmpeg(make_overview(stages, RATE)))) < 1e-9


@pytest.mark.needs("ffmpeg")
@pytest.mark.parametrize("channels", [2, 3, 6, 11])
def test_ffmpeg_takes_each_channel_through_its_own_stages(tmp_path, channels):
    graph = exports.ffmpeg(make_overview(BY_CHANNEL, RATE, channels))
    assert run_peer(tmp_path, BY_CHANNEL, channels, ffmpeg(graph)) < 1e-9


@pytest.mark.parametrize("target", ["sox", "minidsp", "cmsis", "ffmpeg"])
def test_a_target_that_cannot_tell_channels_apart_names_the_flag_that_helps(target):
    export = exports.EXPORTS[target]
    with pytest.raises(UsageError, match="--channels" if target == "ffmpeg" else "--only-channel"):
        export(make_overview(BY_CHANNEL, RATE))
    alone = make_overview([Highpass(cutoff_hz=80)], RATE)
    assert export(make_overview(one_channel(BY_CHANNEL, 1), RATE)) == export(alone)


def test_camilladsp_has_every_section_in_order_on_its_channels():
    data = yaml.safe_load(exports.camilladsp(make_overview(BY_CHANNEL, RATE)))
    for route in design_chain(BY_CHANNEL, RATE, 3).routes:
        steps = [step for step in data["pipeline"] if route.channels[0] in step["channels"]]
        expected = [
            {
                "type": "Biquad",
                "parameters": {"type": "Free", "b0": b0, "b1": b1, "b2": b2, "a1": a1, "a2": a2},
            }
            for b0, b1, b2, _, a1, a2 in route.sos
        ]
        assert [data["filters"][name] for step in steps for name in step["names"]] == expected
    assert {step["type"] for step in data["pipeline"]} == {"Filter"}


def test_equalizer_apo_has_every_section_on_its_channels_and_only_at_its_rate():
    # The syntax is that of IIRFilterFactory.cpp, ChannelFilter.cpp and IfFilterFactory.cpp.
    text = exports.equalizer_apo(make_overview([*BY_CHANNEL, Gain(gain_db=-120)], RATE))
    lines = [line.split(":") for line in text.splitlines() if not line.startswith("#")]
    assert [lines.pop(0), lines.pop()] == [["If", " sampleRate == 48000"], ["EndIf", ""]]
    assert lines[-1] == ["Channel", " all"]  # What follows in config.txt must not be affected.
    rows, selected = [[], [], []], None
    for command, parameters in lines:
        if command == "Channel":
            selected = [1, 2, 3] if parameters == " all" else [*map(int, parameters.split())]
            continue
        match = re.fullmatch(
            r"Filter ON IIR Order 2 Coefficients((?: [-.\d]+){6})", command + parameters
        )
        for channel in selected:
            rows[channel - 1].append([*map(float, match[1].split())])
    routes = design_chain([*BY_CHANNEL, Gain(gain_db=-120)], RATE, 3).routes
    assert rows == [route.sos.tolist() for route in routes]


@pytest.mark.parametrize("target", exports.EXPORTS)
def test_no_export_passes_off_an_adaptive_stage_as_fixed(target):
    with pytest.raises(UsageError, match="stage 2 is adaptive: its cutoff follows the audio"):
        exports.export(make_overview([Gain(gain_db=0), AdaptiveHighpass()], RATE), target)
    assert exports.export(make_overview([AdaptiveHighpass(enabled=False)], RATE), target)


def test_single_precision_also_warns_of_given_sections():
    stage = Sections(sos=signal.butter(4, 4, "high", fs=RATE, output="sos"), sample_rate=RATE)
    (warning,) = exports.float32_warnings(make_overview([stage], RATE))
    assert "the response is off by" in warning


def test_camilladsp_without_stages_is_an_empty_pipeline():
    assert yaml.safe_load(exports.camilladsp(make_overview([], RATE))) == {
        "filters": {},
        "pipeline": [],
    }


@pytest.mark.parametrize(
    ("target", "number"), [("minidsp", r"=(-?[\d.]+)"), ("cmsis", r"(-?[\d.]+)f,")]
)
def test_targets_that_add_the_feedback_terms_get_our_filter(target, number):
    overview = make_overview([Highpass(cutoff_hz=800, order=3), Gain(gain_db=-120)], RATE)
    rows = np.array(re.findall(number, exports.EXPORTS[target](overview)), float).reshape(-1, 5)
    y = signal.unit_impulse(100)
    for b0, b1, b2, a1, a2 in rows:
        x, y = [0, 0, *y], [0, 0]
        for n in range(2, len(x)):
            y.append(b0 * x[n] + b1 * x[n - 1] + b2 * x[n - 2] + a1 * y[-1] + a2 * y[-2])
        y = y[2:]
    assert_allclose(y, signal.sosfilt(overview.cascades[0].sos, signal.unit_impulse(100)), 1e-9)


def test_minidsp_ends_every_line_but_the_last_with_a_comma():
    text = exports.minidsp(make_overview([Highpass(cutoff_hz=80)], RATE))
    block = r"biquad{},\nb0=V,\nb1=V,\nb2=V,\na1=V,\na2=V".replace("V", r"-?\d\.\d+")
    assert re.fullmatch(block.format(1) + ",\n" + block.format(2), text)


@pytest.mark.parametrize(
    ("cutoff_hz", "warning"), [(1000, None), (4, "the response is off by"), (0.5, "is unstable")]
)
def test_single_precision_targets_warn_when_it_matters(cutoff_hz, warning):
    found = list(exports.float32_warnings(make_overview([Highpass(cutoff_hz=cutoff_hz)], RATE)))
    assert [warning in line for line in found] == [True] if warning else not found


def test_json_holds_the_exact_sections_and_what_a_specification_reached():
    stages = [Highpass(**SPECIFICATION_EXAMPLE), *BY_CHANNEL]
    data = json.loads(exports.as_json(make_overview(stages, RATE)))
    assert [stage["stage"] for stage in data["stages"]] == [1, 2, 4]
    assert [cascade["channels"] for cascade in data["cascades"]] == [[1], [2], None]
    for cascade, route in zip(data["cascades"], design_chain(stages, RATE, 3).routes, strict=True):
        assert_array_equal(cascade["sos"], route.sos)
    assert data["stages"][0]["specification"][1] == {
        "band": "stopband",
        "frequency_hz": 12_000,
        "asked_db": -20,
        "reached_db": pytest.approx(-20.7496, abs=1e-4),
    }
