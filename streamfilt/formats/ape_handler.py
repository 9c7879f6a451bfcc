"""The `Handler` for WavPack and TTA. FFmpeg does their audio, but drops much of an APE tag."""

from collections.abc import Iterator

from streamfilt.formats.byte_io import Bytes
from streamfilt.formats.interfaces import Source, Warnings
from streamfilt.formats.tags import Tags
from streamfilt.formats.tags.enclosing import between_tags, make_ape, read_enclosing


def open_source(*_arguments: object) -> None:
    """Leave it to FFmpeg."""


open_writer = open_source


def read_tags(file: Bytes) -> Tags:
    return read_enclosing(file, "ape-start", "ape-end")


def with_tags(encoded: Bytes, source: Source, warnings: Warnings) -> Iterator[bytes]:
    tags = source.tags()
    contents = tags.convert("ape-start", "ape-end")
    ending = tags.of("ape-end") or [make_ape(contents)]
    contents.report(warnings)
    yield from tags.of("ape-start")
    yield from between_tags(encoded)
    yield from ending
