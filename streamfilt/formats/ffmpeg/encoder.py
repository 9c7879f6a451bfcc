"""FFmpeg's options for encoding one track with the source's layout, bit rate, length and start."""

from contextlib import ExitStack

from streamfilt.engine import ENCODINGS, SampleFormat
from streamfilt.errors import FileError
from streamfilt.formats.bitrates import Excerpt, kept_bitrate, opus_target
from streamfilt.formats.byte_io import write_all
from streamfilt.formats.channels import SPEAKERS, speaker_names, speakers, stated_mask, stored_order
from streamfilt.formats.ffmpeg.codecs import CODECS, Codec, pcm_codec, raw_name
from streamfilt.formats.ffmpeg.process import Argument, Program, exchange_file
from streamfilt.formats.ffmpeg.reader import Probed
from streamfilt.formats.interfaces import OutputFormat, Source, Warnings
from streamfilt.formats.pcm import is_lossy

MP4_MUXERS = ("mp4", "mov")
TIMED_MUXERS = (*MP4_MUXERS, "matroska", "webm", "mpegts")
# The bit rates of MPEG audio. AC-3 has a few more.
_FIXED_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 192, 224, 256, 320, 384)
_FIXED_KBPS_AC3 = (*_FIXED_KBPS, 448, 512, 576, 640)

Options = dict[str, str]


