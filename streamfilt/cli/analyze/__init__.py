"""`streamfilt analyze`: find the right cutoff, the hum and the bursts in recordings."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence

import click

from streamfilt.analysis import Findings, combine
from streamfilt.analysis.resolve import suggest
from streamfilt.analysis.spectrum import Spectrum, peaks_over_time
from streamfilt.batch.listing import Listing
from streamfilt.cli.analyze import text
from streamfilt.cli.analyze.spreadsheet import as_csv
from streamfilt.cli.analyze.survey import Result, analyze_all
from streamfilt.cli.messages import error, print_data, say, warn
from streamfilt.cli.pictures import check_picture, save_bytes, save_picture
from streamfilt.config import Config, dump_toml
from streamfilt.config.faults import listed
from streamfilt.errors import FileError, UsageError
from streamfilt.files.staging import exists_error
from streamfilt.render.spectra import plot_findings
from streamfilt.render.text import printable

_MAX_FILES_IN_FULL = 4
_PEAKS_PER_PLOT = 1500
_CONFIG_SUFFIXES = (".toml", ".yaml", ".json")


@click.command("analyze")
@click.argument("inputs", metavar="IN...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each file.")
@click.option(
    "--csv",
    "csv_path",
    type=click.Path(dir_okay=False),
    help="Save a spreadsheet with a row for each file.",
)
@click.option("--per-channel", is_flag=True, help="Suggest a filter for each channel on its own.")
@click.option(
    "--plot",
    type=click.Path(dir_okay=False),
    help="Draw the spectrum, the suggested filter and the events over time to a PNG or SVG.",
)
@click.option(
    "--write-config",
    "config_path",
    type=click.Path(dir_okay=False),
    help="Save the suggested stages as a TOML, YAML or JSON config.",
)
@click.option(
    "--overwrite", is_flag=True, help="Let --csv and --write-config replace an existing file."
)
def command(
    inputs: tuple[str, ...],
    as_json: bool,
    csv_path: str | None,
    per_channel: bool,
    plot: str | None,
    config_path: str | None,
    overwrite: bool,
) -> None:
    """Find rumble, hum, wind and pops, and suggest a filter.

    IN is a file, a folder or a pattern. The suggestion keeps the lowest voice. More than four files
    are shown as a table. For several files, --write-config and --plot use one filter that is safe
    for them all.

    \b
    Examples:
      streamfilt analyze interview.wav
      streamfilt analyze card --csv survey.csv
      streamfilt analyze recordings --write-config recordings.toml
    """
    if "-" in inputs:
        raise UsageError("analyze reads files, not pipes; save the audio to a file first.")
    if plot is not None:
        check_picture(plot)
    if config_path is not None:
        _check_output("--write-config", config_path, _CONFIG_SUFFIXES, overwrite)
    if csv_path is not None:
        _check_output("--csv", csv_path, (".csv",), overwrite)

    listing = Listing(inputs, None, on_warning=warn)
    results = [Result(report.source, error=report.error) for report in listing.unreadable]
    results += [
        Result(pattern, error=f"{pattern}: no audio files match this pattern")
        for pattern in listing.unmatched
    ]
    for result in results:
        error(str(result.error))
    as_table = len(listing) > _MAX_FILES_IN_FULL
    found: dict[str, Findings] = {}

    def show(result: Result) -> None:
        results.append(result)
        if as_json:
            print_data(json.dumps(result.to_data(per_channel)))
        if result.findings is None:
            error(str(result.error))
            return
        for warning in result.findings.warnings:
            warn(f"{result.source}: {warning}")
        if as_table and not as_json:
            rows = text.table_rows(result.source, result.findings, per_channel)
            print_data("\n".join(rows if found else [text.TABLE_HEADING, *rows]))
        elif not as_json:
            lines = text.describe(result.source, result.findings, per_channel)
            print_data("\n" * bool(found) + "\n".join(lines))
        found[result.source] = result.findings

    spectrum = None if plot is None else Spectrum()
    analyze_all(listing, show, spectrum)
    if not results:
        raise FileError(f"no audio files were found in {', '.join(inputs)}")
    failed = sum(result.findings is None for result in results)
    if as_table and not as_json:
        print_data(f"\n{text.totals([one.findings for one in results if one.findings], failed)}")
    if csv_path is not None:
        rows = [result.to_data(per_channel) for result in results]
        save_bytes(as_csv(rows), csv_path, overwrite=overwrite)
        say(f"Wrote {csv_path}")

    if found:
        joint = combine(found.values())
        mixed = any(findings.channels != joint.channels for findings in found.values())
        config, reasons = suggest(joint, per_channel=per_channel and not mixed)
        if len(found) > 1 and not as_json:
            print_data("\n".join([f"\nFor all {len(found):,} files", *text.suggestion(reasons)]))
        if per_channel and mixed and (plot or config_path):
            warn("the files have different numbers of channels, so all channels get one filter")
        if failed and (plot or config_path):
            warn("the suggestion leaves out the files that could not be read")
        if config_path is not None:
            data = _config_text(config, reasons, config_path).encode()
            save_bytes(data, config_path, overwrite=overwrite)
            say(f"Wrote {config_path}")
        if plot is not None and spectrum is not None:
            _plot(spectrum, joint, found, config, plot)
    if failed:
        raise click.exceptions.Exit(1)


def _check_output(flag: str, path: str, suffixes: Sequence[str], overwrite: bool) -> None:
    if not path.lower().replace(".yml", ".yaml").endswith(tuple(suffixes)):
        raise UsageError(f"{flag} is {path}; give a name that ends in {listed(suffixes)}.")
    if os.path.lexists(path) and not overwrite:
        raise exists_error(path)


def _config_text(config: Config, reasons: Sequence[str], path: str) -> str:
    if path.lower().endswith(".json"):
        return json.dumps(config.to_data(defaults=False), indent=2) + "\n"
    comments = "".join(f"# {line}\n" for line in ("From streamfilt analyze.", *reasons))
    if path.lower().endswith(".toml"):
        return f"{comments}\n{dump_toml(config)}"
    import yaml

    return f"{comments}\n{yaml.safe_dump(config.to_data(defaults=False), sort_keys=False)}"


def _plot(
    spectrum: Spectrum, joint: Findings, found: Mapping[str, Findings], config: Config, path: str
) -> None:
    if not spectrum.bands()[0].size:
        raise FileError(f"cannot draw {path}: there is no audio to measure")
    rows, peaks = {printable(source): findings for source, findings in found.items()}, None
    if len(found) == 1:
        rows = {f"channel {number}": one for number, one in enumerate(joint.by_channel, 1)}
        peaks = peaks_over_time(next(iter(found)), _PEAKS_PER_PLOT)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A file's name may be in any script.
        save_picture(plot_findings(spectrum, joint, rows, config.stages, peaks), path)
    say(f"Wrote {path}")
