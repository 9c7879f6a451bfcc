"""Exports a design's coefficients in the formats of other programs."""

import json
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from streamfilt.design.sections import Floats, decibels, is_stable, response
from streamfilt.errors import UsageError
from streamfilt.render.overview import OTHER_CHANNELS, DesignedStage, Overview
from streamfilt.render.pipewire import pipewire

SOS_NAMES = ("b0", "b1", "b2", "a0", "a1", "a2")
FLOAT32_TOLERANCE_DB = 0.1
MINIDSP_EQUALISER_BIQUADS, MINIDSP_CROSSOVER_BIQUADS = 10, 8


def _format_exact(value: float) -> str:
    """Format a double without loss, with a point and no exponent so that any parser reads it."""
    return np.format_float_positional(value + 0.0, trim="0")


def _named_coefficients(section: Sequence[float], feedback_sign: int = 1) -> dict[str, str]:
    """Return the five coefficients by name, for targets that assume a0 = 1."""
    b0, b1, b2, _, a1, a2 = section
    values = {"b0": b0, "b1": b1, "b2": b2, "a1": feedback_sign * a1, "a2": feedback_sign * a2}
    return {name: _format_exact(value) for name, value in values.items()}


def _only_cascade(overview: Overview, target: str) -> Floats:
    if len(overview.cascades) > 1:
        raise UsageError(
            f"the channels go through different stages, but {target} holds one cascade; "
            "export a channel at a time with --only-channel N."
        )
    return overview.cascades[0].sos


def sox(overview: Overview) -> str:
    """Return SoX effects, to be placed after the output file's name."""
    sos = _with_headroom(_only_cascade(overview, "a SoX effects chain"), overview)
    return " ".join(f"biquad {' '.join(map(_format_exact, section))}" for section in sos)


def _with_headroom(sos: Floats, overview: Overview) -> Floats:
    """Rescale so that the peak gain between sections is from -12 to -6 dB.

    SoX clips and rounds after each effect. Gain moves in powers of two, which adds no error.
    """
    frequencies_hz = overview.frequencies_hz(lowest_hz=overview.sample_rate * 1e-7)
    partial, scaled, bits_down = np.ones(len(frequencies_hz)), sos.copy(), 0
    for section in scaled[:-1]:
        partial *= np.abs(response(section, frequencies_hz, overview.sample_rate))
        bits = math.ceil(math.log2(partial.max() or 1) + 0.99)
        section[:3] *= 2.0 ** (bits_down - bits)
        bits_down = bits
    scaled[-1, :3] *= 2.0**bits_down
    return scaled


def ffmpeg(overview: Overview) -> str:
    """Return a filter graph for -af."""
    if len(overview.cascades) == 1:
        return _ffmpeg_biquads(overview.cascades[0].sos)
    if overview.channels is None:
        raise UsageError(
            "the channels go through different stages, so FFmpeg's graph must know how many "
            "there are; add --channels N."
        )
    # biquad selects channels by speaker name, which depends on the file; pan selects by number.
    biquads = {n: _ffmpeg_biquads(c.sos) for c in overview.cascades for n in c.channels}
    numbers = sorted(biquads)
    split = f"aformat=dblp,asplit={len(numbers)}" + "".join(f"[in{n}]" for n in numbers)
    branches = (f"[in{n}]pan=mono|c0=c{n - 1},{biquads[n]}[out{n}]" for n in numbers)
    merge = "".join(f"[out{n}]" for n in numbers) + f"amerge=inputs={len(numbers)}"
    return ";".join([split, *branches, merge])


def _ffmpeg_biquads(sos: Floats) -> str:
    options = (
        ":".join(
            f"{name}={_format_exact(value)}" for name, value in zip(SOS_NAMES, section, strict=True)
        )
        for section in sos
    )
    return ",".join(f"biquad={coefficients}:precision=f64" for coefficients in options)


def camilladsp(overview: Overview) -> str:
    """Return the filters and pipeline parts of a CamillaDSP 3 config."""
    filters, pipeline = [], []
    for entry in overview.entries:
        names = []
        for number, section in enumerate(entry.design.sos.tolist(), 1):
            names.append(f"stage{entry.number}_{entry.stage.type}_{number}")
            filters += [f"  {names[-1]}:", "    type: Biquad", "    parameters:"]
            filters += [
                f"      {k}: {v}"
                for k, v in ({"type": "Free"} | _named_coefficients(section)).items()
            ]
        pipeline.append("  - type: Filter")
        if entry.stage.channels:
            pipeline.append(f"    channels: {[channel - 1 for channel in entry.stage.channels]}")
        pipeline += ["    names:", *(f"      - {name}" for name in names)]
    return "\n".join(
        [
            f"# For a samplerate of {overview.sample_rate:.12g}.",
            *(["filters:", *filters] if filters else ["filters: {}"]),
            *(["pipeline:", *pipeline] if pipeline else ["pipeline: []"]),
        ]
    )


