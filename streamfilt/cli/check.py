"""`streamfilt check`: validate configs without running them."""

from collections.abc import Sequence

import click

from streamfilt.batch.patterns import expand_patterns
from streamfilt.cli.messages import error, print_data, warn
from streamfilt.config import Config, PassFilter, Stage, load_config
from streamfilt.config.family_rules import SHAPED_BY
from streamfilt.config.faults import from_source
from streamfilt.config.limits import MAX_CHANNELS
from streamfilt.config.rules import AUTO, SAMPLE_RATE
from streamfilt.errors import ConfigError, UsageError
from streamfilt.render.text import printable

_TYPICAL_HZ = 60


@click.command()
@click.argument(
    "paths", metavar="CONFIG...", nargs=-1, required=True, type=click.Path(readable=False)
)
@click.option("--rate", metavar="HZ", help="Also design every filter at this sample rate.")
@click.option(
    "--channels",
    metavar="N",
    type=click.IntRange(1, MAX_CHANNELS),
    help="With --rate: the audio's channel count.",
)
@click.pass_context
def command(
    context: click.Context, paths: tuple[str, ...], rate: str | None, channels: int | None
) -> None:
    """Validate config files, and list their errors.

    Whether a cutoff is below half the sample rate, and whether a specification can be met,
    shows only with --rate.

    \b
    Example:
      streamfilt check configs/voice.toml --rate 48000
    """
    if channels is not None and rate is None:
        raise UsageError("--channels needs --rate")
    rate_hz = None if rate is None else SAMPLE_RATE.read("--rate", rate)
    failed = False
    for path in expand_patterns(paths):
        try:
            print_data(printable(f"{path}: {_check(path, rate_hz, channels)}"))
        except ConfigError as problem:
            failed = True
            for line in str(problem).split("\n"):
                error(line)
    if failed:
        context.exit(ConfigError.exit_code)


def _check(path: str, rate: int | None, channels: int | None) -> str:
    config = load_config(path)
    _warn_of_unused_keys(path, config.stages)
    if config.jobs:
        from streamfilt.batch.pipeline import check_pipeline

        check_pipeline(config, path)
    filters = {path: config}
    for number, job in enumerate(config.jobs, 1):
        if job.preset is not None or job.stages is not None:
            filters[f"{path}: job {number}"] = config.for_job(job)
            _warn_of_unused_keys(f"{path}: job {number}", job.stages or ())
    counts = {"stage": config.stages, "timed change": config.automation, "job": config.jobs}
    contents = ", ".join(_count(len(items), noun) for noun, items in counts.items() if items)
    if rate is None:
        return f"valid ({contents or '0 stages'})"
    for source, each in filters.items():
        try:
            _design(each, rate, channels or _highest_channel(each))
        except ConfigError as problem:
            raise from_source(source, problem) from None
    return f"valid at {rate} Hz ({contents or '0 stages'})"


def _design(config: Config, rate: int, channels: int) -> None:
    from streamfilt.engine import prepare

    # With a typical frequency in place of "auto", the stage's other keys are still checked.
    stages = tuple(
        stage.patched(
            {key: _typical_hz(stage) for key, value in vars(stage).items() if value == AUTO}
        )
        for stage in config.stages
    )
    prepare(config.model_copy(update={"stages": stages, "jobs": ()}), rate, channels, offline=True)


def _typical_hz(stage: Stage) -> float:
    return min(_TYPICAL_HZ, stage.max_cutoff_hz) if stage.type == "adaptive" else _TYPICAL_HZ


def _highest_channel(config: Config) -> int:
    lists = [stage.channels for stage in config.stages]
    lists += [entry.set.get("channels") for entry in config.automation]
    return max((max(numbers) for numbers in lists if numbers), default=1)


def _warn_of_unused_keys(source: str, stages: Sequence[Stage]) -> None:
    for number, stage in enumerate(stages, 1):
        if isinstance(stage, PassFilter) and not stage.by_specification:
            for key, shaped in SHAPED_BY.items():
                if getattr(stage, key) is not None and stage.family not in shaped:
                    warn(
                        f"{source}: stage {number}: {key} has no effect on a {stage.family} "
                        "with a cutoff"
                    )


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
