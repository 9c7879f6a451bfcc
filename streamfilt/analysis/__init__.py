"""Audio in, findings and suggested stages out.

`analyzer` cuts the audio into segments and downsamples them. `pitch`, `music` and `hum` each
measure a segment, and judge a whole recording from those measurements. `events` finds wind and
bursts in all of it. `findings` holds the result, and `resolve` puts it into a config.
"""

from streamfilt.analysis.analyzer import Analyzer, analyze, analyze_source
from streamfilt.analysis.events import Event
from streamfilt.analysis.findings import Findings, combine
from streamfilt.analysis.hum import HumLine
from streamfilt.analysis.resolve import resolve_auto

__all__ = [
    "Analyzer",
    "Event",
    "Findings",
    "HumLine",
    "analyze",
    "analyze_source",
    "combine",
    "resolve_auto",
]
