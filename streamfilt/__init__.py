"""A streaming highpass filter for live audio and files, with click-free changes.

Public names load on first use, so that a command pays only for the parts that it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from streamfilt.analysis import Findings as Findings
    from streamfilt.analysis import analyze as analyze
    from streamfilt.arrays import process_array as process_array
    from streamfilt.batch.pipeline import run_pipeline as run_pipeline
    from streamfilt.batch.runner import process_batch as process_batch
    from streamfilt.batch.summary import BatchSummary as BatchSummary
    from streamfilt.config import AdaptiveHighpass as AdaptiveHighpass
    from streamfilt.config import Automation as Automation
    from streamfilt.config import Bandpass as Bandpass
    from streamfilt.config import Bandstop as Bandstop
    from streamfilt.config import Config as Config
    from streamfilt.config import Gain as Gain
    from streamfilt.config import Highpass as Highpass
    from streamfilt.config import Job as Job
    from streamfilt.config import Live as Live
    from streamfilt.config import Lowpass as Lowpass
    from streamfilt.config import Notch as Notch
    from streamfilt.config import Output as Output
    from streamfilt.config import Sections as Sections
    from streamfilt.config import load_config as load_config
    from streamfilt.config import load_preset as load_preset
    from streamfilt.design import Design as Design
    from streamfilt.design import design_filter as design_filter
    from streamfilt.engine import Processor as Processor
    from streamfilt.engine import highpass as highpass
    from streamfilt.errors import BlockError as BlockError
    from streamfilt.errors import ConfigError as ConfigError
    from streamfilt.errors import DesignError as DesignError
    from streamfilt.errors import DeviceError as DeviceError
    from streamfilt.errors import FileError as FileError
    from streamfilt.errors import StreamfiltError as StreamfiltError
    from streamfilt.errors import UsageError as UsageError
    from streamfilt.files.job import process_file as process_file
    from streamfilt.files.report import Report as Report
    from streamfilt.live import LiveFilter as LiveFilter

_NAMES_BY_MODULE = {
    "config": "AdaptiveHighpass Automation Bandpass Bandstop Config Gain Highpass Job Live "
    "Lowpass Notch Output Sections load_config load_preset",
    "design": "Design design_filter",
    "engine": "Processor highpass",
    "errors": "BlockError ConfigError DesignError DeviceError FileError StreamfiltError UsageError",
    "batch.pipeline": "run_pipeline",
    "batch.runner": "process_batch",
    "batch.summary": "BatchSummary",
    "files.job": "process_file",
    "files.report": "Report",
    "analysis": "analyze Findings",
    "arrays": "process_array",
    "live": "LiveFilter",
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'streamfilt' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"streamfilt.{_MODULES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES})
