"""Pipelines: the `[[jobs]]` of a config, run in order with a ledger."""

import os
from collections.abc import Callable

from streamfilt.batch.options import Batch, Selection
from streamfilt.batch.runner import Runner, ignore
from streamfilt.batch.summary import BatchSummary
from streamfilt.config import Config, load_config
from streamfilt.errors import ConfigError, UsageError
from streamfilt.files.report import Report
from streamfilt.files.staging import WritePolicy

_LEDGER_SUFFIX = ".ledger"
_CONFIG_SUFFIXES = (".toml", ".yaml", ".yml", ".json")


def run_pipeline(
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    allow_damaged: bool = False,
    dry_run: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    on_report: Callable[[Report], object] = ignore,
    on_progress: Callable[[int, int], object] = ignore,
    on_warning: Callable[[str], object] = ignore,
) -> BatchSummary:
    """Run the `[[jobs]]` of a config file, in order.

    A ledger beside the file (`pipeline.ledger` for `pipeline.toml`) records what was done, so a
    rerun does only what changed. A file that fails is counted and reported, and the others are
    still filtered.

    Parameters
    ----------
    path : str or path
        The config file. The paths in it are relative to its folder.
    overwrite, allow_damaged : bool, default False
        Set these keys in every job.
    dry_run : bool, default False
        Write nothing. Each report's `reason` says why its file would be written or skipped.
    jobs : int, optional
        How many files to filter at once. The default is the number of cores.
    scheduler : str, optional
        The address of a Dask scheduler whose workers do the filtering.
    on_report, on_progress, on_warning : callable, optional
        As in `process_batch`. The progress starts from zero for each job.

    Returns
    -------
    BatchSummary
        The totals over all jobs.

    Raises
    ------
    UsageError
        Before any work, if the config is invalid, two files would share an output, or jobs form a
        cycle.
    FileError
        If the ledger is damaged.
    StreamfiltError
        If the same pipeline is already running, or the cluster fails.

    Examples
    --------
    >>> from pathlib import Path
    >>> from streamfilt import run_pipeline
    >>> job = '[[jobs]]\\nfrom = "samples"\\nto = "archive"\\nformat = "flac"\\npreset = "wind"'
    >>> _ = Path("pipeline.toml").write_text(job)
    >>> run_pipeline("pipeline.toml")
    BatchSummary(filtered=3, skipped=0, failed=0, ignored=...)
    >>> run_pipeline("pipeline.toml")
    BatchSummary(filtered=0, skipped=3, failed=0, ignored=...)
    """
    path = os.fspath(path)
    batches = load_pipeline(path, WritePolicy(overwrite, allow_damaged=allow_damaged))
    runner = Runner(jobs, scheduler, ledger_of(path), dry_run, on_report, on_progress, on_warning)
    return runner.run(batches)


def check_pipeline(config: Config, path: str) -> None:
    """Raise `ConfigError` if the jobs of `config`, read from `path`, collide or form a cycle."""
    try:
        Runner(ledger=ledger_of(path)).check(_batches(config, path, WritePolicy()))
    except UsageError as problem:
        raise ConfigError(f"{path}: {problem}") from None


def load_pipeline(path: str, policy: WritePolicy) -> list[Batch]:
    """Return the jobs of a config. Each may do what `policy` allows, besides its own keys."""
    config = load_config(path)
    if not config.jobs:
        raise ConfigError(
            f"{path}: the config has no jobs; add [[jobs]] with from and to, "
            "or use it with 'streamfilt process'"
        )
    if any(job.in_place for job in config.jobs):
        _refuse_if_renamed(path)
    return _batches(config, path, policy)


def ledger_of(path: str) -> str:
    """Every link to a pipeline file shares its ledger."""
    real = os.path.realpath(path) if os.path.islink(path) else path
    return os.path.splitext(real)[0] + _LEDGER_SUFFIX


def _refuse_if_renamed(path: str) -> None:
    """A renamed pipeline would get a new ledger, and filter its files in place a second time."""
    ledger = ledger_of(path)
    if os.path.lexists(ledger):
        return
    folder = os.path.dirname(ledger)
    try:
        names = [os.path.splitext(name) for name in sorted(os.listdir(folder or os.curdir))]
    except OSError:
        return
    configs = {stem for stem, suffix in names if suffix.lower() in _CONFIG_SUFFIXES}
    for stem, suffix in names:
        if suffix == _LEDGER_SUFFIX and stem not in configs and not stem.startswith("._"):
            raise UsageError(
                f"{path} has no ledger yet, and {os.path.join(folder, stem + suffix)} has no "
                f"config. If the config was renamed, rename that ledger to {ledger}, or files are "
                "filtered in place twice; if not, move it away during the first run"
            )


def _batches(config: Config, path: str, policy: WritePolicy) -> list[Batch]:
    base = os.path.dirname(path)

    def located(name: str) -> str:
        joined = os.path.join(base, os.path.expanduser(name))
        # The short form reads better in messages, but `link/..` is not the link's own folder.
        short = os.path.normpath(joined)
        return short if os.path.realpath(short) == os.path.realpath(joined) else joined

    return [
        Batch(
            tuple(map(located, job.sources)),
            None if job.to is None else located(job.to),
            config.for_job(job),
            policy._replace(
                overwrite=policy.overwrite or job.overwrite,
                in_place=job.in_place,
                allow_damaged=policy.allow_damaged or job.allow_damaged,
            ),
            Selection(
                job.format,
                job.copy_others,
                exclude=tuple(map(os.path.expanduser, job.exclude)),
                base=base,
            ),
            keep_times=job.keep_times,
            continuous=job.continuous,
            loop=job.loop,
            number=number,
        )
        for number, job in enumerate(config.jobs, 1)
    ]
