"""Generated layouts survive, and mutated files give a result or one of our errors."""

import io
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilt import StreamfiltError
from streamfilt.files.job import process_stream
from tests.formats.wavs import HIGHPASS, chunk, filtered, fmt, noise, pack, rf64, riff, run

SPECIAL = (b"data", b"fmt ", b"ds64", b"PEAK", b"levl", b"MD5 ", b"bext")
NAMES = st.sampled_from([b"LIST", b"cue ", b"iXML", b"JUNK", b"fact"]) | st.text(
    st.characters(min_codepoint=32, max_codepoint=126), min_size=4, max_size=4
).map(str.encode).filter(lambda name: name not in SPECIAL and not name.startswith(b"TAG"))
CHUNKS = st.lists(st.tuples(NAMES, st.binary(max_size=40)), max_size=4)
SIZES = st.sampled_from([0, 1, 3, 0xFFFF, 0x7FFFFFFF, 0xFFFFFFFE, 0xFFFFFFFF])
EDITS = st.binary(min_size=1, max_size=2) | SIZES.map(lambda size: size.to_bytes(4, "little"))


@st.composite
def layouts(draw):
    """A valid file, and what filtering must make of it."""
    form = draw(st.sampled_from([b"RIFF", b"RIFX", b"RF64", b"BW64"]))
    order = ">" if form == b"RIFX" else "<"
    encoding = draw(st.sampled_from(["pcm8", "pcm16", "pcm24"]))
    samples = noise(draw(st.integers(0, 50)), draw(st.integers(1, 5)), bits=8)
    first, second, after = (
        b"".join(chunk(*pair, order) for pair in draw(CHUNKS)) for _ in range(3)
    )
    mask = draw(st.none() | st.integers(0, 0x3FFFF))
    before = first + fmt(encoding, samples.shape[1], order, mask=mask) + second
    trailer = draw(
        st.sampled_from([b"", bytes(9), b"TAG".ljust(128, b"x")] if len(samples) else [b""])
    )

    def build(block):
        audio = pack(block, encoding, order)
        if form in (b"RF64", b"BW64"):
            return rf64(before, audio, after, frames=len(block), form=form) + trailer
        return riff(before, chunk(b"data", audio, order), after, form=form) + trailer

    return build(samples), build(filtered(samples))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts")


def through_a_stream(data):
    output = io.BytesIO()
    return process_stream(io.BytesIO(data), output, HIGHPASS), output.getvalue()


@pytest.mark.slow
@settings(max_examples=200)
@given(layouts())
def test_any_valid_layout_comes_back_with_only_its_samples_changed(folder, layout):
    source, expected = layout
    for report, output in (run(folder, source), through_a_stream(source)):
        assert output == expected
        assert [text for text in report.warnings if report.frames or "no audio" not in text] == []


@pytest.mark.slow
@settings(max_examples=300)
@given(layouts(), st.lists(st.tuples(st.integers(0, 160), EDITS), max_size=4), st.integers(0, 60))
def test_a_mutated_file_gives_a_valid_one_or_our_error_in_little_memory(folder, layout, edits, cut):
    data = bytearray(layout[0])
    for position, new in edits:
        data[position : position + len(new)] = new
    data = bytes(data[: len(data) - cut])
    tracemalloc.start()
    try:
        with suppress(StreamfiltError):
            through_a_stream(data)
        try:
            report, output = run(folder, data)
        except StreamfiltError:
            return
    finally:
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < 20e6
    assert run(folder, output)[0].frames == report.frames
