"""Chooses an output's container, and the encoding and sample rate of each of its tracks."""

from streamfilt.config import Output
from streamfilt.engine import ENCODINGS
from streamfilt.errors import FileError, UsageError
from streamfilt.formats.interfaces import OutputFormat, Source, Warnings, missing_ffmpeg
from streamfilt.formats.pcm import is_lossy
from streamfilt.formats.registry import BUILT_IN, BY_FFMPEG, CONTAINERS, FORMATS, suffix_of

_LOSSLESS_CODECS = ("flac", "alac", "wavpack", "tta")
# A file often has the suffix of a close relative, and then stays what it is.
_FAMILIES = ({"MP4", "M4A", "MOV"}, {"MKV", "MKA", "WEBM"}, {"MP2", "MP3"})
_MPEG_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_RATES = {
    "mp3": _MPEG_RATES,
    "mp2": _MPEG_RATES[3:],
    "ac3": _MPEG_RATES[6:],
    "eac3": _MPEG_RATES[6:],
    "aac": (7350, *_MPEG_RATES, 64000, 88200, 96000),
    "opus": (8000, 12000, 16000, 24000, 48000),
}
_VORBIS_MAX_HZ = 200_000  # Past this, or past its channels below, libsndfile crashes.
_FLAC_MAX_HZ = 655_350
_CHANNELS = {"mp3": 2, "mp2": 2, "flac": 8, "alac": 8, "vorbis": 255, "opus": 255}
_MAX_RATIO = 256  # libsamplerate's limit.


def choose_format(
    sources: list[Source],
    output: Output,
    warnings: Warnings,
    *,
    source_name: str,
    target_name: str,
    in_place: bool,
    is_stream: bool,
    format_given: bool = False,
) -> OutputFormat:
    """Choose the output's container by its suffix, and the encoding of each track that fits in.

    With `format_given`, the user has named that suffix as the format.
    """
    suffix, first = suffix_of(target_name), sources[0]
    if is_stream:  # A pipe or a device seldom has a suffix.
        container = CONTAINERS.get(suffix, "RAW" if first.container == "RAW" else "WAV")
    elif format_given:
        container = CONTAINERS[suffix]
        if in_place and _are_related(container, first.container):
            container = first.container
        elif in_place:
            raise UsageError(
                f"holds {first.container}, and cannot become {container} in place; "
                "write to another name"
            )
    else:
        container = _choose_container(first, suffix_of(source_name), suffix, in_place, warnings)
    row = FORMATS[container]
    if container in BY_FFMPEG and (missing := missing_ffmpeg()):
        raise FileError(f"writing {container} {missing}")
    if len(sources) > 1 and row.holds == "one track":
        warnings.lose(
            f"{container} holds one audio track, so only the first of {len(sources)} was "
            "written; write a .mka or .mkv"
        )
        sources = sources[:1]
    held = ["opus"] if (container, suffix) == ("OGG", ".opus") else row.encodings.split()
    chosen = [_choose_encoding(s, container, held, output, warnings) for s in sources]
    encodings, bits = zip(*chosen, strict=True)
    # A name such as .spx promises a codec.
    if (
        suffix not in ("", *CONTAINERS)
        and is_lossy(encodings[0])
        and encodings[0] != first.encoding
    ):
        raise FileError(f"{first.encoding} cannot be written; add --format flac, or write a .wav")
    if output.bitrate and not any(map(is_lossy, encodings)):
        warnings.warn(f"the bit rate has no effect on {encodings[0]}, which is lossless")
    codecs = ("flac",) if container == "FLAC" else encodings
    rates = []
    for source, codec in zip(sources, codecs, strict=True):
        if source.channels > _CHANNELS.get(codec, source.channels):
            raise FileError(
                f"has {source.channels} channels, but {_display_name(codec)} holds at most "
                f"{_CHANNELS[codec]}; write a .wav, or mix it down first with SoX or FFmpeg"
            )
        rates.append(_choose_rate(source, codec, output.sample_rate, in_place, warnings))
        if codec == "mp3" and output.bitrate:
            from streamfilt.formats.bitrates import check_mp3_bitrate

            check_mp3_bitrate(output.bitrate, rates[-1])
    return OutputFormat(container, encodings, bits, tuple(rates), output.bitrate, "float32" in held)


def _display_name(codec: str) -> str:
    return codec.title() if codec in ("opus", "vorbis") else codec.upper()


def _are_related(first: str, second: str) -> bool:
    return first == second or any({first, second} <= family for family in _FAMILIES)


