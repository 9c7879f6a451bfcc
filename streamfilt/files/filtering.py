"""One job: open the input, filter it, write the output safely, and report."""

import errno
import math
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TYPE_CHECKING, NamedTuple

from streamfilt import __version__
from streamfilt.config import Config, Live
from streamfilt.engine import Levels
from streamfilt.errors import ConfigError, DesignError, FileError, StreamfiltError, UsageError
from streamfilt.files.output import Guard, OutputFile, status_of
from streamfilt.files.passes import CountingReader, Passes, ProgressMeter, Surroundings
from streamfilt.files.recorders import RecorderMetadata
from streamfilt.files.report import Report
from streamfilt.files.staging import WritePolicy
from streamfilt.formats.byte_io import (
    FileBytes,
    Incoming,
    open_input,
    read_error,
    scratch_file,
    whole,
    write_all,
)
from streamfilt.formats.choice import choose_format
from streamfilt.formats.interfaces import (
    Destination,
    NoAudioError,
    OutputFormat,
    Progress,
    Warnings,
    Writer,
)
from streamfilt.formats.registry import (
    OUTPUT_SUFFIXES,
    open_sources,
    open_writers,
    suffix_of,
    verify_output,
)

if TYPE_CHECKING:
    from streamfilt.files.continuous import Part
    from streamfilt.formats.raw import RawFormat

_COPY_BYTES = 1 << 20
_NO_LIVE = Live.model_construct()


class FileJob(NamedTuple):
    """An input, an output and a config. Error messages start with the source's name."""

    source: str | IO[bytes]
    target: str | IO[bytes]
    config: Config
    policy: WritePolicy = WritePolicy()
    progress: Progress | None = None
    raw: "RawFormat | None" = None
    format: str | None = None  # A suffix such as "flac", if the user named the format.
    loop: bool = False
    keep_times: bool = False
    part: "Part | None" = None  # Its place in a continuous recording.
    gain: float | None = None  # Applied in place of measuring the gain for `attenuate`.
    streaming: bool = True  # Whether file objects are pipes, or are passed through temporary files.
    removed: str | None = None  # A second output, for what the filter takes out.
    guard: Guard = Guard()
    dry_run: bool = False  # Make every check, and publish nothing.
    needs_levels: bool = False  # Filter the audio even in a dry run.
    before_replace: "Callable[[FileJob, Report], object] | None" = None  # Called in place.

    def run(self) -> Report:
        """Filter the source into the target."""
        with self._named_errors(), ExitStack() as outputs, ExitStack() as inputs:
            file, status = self._open_source(inputs)
            output = OutputFile(
                self.target, status, self.policy, self.guard, streaming=self.streaming
            )
            removed = self._removed_output(status)
            output.wait_for_writers(self.progress)
            opened = _OpenJob(self, file, status, inputs, is_stream=output.is_stream)
            report = opened.write(output, removed, outputs)
            # Windows cannot replace a file while any descriptor of it is open.
            inputs.close()
            return self._publish(report, output, removed)

    def measure(self) -> float:
        """Return the largest gain up to 1 at which the result does not clip. Writes nothing."""
        with self._named_errors(), ExitStack() as inputs:
            return _OpenJob(self, *self._open_source(inputs), inputs).measure()

    def copy(self) -> Report:
        """Copy the source to the target unchanged, with the same care as `run`."""
        with self._named_errors(), ExitStack() as outputs, ExitStack() as inputs:
            file, status = self._open_source(inputs)
            output = OutputFile(self.target, status, self.policy, self.guard)
            destination = output.open(outputs, dry_run=self.dry_run)
            for data in _read_all(file) if output.is_undecided or not self.dry_run else ():
                write_all(destination.file, data)
                if self.progress:
                    self.progress(len(data))
            inputs.close()
            return self._publish(Report(*self.names("-", "-"), version=__version__), output, None)

    def names(self, unnamed_source: str, unnamed_target: str) -> tuple[str, str]:
        """Return the names of the source and the target, or the given ones if they have none."""
        return self._name(self.source) or unnamed_source, self._name(self.target) or unnamed_target

    def _name(self, end: str | IO[bytes]) -> str | None:
        if isinstance(end, str):
            return end
        name = getattr(end, "name", None) or getattr(end, "path", None)  # fsspec has only `path`.
        return name if isinstance(name, str) and not self.streaming else None

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        unnamed = ("standard input", "standard output") if self.streaming else ("input", "output")
        name, target = self.names(*unnamed)
        try:
            yield
        except StreamfiltError as problem:
            lines = str(problem).split("\n") if isinstance(problem, ConfigError) else [problem]
            problem.args = ("\n".join(f"{name}: {line}" for line in lines),)
            raise
        except BrokenPipeError:
            raise
        except OSError as problem:  # Read errors have become `FileError` by now.
            if problem.errno == errno.EINVAL and _is_pipe(self.target):  # As Windows reports it.
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from problem
            reason = problem.strerror or problem
            raise FileError(f"{name}: cannot write {target}: {reason}") from problem

    def _open_source(self, resources: ExitStack) -> tuple[IO[bytes], os.stat_result | None]:
        both_are_paths = isinstance(self.source, str) and isinstance(self.target, str)
        if self.policy.in_place and not both_are_paths:
            raise UsageError("in_place needs the file's path, not a file object")
        if isinstance(self.source, str):
            return open_input(self.source, resources)
        if self.source is self.target and not self.streaming:
            raise UsageError("the source and the target are one file object; pass two")
        return self.source, status_of(self.source)

    def _removed_output(self, source: os.stat_result | None) -> OutputFile | None:
        if self.removed is None:
            return None
        paths = (name for name in (self.source, self.target) if isinstance(name, str))
        if os.path.realpath(self.removed).casefold() in (
            os.path.realpath(path).casefold() for path in paths
        ):
            raise UsageError(f"--removed would replace {self.removed}; give it another name")
        # A run that died between the two renames has left a file with the same bytes.
        policy = WritePolicy(self.policy.overwrite)
        return OutputFile(self.removed, source, policy, self.guard, compares_bytes=True)

    def _publish(self, report: Report, output: OutputFile, removed: OutputFile | None) -> Report:
        staged = output.complete(keep_times=self.keep_times)
        staged_removed = removed.complete(keep_times=self.keep_times) if removed else None
        if self.policy.in_place and self.before_replace and not self.dry_run:
            self.before_replace(self, report)
        keep_removed_as = removed.name_for_earlier(report.source) if removed else None
        if kept := output.name_for_earlier(report.source):
            verb = "would be" if self.dry_run else "is"
            warning = f"the earlier output came from another recording, and {verb} kept as {kept}"
            report = report._replace(kept=kept, warnings=(*report.warnings, warning))
        if not self.dry_run:
            if staged:
                self.guard.before_publish(staged, staged_removed, report)
            if removed:
                removed.publish(keep_removed_as)
            output.publish(kept)
        return report


