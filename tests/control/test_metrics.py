import os
import re
import shutil

from tests.control.service import VOICE, looping, serving

# A sample's line, by the grammar of Prometheus's text format.
SAMPLE = re.compile(r'([a-z_]+)(\{(?:[a-z]+="(?:[^"\\\n]|\\["\\n])*",?)+\})? (\S+)')


def samples(api):
    lines = api.get("/metrics").text.removesuffix("\n").split("\n")
    found = [SAMPLE.fullmatch(line) for line in lines if not line.startswith("# ")]
    return {match[1] + (match[2] or ""): float(match[3]) for match in found}


def test_metrics_follow_the_run(api):
    before = samples(api)
    api.patch("/api/stages/1", json={"order": 2})
    after = samples(api)
    assert after["streamfilt_config_changes_total"] == before["streamfilt_config_changes_total"] + 1
    assert after['streamfilt_state{state="running"}'] == 1
    assert after['streamfilt_state{state="reconnecting"}'] == 0
    assert after["streamfilt_sample_rate_hertz"] == 48000


def test_a_name_stays_inside_its_label_and_breaks_no_answer(tmp_path):
    name = os.fsdecode(b'a"} 1\nforged 1\\\xff.wav')
    shutil.copy(VOICE, tmp_path / name)
    with looping(tmp_path / name) as live, serving(live, tmp_path) as api:
        [info] = [sample for sample in samples(api) if "forged" in sample]
        assert info.startswith("streamfilt_info{")
        assert r'a\"} 1\nforged 1\\?.wav"' in info
        assert api.status()["input"].endswith(name)
