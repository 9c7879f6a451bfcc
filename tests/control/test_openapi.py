import os
import subprocess
import sys

import jsonschema
import pytest

from streamfilt import Config


def test_the_document_describes_the_configs_own_model(api):
    document = api.get("/openapi.json").json()
    body = document["paths"]["/api/config"]["put"]["requestBody"]["content"]["application/json"]
    validator = jsonschema.Draft202012Validator(document | body["schema"])
    keys = document["components"]["schemas"]["Config"]["properties"]
    assert set(Config.model_fields) - set(keys) == {"jobs"}
    assert validator.is_valid(api.config())
    assert not validator.is_valid({"stages": [{"cutoff_hz": 80, "order": 33}]})


def test_every_route_documents_its_refusals_as_json(api):
    for path, operations in api.get("/openapi.json").json()["paths"].items():
        for operation in operations.values():
            assert list(operation["responses"]["403"]["content"]) == ["application/json"], path


def test_a_wrong_method_is_told_every_documented_one(api):
    for path, operations in api.get("/openapi.json").json()["paths"].items():
        allowed = api.options(path.replace("{n}", "1")).headers["Allow"]
        assert set(allowed.lower().split(", ")) == set(operations)


@pytest.mark.slow
@pytest.mark.needs("schemathesis")
def test_schemathesis_finds_no_fault(api, tmp_path):
    api.use(*[{"cutoff_hz": 80}] * 20)  # Some must outlast the deleting.
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{api.url}/openapi.json"),
        *("--header", f"Authorization: Bearer {api.token}"),
        *("--header", "If-Match: *"),  # A random one would stop every change at 412.
        *("--seed", "1", "--max-examples", "10", "--generation-database", "none"),
        *("--phases", "examples,fuzzing", "--no-color"),
        # The stream never ends, and has its own tests.
        *("--exclude-path", "/api/events"),
        *("--exclude-path", "/api/learn"),  # Each request would listen for seconds.
        *("--exclude-path", "/api/devices"),  # Each request would restart the audio.
        # No schema can say that a cutoff must lie below half of the running sample rate.
        *("--checks", "all", "--exclude-checks", "positive_data_acceptance"),
    ]
    env = os.environ | {"NO_PROXY": "*", "no_proxy": "*"}
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Tested: 14" in done.stdout
