"""Blocks in, blocks out. Importing this package loads NumPy alone."""

from streamfilt.engine.alignment import filter_aligned
from streamfilt.engine.backends import backend_description
from streamfilt.engine.oneshot import highpass
from streamfilt.engine.plan import Plan, prepare
from streamfilt.engine.processor import Processor
from streamfilt.engine.sample_formats import ENCODINGS, Levels, SampleFormat
from streamfilt.engine.transcoder import Transcoder

__all__ = [
    "ENCODINGS",
    "Levels",
    "Plan",
    "Processor",
    "SampleFormat",
    "Transcoder",
    "backend_description",
    "filter_aligned",
    "highpass",
    "prepare",
]
