"""Exports a design as a PipeWire filter-chain, which appears as a filtered microphone.

Older versions of PipeWire take no raw coefficients. So each section is rebuilt from the built-in
filters that are set by a frequency and a Q: a weighted sum of a notch, a bandpass and a highpass or
lowpass with the section's poles equals any numerator.
"""

import math
from collections.abc import Sequence

from streamfilt.errors import UsageError
from streamfilt.render.overview import OTHER_CHANNELS, Overview

_MAX_CHANNELS = 64
_NEGLIGIBLE = 1e-7  # Below the precision of float32, in which PipeWire filters.
# Before version 1.4, bq_highpass and bq_lowpass read "Q" as a resonance in dB. At this value, both
# meanings give the same filter. A bq_peaking then moves the poles to the Q that is wanted.
_PORTABLE_Q = 0.947164542

_CONFIG = """\
# A filtered microphone, at {rate} Hz. Save this as
# ~/.config/pipewire/pipewire.conf.d/streamfilt.conf, and restart PipeWire.
context.modules = [
  {{ name = libpipewire-module-filter-chain
    flags = [ nofail ]
    args = {{
      node.description = "Filtered microphone"
      audio.rate = {rate}
      audio.channels = {channels}
      audio.position = [ {positions} ]
      # To filter playback instead, swap the next two lines' values and write Audio/Sink.
      capture.props = {{ node.name = "filter_chain.streamfilt.device" node.passive = true }}
      playback.props = {{ node.name = "filter_chain.streamfilt" media.class = Audio/Source }}
      filter.graph = {{
        nodes = [
          {nodes}
        ]
        links = [
          {links}
        ]
        inputs = [ {inputs} ]
        outputs = [ {outputs} ]
      }}
    }}
  }}
]"""


def pipewire(overview: Overview) -> str:
    """Return a config fragment. Unless the channels are known, it has at least two."""
    named = (max(entry.stage.channels or (0,)) for entry in overview.entries)
    channels = overview.channels or max([2, *named])
    if channels > _MAX_CHANNELS:
        raise UsageError(f"a PipeWire filter-chain has at most {_MAX_CHANNELS} channels.")
    if overview.sample_rate != round(overview.sample_rate):
        raise UsageError("PipeWire needs a whole number for --rate.")
    cascade_of = {number: one for one in overview.cascades for number in one.channels}
    others = next((one for one in overview.cascades if one.label == OTHER_CHANNELS), None)
    graph = _Graph(overview.sample_rate)
    # PipeWire repeats a graph with one input for every channel.
    for number in range(1, channels + 1 if len(overview.cascades) > 1 else 2):
        graph.add_cascade(cascade_of.get(number, others or overview.cascades[0]).sos.tolist())
    positions = {1: "MONO", 2: "FL FR"}.get(channels)
    return _CONFIG.format(
        rate=round(overview.sample_rate),
        channels=channels,
        positions=positions or " ".join(f"AUX{index}" for index in range(channels)),
        nodes="\n          ".join(graph.nodes),
        links="\n          ".join(graph.links),
        inputs=" ".join(graph.inputs),
        outputs=" ".join(graph.outputs),
    )


class _Graph:
    def __init__(self, sample_rate: float) -> None:
        self._sample_rate = sample_rate
        self.nodes: list[str] = []
        self.links: list[str] = []
        self.inputs: list[str] = []
        self.outputs: list[str] = []

    def add_cascade(self, sos: Sequence[Sequence[float]]) -> None:
        last, gain = self._add("copy", {}, {}), 1.0
        self.inputs.append(f'"{last}:In"')
        for section in sos:
            terms = self._add_section(last, section)
            if len(terms) == 1:
                ((last, weight),) = terms.items()
                gain *= weight
            else:
                last = self._add_mixer(list(terms.items()))
        # In older versions, a mixer with one input ignores its gain.
        self.outputs.append(f'"{self._add_mixer([(last, gain / 2)] * 2)}:Out"')

    def _add_section(self, source: str, section: Sequence[float]) -> dict[str, float]:
        """Add the nodes whose weighted sum is one section, and return each one's weight."""
        b0, b1, b2, _, a1, a2 = section
        if not (b0 or b1 or b2) or not (b1 or b2 or a1 or a2):
            return {source: b0}
        # With z = (1 + s)/(1 - s), these are the denominator's terms in s^2, s and 1.
        d2, d1, d0 = 1 - a1 + a2, 2 * (1 - a2), 1 + a1 + a2
        high, band, low = (b0 - b1 + b2) / d2, 2 * (b0 - b2) / d1, (b0 + b1 + b2) / d0
        hz, q = math.atan(math.sqrt(d0 / d2)) * self._sample_rate / math.pi, math.sqrt(d0 * d2) / d1
        # A notch is a highpass plus a lowpass, so it provides the smaller of those two.
        notch = min(high, low, key=abs)
        weights = {
            "notch": notch,
            "bandpass": band,
            "highpass": high - notch,
            "lowpass": low - notch,
        }
        least = _NEGLIGIBLE * max(map(abs, weights.values()))
        return {
            self._add_filter(source, kind, hz, q): weight
            for kind, weight in weights.items()
            if abs(weight) > least
        }

    def _add_filter(self, source: str, kind: str, hz: float, q: float) -> str:
        if kind in ("notch", "bandpass"):
            return self._add(f"bq_{kind}", {"Freq": hz, "Q": q}, {"In": source})
        first = self._add(f"bq_{kind}", {"Freq": hz, "Q": _PORTABLE_Q}, {"In": source})
        peak = {"Q": math.sqrt(q * _PORTABLE_Q), "Gain": 20 * math.log10(q / _PORTABLE_Q)}
        return self._add("bq_peaking", {"Freq": hz, **peak}, {"In": first})

    def _add_mixer(self, terms: Sequence[tuple[str, float]]) -> str:
        gains = {f"Gain {number}": weight for number, (_, weight) in enumerate(terms, 1)}
        sources = {f"In {number}": node for number, (node, _) in enumerate(terms, 1)}
        return self._add("mixer", gains, sources)

    def _add(self, label: str, controls: dict[str, float], sources: dict[str, str]) -> str:
        name = f"n{len(self.nodes) + 1}"
        values = " ".join(f'"{key}" = {value:.9g}' for key, value in controls.items())
        control = f" control = {{ {values} }}" if controls else ""
        self.nodes.append(f"{{ type = builtin name = {name} label = {label}{control} }}")
        self.links += (
            f'{{ output = "{source}:Out" input = "{name}:{port}" }}'
            for port, source in sources.items()
        )
        return name
