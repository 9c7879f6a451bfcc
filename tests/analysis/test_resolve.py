"""What "auto" becomes for each channel, and for the adaptive stage."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from streamfilt import Config, DesignError, Findings, Gain, Highpass, Notch, analyze
from streamfilt.analysis import HumLine, combine, resolve_auto
from streamfilt.analysis.findings import join_channels
from streamfilt.config import AdaptiveHighpass
from streamfilt.design import design_chain
from tests.analysis.signals import NOT_SPEECH, RATE, hum, mix, voice

AUTO = [Highpass(cutoff_hz="auto"), Notch(frequency_hz="auto")]
SOUNDS = {
    "deep": lambda: mix(voice(75)[0], hum(50, [1, 3]), -20),
    "high": lambda: voice(190, seed=190)[0],
    "music": NOT_SPEECH["bass line"],
    "wind": NOT_SPEECH["wind"],
}


@functools.cache
def heard(*names):
    return analyze(np.transpose([SOUNDS[name]() for name in names]), RATE, events=False)


def resolved(findings, *stages, **keys):
    return resolve_auto(Config(stages=stages, **keys), findings)[0].stages


def on(channels, stages):
    return tuple(stage.patched({"channels": channels}) for stage in stages)


def test_a_stage_is_chosen_from_its_own_channels():
    stages = resolved(heard("deep", "high"), *on([1], AUTO), *on([2], AUTO))
    assert stages == on([1], heard("deep").stages) + on([2], heard("high").stages)
    assert [stage.type for stage in stages] == ["highpass", "notch", "notch", "highpass"]
    assert stages[-1].cutoff_hz > 2 * stages[0].cutoff_hz


def test_a_stage_on_two_channels_ignores_music_in_a_third():
    stages = resolved(heard("high", "music", "deep"), *on([1, 3], AUTO))
    assert stages == on([1, 3], heard("deep", "high").stages) == on([1, 3], heard("deep").stages)


def test_per_channel_filters_each_channel_as_if_it_were_alone():
    names = "high", "deep", "music", "high"
    fixed, reasons = resolve_auto(Config(stages=AUTO, per_channel=True), heard(*names))
    routes = design_chain(fixed.stages, RATE, 4).routes
    assert [route.channels for route in routes] == [(0, 3), (1,), (2,)]
    for route in routes:
        (alone,) = design_chain(heard(names[route.channels[0]]).stages, RATE, 1).routes
        np.testing.assert_array_equal(route.sos, alone.sos)
    assert reasons[0] == f"channels 1, 4: {heard('high').reasons[0]}"
    assert f"channel 2: {heard('deep').reasons[1]}" in reasons


def test_per_channel_changes_nothing_for_mono():
    assert resolve_auto(Config(stages=AUTO, per_channel=True), heard("deep")) == (
        Config(stages=heard("deep").stages, per_channel=True),
        heard("deep").reasons,
    )


def test_each_channel_of_several_recordings_gets_its_own_lowest_cutoff():
    joint = combine([heard("deep", "high"), heard("high", "high")])
    cutoffs_hz = [stage.cutoff_hz for stage in resolved(joint, AUTO[0], per_channel=True)]
    assert cutoffs_hz == [heard("deep").cutoff_hz, heard("high").cutoff_hz]


def test_a_channel_that_the_audio_lacks_is_left_for_the_design_to_name():
    with pytest.raises(DesignError, match="channels has 3, but the audio has 2"):
        design_chain(resolved(heard("deep", "high"), *on([3], AUTO), per_channel=True), RATE, 2)


def many_channels(count):
    def channel(index):
        lines = tuple(HumLine(k * (50 + index / 1000), -50, 0) for k in range(1, 7))
        pitch_hz = 70.0 + 3 * index
        keys = {"content": "speech", "any_pitch_hz": pitch_hz}
        return Findings(9, 0, -40, pitch_hz, 50, lines, 47.0 + 2 * index, "", "", **keys)

    return join_channels([channel(index) for index in range(count)])


def test_many_channels_share_stages_and_none_is_cut_too_high():
    findings = many_channels(70)
    stages = resolved(findings, *AUTO, per_channel=True)
    for number, own in enumerate(findings.by_channel, 1):
        highpass, *notches = (s for s in stages if number in (s.channels or [number]))
        assert 0.85 * own.cutoff_hz <= highpass.cutoff_hz <= own.cutoff_hz
        expected_hz = [line.frequency_hz for line in own.hum_lines]
        assert [notch.frequency_hz for notch in notches] == pytest.approx(expected_hz, rel=1e-3)


def test_more_stages_than_a_config_holds_are_refused():
    with pytest.raises(DesignError, match="limit is 64; use fewer stages"):
        resolved(many_channels(9), *AUTO, *[Gain(gain_db=0)] * 60, per_channel=True)


def test_an_adaptive_stage_rests_where_it_takes_half_a_db_off_the_lowest_pitch():
    (stage,) = resolved(heard("high"), AdaptiveHighpass(cutoff_hz="auto", sensitivity=0.7))
    assert stage == AdaptiveHighpass(cutoff_hz=stage.cutoff_hz, sensitivity=0.7)
    gain = abs(design_chain([stage], RATE, 1).response([heard("high").lowest_pitch_hz]))
    assert -0.5 < 20 * np.log10(gain[0]) < -0.3


def test_an_adaptive_stage_never_rests_above_its_highest_cutoff():
    (stage,) = resolved(heard("high"), AdaptiveHighpass(cutoff_hz="auto", max_cutoff_hz=60))
    assert stage.cutoff_hz == 60


@pytest.mark.parametrize(
    "stages", [[AdaptiveHighpass(cutoff_hz="auto")], [AdaptiveHighpass(), AUTO[0]]], ids=str
)
def test_with_an_auto_cutoff_the_adaptive_stage_stays_off_for_music_alone(stages):
    fixed, reasons = resolve_auto(Config(stages=stages), heard("music"))
    assert [stage for stage in fixed.stages if stage.enabled] == [Highpass(cutoff_hz=20)]
    assert any(reason.startswith("no adaptive highpass: there is music") for reason in reasons)
    for name in "high", "wind":  # Wind may drown the voice, and then the stage is needed most.
        first = resolved(heard(name), *stages)[0]
        assert (first.type, first.enabled) == ("adaptive", True)


def test_without_an_auto_cutoff_the_adaptive_stage_runs_as_asked():
    assert resolved(heard("music"), AdaptiveHighpass(), AUTO[1]) == (AdaptiveHighpass(),)
    other_side = Highpass(cutoff_hz="auto", channels=[2])
    assert resolved(heard("music", "high"), AdaptiveHighpass(channels=[1]), other_side)[0].enabled


def test_the_adaptive_stages_of_different_channels_stay_together_to_share_one_delay():
    findings = heard("high", "music", "deep")
    stages = resolved(findings, AdaptiveHighpass(cutoff_hz="auto"), per_channel=True)
    enabled = [(stage.type, stage.channels) for stage in stages if stage.enabled]
    assert enabled == [("adaptive", (1,)), ("adaptive", (3,)), ("highpass", (2,))]


def test_findings_made_by_hand_need_no_channels():
    findings = replace(heard("deep"), by_channel=())
    assert resolved(findings, *AUTO, per_channel=True) == findings.stages
