"""What a batch is asked to do, and the checks that need no files."""

from collections.abc import Sequence
from typing import NamedTuple

from streamfilt.config import Config, parse_config
from streamfilt.errors import UsageError
from streamfilt.files.staging import WritePolicy
from streamfilt.formats.registry import OUTPUT_SUFFIXES


class Selection(NamedTuple):
    """Which files a batch takes besides the audio in its inputs, and how outputs are named."""

    format: str | None = None
    copy_others: bool = False
    files_from: Sequence[str] = ()
    exclude: tuple[str, ...] = ()
    base: str = ""  # The folder that `exclude` is relative to.
    only_target: str | None = None  # The output's full name, if the input is one file.
    removed: str | None = None  # The file or folder for what the filter takes out.

    @property
    def suffix(self) -> str | None:
        return None if self.format is None else "." + self.format.lower().removeprefix(".")


class Batch(NamedTuple):
    """One `streamfilt process` command, or one job of a pipeline. See `process_batch`."""

    inputs: tuple[str, ...]
    output: str | None
    config: Config
    policy: WritePolicy = WritePolicy()
    selection: Selection = Selection()
    skip_existing: bool = False
    keep_times: bool = False
    continuous: bool = False
    loop: bool = False
    number: int | None = None  # Its position in a pipeline, from 1.

    @property
    def prefix(self) -> str:
        """The start of a message about this batch."""
        return "" if self.number is None else f"job {self.number}: "

    def check(self, *, has_ledger: bool) -> None:
        """Raise `UsageError` if options contradict each other."""
        if problem := self._destination_problem(has_ledger) or self._option_problem():
            raise UsageError(self.prefix + problem)

    def _destination_problem(self, has_ledger: bool) -> str | None:
        in_place = self.policy.in_place
        if in_place and self.output is not None:
            return "-o and --in-place both say where to write; give one of them"
        if not in_place and not self.output:
            return "no output is given; add -o OUT, or --in-place to replace the inputs"
        if self.skip_existing and self.policy.overwrite:
            return "--overwrite and --skip-existing contradict each other; give one of them"
        if self.skip_existing and in_place and not has_ledger:
            return (
                "--skip-existing cannot tell which files were already filtered in place; "
                "name only the others as inputs, and use --ledger FILE from now on"
            )
        return None

    def _option_problem(self) -> str | None:
        format_, continuous, loop = map(self._option_name, ("format", "continuous", "loop"))
        suffix = self.selection.suffix
        if suffix is not None and suffix not in OUTPUT_SUFFIXES:
            choices = ", ".join(sorted(suffix[1:] for suffix in OUTPUT_SUFFIXES))
            return f"{format_} is {self.selection.format!r}; choose one of {choices}"
        if self.continuous and self.loop:
            return f"{continuous} joins files and {loop} repeats each one; give one of them"
        if self.selection.removed in ("", "-"):
            return "--removed needs the name of a file or a folder"
        if self.policy.in_place:
            for key, given, why in (
                ("format", suffix, "changes file names"),
                ("copy_others", self.selection.copy_others, "copies files to the output folder"),
                ("continuous", self.continuous, "needs the originals of neighbouring files"),
            ):
                if given:
                    return (
                        f"{self._option_name(key)} {why}, so it cannot be used in place; "
                        "write to another folder"
                    )
        return None

    def _option_name(self, key: str) -> str:
        return key if self.number else "--" + key.replace("_", "-")


def override(config: Config, start: str | None, **output: object) -> Config:
    """Return `config` with another `start` and `[output]` values. None keeps a value."""
    if start is not None:
        config = parse_config(vars(config) | {"start": start})
    return config.patch_section("output", output)


def check_jobs(jobs: int | None) -> None:
    if jobs is not None and jobs < 1:
        raise UsageError(f"--jobs is {jobs}; it must be at least 1")