class _OpenJob:
    """A job's open input, with its output format chosen."""

    def __init__(
        self,
        job: FileJob,
        file: IO[bytes],
        status: os.stat_result | None,
        resources: ExitStack,
        *,
        is_stream: bool = False,
    ) -> None:
        self._job = job
        self._resources = resources
        self._warnings = Warnings()
        self._config = job.part.config if job.part else job.config
        self._notes = job.part.notes if job.part else ()
        self._on_clip = self._config.output.clip_policy(job.policy.in_place)
        self._attenuates = job.gain is None and self._on_clip.startswith("attenuate")
        self._check_settings()
        self._open_tracks(self._origin(file, status), is_stream)

    def measure(self) -> float:
        # Only a writer knows its sample format, so one is opened and then dropped.
        unused = Destination(self._resources.enter_context(scratch_file(None)), True, None)
        writers = open_writers(self._sources, unused, self._format, Warnings(), self._resources)
        return self._design(1).gain_that_fits(writers, None)

    def write(self, output: OutputFile, removed: OutputFile | None, outputs: ExitStack) -> Report:
        job, warnings = self._job, self._warnings
        source_name = job.names("", "")[0]
        output.check_source(source_name, warnings)
        passes = self._design(1 + self._attenuates + bool(removed))
        if removed:
            passes.check_removed()
        destination = output.open(outputs, dry_run=job.dry_run)
        with self._no_audio_errors():
            frames, levels, gain_db = self._filter(passes, output, destination)
        if self._metadata:
            self._metadata.warn(warnings, job.config, frames[0], job.loop)
        if not any(frames):
            warnings.warn("holds no audio: its length is 0 frames")
        output.check_source(source_name, warnings)  # Some damage and some losses show only now.
        if removed:
            self._write_removed(passes, removed, outputs)
        return Report(
            *job.names("-", "-"),
            frames[0],
            self._format.sample_rates[0],
            self._sources[0].channels,
            self._format.encodings[0],
            **levels._asdict(),
            damaged=bool(warnings.faults),
            warnings=(*(job.part.warnings if job.part else ()), *warnings.messages),
            stages=self._config.stages,
            notes=self._notes,
            version=__version__,
            config=resolved_config(self._config, gain_db),
            flags=("--loop",) * job.loop + ("--continuous",) * bool(job.part),
            gain=10 ** (gain_db / 20),
            input_sample_rate=self._sources[0].sample_rate,
        )

    def _open_tracks(self, origin: FileBytes | Incoming, is_stream: bool) -> None:
        job = self._job
        sources = open_sources(origin, self._warnings, self._resources, job.raw)
        self._sources = job.guard.watch(sources)
        self._format = self._choose_format(self._target_name(), self._warnings, is_stream)
        del self._sources[len(self._format.encodings) :]  # The tracks that do not fit in.
        self._metadata = RecorderMetadata.of(self._sources[0])
        if self._metadata:
            self._sources = [self._metadata.source]

    def _choose_format(self, name: str, warnings: Warnings, is_stream: bool) -> OutputFormat:
        job = self._job
        return choose_format(
            self._sources,
            self._config.output,
            warnings,
            source_name=job.names("", "")[0],
            target_name=name,
            in_place=job.policy.in_place and name != job.removed,
            is_stream=is_stream,
            format_given=job.format is not None,
        )

    def _design(self, passes: int) -> Passes:
        """Design the filter for this many passes, after the analysis that resolves any "auto"."""
        config, sources = self._config, self._sources
        passes *= 1 + config.output.zero_phase  # Zero phase counts each frame in and out.
        meter = ProgressMeter(sources, passes + config.has_auto, self._job.progress)
        if config.has_auto:
            from streamfilt.files.auto import AutoResolver

            resolver = AutoResolver((s.sample_rate, s.channels) for s in sources)
            resolver.feed([s._replace(samples=CountingReader(s, meter)) for s in sources])
            self._config, self._notes = resolver.resolve(config)
        try:
            rates = self._format.sample_rates
            return Passes(sources, self._config, self._surroundings(), meter, rates)
        except DesignError as problem:
            if self._metadata and (hint := self._metadata.time_expansion_warning(config)):
                problem.args = (f"{problem}\n{hint}",)
            raise

    def _filter(
        self, passes: Passes, output: OutputFile, destination: Destination
    ) -> tuple[list[int], Levels, float]:
        """Return the frames of each track, the levels, and the gain that was applied, in dB."""
        job, sources, warnings = self._job, self._sources, self._warnings
        writers = open_writers(sources, destination, self._format, warnings, self._resources)
        if self._metadata:
            writers = [self._metadata.keep_markers(writers[0], self._format, warnings)]
        # A dry run does only as much as its verdict depends on.
        decodes, in_place = sources[0].compressed, job.policy.in_place
        needs_bytes = output.is_undecided or (in_place and decodes) or not sources[0].frames
        writes = needs_bytes or not job.dry_run
        needs_audio = decodes or job.needs_levels or job.guard.needs_audio
        if self._on_clip == "warn" and not (writes or needs_audio):
            ratio = self._format.sample_rates[0] / sources[0].sample_rate
            return [math.ceil((sources[0].frames or 0) * ratio)], Levels(0, 0, 0, 0, 0, 0), 0.0

        gain_db = self._gain_db(passes, writers, destination)
        frames, levels = passes.write(
            writers,
            destination if writes else None,
            warnings,
            gain=10 ** (gain_db / 20),
            may_clip=self._on_clip != "fail",
            holds_float=self._format.holds_float,
        )
        if in_place and writes and not warnings.losses:
            verify_output(output.read_back(), sources, frames, self._format.sample_rates)
        return frames, levels, gain_db

    def _gain_db(self, passes: Passes, writers: list[Writer], destination: Destination) -> float:
        """The gain is applied from its value in dB, so that the reported config repeats it."""
        given_db, gain = self._config.output.gain_db or 0.0, self._job.gain or 1.0
        if self._attenuates:
            gain = passes.gain_that_fits(writers, destination.scratch_folder)
        if (gain_db := 20 * math.log10(gain)) >= given_db:
            return given_db
        self._warnings.warn(f"lowered by {-gain_db:.2f} dB so that no sample clips")
        return gain_db

    def _write_removed(self, passes: Passes, removed: OutputFile, outputs: ExitStack) -> None:
        job, warnings = self._job, Warnings()  # What this file lacks is no loss to the original.
        assert job.removed is not None
        form = self._choose_format(job.removed, warnings, removed.is_stream)
        destination = removed.open(outputs, dry_run=job.dry_run)
        if removed.is_undecided or not job.dry_run:
            sources = self._sources[: len(form.encodings)]
            writers = open_writers(sources, destination, form, warnings, self._resources)
            passes.write_removed(writers, destination, warnings)
        for text in warnings.messages:
            if text not in self._warnings.messages:
                self._warnings.warn(f"in the removed audio: {text}")

    @contextmanager
    def _no_audio_errors(self) -> Iterator[None]:
        """Most compressed formats cannot store a recording that was stopped at once."""
        try:
            yield
        except FileError as problem:
            if all(source.frames == 0 for source in self._sources):
                raise NoAudioError(
                    f"holds no audio, and {self._format.container} cannot store 0 frames"
                ) from problem
            raise

    def _check_settings(self) -> None:
        job, config = self._job, self._config
        if config.automation and job.loop:
            raise ConfigError("--loop needs a filter that does not change; remove the automation")
        if job.part and job.loop:
            raise UsageError("--continuous and --loop contradict each other; give one of them")
        if job.part and job.policy.in_place:
            raise UsageError(
                "--continuous cannot work in place, because each file needs the unfiltered audio "
                "of its neighbours; write to another folder"
            )

    def _origin(self, file: IO[bytes], status: os.stat_result | None) -> FileBytes | Incoming:
        job = self._job
        if isinstance(job.source, str):
            if status is not None and stat.S_ISREG(status.st_mode):
                return FileBytes(file, status.st_size)
        elif not job.streaming:
            # Decoders need a real descriptor. That of a wrapper, such as GzipFile, has other bytes.
            copy = self._resources.enter_context(scratch_file(None))
            for data in _read_all(file):
                write_all(copy, data)
            if not copy.tell():
                raise FileError("is empty, or its position is at the end; call seek(0) first")
            return whole(copy)
        self._config.refuse_auto("a pipe")
        needs_file = {
            "zero_phase": self._config.output.zero_phase,
            f"on_clip = {self._on_clip}": self._attenuates,
            "--loop": job.loop,
            "--continuous": job.part,
            "--removed": job.removed,
        }
        for setting, used in needs_file.items():
            if used:
                raise UsageError(f"{setting} needs all of the audio first; give a file, not a pipe")
        return Incoming(file)

    def _target_name(self) -> str:
        """Return a name whose suffix selects the output format, or "" to keep the source's."""
        job = self._job
        name = job.names("", "")[1]
        known_suffix = suffix_of(name) in OUTPUT_SUFFIXES
        if job.format is None:
            return name if known_suffix or isinstance(job.target, str) else ""
        suffix = "." + job.format.lower().removeprefix(".")
        if suffix not in OUTPUT_SUFFIXES:
            choices = ", ".join(sorted(known[1:] for known in OUTPUT_SUFFIXES))
            raise UsageError(f"the format is {job.format!r}; choose from {choices}")
        if known_suffix and suffix != suffix_of(name):
            raise UsageError(f"the format is {job.format}, but the output is named {name}")
        return "output" + suffix

    def _surroundings(self) -> list[Surroundings | None]:
        part, sources = self._job.part, self._sources
        if not (part or self._job.loop):
            return [None] * len(sources)
        from streamfilt.files.continuous import Loop, Neighbours

        return [Neighbours(part, n, s) if part else Loop(s) for n, s in enumerate(sources)]


def resolved_config(config: Config, gain_db: float = 0.0) -> Config:
    """Return only the settings that shape a file, with an attenuation as a fixed gain."""
    changes: dict[str, object] = {}
    if config.jobs or config.live != _NO_LIVE:
        changes |= {"jobs": (), "live": _NO_LIVE}
    if config.output.on_clip.startswith("attenuate"):
        update = {"on_clip": "warn", "clip_in_place": False, "gain_db": gain_db or None}
        changes["output"] = config.output.model_copy(update=update)
    return config.model_copy(update=changes) if changes else config


def _read_all(file: IO[bytes]) -> Iterator[bytes]:
    try:
        while data := file.read(_COPY_BYTES):
            yield data
    except OSError as problem:
        raise read_error(problem) from problem


def _is_pipe(target: str | IO[bytes]) -> bool:
    if isinstance(target, str):
        return False
    status = status_of(target)
    return status is None or stat.S_ISFIFO(status.st_mode)
