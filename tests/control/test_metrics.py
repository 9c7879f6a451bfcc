import os
import re
import shutil

import pytest

from tests.control.service import TWO_CLOCKS, VOICE, looping, reporting, serving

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


def test_drift_and_latency_have_values_only_while_they_are_known(api, live):
    with reporting(live, **TWO_CLOCKS):
        found = samples(api)
    assert found["streamfilt_drift_ppm"] == -123.44
    assert found["streamfilt_output_sample_rate_hertz"] == 48000
    assert "streamfilt_latency_seconds" not in found
    with reporting(live, drift_ppm=None, latency_ms=5):
        found = samples(api)
    assert "streamfilt_drift_ppm" not in found
    assert found["streamfilt_latency_seconds"] == 0.005


@pytest.mark.posix
def test_a_name_stays_inside_its_label_and_breaks_no_answer(tmp_path):
    name = os.fsdecode(b'a"} 1\nforged 1\\\xff.wav')
    shutil.copy(VOICE, tmp_path / name)
    with looping(tmp_path / name) as live, serving(live, tmp_path) as api:
        [info] = [sample for sample in samples(api) if "forged" in sample]
        assert info.startswith("streamfilt_info{")
        assert r'a\"} 1\nforged 1\\?.wav"' in info
        assert api.status()["input"].endswith(name)
