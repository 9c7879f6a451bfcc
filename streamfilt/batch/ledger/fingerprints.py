"""How the ledger recognises files and settings. All of these values are part of its format."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128

from streamfilt.batch.options import Batch
from streamfilt.files.status import state_of
from streamfilt.formats.byte_io import FileBytes, open_input
from streamfilt.formats.interfaces import Reader, Source, Warnings, decoded_blocks
from streamfilt.formats.registry import open_sources

_SAMPLE_BYTES = 4096
_READ_BYTES = 1 << 18  # Small enough to be hashed from the processor's cache.
_BLOCK_FRAMES = 1 << 14
_HASHED_FRAME_STRIDE = 16
_OPENING_SAMPLES = 128


def digest(data: object) -> str:
    return _hex(json.dumps(data, sort_keys=True).encode())


def settings_digest(batch: Batch, **switches: bool) -> str:
    """Return the digest of the settings that shape a batch's outputs.

    Defaults are left out, so that a key added in a later release does not change it.
    """
    data = batch.config.to_data(defaults=False)
    output = data.pop("output", {})
    data.pop("live", None)
    if not batch.config.automation:
        data.pop("fade_ms", None)
    if batch.policy.in_place:
        # Changing these lets refused files through, which is no news for the finished ones.
        output = {key: output[key] for key in output.keys() - {"on_clip", "clip_in_place"}}
    switches["loop"] = batch.loop
    return digest([data, output, sorted(name for name, on in switches.items() if on)])


class State(NamedTuple):
    """The parts of a `quick_state`. Those that the text lacks are 0 or empty."""

    size: int = 0
    mtime_ns: int = 0
    inode: int = 0
    ctime_ns: int = 0
    sample: str = ""

    @classmethod
    def of(cls, text: str) -> "State":
        size, mtime_ns, inode, ctime_ns, sample = f"{text}::::".split(":")[:5]
        return cls(int(size or 0), int(mtime_ns or 0), int(inode or 0), int(ctime_ns or 0), sample)

    @property
    def stamp(self) -> str:
        """The size and the modification time, which a move or another machine leaves the same."""
        return f"{self.size}:{self.mtime_ns}"


def quick_state(path: str) -> str:
    """Return the shortcut for "this file has not changed", or "" if the file is missing.

    FAT has no time of change, and a recorder with no clock gives every take the same time. A
    sample of the content is added there.
    """
    state = state_of(path)
    is_coarse = state.endswith(("0000000", ":0"))  # Its ctime is in steps of 10 ms or more.
    return f"{state}:{sample_digest(path)}" if is_coarse and os.path.isfile(path) else state


def size_in(text: str) -> int:
    """Return the size at the start of a state or a fingerprint."""
    return int(text.partition(":")[0] or 0)


def sample_digest(path: str) -> str:
    """Return the digest of a file's start, middle and end."""
    with open(path, "rb", buffering=0) as file:
        last = max(file.seek(0, os.SEEK_END) - _SAMPLE_BYTES, 0)
        sample = b""
        for offset in (0, last // 2, last):
            file.seek(offset)
            sample += file.read(_SAMPLE_BYTES)
    return _hex(sample)


def file_digest(path: str, size_bytes: int = 1 << 62) -> str:
    """Return the digest of a file, or of its first bytes."""
    hashed, buffer = xxh3_128(), np.empty(_READ_BYTES, np.uint8).data
    with open(path, "rb", buffering=0) as file:
        while size_bytes and (count := file.readinto(buffer[:size_bytes])):
            hashed.update(buffer[:count])
            size_bytes -= count
    return hashed.hexdigest()


class HashingReader:
    """Hashes a track's stored samples as a job reads them, into a `fingerprint`.

    `has_earlier` then says whether the track begins with all of the audio that had the
    fingerprint `earlier`, as it does after it grew or was retagged.
    """

    def __init__(self, source: Source, earlier: str = "") -> None:
        self.format = source.samples.format
        self.fingerprint = ""
        self.has_earlier = False
        self._samples: Reader = source.samples
        self._earlier = earlier
        self._earlier_bytes = size_in(earlier)
        self._shape = f"{source.sample_rate}:{source.channels}:{self.format.width}".encode()
        self._hashed, self._done_bytes = xxh3_128(self._shape), 0

    def read(self, buffer: memoryview) -> int:
        count = self._samples.read(buffer)
        if not self.fingerprint:
            data, missing = buffer[:count], self._earlier_bytes - self._done_bytes
            if self._earlier and 0 <= missing <= count:
                self._hashed.update(data[:missing])
                self.has_earlier = self._earlier.endswith(self._hashed.hexdigest())
                data = data[missing:]
            self._hashed.update(data)
            self._done_bytes += count
            if not count:
                self.fingerprint = f"{self._done_bytes}:{self._hashed.hexdigest()}"
        return count

    def rewind(self) -> None:
        self._samples.rewind()
        self._hashed, self._done_bytes = xxh3_128(self._shape), 0


def stored_audio_fingerprints(path: str) -> Iterator[str]:
    """Yield what a `HashingReader` would give for each track."""
    buffer = np.empty(1 << 20, np.uint8).data
    with _open_tracks(path) as tracks:
        for track in tracks:
            reader = HashingReader(track)
            frame_bytes = track.channels * reader.format.width
            while reader.read(buffer[: len(buffer) - len(buffer) % frame_bytes]):
                pass
            yield reader.fingerprint


def bytes_fingerprint(path: str) -> str:
    with open(path, "rb") as file:
        return "bytes:" + hashlib.file_digest(file, "sha256").hexdigest()[:32]


class TrackFingerprint(NamedTuple):
    """Of decoded audio, so it survives new tags and a lossless conversion."""

    whole: str
    opening: str  # Of its first sound, or "" for a track that is all but silent.


def track_fingerprints(path: str) -> list[TrackFingerprint]:
    with _open_tracks(path) as tracks:
        return [_track_fingerprint(track) for track in tracks]


def openings(path: str) -> set[str]:
    """Return the opening of each track, reading no further than that."""
    with _open_tracks(path) as tracks:
        return {_track_fingerprint(track, only_opening=True).opening for track in tracks}


def _track_fingerprint(track: Source, *, only_opening: bool = False) -> TrackFingerprint:
    """Hashing every frame is slower than filtering it, so most go only into a checksum."""
    hashed, checksum, frames = hashlib.sha256(), 0, 0
    # A filter can leave the last bits as they were, so those do not show that it was applied.
    floor, opening, wanted = 2.0 ** (3 - min(track.bits, 24)), [], _OPENING_SAMPLES
    for block in decoded_blocks(track, _BLOCK_FRAMES):
        kept = block[-frames % _HASHED_FRAME_STRIDE :: _HASHED_FRAME_STRIDE]
        hashed.update(kept.astype("<f8").tobytes())
        checksum = (checksum + int(block.view(np.uint64).sum())) % 2**64
        if wanted:
            samples = block[np.abs(block) > floor][:wanted]
            opening.append(samples.astype("<f8").tobytes())
            wanted -= len(samples)
        if only_opening and not wanted:
            break
        frames += len(block)
        del block, kept  # The next block reuses their memory, which avoids page faults.
    hashed.update(f"{track.sample_rate}:{track.channels}:{frames}:{checksum}".encode())
    return TrackFingerprint(
        "audio:" + hashed.hexdigest()[:32], "" if wanted else "opening:" + _hex(b"".join(opening))
    )


@contextmanager
def _open_tracks(path: str) -> Iterator[list[Source]]:
    with ExitStack() as resources:
        file, status = open_input(path, resources)
        yield open_sources(FileBytes(file, status.st_size), Warnings(), resources)


def _hex(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
