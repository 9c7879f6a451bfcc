"""`streamfilt run`: run the jobs of a pipeline, once or whenever its files change."""

import click

from streamfilt.batch.pipeline import ledger_of, load_pipeline
from streamfilt.batch.runner import Runner, ignore
from streamfilt.cli.batches import printing_runner
from streamfilt.cli.messages import say
from streamfilt.cli.signals import signals_as_ctrl_c
from streamfilt.errors import UsageError
from streamfilt.files.staging import WritePolicy


@click.command("run")
@click.argument("path", metavar="PIPELINE")
@click.option(
    "--watch", is_flag=True, help="Keep running, and take files as they arrive or change."
)
@click.option("--dry-run", is_flag=True, help="List what would be done and why; write nothing.")
@click.option(
    "--overwrite",
    is_flag=True,
    help="Discard earlier outputs of other recordings, and replace files that others wrote.",
)
@click.option("--allow-damaged", is_flag=True, help="Let in_place replace a damaged input.")
@click.option("-j", "--jobs", type=int, metavar="N", help="Files at once. Default: one per core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each file.")
@click.option(
    "--report", metavar="PAGE", help="Write an HTML page that shows and plays what was removed."
)
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def command(
    path: str,
    watch: bool,
    dry_run: bool,
    overwrite: bool,
    allow_damaged: bool,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    report: str | None,
    quiet: bool,
) -> None:
    """Run the [[jobs]] of a config file, in order.

    A ledger beside the file records what was done, so a rerun does only what changed.

    \b
    Examples:
      streamfilt run pipeline.toml --dry-run
      streamfilt run pipeline.toml
      streamfilt run pipeline.toml --watch
    """
    if watch and dry_run:
        raise UsageError("--watch and --dry-run contradict each other; give one of them")
    runner = Runner(jobs, scheduler, ledger_of(path), dry_run)
    policy = WritePolicy(overwrite, allow_damaged=allow_damaged)
    with (
        signals_as_ctrl_c() as signals,
        printing_runner(
            runner, as_json=as_json, quiet=quiet, page=report, watching=watch
        ) as runner,
    ):
        if watch:
            _watch(path, policy, runner, signals, quiet=quiet)
        elif runner.run(load_pipeline(path, policy)).failed:
            click.get_current_context().exit(1)


def _watch(
    path: str, policy: WritePolicy, runner: Runner, signals: list[int], *, quiet: bool
) -> None:
    from streamfilt.batch.watch import watch_pipeline

    try:
        watch_pipeline(path, policy, runner, ignore if quiet else say)
    except KeyboardInterrupt:
        if not signals:  # SIGTERM is the normal way for a service to end.
            raise
