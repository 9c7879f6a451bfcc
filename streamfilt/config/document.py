"""`Config`: the top level of a config."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import ConfigDict, Field, model_validator

from streamfilt.config.automation import Automation, no_such_stage, timeline_conflicts
from streamfilt.config.faults import config_error, shown, validation_error, with_path
from streamfilt.config.io_settings import Live, Output
from streamfilt.config.limits import MAX_AUTOMATION, MAX_JOBS
from streamfilt.config.model import Model, SingleTable, TableList, parse
from streamfilt.config.quantities import MILLISECONDS
from streamfilt.config.rules import AUTO, Choice, JsonSchema, Number, Switch, is_list
from streamfilt.config.stages import Stage, stage_list
from streamfilt.errors import ConfigError, DesignError, Problem

if TYPE_CHECKING:
    from streamfilt.config.jobs import Job
else:  # Only pipelines pay for importing the real class.
    Job = Model

VERSION = 1

Start = Literal["rest", "settled"]


class _Version(Number):
    @property
    def allowed(self) -> str:
        return str(VERSION)


def _job_model() -> type[Model]:
    from streamfilt.config import jobs

    return jobs.Job


class Config(Model):
    """A chain of stages, with its changes over time and its output settings.

    Configs are immutable, and can be hashed and pickled. A dict may stand for any nested model.

    Parameters
    ----------
    stages : sequence of Stage, default ()
        The filters, applied in order: `Highpass`, `Lowpass`, `Bandpass`, `Bandstop`, `Notch`,
        `Gain`, `AdaptiveHighpass` or `Sections`. With none, audio passes unchanged.
    fade_ms : float, default 20
        The length of the crossfade at a change, in ms.
    start : {"rest", "settled"}, default "rest"
        "rest" starts from silence, as `scipy.signal.sosfilt` does. "settled" starts as if the
        first sample had always been there.
    per_channel : bool, default False
        Give each channel its own analysis for "auto", and its own moving cutoff. By default, all
        of a stage's channels share one.
    automation : sequence of Automation, default ()
        Changes at given times in a file or a pipe.
    output : Output, optional
        How files and pipes are written.
    live : Live, optional
        The devices of a live run.
    jobs : sequence of Job, default ()
        The steps of a pipeline, for `run_pipeline`. Other functions ignore them.
    version : int, default 1
        The version of the config format.

    Raises
    ------
    ConfigError
        If anything is not valid. Its `problems` give the path of each error.

    Examples
    --------
    >>> Config(stages=[{"cutoff_hz": 80}], output={"encoding": "pcm24"})
    Config(stages=(Highpass(cutoff_hz=80.0),), output=Output(encoding='pcm24'))
    """

    # Every run needs this schema, and FastAPI warns about a body whose schema is deferred.
    model_config = ConfigDict(defer_build=False)

    _key_location = "at the top, before the first [table]"
    _ignored_keys = ("$schema",)
    _omitted_defaults = ("per_channel", "jobs")

    version: Annotated[
        int, _Version("The version of the config format.", least=1, most=VERSION, whole=True)
    ] = VERSION
    fade_ms: Annotated[
        float, Number("How long a change takes, in ms.", MILLISECONDS, least=0, most=10_000)
    ] = 20.0
    start: Annotated[
        Start,
        Choice(
            "rest starts from silence; settled, as if the first sample had always been there.",
            get_args(Start),
        ),
    ] = "rest"
    per_channel: Annotated[
        bool, Switch("Give each channel its own analysis for auto, and its own moving cutoff.")
    ] = False
    stages: Annotated[
        tuple[Stage, ...],
        stage_list("The filters, applied in order."),
    ] = ()
    automation: Annotated[
        tuple[Automation, ...],
        TableList(
            "Changes at times in a file or a pipe.",
            lambda: [Automation],
            partial(parse, Automation, "the entry"),
            MAX_AUTOMATION,
        ),
    ] = ()
    # The defaults skip validation, so that the schema of an unused table is never built.
    output: Annotated[Output, SingleTable("How files and pipes are written.", Output)] = Field(
        default_factory=lambda: Output.model_construct()
    )
    live: Annotated[Live, SingleTable("The devices of a live run.", Live)] = Field(
        default_factory=lambda: Live.model_construct()
    )
    jobs: Annotated[
        tuple[Job, ...],
        TableList(
            "The steps of a pipeline, for 'streamfilt run'.",
            lambda: [_job_model()],
            lambda data: parse(_job_model(), "the job", data),
            MAX_JOBS,
        ),
    ] = ()

    if TYPE_CHECKING:  # The constructor accepts lists and dicts, unlike the fields' types.

        def __init__(
            self,
            *,
            version: int = ...,
            fade_ms: float = ...,
            start: Start = ...,
            per_channel: bool = ...,
            stages: Sequence[Stage | Mapping[str, Any]] = ...,
            automation: Sequence[Automation | Mapping[str, Any]] = ...,
            output: Output | Mapping[str, Any] = ...,
            live: Live | Mapping[str, Any] = ...,
            jobs: Sequence[Job | Mapping[str, Any]] = ...,
        ) -> None: ...

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_version(cls, data: Any) -> Any:
        """Report only the version: a newer format's keys would look like typos."""
        version = data.get("version") if isinstance(data, Mapping) else None
        if isinstance(version, int | float) and version > VERSION:
            message = (
                f"version is {shown(version)}, but this streamfilt reads configs up to version "
                f"{VERSION}; upgrade streamfilt"
            )
            raise validation_error([Problem(("version",), message)])
        return data

    @classmethod
    def _refine_json_schema(cls, schema: JsonSchema) -> None:
        super()._refine_json_schema(schema)
        schema["properties"]["$schema"] = {"description": "For editors: the path of this schema."}

    @classmethod
    def _unknown(cls, key: str) -> str:
        _job_model()  # Registers the keys of a job, for the hint on where a key belongs.
        return super()._unknown(key)

    def _conflicts(self) -> Iterator[Problem]:
        return timeline_conflicts(self.stages, self.automation)

    def patch_stage(self, number: int, changes: Mapping[str, object]) -> "Config":
        """Return a copy with some keys of one stage changed.

        Parameters
        ----------
        number : int
            The stage, counted from 1.
        changes : mapping
            New values by key, as for `Highpass.patched`.

        Returns
        -------
        Config

        Raises
        ------
        ConfigError
            If there is no such stage, or the result is not valid.

        Examples
        --------
        >>> Config(stages=[{"cutoff_hz": 80}]).patch_stage(1, {"order": 8}).stages
        (Highpass(cutoff_hz=80.0, order=8),)
        """
        if not 1 <= number <= len(self.stages):
            raise config_error([Problem(("stages",), no_such_stage(number, len(self.stages)))])
        stages = list(self.stages)
        try:
            stages[number - 1] = stages[number - 1].patched(changes)
        except ConfigError as error:
            raise config_error(with_path(("stages", number - 1), error.problems)) from None
        return parse_config(vars(self) | {"stages": stages})

    def patch_section(
        self, section: Literal["output", "live"], changes: Mapping[str, object]
    ) -> "Config":
        """Return a copy with some keys of `output` or `live` changed.

        Parameters
        ----------
        section : {"output", "live"}
        changes : mapping
            New values by key. None leaves a key as it is.

        Returns
        -------
        Config

        Raises
        ------
        ConfigError
            If a value is not valid.

        Examples
        --------
        >>> Config().patch_section("output", {"encoding": "pcm16", "dither": None}).output
        Output(encoding='pcm16')
        """
        given = {key: value for key, value in changes.items() if value is not None}
        if not given:
            return self
        table = getattr(self, section).to_data(defaults=False)
        return parse_config(vars(self) | {section: table | given})

    @property
    def has_auto(self) -> bool:
        """Whether any stage, enabled or not, has "auto" for a frequency."""
        return any(stage.is_auto for stage in self.stages)

    def refuse_auto(self, user: str) -> None:
        """Refuse "auto" where the audio cannot be analyzed in advance.

        Parameters
        ----------
        user : str
            What is using the config, for the message, such as "a pipe".

        Raises
        ------
        DesignError
            If a stage has "auto". The message says how to get a number instead.

        Examples
        --------
        >>> Config(stages=[{"cutoff_hz": 80}]).refuse_auto("a pipe")
        """
        reason = (
            f"{user} cannot look ahead at the audio; give a number, or get one from a recording "
            "with: streamfilt analyze FILE --write-config CONFIG"
        )
        problems = [
            Problem(("stages", index, key), f'{key} is "auto", but {reason}')
            for index, stage in enumerate(self.stages)
            for key, value in vars(stage).items()
            if value == AUTO
        ]
        if problems:
            raise config_error(problems, DesignError)

    def with_preset(self, name: str) -> "Config":
        """Return a copy with a preset's stages and automation.

        Parameters
        ----------
        name : str
            The preset. Its other settings apply where this config has the default.

        Returns
        -------
        Config

        Raises
        ------
        ConfigError
            If there is no such preset.

        Examples
        --------
        >>> Config(fade_ms=50).with_preset("voice")
        Config(fade_ms=50.0, stages=(Highpass(cutoff_hz=80.0, order=4),))
        """
        import tomllib

        from streamfilt.config.presets import preset_text

        preset = tomllib.loads(preset_text(name))
        own = self.model_copy(update={"stages": (), "automation": ()}).to_data(defaults=False)
        output = preset.get("output", {}) | own.get("output", {})
        return parse_config(preset | own | {"output": output})

    def for_job(self, job: Job) -> "Config":
        """Return the config with which a job filters its files.

        Parameters
        ----------
        job : Job
            Its own stages or preset replace this config's stages and automation, and its
            `output` overrides this config's.

        Returns
        -------
        Config
            A config without jobs.

        Examples
        --------
        >>> pipeline = Config(jobs=[{"from": "card", "to": "clean", "preset": "voice"}])
        >>> pipeline.for_job(pipeline.jobs[0])
        Config(stages=(Highpass(cutoff_hz=80.0, order=4),))
        """
        config = self.model_copy(update={"jobs": ()})
        if job.preset is not None:
            config = config.with_preset(job.preset)
        elif job.stages is not None:
            config = config.model_copy(update={"stages": job.stages, "automation": ()})
        return config.patch_section("output", job.output)

    def without_jobs(self) -> "Config":
        """Return a copy without jobs, to use a pipeline's top-level stages on other audio.

        Returns
        -------
        Config

        Raises
        ------
        ConfigError
            If there are jobs but no top-level stages, so that nothing would be filtered.

        Examples
        --------
        >>> Config(stages=[{"cutoff_hz": 80}], jobs=[{"from": "a", "to": "b"}]).without_jobs()
        Config(stages=(Highpass(cutoff_hz=80.0),))
        """
        if not self.jobs:
            return self
        if not self.stages:
            message = (
                "this config has jobs but no top-level stages; "
                "run its jobs with 'streamfilt run', or add a stage under [[stages]]"
            )
            raise config_error([Problem(("stages",), message)])
        return self.model_copy(update={"jobs": ()})


