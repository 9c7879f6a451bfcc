"""Automation entries are checked against the stages, in time order."""

import pytest

from streamfilt.config import Automation, Config, Highpass, load_config
from tests.config.support import SPECIFICATION, refusal, saved

BY_CUTOFF = [Highpass(cutoff_hz=80)]
SPECIFIED = [Highpass(**SPECIFICATION)]


def entry(at_s, over_s=None, stage=1, **changes):
    return {"at_s": at_s, "over_s": over_s, "stage": stage, "set": changes}


def test_an_entry_holds_normal_values_in_a_fixed_order():
    typed = Automation(at_s="500 ms", set={"order": "8", "cutoff_hz": "1k"}, over_s=0)
    assert typed.to_data() == {"at_s": 0.5, "stage": 1, "set": {"cutoff_hz": 1000, "order": 8}}
    assert list(typed.set) == ["cutoff_hz", "order"]
    assert hash(typed) == hash(Automation(at_s=0.5, set={"cutoff_hz": 1000, "order": 8}))


def test_entries_apply_in_time_order_and_keep_their_places():
    entries = [entry(2, q=5), entry(1, type="notch")]
    assert [e.at_s for e in Config(stages=BY_CUTOFF, automation=entries).automation] == [2, 1]
    error = refusal(Config, stages=BY_CUTOFF, automation=[entry(3, type="notch"), entry(2, q=5)])
    assert str(error).startswith("automation entry 2: q does not apply to a highpass")


def test_ties_apply_in_the_order_given():
    entries = [entry(1, type="notch"), entry(1, q=5)]
    assert len(Config(stages=BY_CUTOFF, automation=entries).automation) == 2
    error = refusal(Config, stages=BY_CUTOFF, automation=entries[::-1])
    assert error.problems[0].path == ("automation", 0, "set", "q")


@pytest.mark.parametrize(
    ("stages", "faulty", "path", "message"),
    [
        (BY_CUTOFF, entry(1, stage=2, order=2), ("stage",), "2, but the config has only stage 1"),
        (BY_CUTOFF, entry(-1, order=2), ("at_s",), "from 0 to"),
        (BY_CUTOFF, entry(1), ("set",), "must change something"),
        (BY_CUTOFF, entry(1, cutof_hz=2), ("set", "cutof_hz"), "did you mean cutoff_hz?"),
        (BY_CUTOFF, entry(1, cutoff_hz=0), ("set", "cutoff_hz"), "above 0 Hz"),
        (BY_CUTOFF, entry(1, 2, order=8), ("set", "order"), "order cannot sweep"),
        (SPECIFIED, entry(1, 2, cutoff_hz=80), ("set", "cutoff_hz"), "no cutoff_hz to start from"),
        (BY_CUTOFF, entry(1, 2, passband_hz=None), ("set", "passband_hz"), "to end on"),
        (BY_CUTOFF, entry(1, 2, q=None), ("set", "q"), "to end on"),
        (SPECIFIED, entry(1, passband_hz=40), ("set", "stopband_hz"), "below passband_hz"),
    ],
)
def test_a_faulty_entry_is_located(stages, faulty, path, message):
    (problem,) = refusal(Config, stages=stages, automation=[faulty]).problems
    assert problem.path == ("automation", 0, *path)
    assert message in problem.message


def test_an_edge_may_not_move_alone_while_the_other_sweeps():
    sweep = entry(0.1, 0.2, passband_hz=1000)
    error = refusal(Config, stages=SPECIFIED, automation=[sweep, entry(0.11, stopband_hz=500)])
    assert "passband_hz sweeps until 0.3 s" in str(error)
    for safe in (
        entry(0.3, stopband_hz=500),
        entry(0.11, passband_hz=900, stopband_hz=500),
        entry(0.11, cutoff_hz=500),
        entry(0.11, enabled=False),
    ):
        assert len(Config(stages=SPECIFIED, automation=[sweep, safe]).automation) == 2


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("0:08", 8),
        ("00:08.25", 8.25),
        ("90:00", 5400),
        (" 1:02:03,1 ", 3723.1),
        ("\uff10\uff1a\uff10\uff18", 8),
    ],
)
def test_a_time_may_be_written_as_a_player_shows_it(text, seconds):
    typed = Automation(at_s=text, over_s=text, set={"cutoff_hz": 90})
    assert (typed.at_s, typed.over_s) == (seconds, seconds)


@pytest.mark.parametrize(
    "text", ["0:8", "0:60", "1:60:00", "-0:08", ":08", "1:02:03:04", "0:08 ms"]
)
def test_a_malformed_time_is_refused_with_an_example(text):
    assert '"0:08"' in str(refusal(Automation, at_s=text, set={"cutoff_hz": 90}))


def test_a_time_needs_quotes_in_toml_and_none_in_yaml(tmp_path):
    for time in "0:08", "00:08", "00:00:08":
        text = f"[[stages]]\ncutoff_hz = 80\n[[automation]]\nat_s = {time}\nset.order = 2\n"
        assert "quotes" in str(refusal(load_config, saved(tmp_path, "a.toml", text)))
    text = "stages: {cutoff_hz: 80}\nautomation:\n- at_s: 1:08\n  set: {order: 2}\n"
    assert load_config(saved(tmp_path, "a.yaml", text)).automation[0].at_s == 68