class TrackEncoding:
    """How one track is encoded. Samples go in as `format`, with their channels in `order`."""

    def __init__(
        self, source: Source, number: int, output: OutputFormat, muxer: str, warnings: Warnings
    ) -> None:
        self.source = source
        self.name = name = output.encodings[number]
        self._muxer = muxer
        self.probed = source.details.track if isinstance(source.details, Probed) else None
        # What ffprobe says of the source, if the codec stays the same.
        self._stream = self.probed.stream if self.probed and name == source.encoding else {}
        original = source.container == output.container and self._stream.get("codec_name")
        self.codec = CODECS.get(name) or Codec(original or pcm_codec(name))
        self.format = self._sample_format(output.bits[number])
        self._options = {"c": self.codec.encoder, "ar": str(source.sample_rate)}
        self._layout, self.order = self._choose_layout(warnings)
        if name in ("ima_adpcm", "ms_adpcm"):
            self._options |= _block_size(source)
        elif is_lossy(name):
            self._options |= self._bitrate_options(output)
        if "HE-AAC" in self._stream.get("profile", ""):
            warnings.lose("HE-AAC cannot be written; wrote AAC-LC, which needs a higher --bitrate")

    def _sample_format(self, bits: int) -> SampleFormat:
        if self.name == "wavpack" and self._stream.get("sample_fmt") == "fltp":
            return ENCODINGS["float32"]
        if self.name in ENCODINGS:
            return ENCODINGS[self.name]
        if is_lossy(self.name):
            bits = 32 if self.codec.takes_float else 16
        if bits == 24:  # The encoders take these at the top of 32 bits.
            return SampleFormat("int", 4, 24)
        return ENCODINGS[f"pcm{bits}"]

    def _choose_layout(self, warnings: Warnings) -> tuple[str | None, list[int]]:
        """Return a layout that the encoder takes as it is. Otherwise FFmpeg would mix channels."""
        channels, mask = self.source.channels, stated_mask(self.source)
        if channels <= 2 and (self.codec.masks or not mask):
            return ("mono", "stereo")[channels - 1], []
        if not self.codec.masks:
            return ("+".join(speaker_names(mask)) if mask else None), []
        if self.name == "opus":  # With the default, FFmpeg misplaces the channels of 5.0.
            self._options["mapping_family"] = "1"
        fitting = [known for known in self.codec.masks if known.bit_count() == channels]
        for known in sorted(fitting, key=lambda known: known != mask) if mask else ():
            names = speaker_names(known)
            if order := stored_order(mask or 0, speakers(" ".join(names))):
                return "+".join(names), order
        if self.name == "opus":
            is_ambisonic = self._stream.get("channel_layout", "").startswith("ambisonic")
            self._options["mapping_family"] = "2" if is_ambisonic else "255"
            return None, []
        # A lossy codec keeps only the bass of the channel that it takes for the LFE.
        safe = [m for m in fitting if not (m & SPEAKERS["LFE"] and is_lossy(self.name))]
        if not safe:
            raise FileError(f"{self.name} cannot hold these {channels} channels; write a .wav")
        names = speaker_names(safe[0])
        if not self._stream or is_lossy(self.name):
            warnings.warn(f"players will take its {channels} channels for {' '.join(names)}")
        return "+".join(names), []

    def _bitrate_options(self, output: OutputFormat) -> Options:
        source, kept = self.source, kept_bitrate(self.source, self.name, output)
        if kept is None:
            rate = output.bitrate or self.codec.bitrate * source.channels
            return {"b": str(rate)} if rate else {}
        if self.name == "opus":
            mode = "off" if kept.constant else "on"
            return {"b": str(opus_target(source, kept, self._try_opus)), "vbr": mode}
        if self.name == "vorbis":
            rate = kept.nominal or kept.average
            return dict.fromkeys(
                ("b", "minrate", "maxrate") if kept.constant else ("b",), str(rate)
            )
        if self.name == "mp3" and not kept.constant:
            return {"b": str(kept.average), "abr": "1"}
        if self.name in ("mp2", "mp3", "ac3"):
            choices = _FIXED_KBPS_AC3 if self.name == "ac3" else _FIXED_KBPS
            return {"b": f"{min(choices, key=lambda kbps: abs(1000 * kbps - kept.average))}k"}
        # A nearly silent source has a rate so low that the encoder would refuse it.
        return {"b": str(max(kept.average, self.codec.bitrate // 12 * source.channels))}

    def _try_opus(self, samples: Excerpt, target: int) -> int:
        with ExitStack() as resources:
            file = exchange_file(None, resources)
            write_all(file, samples[:, self.order or slice(None)].astype("<f8").tobytes())
            options = _words(self._options | {"b": str(target)}, "a")
            packets = ("-map", "0", *options, "-f", "data", "pipe:1")
            arguments: list[Argument] = [*self._raw_input(ENCODINGS["float64"]), file, *packets]
            program = resources.enter_context(Program("ffmpeg", arguments))
            size = len(program.pipe.read())
            program.wait("cannot be encoded as opus")
        return 8 * size * self.source.sample_rate // len(samples)

    def _raw_input(self, stored: SampleFormat) -> list[str]:
        rate, channels = self.source.sample_rate, self.source.channels
        options = {"f": raw_name(stored), "ar": str(rate), "ac": str(channels)}
        options |= {"channel_layout": self._layout} if self._layout else {"guess_layout_max": "0"}
        return [*_words(options), "-i"]

    def input_arguments(self) -> list[str]:
        """Return all that precedes the name of the file or pipe that has the samples."""
        return self._raw_input(self.format)

    def output_arguments(self, index: int, frames: int) -> list[str]:
        """Return the options for the output's stream number `index`."""
        options = self._options | {"filter": self._timing(frames)}
        if self.format.bits == 24:
            options["bits_per_raw_sample"] = "24"
        words = _words(options, str(index))
        # FFmpeg decodes Vorbis short if all of it is in one page.
        return words + (["-page_duration", "200000"] if self._muxer == "ogg" else [])

    def _timing(self, frames: int) -> str:
        """Return filters that make the encoded track start and end where the source does.

        An encoder adds a delay before the audio, and fills up its last packet.
        """
        codec, rate = self.codec, self.source.sample_rate
        timed = self.probed if self._muxer in TIMED_MUXERS else None
        start, gaps = (round(timed.start_s * rate), timed.gaps_at(rate)) if timed else (0, [])
        filters, first = [], 0  # `first` is the source's frame that the encoder gets first.
        if self._muxer in MP4_MUXERS and start <= 0:
            # MP4 hides what lies before time 0, but players differ in whether they trim the end.
            # So the silence that fills the last packet goes before the start.
            silence = -(frames + codec.delay) % codec.packet_frames
            start, first = 0, -silence
            filters += [f"adelay={silence}S:all=1"] if silence else []
        elif self.name == "opus":
            start += self._forgotten_delay()
        elif codec.delay and self._stream and self.probed and not self.probed.hidden_s:
            # The delay cannot be hidden. The source starts with that of its own encoder, so the
            # new delay takes its place.
            first = codec.delay
            filters.append(f"atrim=start_sample={first}")
        if gaps:
            filters.append(f"asetnsamples={max(codec.packet_frames, 64)}:p=0")
        jumps = "".join(f"+gte(N\\,{at - first})*{length}" for at, length in gaps)
        return ",".join([*filters, f"asetpts=N+({start + first}){jumps}"])

    def _forgotten_delay(self) -> int:
        """Before version 6, FFmpeg puts Opus into Matroska too early by its delay, in frames."""
        details = self.source.details
        is_old = isinstance(details, Probed) and details.media.ffmpeg_version < 6
        if is_old and self._muxer in ("matroska", "webm"):
            return self.codec.delay * self.source.sample_rate // 48000
        return 0


def _block_size(source: Source) -> Options:
    """Keep the size of ADPCM's blocks, which ffprobe does not show, so that the length stays."""
    fmt = source.file.read(0, 1 << 12).partition(b"fmt ")[2] if source.file else b""
    at = 32 if source.container == "W64" else 16
    size = int.from_bytes(fmt[at : at + 2], "little")
    return {"block_size": str(size)} if size.bit_count() == 1 and 32 <= size <= 8192 else {}


def _words(options: Options, stream: str = "") -> list[str]:
    suffix = f":{stream}" if stream else ""
    return [word for key, value in options.items() for word in (f"-{key}{suffix}", value)]
