"""`streamfilt design`: show a filter without running it."""

from collections.abc import Iterable

import click

from streamfilt.cli.filter_flags import FilterFlags, fixed_filter_options
from streamfilt.cli.messages import print_data, say, warn
from streamfilt.cli.pictures import check_picture, save_picture
from streamfilt.config import Config, Output, load_config
from streamfilt.config.faults import from_source
from streamfilt.config.limits import MAX_CHANNELS
from streamfilt.config.quantities import HERTZ
from streamfilt.config.rules import Number
from streamfilt.errors import DesignError
from streamfilt.render.explain import explain, polynomial_warnings
from streamfilt.render.exports import (
    EXPORTS,
    FLOAT32_TARGETS,
    export,
    float32_warnings,
    minidsp_warnings,
)
from streamfilt.render.overview import Overview, make_overview, one_channel
from streamfilt.render.plots import plot_stages
from streamfilt.render.table import table

_RATE = Number("The sample rate.", HERTZ, above=0, most=10**9)


def _read_orders(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int]:
    try:
        return [int(order) for order in text.split(",")] if text is not None else []
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of orders, such as 2,3,5,7.") from None


@click.command("design")
@fixed_filter_options
@click.option("--rate", default="48000", metavar="HZ", help="The sample rate. Default: 48000.")
@click.option("--explain", "explained", is_flag=True, help="Show the procedure, step by step.")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw the filter to a PNG or SVG.")
@click.option(
    "--compare-orders",
    "orders",
    metavar="N,N...",
    callback=_read_orders,
    help="With --plot: a curve for each of these orders of the first stage.",
)
@click.option(
    "--format",
    "target",
    type=click.Choice(["table", *EXPORTS], case_sensitive=False),
    default="table",
    help="A table (the default), or coefficients for another program.",
)
@click.option(
    "--channels",
    type=click.IntRange(1, MAX_CHANNELS),
    metavar="N",
    help="How many channels the audio has. It matters for ffmpeg and pipewire.",
)
@click.option(
    "--only-channel",
    type=click.IntRange(1, MAX_CHANNELS),
    metavar="N",
    help="Show just the stages that this channel goes through.",
)
@click.option(
    "--job",
    type=click.IntRange(1),
    metavar="N",
    help="Show the filter of this job of a pipeline.",
)
def command(
    filter_flags: FilterFlags,
    rate: str,
    explained: bool,
    plot: str | None,
    orders: list[int],
    target: str,
    channels: int | None,
    only_channel: int | None,
    job: int | None,
) -> None:
    """Show a filter as a table, design steps, a picture or an export.

    \b
    Examples:
      streamfilt design --cutoff 80 --order 4
      streamfilt design --cutoff 40 --order 5 --rate 100 --explain
      streamfilt design --cutoff 80 --compare-orders 2,4,8 --plot orders.png
      streamfilt design --config configs/voice.toml --rate 44100 --format sox
    """
    filter_flags.require()
    if explained and target != "table":
        raise click.UsageError(
            f"--explain cannot be combined with --format {target}; use one at a time."
        )
    if orders and plot is None:
        raise click.UsageError("--compare-orders draws curves; add --plot FILE.")
    if only_channel and channels and only_channel > channels:
        raise click.UsageError(f"--only-channel is {only_channel}; choose from 1 to {channels}.")
    if plot is not None:
        check_picture(plot)

    sample_rate = _RATE.read("--rate", rate)
    filters = _filters(filter_flags, job)
    if len(filters) > 1 and (plot is not None or target != "table"):
        raise click.UsageError(
            f"the jobs of {filter_flags.path} have different filters; choose one with --job N."
        )
    texts, warnings = [], []
    for heading, config in filters.items():
        if heading and target == "table":
            texts.append(heading)
        if heading and config.has_auto and target == "table" and plot is None:
            texts.append('It uses "auto", so it is chosen for each file; see streamfilt analyze.')
            continue
        stages = one_channel(config.stages, only_channel) if only_channel else config.stages
        try:
            overview = make_overview(stages, sample_rate, channels)
        except DesignError as error:
            if filter_flags.path is None:
                raise
            raise from_source(
                ": ".join(filter(None, (filter_flags.path, heading))), error
            ) from None
        texts.append(table(overview) if target == "table" else export(overview, target))
        if explained:
            texts.append(explain(overview))
        found = [*_omitted_settings(config), *_precision_warnings(overview, target, explained)]
        warnings += [": ".join(filter(None, (heading, warning))) for warning in found]
        if plot is not None:
            save_picture(plot_stages(stages, sample_rate, channels, orders, explained), plot)
    print_data("\n\n".join(texts))
    for warning in warnings:
        warn(warning)
    if plot is not None:
        say(f"Wrote {plot}")


def _filters(flags: FilterFlags, job: int | None) -> dict[str, Config]:
    """Return each filter to show, by its heading. A config with only jobs may have several."""
    config = Config() if flags.path is None else load_config(flags.path)
    if job is not None and job > len(config.jobs):
        choice = f"choose from 1 to {len(config.jobs)}" if config.jobs else "the config has no jobs"
        raise click.UsageError(f"--job is {job}; {choice}.")
    if job is None and (config.stages or flags.preset or flags.changes or not config.jobs):
        return {"": flags.applied_to(config)}
    numbers: dict[Config, list[str]] = {}
    for number in [job] if job else range(1, len(config.jobs) + 1):
        own = flags.applied_to(config.for_job(config.jobs[number - 1]))
        # Jobs that differ only in how they write their files have the same filter.
        own = own.model_copy(update={"output": Output(zero_phase=own.output.zero_phase)})
        numbers.setdefault(own, []).append(str(number))
    return {f"Job{'s' * (len(jobs) > 1)} {', '.join(jobs)}": own for own, jobs in numbers.items()}


def _precision_warnings(overview: Overview, target: str, explained: bool) -> Iterable[str]:
    if explained:
        yield from polynomial_warnings(overview)
    if target in FLOAT32_TARGETS:
        yield from float32_warnings(overview)
    if target == "minidsp":
        yield from minidsp_warnings(overview)


def _omitted_settings(config: Config) -> Iterable[str]:
    """Yield a warning for each setting that affects the sound but not the coefficients."""
    if config.automation:
        yield "the config has automation; this is the filter before any change."
    if config.output.zero_phase:
        yield "zero_phase runs the filter twice, which doubles every dB; this is one pass."
