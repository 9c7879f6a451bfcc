import json
import re
import xml.etree.ElementTree as ET

import pytest
from scipy import signal

from streamfilt import load_config
from streamfilt.cli.main import run
from tests.support import ROOT, streamfilt

SPECIFICATION = "--passband 18k --stopband 12k --passband-loss 0.5 --stopband-attenuation 20"
CHAIN = """
[[stages]]
cutoff_hz = 80
family = "elliptic"

[[stages]]
type = "gain"
gain_db = -3
enabled = false

[[stages]]
type = "notch"
frequency_hz = 50
harmonics = 2
channels = [2]
"""


@pytest.fixture
def design(capsys, tmp_path, monkeypatch):
    """Runs the command in a folder that holds chain.toml: its code, output and messages."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain.toml").write_text(CHAIN)

    def run_design(line):
        code = run(["design", *line.split()])
        output, messages = capsys.readouterr()
        return code, re.sub(" +", " ", output), messages

    return run_design


def assert_in_order(text, *parts):
    position = 0
    for part in parts:
        assert part in text[position:]
        position = text.index(part, position) + len(part)


def test_the_table_has_order_cutoff_sections_levels_delay_and_settling():
    done = streamfilt("design", "--cutoff", "80")
    _, frames = signal.group_delay(signal.butter(4, 80, "high", fs=48_000), [1000], fs=48_000)
    assert (done.returncode, done.stderr) == (0, "")
    assert_in_order(
        re.sub(" +", " ", done.stdout),
        "48000 Hz",
        "Order 4 (24 dB per octave)",
        "Cutoff 80 Hz (-3.01 dB)",
        "Sections 2",
        "40 Hz -24.10 dB",
        f"1000 Hz 0.00 dB {frames[0] / 48:.3f} ms",
        "Settling time: 35.9",  # ln(1000) / (2 pi 80 sin(pi/8)) seconds
    )


def test_a_specification_shows_what_was_asked_beside_what_was_reached(design):
    assert_in_order(
        design(SPECIFICATION)[1],
        "18000 Hz: asked -0.50 dB or higher, reached -0.42 dB",
        "12000 Hz: asked -20.00 dB or lower, reached -20.75 dB",
    )


def test_a_chain_shows_each_enabled_stage_and_each_group_of_channels(design):
    _, whole, _ = design("--config chain.toml")
    assert_in_order(
        whole, "Stage 1: Elliptic", "Ripple 0.5", "Floor -60", "Stage 3: Notch, on channel 2"
    )
    assert_in_order(whole, "Response of channel 2", "100 Hz < -200 dB", "of other channels")
    assert "Stage 2" not in whole
    assert "Notch" not in design("--config chain.toml --only-channel 1")[1]
    assert "Stage 3: Notch\n" in design("--config chain.toml --only-channel 2")[1]


def test_explain_works_through_the_order_5_example(design):
    code, output, messages = design("--cutoff 40 --order 5 --rate 100 --explain")
    assert (code, messages) == (0, "")
    assert_in_order(
        output,
        *("1. Prototype", "-0.3090 +/- 0.9511j", "2. Pre-warp", "Fc = 97.9657 Hz"),
        *("3. Analog", "-615.5367", "4. Bilinear", "-0.6847 +/- 0.4731j", "5 at z = 1", "z = -1"),
        "b = 0.0013 -0.0064 0.0128 -0.0128 0.0064 -0.0013",
        "a = 1 2.9754 3.8060 2.5453 0.8811 0.1254",
    )


def test_explain_works_through_the_specification_example(design):
    assert_in_order(
        design(f"{SPECIFICATION} --explain")[1],
        *("Wp = 0.75 pi", "wp = 0.4142", "Ws = 0.5 pi", "ws = 1.0000", "ceil(3.80) = 4"),
        *("0.5388 <= w0 <= 0.5630", "w0 = 0.5509", "a = 1 -1.4075 1.1187 -0.4060 0.0629"),
        *("z -> -z", "a = 1 1.4075 1.1187 0.4060 0.0629", "16306.33 Hz", "-0.42 dB", "-20.75 dB"),
        "From order N = 4",
    )


@pytest.mark.parametrize(
    "line",
    [
        "--config chain.toml",
        "--type bandstop --cutoff 45-55 --order 3 --family bessel",
        "--type bandpass --family chebyshev2 --passband 300-3400 --stopband 100-8000 "
        "--passband-loss 1 --stopband-attenuation 40",
    ],
)
def test_explain_covers_other_types_and_families_in_ascii(design, line):
    code, output, _ = design(f"{line} --explain")
    assert code == 0
    assert output.isascii()
    assert_in_order(output, *(f"\n{step}. " for step in range(1, 7)))


def test_an_unstable_b_and_a_come_with_a_warning(design):
    code, output, messages = design("--cutoff 20 --order 6 --explain")
    assert (code, " a = 1 -5.98" in output) == (0, True)
    assert messages.startswith("warning: stage 1: this filter is unstable as b and a")


@pytest.mark.slow
def test_plot_writes_png_or_svg_and_leaves_the_export_alone_on_standard_output(design, tmp_path):
    code, output, _ = design("--cutoff 80 --rate 44.1kHz --plot new/a.PNG --format json")
    assert (code, json.loads(output)["sample_rate"]) == (0, 44_100)
    assert [file.read_bytes()[:4] for file in (tmp_path / "new").iterdir()] == [b"\x89PNG"]

    (tmp_path / "a.svg").write_text("an earlier picture")
    assert design("--cutoff 80 --plot a.svg --explain --compare-orders 2,7")[0] == 0
    assert ET.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    assert_in_order((tmp_path / "a.svg").read_text("utf-8"), "analog lowpass", "order 2", "order 7")


def test_settings_that_an_export_omits_get_a_warning(design, tmp_path):
    (tmp_path / "more.toml").write_text(
        "stages = [{cutoff_hz = 3}]\noutput = {zero_phase = true}\n"
        "automation = [{at_s = 1, stage = 1, set = {cutoff_hz = 90}}]"
    )
    code, _, messages = design("--config more.toml --format cmsis")
    assert code == 0
    assert_in_order(messages, "warning: the config has automation", "zero_phase", "float32")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "no filter is given"),
        ("--cutoff auto", "streamfilt analyze FILE --write-config CONFIG"),
        ("--cutoff 80 --rate 0", "--rate is"),
        ("--cutoff 80 --rate nan", "--rate is"),
        ("--config chain.toml --rate 150", "chain.toml: stage 1: cutoff_hz is 80"),
        ("--config chain.toml --channels 1", "stage 3: channels has 2"),
        ("--config chain.toml --format sox", "--only-channel"),
        ("--cutoff 80 --channels 2 --only-channel 3", "from 1 to 2"),
        ("--cutoff 80 --explain --format sox", "one at a time"),
        ("--cutoff 80 --plot chain.toml", ".png or .svg"),
        ("--cutoff 80 --compare-orders 2,4", "add --plot"),
        ("--cutoff 80 --plot a.png --compare-orders 2,x", "such as 2,3,5,7"),
        ("--cutoff 80 --plot a.png --compare-orders 2,40", "order is 40"),
    ],
)
def test_bad_usage_exits_with_2_and_writes_nothing(design, tmp_path, line, message):
    code, output, messages = design(line)
    assert (code, output) == (2, "")
    assert messages.startswith("error: ")
    assert message in messages
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"chain.toml": CHAIN}


def test_a_picture_that_cannot_be_written_exits_with_1(design):
    code, _, messages = design("--cutoff 80 --plot chain.toml/a.png")
    assert (code, messages.startswith("error: cannot write chain.toml/a.png")) == (1, True)


def test_every_preset_can_be_shown_unless_it_needs_the_audio(design):
    presets = sorted((ROOT / "configs").glob("*.toml"))
    codes = {path.stem: run(["design", "--config", str(path), "--explain"]) for path in presets}
    assert codes == {path.stem: 2 * load_config(path).has_auto for path in presets}


def test_the_help_offers_nothing_that_needs_audio(design):
    assert not re.search("auto|--dehum|--per-channel", design("--help")[1])
    assert re.search("(?s)auto.*--dehum.*--per-channel", streamfilt("process", "--help").stdout)
    assert "streamfilt analyze FILE" in design("--cutoff 80 --dehum")[2]


def test_adaptive_and_given_stages_are_shown_and_explained(design, tmp_path):
    (tmp_path / "new.toml").write_text(
        'stages = [{type = "adaptive", max_cutoff_hz = 300}, '
        '{type = "sections", sample_rate = 48000, sos = [[1, 1, 0, 4, 0, 0]]}]'
    )
    code, output, _ = design("--config new.toml --explain")
    assert code == 0
    assert_in_order(
        output,
        *("Adaptive highpass", "40 Hz at rest, and up to 300 Hz", "Stage 2: Sections", "0.25 0.25"),
        *("Response, at rest", "40 Hz -9.03 dB", "steps at rest", "N = 2", "Nothing is designed"),
    )
    assert "stage 1 is adaptive" in design("--config new.toml --format sox")[2]


def test_a_config_with_only_jobs_shows_each_of_their_filters(design, tmp_path):
    (tmp_path / "jobs.toml").write_text(
        'jobs = [{from = "a", to = "b", preset = "voice"},'
        '{from = "a", to = "c", stages = [{cutoff_hz = 30}]},'
        '{from = "a", to = "d", preset = "voice", output = {bitrate = "96k"}},'
        '{from = "a", to = "e", preset = "speech"}]'
    )
    code, output, _ = design("-c jobs.toml")
    assert code == 0
    assert_in_order(output, "Jobs 1, 3", "Cutoff 80 Hz", "Job 2", "Cutoff 30 Hz", "Job 4", '"auto"')
    assert design("-c jobs.toml --job 2 --format sox") == design("--cutoff 30 --format sox")
    assert "choose one with --job N" in design("-c jobs.toml --format sox")[2]
    assert "choose from 1 to 4" in design("-c jobs.toml --job 5")[2]
    assert "jobs.toml: Job 2: stage 1" in design("-c jobs.toml --job 2 --rate 50")[2]


def test_jobs_that_share_one_filter_are_exported_without_a_choice(design, tmp_path):
    (tmp_path / "job.toml").write_text('jobs = [{from = "a", to = "b", preset = "voice"}]')
    assert design("-c job.toml --format ffmpeg") == design("--preset voice --format ffmpeg")
