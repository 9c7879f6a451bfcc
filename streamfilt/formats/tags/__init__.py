"""Metadata in a form that all containers share, and the one table of their names for it.

A reader gives `Tags`: each piece as it is stored, with what it says. A writer copies the kinds of
piece that its container stores, and takes what it can from the `Contents` of the others.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from streamfilt.errors import FileError
from streamfilt.formats.byte_io import Bytes

MAX_TAG_BYTES = 64 << 20
MAX_BLOCK_BYTES = (1 << 24) - 1024  # What a block of FLAC holds, less room for headers.
MAX_TAGS = 10_000
COVER, CHAPTERS = "cover art", "chapters"  # The keys of pictures and of chapters.


class Field(NamedTuple):
    """A text field's name in each kind of tag; "-" if it has none there."""

    id3: str
    info: str  # RIFF INFO.
    mp4: str
    ffmpeg: str
    ape: str
    others: str = ""  # These are only read.


# The keys are those of Vorbis comments. Any other field keeps its name, where a tag allows that.
FIELDS = {
    "TITLE": Field("TIT2", "INAM", "©nam", "title", "Title", "TT2"),
    "ARTIST": Field("TPE1", "IART", "©ART", "artist", "Artist", "TP1"),
    "ALBUM": Field("TALB", "IPRD", "©alb", "album", "Album", "TAL"),
    "ALBUMARTIST": Field("TPE2", "-", "aART", "album_artist", "Album Artist", "TP2"),
    "COMPOSER": Field("TCOM", "-", "©wrt", "composer", "Composer", "TCM IMUS ©com"),
    "DATE": Field("TDRC", "ICRD", "©day", "date", "Year", "TYE TYER"),
    "GENRE": Field("TCON", "IGNR", "©gen", "genre", "Genre", "TCO"),
    "TRACKNUMBER": Field("TRCK", "ITRK", "trkn", "track", "Track", "TRK IPRT track_number"),
    "TRACKTOTAL": Field("-", "-", "-", "-", "-", "TOTALTRACKS"),
    "DISCNUMBER": Field("TPOS", "-", "disk", "disc", "Disc", "TPA"),
    "DISCTOTAL": Field("-", "-", "-", "-", "-", "TOTALDISCS"),
    "COMMENT": Field("COMM", "ICMT", "©cmt", "comment", "Comment", "COM comments"),
    "DESCRIPTION": Field("-", "-", "desc", "description", "-"),
    "LYRICS": Field("USLT", "-", "©lyr", "lyrics", "Lyrics", "ULT UNSYNCEDLYRICS"),
    "COPYRIGHT": Field("TCOP", "ICOP", "cprt", "copyright", "Copyright", "TCR ©cpy"),
    "ENCODER": Field("TSSE", "ISFT", "©too", "encoder", "-", "TSS software"),
    "ENCODEDBY": Field("TENC", "ITCH", "-", "encoded_by", "-", "TEN"),
    "GROUPING": Field("TIT1", "-", "©grp", "grouping", "-", "TT1"),
    "SUBTITLE": Field("TIT3", "-", "-", "-", "-", "TT3"),
    "CONDUCTOR": Field("TPE3", "-", "-", "-", "-", "TP3"),
    "REMIXER": Field("TPE4", "-", "-", "-", "-", "TP4"),
    "LYRICIST": Field("TEXT", "-", "-", "-", "-", "TXT"),
    "PUBLISHER": Field("TPUB", "-", "-", "publisher", "-", "TPB"),
    "ORIGINALDATE": Field("TDOR", "-", "-", "-", "-", "TOR TORY"),
    "LANGUAGE": Field("TLAN", "ILNG", "-", "language", "-", "TLA"),
    "ISRC": Field("TSRC", "-", "-", "-", "-", "TRC"),
    "BPM": Field("TBPM", "-", "tmpo", "-", "-", "TBP"),
    "INITIALKEY": Field("TKEY", "-", "-", "-", "-", "TKE"),
    "COMPILATION": Field("TCMP", "-", "cpil", "compilation", "-", "TCP"),
    "TITLESORT": Field("TSOT", "-", "sonm", "sort_name", "-"),
    "ARTISTSORT": Field("TSOP", "-", "soar", "sort_artist", "-"),
    "ALBUMSORT": Field("TSOA", "-", "soal", "sort_album", "-"),
    "ALBUMARTISTSORT": Field("TSO2", "-", "soaa", "sort_album_artist", "-"),
    "ENGINEER": Field("-", "IENG", "-", "-", "-"),
    "KEYWORDS": Field("-", "IKEY", "keyw", "keywords", "-"),
    "SUBJECT": Field("-", "ISBJ", "-", "-", "-"),
    "LOCATION": Field("-", "-", "-", "location", "-"),
    "CREATION_TIME": Field("-", "-", "-", "creation_time", "-"),
}
_KEYS = {
    name.upper().replace("_", " "): key
    for key, field in FIELDS.items()
    for name in (key, *field[:-1], *field.others.split())
    if name != "-"
}
# Players show the first of each pair, so the second takes its place if it is missing.
_STAND_INS = {"COMMENT": "DESCRIPTION", "DATE": "CREATION_TIME"}
_LOUDNESS_KEYS = ("replaygain_", "r128_", "itunnorm")
_MAX_LABELS = 12