ConfigLike = Config | Stage | Sequence[Stage | Mapping[str, Any]]


def parse_config(data: object) -> Config:
    """Build a config from plain data; the reverse of `Config.to_data`.

    Parameters
    ----------
    data : mapping
        The keys of a config file, such as decoded JSON.

    Returns
    -------
    Config

    Raises
    ------
    ConfigError
        If the data is not a valid config.

    Examples
    --------
    >>> parse_config({"stages": [{"type": "notch", "frequency_hz": "50 Hz"}]})
    Config(stages=(Notch(frequency_hz=50.0),))
    """
    config: Config = parse(Config, "the config", data)
    return config


def as_config(stage_or_config: ConfigLike) -> Config:
    """Wrap a stage or a list of stages in a config, or return a config as it is.

    Parameters
    ----------
    stage_or_config : Config, Stage or sequence of Stage
        In a sequence, a dict may stand for a stage.

    Returns
    -------
    Config

    Raises
    ------
    ConfigError
        If the argument is anything else, or a stage is not valid.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> as_config(Highpass(cutoff_hz=80))
    Config(stages=(Highpass(cutoff_hz=80.0),))
    """
    if isinstance(stage_or_config, Config):
        return stage_or_config
    if isinstance(stage_or_config, Stage):
        return Config(stages=[stage_or_config])
    if is_list(stage_or_config):
        return Config(stages=stage_or_config)
    raise ConfigError(
        f"the filter is {shown(stage_or_config)}, but it must be a Config, a list of "
        "stages, or a stage such as Highpass(cutoff_hz=80); load_config(path) reads a Config "
        "from a file, and load_preset(name) gives a preset"
    )
