import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from streamfilt import Config, LiveFilter, load_config
from streamfilt.config import load_preset, preset_names
from tests.control.service import ON_FILE, VOICE, running, serving
from tests.support import wait_until

NOTCH = {"type": "notch", "frequency_hz": 50}


def test_status_describes_the_run(api):
    status = wait_until(lambda: any(api.status()["input_peak"]) and api.status())
    assert (status["state"], status["sample_rate"], status["channels"]) == ("running", 48000, 1)
    assert status["input"].endswith("voice.wav")
    assert {"latency_ms", "load", "dropouts", "clips", "output_peak", "last_error"} <= set(status)


def test_a_patch_changes_the_keys_it_names_and_keeps_the_rest(api, live):
    api.patch("/api/stages/1", json={"order": 8})
    answer = api.patch("/api/stages/1", json={"cutoff_hz": "0.12 kHz"})
    assert (live.config.stages[0].cutoff_hz, live.config.stages[0].order) == (120, 8)
    assert answer.json() == live.config.to_data()


@pytest.mark.parametrize(
    ("changes", "key", "reason"),
    [
        ({"cutoff_hz": 24000}, "cutoff_hz", "48000 Hz"),
        ({"cutoff_hz": 120, "order": 0}, "order", "from 1 to 32"),
        ({"cutof_hz": 120}, "cutof_hz", "did you mean cutoff_hz"),
        ({"channels": [2]}, "channels", "1 channel"),
    ],
)
def test_a_bad_change_gets_422_with_key_and_reason_and_changes_nothing(
    api, live, changes, key, reason
):
    before = live.config, live.revision
    for answer in (
        api.patch("/api/stages/1", json=changes),
        api.put("/api/config", json={"stages": [{"cutoff_hz": 80} | changes]}),
    ):
        assert answer.status_code == 422
        [problem] = answer.json()["problems"]
        assert problem["path"] == ["stages", 0, key]
        assert reason in problem["message"]
    assert (live.config, live.revision) == before


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b"null",
        b"[1]",
        b"\xff\xfe\xfd",
        b'{"cutoff_hz": NaN}',
        b'{"cutoff_hz": 1e999}',
        b'{"order": 2, "order": 4}',
        b'{"\\ud800": "\\ud800"}',
        pytest.param(b'{"order": ' + b"9" * 5000 + b"}", id="5000 digits"),
    ],
)
@pytest.mark.parametrize("route", ["PUT /api/config", "PATCH /api/stages/1", "POST /api/stages"])
def test_a_malformed_body_gets_422(api, live, route, body):
    before = live.config
    answer = api.request(*route.split(), content=body)
    assert (answer.status_code, live.config) == (422, before)
    assert answer.json()["error"]


@pytest.mark.parametrize("number", [0, 2, -1])
def test_a_stage_that_is_not_there_gets_404(api, number):
    answer = api.patch(f"/api/stages/{number}", json={"order": 2})
    assert answer.status_code == api.delete(f"/api/stages/{number}").status_code == 404
    assert "only stage 1" in answer.json()["error"]


def test_stages_are_added_at_the_end_and_removed_by_number(api):
    assert api.post("/api/stages", json=NOTCH).status_code == 201
    assert [stage["type"] for stage in api.config()["stages"]] == ["highpass", "notch"]
    assert [stage["type"] for stage in api.delete("/api/stages/1").json()["stages"]] == ["notch"]


def test_concurrent_changes_lose_no_update(api):
    api.use(*[{"type": "gain", "gain_db": 0}] * 16)

    def change(number):
        api.patch(f"/api/stages/{number}", json={"gain_db": -number}).raise_for_status()
        api.post("/api/stages", json=NOTCH | {"q": number}).raise_for_status()

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(change, range(1, 17)))
    stages = api.config()["stages"]
    assert [-stage["gain_db"] for stage in stages[:16]] == list(range(1, 17))
    assert sorted(stage["q"] for stage in stages[16:]) == list(range(1, 17))