class Picture(NamedTuple):
    data: bytes
    kind: int = 3  # As in ID3 and FLAC, where 3 is the front cover.
    description: str = ""

    @property
    def mime(self) -> str:
        """The type, by the content: tags often state it wrongly."""
        starts = {b"\x89PN": "png", b"GIF": "gif", b"RIF": "webp"}
        return "image/" + ("bmp" if self.data[:2] == b"BM" else starts.get(self.data[:3], "jpeg"))


class Chapter(NamedTuple):
    start_ms: int
    title: str


class Frame(NamedTuple):
    """An ID3 frame that only another ID3 tag can hold."""

    name: bytes
    body: bytes


Value = str | Picture | Chapter | Frame | None  # None if only its own container can hold it.
Entry = tuple[str, Value]
_Value = TypeVar("_Value", str, Picture, Chapter, Frame)


class Tag(NamedTuple):
    """One piece of metadata as its container stores it, and what it says."""

    kind: str
    entries: Sequence[Entry] = ()
    data: bytes = b""
    name: bytes = b""  # Of a chunk or a block.
    archived: bool = False  # Whether a FLAC file keeps it from the file that it was made of.


class WarningSink(Protocol):
    """The part of `interfaces.Warnings` that is used here."""

    def warn(self, text: str) -> None: ...


class Contents(dict[str, list[Value]]):
    """What is still to be written, by key. A writer takes what it can, and reports the rest."""

    loudness_keys: Sequence[str] = ()

    def take(
        self, kind: type[_Value], keys: Iterable[str] | None = None
    ) -> dict[str, list[_Value]]:
        """Remove and return the values of one type, or only those under `keys`."""
        taken = {}
        for key in list(self) if keys is None else [key for key in keys if key in self]:
            if values := [value for value in self[key] if isinstance(value, kind)]:
                taken[key] = values
                self[key] = [value for value in self[key] if not isinstance(value, kind)]
        return taken

    def take_pictures(self) -> list[Picture]:
        return self.take(Picture).get(COVER, [])

    def take_chapters(self, duration_ms: int) -> list[tuple[int, int, str]]:
        """Remove and return the start, end and title of each chapter."""
        found = sorted(self.take(Chapter).get(CHAPTERS, []), key=lambda chapter: chapter.start_ms)
        ends = [chapter.start_ms for chapter in found[1:]] + [duration_ms]
        return [(at, max(at, end), title) for (at, title), end in zip(found, ends, strict=False)]

    def join_totals(self) -> None:
        """Write numbers as in "3/12", which all tags but Vorbis comments do."""
        for count in ("TRACK", "DISC"):
            number, total = self.get(f"{count}NUMBER", []), self.get(f"{count}TOTAL", [])
            if len(number) == len(total) == 1 and "/" not in str(number[0]):
                self[f"{count}NUMBER"], self[f"{count}TOTAL"] = [f"{number[0]}/{total[0]}"], []

    def report(self, warnings: WarningSink) -> None:
        """Name all that was not taken. The name of the old encoder is no loss."""
        if lost := [key for key, values in self.items() if values and key != "ENCODER"]:
            warnings.warn(describe_lost(key.lower() if key in FIELDS else key for key in lost))
        warn_of_loudness_tags((key for key in self.loudness_keys if not self.get(key)), warnings)


