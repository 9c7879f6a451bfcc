"""The `[output]` table: the bit rate, and the guard against clipping an original."""

import pickle

import pytest

from streamfilt.config import Config, Gain, Live, Output
from tests.config.support import refusal, round_trips

DEFAULT = Config(stages=[Gain(gain_db=0)])
WARN = Config(stages=DEFAULT.stages, output={"on_clip": "Warn"})
POLICIES_IN_PLACE = [
    (DEFAULT, "fail"),
    (WARN, "warn"),
    (DEFAULT.patch_section("output", {"dither": "none"}), "fail"),
    (WARN.patch_section("output", {"dither": "none"}).patch_stage(1, {"gain_db": 1}), "warn"),
    (DEFAULT.patch_section("output", {"on_clip": None}), "fail"),
    (DEFAULT.patch_section("output", {"on_clip": "warn"}), "warn"),
    (Config(**DEFAULT.to_data()).patch_section("output", {"on_clip": "warn"}), "warn"),
    (WARN.patch_section("output", {"on_clip": "fail"}), "fail"),
    (Config(output=Output().model_copy(update={"on_clip": "warn"})), "warn"),
    (Config(output=Output(on_clip=None)), "fail"),
    (Config(output=Output(on_clip="warn", clip_in_place=False)), "fail"),
    (Config(output=Output(on_clip="attenuate-all")), "attenuate-all"),
]


@pytest.mark.parametrize(("config", "policy"), POLICIES_IN_PLACE)
def test_no_round_trip_changes_what_clipping_does(config, policy, tmp_path):
    for copy in config, *round_trips(config, tmp_path):
        assert copy == config
        assert copy.output.clip_policy(in_place=True) == policy
        assert copy.output.clip_policy(in_place=False) == config.output.on_clip


@pytest.mark.parametrize(("fields_set", "policy"), [(set(), "fail"), ({"on_clip"}, "warn")])
def test_a_pickle_from_version_0_1_keeps_its_clipping_guard(fields_set, policy):
    old = Output()
    state = old.__getstate__() | {"__pydantic_fields_set__": fields_set}
    state["__dict__"] = {
        "encoding": "same",
        "dither": "auto",
        "on_clip": "warn",
        "zero_phase": False,
    }
    old.__setstate__(state)
    assert pickle.loads(pickle.dumps(old)).clip_policy(in_place=True) == policy
    assert old.bitrate is None


@pytest.mark.parametrize("typed", [128000, "128k", "128K", "128 kbit/s", "128kbps", "128 000"])
def test_a_bit_rate_is_read_as_people_type_it(typed):
    assert repr(Output(bitrate=typed)) == "Output(bitrate=128000)"


@pytest.mark.parametrize("typed", [128, 0, "high", "128 kHz", True])
def test_a_bad_bit_rate_is_refused_with_an_example(typed):
    assert str(refusal(Output, bitrate=typed)).endswith('as in 128000 or "128k"')


@pytest.mark.parametrize(
    ("given", "stored"),
    [(0, 0), ("8080", 8080), (":80", 80), ("localhost:80", "localhost:80"), ("[::1]:1", "[::1]:1")],
)
def test_control_is_a_port_alone_or_after_a_host(given, stored):
    assert Live(control=given).to_data() == {"control": stored}


@pytest.mark.parametrize("given", [True, -1, 65536, 80.5, "localhost", "http://host:80", [80]])
def test_any_other_control_is_refused_with_an_example(given):
    assert "as in 8080" in str(refusal(Live, control=given))


def test_a_misplaced_sample_rate_is_sent_to_both_of_its_tables():
    error = refusal(Config, stages=[{"cutoff_hz": 80, "sample_rate": 16000}])
    assert "under [output] or under [live]" in str(error)