def test_read_change_write_with_if_match_loses_no_update(api):
    def add_one(_):
        while True:
            read = api.get("/api/config")
            config = read.json()
            config["stages"][0]["cutoff_hz"] += 1
            written = api.put(
                "/api/config", json=config, headers={"If-Match": read.headers["ETag"]}
            )
            if written.status_code != 412:
                return written.raise_for_status()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(20)))
    assert api.stage()["cutoff_hz"] == 100


def test_removing_with_a_stale_etag_removes_nothing(api):
    stale = api.get("/api/config").headers["ETag"]
    fresh = api.post("/api/stages", json=NOTCH).headers["ETag"]
    assert api.delete("/api/stages/1", headers={"If-Match": stale}).status_code == 412
    assert len(api.config()["stages"]) == 2
    assert api.delete("/api/stages/1", headers={"If-Match": f"W/{fresh}"}).status_code == 200


@pytest.mark.parametrize(
    "change", [{"input": str(VOICE)}, {"output": "out.wav"}, {"input": 0}, {"sample_rate": 8000}]
)
def test_a_config_cannot_name_a_file_or_a_device(api, live, change):
    before = live.config
    answer = api.put("/api/config", json=api.config() | {"live": {"output": "none"} | change})
    assert (answer.status_code, live.config) == (422, before)
    assert [problem["path"] for problem in answer.json()["problems"]] == [["live", *change]]


def test_jobs_are_never_accepted(api, live):
    before = live.config
    answer = api.put("/api/config", json=api.config() | {"jobs": [{"from": "a", "to": "b"}]})
    assert (answer.status_code, live.config) == (422, before)
    assert [problem["path"] for problem in answer.json()["problems"]] == [["jobs"]]


def test_the_jobs_of_a_config_are_never_shown(tmp_path):
    path = tmp_path / "pipeline.yaml"
    path.write_text("stages: [cutoff_hz: 80]\njobs: [{from: private, to: clean}]")
    live = LiveFilter(load_config(path), input_file=VOICE, output="none")
    with live, serving(live, tmp_path) as api:
        texts = [api.get(route).text for route in ("/api/config", "/api/config.toml")]
        path.write_text(path.read_text().replace("80", "90"))
        live.watch(path)()
        wait_until(lambda: api.stage()["cutoff_hz"] == 90)
        texts.append(api.patch("/api/stages/1", json={"order": 2}).text)
    assert all("cutoff_hz" in text and "private" not in text for text in texts)


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("PATCH /api/stages/1", {"cutoff_hz": "auto"}),
        ("POST /api/stages", NOTCH | {"frequency_hz": "auto", "enabled": False}),
        ("PUT /api/config", load_preset("speech").to_data()),
    ],
)
def test_auto_stays_in_the_config_and_has_a_curve_for_each_stage(api, live, route, body):
    answer = api.request(*route.split(), json=body).raise_for_status()
    assert '"auto"' in answer.text
    assert live.config.has_auto
    assert len(api.get("/api/response").json()["stages"]) == len(live.config.stages)


def test_each_preset_that_is_offered_for_live_audio_can_be_used(api, live):
    presets = api.get("/api/presets").json()
    assert [preset["name"] for preset in presets] == preset_names()
    assert {"speech", "voice"} <= {preset["name"] for preset in presets if preset["live"]}
    for preset in filter(lambda preset: preset["live"], presets):
        api.use(*preset["stages"])
        assert live.config.stages == load_preset(preset["name"]).stages


def test_a_request_cannot_choose_where_to_save_or_a_file_to_play(api, live, tmp_path):
    answer = api.post("/api/save", json={"path": str(tmp_path / "a.toml")})
    assert (answer.status_code, list(tmp_path.iterdir())) == (422, [])
    assert "no config file" in answer.json()["error"]
    assert api.put("/api/devices", json={"input": str(VOICE)}).status_code == 422


