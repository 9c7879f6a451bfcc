"""`streamfilt process`: filter files, folders or a pipe."""

from typing import Any

import click

from streamfilt.batch.options import Batch, Selection, override
from streamfilt.cli.filter_flags import FilterFlags, filter_options
from streamfilt.cli.process.execute import run
from streamfilt.cli.process.request import Arguments
from streamfilt.cli.signals import signals_as_ctrl_c
from streamfilt.files.staging import WritePolicy

_TOPICS = {
    "Common options": "--output --cutoff --preset --config --in-place",
    "The filter": "--dehum --adaptive --per-channel --order --family --type --passband "
    "--stopband --passband-loss --stopband-attenuation --zero-phase",
    "The output": "--format --encoding --output-rate --bitrate --dither --on-clip --keep-times",
    "The edges of files": "--start --continuous --loop",
    "Existing files": "--overwrite --skip-existing --ledger --allow-damaged --dry-run",
    "Many files": "--files-from --copy-others --jobs --scheduler",
    "Raw samples": "--raw --rate --channels",
    "Reports": "--report --removed --json --plot --quiet --debug --help",
}


class _CommandWithTopics(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = {
            max(option.opts, key=len): option
            for option in self.get_params(ctx)
            if isinstance(option, click.Option)
        }
        topics = {
            title: [options.pop(flag) for flag in flags.split() if flag in options]
            for title, flags in _TOPICS.items()
        }
        for title, members in (topics | {"Other options": list(options.values())}).items():
            if rows := [row for option in members if (row := option.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=24)


@click.command("process", cls=_CommandWithTopics)
@click.argument("inputs", metavar="IN...", nargs=-1)
@click.option(
    "-o", "--output", metavar="OUT", help="The output: a file, a folder, or - for a pipe."
)
@click.option("--in-place", is_flag=True, help="Replace the inputs. There is no undo.")
@filter_options
@click.option(
    "--zero-phase", is_flag=True, help="Filter forward and backward, which doubles the attenuation."
)
@click.option(
    "--format", metavar="EXT", help="Such as flac or mp3. Default: OUT's extension, or the input's."
)
@click.option(
    "--encoding",
    metavar="NAME",
    help="same (default), pcm8, pcm16, pcm24, pcm32, float32, float64.",
)
@click.option(
    "--output-rate",
    "sample_rate",
    metavar="HZ",
    help="Convert to this sample rate. Default: the input's, if the format can hold it.",
)
@click.option(
    "--bitrate", metavar="RATE", help="Of a lossy format, as in 128k. Default: the input's."
)
@click.option(
    "--dither", metavar="MODE", help="auto (default: when the bit depth goes down), tpdf or none."
)
@click.option(
    "--on-clip",
    metavar="MODE",
    help="warn (default), fail, attenuate each file just enough, or attenuate-all by one gain.",
)
@click.option("--keep-times", is_flag=True, help="Give outputs their inputs' modification times.")
@click.option(
    "--start", metavar="MODE", help="rest (default), or settled: no thump from a DC offset."
)
@click.option("--continuous", is_flag=True, help="Treat each folder's files as one recording.")
@click.option("--loop", is_flag=True, help="Treat each file as a loop, with no step at its seam.")
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
@click.option("--skip-existing", is_flag=True, help="Keep outputs that exist: resumes a batch.")
@click.option(
    "--ledger", metavar="FILE", help="Record what is done here, so a rerun does only what changed."
)
@click.option("--allow-damaged", is_flag=True, help="Let --in-place replace a damaged input.")
@click.option("--dry-run", is_flag=True, help="List what would be done and why; write nothing.")
@click.option(
    "--files-from",
    metavar="FILE",
    help="Read input names from FILE or -, one on each line. They keep their folders under OUT.",
)
@click.option("--copy-others", is_flag=True, help="Also copy the files that are not audio.")
@click.option("-j", "--jobs", type=int, metavar="N", help="Files at once. Default: one per core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--raw", metavar="FORMAT", help="Read and write samples with no header, such as s16le or f32le."
)
@click.option("--rate", type=int, metavar="HZ", help="The sample rate of --raw.")
@click.option("--channels", type=int, metavar="N", help="The channel count of --raw.")
@click.option(
    "--report", metavar="PAGE", help="Write an HTML page that shows and plays what was removed."
)
@click.option(
    "--removed",
    metavar="OUT",
    help="Also write what the filter took out, as a file or a folder like the output.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each file.")
@click.option("--plot", metavar="FILE", help="Draw the spectrum before and after, as PNG or SVG.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def command(
    filter_flags: FilterFlags, inputs: tuple[str, ...], output: str | None, **options: Any
) -> None:
    """Filter audio files, folders, patterns, or a pipe (-).

    \b
    Examples:
      streamfilt process in.wav -o out.wav --cutoff 80
      streamfilt process recordings -o clean --preset voice
      arecord -f dat | streamfilt process - -o - --cutoff 80 | aplay
    """

    def take(*names: str) -> dict[str, Any]:
        return {name: options.pop(name) for name in names}

    context = click.get_current_context()
    if not inputs and options["files_from"] is None:
        raise click.UsageError("no input is given; add IN, or --files-from FILE", context)
    filter_flags.require()
    # A missing flag keeps the config's value.
    options["zero_phase"] = options["zero_phase"] or None
    changes = take("start", "encoding", "sample_rate", "bitrate", "dither", "on_clip", "zero_phase")
    batch = Batch(
        inputs,
        output,
        override(filter_flags.load(), **changes),
        WritePolicy(**take("overwrite", "in_place", "allow_damaged")),
        Selection(**take("format", "copy_others", "removed")),
        **take("skip_existing", "keep_times", "continuous", "loop"),
    )
    with signals_as_ctrl_c():
        if not run(Arguments(batch, **options).checked()):
            context.exit(1)