def _nearest_rate(codec: str, rate: int) -> int:
    """Return the lowest rate from `rate` up that a codec takes, or else a lower one."""
    if codec in _RATES:
        return next((held for held in _RATES[codec] if held >= rate), _RATES[codec][-1])
    if codec == "vorbis" and rate > _VORBIS_MAX_HZ:
        return 192_000
    if codec == "flac" and rate > _FLAC_MAX_HZ:
        return _nearest_rate(codec, rate // 2)
    # Above 16 bits, the header of a FLAC block counts in tens of Hz.
    return rate + -rate % 10 if codec == "flac" and rate >> 16 else rate


def _choose_rate(
    source: Source, codec: str, wanted: int | None, in_place: bool, warnings: Warnings
) -> int:
    old = source.sample_rate
    rate = _nearest_rate(codec, wanted or old)
    if rate != (wanted or old):
        limit = f"{_display_name(codec)} cannot be written at {wanted or old} Hz"
        if wanted or in_place:
            raise FileError(f"{limit}; use --output-rate {rate}, or write a .wav")
        lost = f", which removes all above {rate // 2} Hz" if rate < old else ""
        warnings.warn(f"resampled from {old} to {rate} Hz{lost}: {limit}")
    if rate != old:
        if max(rate, old) > _MAX_RATIO * min(rate, old):
            raise FileError(
                f"cannot be resampled from {old} to {rate} Hz, which is more than {_MAX_RATIO} "
                "times; convert it in two steps with --output-rate"
            )
        from streamfilt.extras import require_extra

        require_extra("resample", f"resampling from {old} to {rate} Hz")
    return rate


def _choose_container(
    source: Source, source_suffix: str, suffix: str, in_place: bool, warnings: Warnings
) -> str:
    """Choose by the target's suffix, or keep the source's container if the suffix is unknown."""
    if suffix in CONTAINERS and not in_place:
        named = CONTAINERS[suffix]
        if suffix != source_suffix or source.container not in BY_FFMPEG:
            return named
        if not _are_related(named, source.container):
            warnings.warn(f"is {source.container}, though named {suffix}; wrote {named}")
            return named
    if suffix not in ("", source_suffix):
        choices = ", ".join(row.suffixes.split()[0] for row in FORMATS.values())
        raise UsageError(f"cannot write {suffix} files; end the output's name in one of {choices}")
    if source.container not in FORMATS:
        way_out = "write to another name with" if in_place else "add"
        raise UsageError(f"cannot write {source.container} files; {way_out} --format flac or mp3")
    return source.container


def _can_keep(source: Source, container: str, held: list[str], same_rate: bool) -> bool:
    """Whether the source's own encoding can be written."""
    if source.encoding in held:
        return True
    if source.container != container or held == ["opus"]:
        return False
    if source.by_ffmpeg:
        from streamfilt.formats.ffmpeg.codecs import CODECS

        is_known = source.encoding in CODECS or source.encoding in ENCODINGS
        return is_known and bool(FORMATS[container].muxer)
    # Our own writers reuse the source's header.
    return source.details is not None and (same_rate or is_lossy(source.encoding))


def _choose_encoding(
    source: Source, container: str, held: list[str], output: Output, warnings: Warnings
) -> tuple[str, int]:
    """Return a track's encoding, and the precision of its samples."""
    if (wanted := output.encoding) != "same":
        if wanted in held:
            return wanted, ENCODINGS[wanted].bits
        lossless = [name for name in held if name in _LOSSLESS_CODECS]
        if lossless and wanted in ("pcm16", "pcm24"):
            return lossless[0], ENCODINGS[wanted].bits
        raise FileError(
            f"{container} cannot hold {wanted}, only {', '.join(held)}; "
            "choose another encoding, or write a .wav"
        )
    encoding, bits = source.encoding, source.bits
    if not _can_keep(source, container, held, output.sample_rate in (None, source.sample_rate)):
        encoding = held[0]
    if encoding in _LOSSLESS_CODECS:
        bits = 16 if bits <= 16 else 32 if bits > 24 and encoding == "wavpack" else 24
    elif encoding != source.encoding and encoding in ENCODINGS:
        pcm = [name for name in held if name.startswith("pcm")]
        encoding = next((name for name in pcm if ENCODINGS[name].bits >= bits), pcm[-1])
        bits = ENCODINGS[encoding].bits

    _note_changes(source, container, held, encoding, bits, warnings)
    return encoding, bits


def _note_changes(
    source: Source, container: str, held: list[str], encoding: str, bits: int, warnings: Warnings
) -> None:
    """Warn of a new codec or depth, and of a second lossy encoding."""
    # In place, these are only warnings for M4A, and for the codecs that libsndfile reads too.
    is_tolerated = (container, source.encoding) == ("M4A", "aac") or (
        (container in BUILT_IN or container == "MP2")
        and source.encoding not in ("aac", "speex")
        and not (container == "WAV" and source.by_ffmpeg)
    )
    was_to_keep = container == source.container and held != ["opus"]
    note = warnings.warn if is_tolerated and bits >= source.bits else warnings.lose
    if encoding == source.encoding and bits != source.bits:
        note(f"{source.bits}-bit {encoding} cannot be written; wrote {bits} bits")
    elif encoding != source.encoding and (bits < source.bits or was_to_keep):
        note(f"{source.encoding} cannot be written as {container}; wrote {encoding}")
    if is_lossy(encoding) and is_lossy(source.encoding):
        has_lossless = any(name in held for name in ("pcm16", *_LOSSLESS_CODECS))
        way_out = "add --encoding pcm16" if has_lossless else "write a .flac or .wav"
        note(f"lossy audio is encoded again as {encoding}, and loses more; {way_out} instead")
