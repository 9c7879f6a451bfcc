"""Checks for optional dependencies, with the command that installs a missing one."""

import json
import shlex
import sys
from importlib.util import find_spec

from streamfilt.errors import MissingExtraError

_MODULES = {
    "plot": ("matplotlib",),
    "control": ("fastapi", "uvicorn"),
    "cluster": ("distributed",),
    "resample": ("samplerate",),
}


def require_extra(extra: str, feature: str) -> None:
    """Raise `MissingExtraError` unless `extra`, which `feature` needs, is installed."""
    if not all(find_spec(module) for module in _MODULES[extra]):
        command = shlex.join([sys.executable, "-m", "pip", "install", *_requirement(extra)])
        raise MissingExtraError(f"{feature} needs the '{extra}' extra; install it with: {command}")


def _requirement(extra: str) -> list[str]:
    """Return pip's arguments. streamfilt is on no index, so never suggest its bare name."""
    from importlib import metadata

    recorded = (d.read_text("direct_url.json") for d in metadata.distributions(name="streamfilt"))
    origin = json.loads(next(filter(None, recorded), "{}"))
    if "vcs_info" in origin:
        vcs = origin["vcs_info"]
        return [f"streamfilt[{extra}] @ {vcs['vcs']}+{origin['url']}@{vcs['commit_id']}"]
    if "dir_info" in origin and not origin["dir_info"].get("editable"):
        return [f"streamfilt[{extra}] @ {origin['url']}"]
    return list(_MODULES[extra])