def equalizer_apo(overview: Overview) -> str:
    """Return lines for config.txt, which apply only at the sample rate that they are for."""
    rate = f"{overview.sample_rate:.12g}"
    lines = [f"# For a device at {rate} Hz. At any other rate, these lines do nothing."]
    lines.append(f"If: sampleRate == {rate}")
    for entry in overview.entries:
        lines.append(f"Channel: {' '.join(map(str, entry.stage.channels or ['all']))}")
        lines += (
            f"Filter: ON IIR Order 2 Coefficients {' '.join(map(_format_exact, section))}"
            for section in entry.design.sos
        )
    return "\n".join([*lines, "Channel: all", "EndIf:"])


def minidsp(overview: Overview) -> str:
    """Return text for the advanced biquad mode, whose a1 and a2 have the opposite sign."""
    lines = []
    for number, section in enumerate(_only_cascade(overview, "a miniDSP block").tolist(), 1):
        lines += [
            f"biquad{number}",
            *(f"{k}={v}" for k, v in _named_coefficients(section, -1).items()),
        ]
    return ",\n".join(lines)


def minidsp_warnings(overview: Overview) -> Iterator[str]:
    """Yield a warning if the export has more biquads than a miniDSP block takes."""
    count = len(overview.cascades[0].sos)
    if count > MINIDSP_CROSSOVER_BIQUADS:
        remedy = "split them over several blocks"
        if count <= MINIDSP_EQUALISER_BIQUADS:
            remedy = "load them into an equaliser"
        yield (
            f"the export has {count} biquads, but a miniDSP takes {MINIDSP_EQUALISER_BIQUADS} in "
            f"an equaliser and {MINIDSP_CROSSOVER_BIQUADS} in a crossover; {remedy}, or use a "
            "lower order or fewer stages."
        )


def cmsis(overview: Overview) -> str:
    """Return a C array for CMSIS-DSP's float cascades, which also add the feedback terms."""
    sos = _only_cascade(overview, "a CMSIS-DSP instance")
    rows = (
        " ".join(f"{value}f," for value in _named_coefficients(s, -1).values())
        for s in sos.tolist()
    )
    return "\n".join(
        [
            f"/* For {overview.sample_rate:.12g} Hz. A row is b0, b1, b2, a1, a2. */",
            f"#define STREAMFILT_SECTIONS {len(sos)}",
            "static const float32_t streamfilt_coefficients[5 * STREAMFILT_SECTIONS] = {",
            *(f"    {row}" for row in rows),
            "};",
        ]
    )


def as_json(overview: Overview) -> str:
    """Return the details of each stage, and the sections of each group of channels."""
    cascades = [
        {
            "channels": None if c.label in ("", OTHER_CHANNELS) else c.channels,
            "stages": [entry.number for entry in c.entries],
            "sos": c.sos.tolist(),
        }
        for c in overview.cascades
    ]
    stages = list(map(_stage_data, overview.entries))
    return json.dumps({"sample_rate": overview.sample_rate, "stages": stages, "cascades": cascades})


def _stage_data(entry: DesignedStage) -> dict[str, object]:
    design = entry.design
    return {
        "stage": entry.number,
        "type": entry.stage.type,
        "family": getattr(entry.stage, "family", None),
        "channels": entry.stage.channels,
        "order": design.order,
        "cutoff_hz": design.cutoff_hz,
        "sos": design.sos.tolist(),
        "zeros": [[zero.real, zero.imag] for zero in design.zeros],
        "poles": [[pole.real, pole.imag] for pole in design.poles],
        "gain": design.gain,
        "specification": [
            # JSON has no infinity, which is the level at an edge that lies on a zero.
            need._replace(reached_db=max(need.reached_db, -999.0))._asdict()
            for need in entry.requirements
        ],
    }


def float32_warnings(overview: Overview) -> Iterator[str]:
    """Yield a warning for each stage that single-precision coefficients would spoil."""
    for entry in overview.entries:
        sos = entry.design.sos
        rounded = sos.astype(np.float32).astype(float)
        subject = f"stage {entry.number}: with float32 coefficients"
        remedy = "use double precision, a lower sample rate or a gentler filter"
        if not is_stable(rounded):
            yield f"{subject} the filter is unstable; {remedy}."
        elif entry.features_hz:
            probes_hz = np.outer(entry.features_hz, [0.5, 0.98, 1, 1.02, 2]).ravel()
            wanted, got = (
                np.maximum(decibels(response(s, probes_hz, overview.sample_rate)), -40)
                for s in (sos, rounded)
            )
            if (error_db := np.abs(got - wanted).max()) > FLOAT32_TOLERANCE_DB:
                yield f"{subject} the response is off by {error_db:.1f} dB; {remedy}."


EXPORTS: dict[str, Callable[[Overview], str]] = {
    "json": as_json,
    "sox": sox,
    "ffmpeg": ffmpeg,
    "camilladsp": camilladsp,
    "pipewire": pipewire,
    "equalizer-apo": equalizer_apo,
    "minidsp": minidsp,
    "cmsis": cmsis,
}
FLOAT32_TARGETS = ("pipewire", "minidsp", "cmsis")


def export(overview: Overview, target: str) -> str:
    """Return the text for one of `EXPORTS`."""
    for entry in overview.entries:
        if entry.stage.type == "adaptive":
            raise UsageError(
                f"stage {entry.number} is adaptive: its cutoff follows the audio, so fixed "
                "coefficients cannot describe it; export a highpass instead, or run the stage "
                "with 'streamfilt live' or 'streamfilt process'."
            )
    return EXPORTS[target](overview)