class Tags(list[Tag]):
    """A file's metadata. Where two kinds disagree, ID3v2 wins, and then the earlier kind."""

    def of(self, kind: str) -> list[bytes]:
        return [item.data for item in self if item.kind == kind]

    def chunks(self, *kinds: str) -> list[tuple[bytes, bytes]]:
        return [(item.name, item.data) for item in self if item.kind in kinds and item.name]

    def with_stand_ins(self) -> "Tags":
        keys = {key for item in self for key, _ in item.entries}
        new = {stand_in: key for key, stand_in in _STAND_INS.items() if key not in keys}
        return Tags(
            item._replace(entries=[(new.get(key, key), value) for key, value in item.entries])
            for item in self
        )

    def convert(self, *copied: str) -> Contents:
        """Return what a writer must still write, if it copies the items of these kinds."""
        # What was deleted from a FLAC file's own tags must not come back from its archived chunks.
        is_tagged = any(item.entries and not item.archived for item in self)
        found: dict[str, dict[str, list[Value]]] = {}
        for item in sorted(self, key=lambda item: (item.archived, item.kind != "id3")):
            is_hidden = item.archived and is_tagged and item.kind not in copied
            for key, value in item.entries:
                if not (is_hidden and isinstance(value, str | Picture | Chapter)):
                    found.setdefault(key, {}).setdefault(item.kind, []).append(value)
        contents = Contents()
        contents.loudness_keys = list(found)
        for key, kinds in found.items():
            values, *_ = kinds.values()
            if not any(kinds.get(kind) == values for kind in copied):
                contents[key] = list(dict.fromkeys(values) if key != CHAPTERS else values)
            if any(kind not in copied and not _agrees(kinds[kind], values) for kind in kinds):
                contents[f"a second {key.lower()}"] = [None]
        return contents


def _agrees(values: list[Value], preferred: list[Value]) -> bool:
    """Whether one tag only repeats another. Old kinds of tag join values, and cut them short."""
    texts = [[text for text in some if isinstance(text, str)] for some in (values, preferred)]
    return "; ".join(texts[1]).startswith("; ".join(texts[0])) if texts[0] else values == preferred


def key_of(name: str) -> str:
    """Return the key for any tag's name for a field."""
    return _KEYS.get(name.upper().replace("_", " "), name)


def name_in(kind: str, key: str) -> str | None:
    """Return a field's name in one kind of tag, which is a column of the table."""
    name: str = getattr(FIELDS[key], kind) if key in FIELDS else "-"
    return None if name == "-" else name


def opaque(kind: str, label: str, data: bytes = b"", name: bytes = b"") -> Tag:
    """Return an item that no other kind of container can hold."""
    return Tag(kind, [(label, None)], data, name)


def warn_of_loudness_tags(keys: Iterable[str], warnings: WarningSink) -> None:
    if any(key.lower().startswith(_LOUDNESS_KEYS) for key in keys):
        warnings.warn("its ReplayGain or loudness tags measure the old samples; scan it again")


def describe_lost(labels: Iterable[str]) -> str:
    unique = [repr(label[:40])[1:-1] if not label.isprintable() else label[:40] for label in labels]
    unique = list(dict.fromkeys(unique))
    more = ", and more" if len(unique) > _MAX_LABELS else ""
    return f"metadata that cannot follow into the output: {', '.join(unique[:_MAX_LABELS])}{more}"


def read_tag(file: Bytes, offset: int, size: int) -> bytes:
    check_tags(size)
    return file.read(offset, size)


def check_tags(size: int, count: int = 0) -> None:
    if size > MAX_TAG_BYTES:
        raise FileError(f"has more than {MAX_TAG_BYTES >> 20} MiB of tags, which is the limit")
    if count > MAX_TAGS:
        raise FileError(f"has more than {MAX_TAGS:,} tags, which is the limit")


def decode_text(data: bytes) -> str:
    """Old formats name no character set. What is not UTF-8 is most often Windows-1252."""
    data = data.split(b"\0")[0]
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
