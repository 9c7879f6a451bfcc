"""The `[[jobs]]` of a pipeline: which files go where, and through which filter."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import ConfigDict, Field, GetJsonSchemaHandler

from streamfilt.config.io_settings import Output
from streamfilt.config.limits import check_entries
from streamfilt.config.model import FrozenMapping, Model, SingleTable
from streamfilt.config.presets import preset_rule
from streamfilt.config.rules import JsonSchema, Rule, Switch, is_list, refuse
from streamfilt.config.stages import Stage, stage_list
from streamfilt.errors import Problem

_TEXT: JsonSchema = {"type": "string", "minLength": 1}


class _OnePath(Rule):
    def read(self, key: str, value: object) -> Any:
        path = os.fsdecode(value) if isinstance(value, os.PathLike) else value
        if not isinstance(path, str) or not path.strip():
            refuse(key, path, 'it must be a path in quotes, as in "recordings"')
        if re.search("[\0-\x1f]", path):  # "C:\new\takes" is valid TOML, with a tab in it.
            refuse(key, path, "it has a control character; use / in paths, or write \\ twice")
        return path

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return [dict(_TEXT)]


class _PathList(_OnePath):
    """Paths or patterns. One alone is a list of one."""

    def __init__(self, description: str, key: str | None = None) -> None:
        super().__init__(description)
        self.key = key

    def read(self, key: str, value: Any) -> tuple[str, ...]:
        read_one = super().read
        if not is_list(value):
            return (read_one(key, value),)
        check_entries(key, len(value))
        return tuple(read_one(f"an entry of {key}", entry) for entry in value)

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return [{"type": "array", "items": dict(_TEXT)}, dict(_TEXT)]


class _Suffix(Rule):
    _PATTERN = r"^\s*\.?([A-Za-z0-9]{1,10})\s*$"

    def read(self, key: str, value: object) -> str:
        if not (match := isinstance(value, str) and re.match(self._PATTERN, value)):
            refuse(key, value, 'it must be a file suffix, such as "flac"')
        return match[1].lower()

    def forms(self, handler: GetJsonSchemaHandler) -> list[JsonSchema]:
        return [{"type": "string", "pattern": self._PATTERN}]


class _OutputOverrides(SingleTable):
    """Keeps only the keys that were given, since even a default value overrides `[output]`."""

    def read(self, key: str, value: Any) -> FrozenMapping:
        output = super().read(key, value)
        given = output.to_data(defaults=False) if isinstance(value, Output) else value
        return FrozenMapping(
            {name: entry for name, entry in vars(output).items() if given.get(name) is not None}
        )


class Job(Model):
    """One step of a pipeline: its input files, its filter and its destination.

    Paths are kept as written. When a pipeline runs, they count from its config file's folder.

    Parameters
    ----------
    sources : str or sequence of str
        Files, folders and patterns such as "card/**/*.wav". In a config file, the key is `from`.
    exclude : str or sequence of str, optional
        Patterns of files to leave out.
    to : str, optional
        The output folder. Give either this or `in_place`.
    in_place : bool, default False
        Replace the originals.
    format : str, optional
        The suffix of the outputs, such as "flac". By default each file keeps its format.
    preset : str, optional
        A preset to use instead of the config's stages.
    stages : sequence of Stage, optional
        Stages to use instead of the config's.
    output : mapping, optional
        Keys that override the config's `Output`.
    keep_times : bool, default False
        Give each output its source's modification time.
    copy_others : bool, default False
        Also copy the files that are not audio.
    continuous : bool, default False
        Treat each folder's files, in name order, as one recording.
    loop : bool, default False
        Treat each file as one period of a loop.
    overwrite : bool, default False
        Discard an earlier output of another recording, and replace files that streamfilt did not
        write.
    allow_damaged : bool, default False
        Let `in_place` replace a damaged file.

    Raises
    ------
    ConfigError
        If a value is not valid, or two keys conflict.

    Examples
    --------
    >>> Job(sources="card", to="archive", format="flac", preset="wind").to_data()
    {'from': ['card'], 'to': 'archive', 'format': 'flac', 'preset': 'wind'}
    """

    model_config = ConfigDict(serialize_by_alias=True)

    _key_location = "in a job, under [[jobs]]"
    _omitted_defaults = (
        "exclude",
        "in_place",
        "output",
        "keep_times",
        "copy_others",
        "continuous",
        "loop",
        "overwrite",
        "allow_damaged",
    )

    sources: Annotated[
        tuple[str, ...],
        _PathList("The files, folders and patterns to read, from the config's folder.", "from"),
    ] = Field(validation_alias="from", serialization_alias="from")
    exclude: Annotated[tuple[str, ...], _PathList("Patterns of files to leave out.")] = ()
    to: Annotated[str | None, _OnePath("The output folder, from the config's folder.")] = None
    in_place: Annotated[bool, Switch("Instead of to: replace the originals.")] = False
    format: Annotated[
        str | None, _Suffix("The outputs' suffix, such as flac. Default: each file's own.")
    ] = None
    preset: Annotated[
        str | None, preset_rule("A preset to use instead of the top-level stages.")
    ] = None
    stages: Annotated[
        tuple[Stage, ...] | None, stage_list("Stages to use instead of the top-level ones.")
    ] = None
    output: Annotated[
        Mapping[str, Any], _OutputOverrides("Keys that override the top-level output.", Output)
    ] = Field(default_factory=lambda: FrozenMapping({}))
    keep_times: Annotated[bool, Switch("Give each output its source's modification time.")] = False
    copy_others: Annotated[bool, Switch("Also copy the files that are not audio.")] = False
    continuous: Annotated[
        bool, Switch("Treat each folder's files, in name order, as one recording.")
    ] = False
    loop: Annotated[bool, Switch("Treat each file as one period of a loop.")] = False
    overwrite: Annotated[
        bool,
        Switch(
            "Discard an earlier output of another recording, and replace files that streamfilt "
            "did not write."
        ),
    ] = False
    allow_damaged: Annotated[bool, Switch("Let in_place replace a damaged file.")] = False

    if TYPE_CHECKING:  # The constructor accepts lists and dicts, unlike the fields' types.

        def __init__(
            self,
            *,
            sources: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
            exclude: str | Sequence[str] = ...,
            to: str | os.PathLike[str] | None = ...,
            in_place: bool = ...,
            format: str | None = ...,
            preset: str | None = ...,
            stages: Sequence[Stage | Mapping[str, Any]] | None = ...,
            output: Output | Mapping[str, Any] = ...,
            keep_times: bool = ...,
            copy_others: bool = ...,
            continuous: bool = ...,
            loop: bool = ...,
            overwrite: bool = ...,
            allow_damaged: bool = ...,
        ) -> None: ...

    def _conflicts(self) -> Iterator[Problem]:
        if not self.sources:
            yield Problem(("from",), "from is empty; name a file, a folder or a pattern")
        if self.to is None and not self.in_place:
            yield Problem(("to",), "to is missing; name the output folder, or set in_place = true")
        if self.to is not None and self.in_place:
            yield Problem(
                ("in_place",), "in_place is true, but to is given too; keep one of the two"
            )
        if self.preset is not None and self.stages is not None:
            yield Problem(("preset",), "preset and stages are both given; keep one of the two")
