"""`POST /api/learn`."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamfilt import DeviceError, Highpass
from streamfilt.analysis import analyze
from tests.control.service import VOICE


@pytest.mark.slow
def test_it_sets_the_filter_for_the_live_input_and_can_be_undone(api, live):
    api.use({"cutoff_hz": 900, "order": 8})  # The output has no hum left to find.
    before = live.config
    answer = api.post("/api/learn").raise_for_status()
    found, (highpass, *notches) = answer.json(), live.config.stages
    assert found["config"] == live.config.to_data()
    assert found["lowest_pitch_hz"] == pytest.approx(analyze(VOICE).lowest_pitch_hz, rel=0.1)
    assert 0.55 <= highpass.cutoff_hz / found["lowest_pitch_hz"] <= 0.85
    assert (highpass.order, found["hum_hz"]) == (8, 50)
    assert notches[0].frequency_hz == pytest.approx(50, abs=0.2)
    undo = {"json": found["previous"], "headers": {"If-Match": answer.headers["ETag"]}}
    api.put("/api/config", **undo).raise_for_status()
    assert live.config == before


def test_silence_leaves_the_highpass_as_it_is(api, live, monkeypatch):
    monkeypatch.setattr(live, "capture_input", lambda seconds: np.zeros((48000 * 6, 1), "f4"))
    found = api.post("/api/learn").json()
    assert found["lowest_pitch_hz"] is None
    assert live.config.stages == (Highpass(cutoff_hz=80),)


def test_it_can_report_without_applying(api, live, instant_speech):
    found = api.post("/api/learn", json={"seconds": 4, "apply": False}).json()
    assert found["lowest_pitch_hz"]
    assert found["stages"][0]["cutoff_hz"] != 80
    assert live.config.stages == (Highpass(cutoff_hz=80),)


@pytest.mark.parametrize("body", [{"seconds": 0}, {"seconds": 31}, {"file": "a.wav"}, [1]])
def test_bad_options_get_422(api, body):
    assert api.post("/api/learn", json=body).status_code == 422


def test_one_request_listens_at_a_time_and_a_lost_device_gets_503(api, live, monkeypatch):
    listening, unplugged = threading.Event(), threading.Event()

    def capture_input(seconds):
        listening.set()
        unplugged.wait(30)
        raise DeviceError("the audio stopped")

    monkeypatch.setattr(live, "capture_input", capture_input)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(api.post, "/api/learn")
        assert listening.wait(30)
        assert api.post("/api/learn").status_code == 409
        assert api.patch("/api/stages/1", json={"order": 2}).status_code == 200
        unplugged.set()
        assert (first.result().status_code, first.result().json()["error"]) == (
            503,
            "the audio stopped",
        )
    assert api.post("/api/learn").status_code == 503
