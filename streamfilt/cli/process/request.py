"""What a `streamfilt process` command line asks for: one file, one stream or a batch."""

import os
import stat
from typing import NamedTuple

from streamfilt.batch.options import Batch, check_jobs
from streamfilt.errors import UsageError
from streamfilt.formats.registry import AUDIO_SUFFIXES, FFMPEG_SUFFIXES, suffix_of

PIPE = "-"


class Arguments(NamedTuple):
    """The command line: what to do with the files, and how to run and report it."""

    batch: Batch
    files_from: str | None
    ledger: str | None
    dry_run: bool
    jobs: int | None
    scheduler: str | None
    as_json: bool
    quiet: bool
    plot: str | None
    report: str | None
    raw: str | None
    rate: int | None
    channels: int | None

    @property
    def is_batch(self) -> bool:
        """Whether the output must be a folder."""
        if len(self.batch.inputs) != 1 or self.files_from is not None or self.scheduler is not None:
            return True
        return os.path.isdir(self.source) or _is_pattern(self.source)

    @property
    def is_streamed(self) -> bool:
        names = (*self.batch.inputs, self.batch.output or "")
        return self.raw is not None or any(map(is_stream, names))

    @property
    def source(self) -> str:
        return self.batch.inputs[0]

    @property
    def target(self) -> str:
        """Where the only input goes."""
        output = self.batch.output
        return self.source if output is None else self._file_in(output)

    def _file_in(self, output: str) -> str:
        if is_stream(output) or not _means_a_folder(output):
            return output
        name, suffix = os.path.basename(self.source), self.batch.selection.suffix
        return os.path.join(output, os.path.splitext(name)[0] + suffix if suffix else name)

    def checked(self) -> "Arguments":
        """Return this request in its standard form. Raises `UsageError` if it cannot be met."""
        inputs, output = self.batch.inputs, self.batch.output
        inputs = tuple(PIPE if name == "/dev/stdin" else name for name in inputs)
        output = PIPE if output == "/dev/stdout" else output
        if len(inputs) == 1 and output and _is_pattern(inputs[0]) and _names_one_file(output):
            from streamfilt.batch.patterns import expand_patterns

            inputs = tuple(expand_patterns(inputs))  # One match can go to one file.
        request = self._replace(batch=self.batch._replace(inputs=inputs, output=output))
        request._check()
        if request.is_batch:
            return request
        batch, removed = request.batch, self.batch.selection.removed
        selection = batch.selection._replace(
            only_target=request.target, removed=removed and request._file_in(removed)
        )
        return request._replace(batch=batch._replace(selection=selection))

    def _check(self) -> None:
        output, selection = self.batch.output, self.batch.selection
        self.batch.check(has_ledger=self.ledger is not None)
        check_jobs(self.jobs)
        if self.raw is not None and None in (self.rate, self.channels):
            raise UsageError("--raw needs --rate and --channels, since raw samples have no header")
        if self.raw is None and (self.rate, self.channels) != (None, None):
            raise UsageError(
                "--rate and --channels describe --raw input; a file's own are kept, "
                "so leave them out"
            )
        if self.dry_run and self.plot is not None:
            raise UsageError("--plot needs the outputs, which --dry-run does not write")
        if self.is_streamed:
            self._check_stream()
        elif self.is_batch:
            for flag, name in ("-o", output), ("--removed", selection.removed):
                if name and _names_one_file(name):
                    raise UsageError(
                        f"{flag} is {name}, but a batch is written to a folder; "
                        "give a folder's name"
                    )
        elif selection.suffix not in (None, suffix_of(self.target)):
            raise UsageError(
                f"--format is {selection.format}, but -o is {output}; give -o the same extension"
            )

    def _check_stream(self) -> None:
        batch = self.batch
        if self.is_batch:
            raise UsageError(
                "a pipe, a device or --raw needs exactly one input, and no folder or --scheduler; "
                "filter each input in a separate run"
            )
        file_flags = {
            "--in-place": batch.policy.in_place,
            "--ledger": self.ledger is not None,
            "--dry-run": self.dry_run,
            "--copy-others": batch.selection.copy_others,
            "--continuous": batch.continuous,
            "--keep-times": batch.keep_times,
            "--plot": self.plot is not None,
            "--report": self.report is not None,
        }
        for flag, given in file_flags.items():
            if given:
                raise UsageError(f"{flag} works on audio files, not on a pipe or with --raw")
        if self.as_json and batch.output == PIPE:
            raise UsageError("--json and -o - both write to standard output; give one of them")
        if is_stream(self.source) and self.target != batch.output:
            raise UsageError(
                f"-o is the folder {batch.output}, but a pipe has no name to use in it; "
                "give a file's name, such as out.wav"
            )


def is_stream(name: str) -> bool:
    """Whether `name` is -, a named pipe or a device, which is used as it is and never replaced."""
    if name == PIPE:
        return True
    try:
        mode = os.stat(name).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def _is_pattern(name: str) -> bool:
    if name == PIPE or os.path.lexists(name):
        return False
    from streamfilt.batch.patterns import split_pattern

    return bool(split_pattern(name)[1])


def _means_a_folder(output: str) -> bool:
    """A new name with no extension does, so `*.wav -o clean` means the same for one match."""
    return os.path.isdir(output) or not (os.path.splitext(output)[1] or os.path.exists(output))


def _names_one_file(output: str) -> bool:
    is_audio = suffix_of(output) in AUDIO_SUFFIXES | FFMPEG_SUFFIXES and not os.path.isdir(output)
    return is_audio or is_stream(output)