def test_the_monitor_switch_shows_in_the_status_and_leaves_the_config_alone(api, live):
    before = live.config
    for removed in True, False:
        answer = api.put("/api/monitor", json={"removed": removed})
        assert answer.json()["monitor_removed"] is live.monitor_removed is removed
    assert api.put("/api/monitor", json={"remove": True}).status_code == 422
    assert live.config == before


@pytest.mark.parametrize(("state", "code"), [("running", 200), ("reconnecting", 503)])
def test_head_healthz_answers_as_get_does_with_no_body(api, live, monkeypatch, state, code):
    status = replace(live.status(), state=state)
    monkeypatch.setattr(live, "status", lambda: status)
    assert api.anonymous("GET", "/healthz").status_code == code
    with api.raw_request("HEAD /healthz", "Connection: close") as connection:
        answer = connection.makefile("rb").read()
    assert answer.startswith(b"HTTP/1.1 %d" % code)
    assert answer.endswith(b"\r\n\r\n")


def test_the_devices_stay_whether_a_put_repeats_them_or_leaves_them_out(api):
    config = api.config()
    assert config["live"] == {"output": "none"}
    assert api.put("/api/config", json=config).json() == config
    assert api.put("/api/config", json={"stages": [NOTCH]}).json()["live"] == config["live"]


@pytest.mark.parametrize("stages", [[], [NOTCH, {"type": "bandpass", "cutoff_hz": [300, 3400]}]])
def test_the_download_is_the_current_config_without_the_runs_output_none(
    api, live, tmp_path, stages
):
    api.use(*stages)
    (tmp_path / "saved.toml").write_bytes(api.get("/api/config.toml").content)
    assert load_config(tmp_path / "saved.toml") == Config(stages=stages)


def test_the_curve_is_scipys(api):
    api.use(
        {"cutoff_hz": 80, "order": 6}, {"type": "gain", "gain_db": -3}, NOTCH | {"enabled": False}
    )
    response = api.get("/api/response").json()
    sos = signal.butter(6, 80, "highpass", fs=48000, output="sos")
    _, expected = signal.sosfreqz(sos, np.array(response["frequencies_hz"]), fs=48000)
    [curve] = response["curves"]
    np.testing.assert_allclose(curve["gain_db"], 20 * np.log10(abs(expected)) - 3, atol=0.01)


def test_the_curve_reaches_the_bottom_of_a_narrow_notch(api):
    api.use({"type": "notch", "frequency_hz": 1234.5, "q": 1000, "harmonics": 2})
    response = api.get("/api/response").json()
    gains = dict(zip(response["frequencies_hz"], response["curves"][0]["gain_db"], strict=True))
    assert max(gains[1234.5], gains[2469]) < -60


def test_a_bypassed_stage_beyond_the_sample_rate_has_no_curve_and_breaks_none(api):
    api.use({"type": "lowpass", "cutoff_hz": 30000, "enabled": False})
    response = api.get("/api/response").json()
    assert response["stages"] == [None]
    assert set(response["curves"][0]["gain_db"]) == {0}


@pytest.mark.slow
def test_the_latest_of_file_and_api_wins_and_the_file_is_never_rewritten(tmp_path):
    path = tmp_path / "live.toml"
    path.write_text("[[stages]]\ncutoff_hz = 80  # Mine.\n")
    with running("--config", path, *ON_FILE) as api:
        for saved, patched in itertools.pairwise([100, 200, 300]):
            text = f"[[stages]]\ncutoff_hz = {saved + 1}  # Mine.\n"
            path.write_text(text)
            wait_until(lambda saved=saved: api.stage()["cutoff_hz"] == saved + 1)
            api.patch("/api/stages/1", json={"cutoff_hz": patched})
            assert api.stage()["cutoff_hz"] == patched
    assert path.read_text() == text
