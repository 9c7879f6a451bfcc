"""Designs a list of stages as the nodes that run it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from streamfilt.design import Chain, design_chain
from streamfilt.design.checks import as_edges
from streamfilt.engine.adaptive import FILE_LOOKAHEAD_MS, STREAM_LOOKAHEAD_MS, AdaptiveDesign
from streamfilt.engine.coefficients import CoefficientTables, NodeDesign, tabulate
from streamfilt.engine.nodes import DelayDesign

if TYPE_CHECKING:
    from streamfilt.config import AdaptiveHighpass, Stage


class Designer(NamedTuple):
    """Everything besides the stages that decides how a stream is filtered."""

    sample_rate: float
    channels: int
    per_channel: bool = False
    offline: bool = False  # The latency will be trimmed, so a longer look-ahead costs nothing.
    lanes: bool = False  # Three copies of every channel; see `design/removed.py`.
    latency_frames: int = 0  # A filter with less is delayed to match.

    def chain(self, stages: Sequence[Stage]) -> Chain:
        """Check all the stages, and return their sections. Adaptive stages are at rest."""
        if self.lanes:
            from streamfilt.design.removed import design_lanes

            return design_lanes(stages, self.sample_rate, self.channels)
        return design_chain(stages, self.sample_rate, self.channels)

    def tables(self, stages: Sequence[Stage]) -> CoefficientTables:
        tables, parts = tabulate(self.chain(stages)), self._parts(stages)
        if len(parts) == 1 and not self.latency_frames:
            return tables
        nodes: list[NodeDesign] = [
            tabulate(self.chain(part)) if isinstance(part, list) else part for part in parts
        ]
        if (missing := self.latency_frames - sum(node.latency_frames for node in nodes)) > 0:
            nodes.append(DelayDesign(missing, tables.channels))
        return tables._replace(
            warm_up_frames=sum(node.warm_up_frames + node.latency_frames for node in nodes),
            latency_frames=sum(node.latency_frames for node in nodes),
            nodes=tuple(nodes),
        )

    def adaptive_designs(self, stages: Sequence[Stage]) -> list[AdaptiveDesign]:
        return [part for part in self._parts(stages) if isinstance(part, AdaptiveDesign)]

    def _parts(self, stages: Sequence[Stage]) -> list[list[Stage] | AdaptiveDesign]:
        """Return the adaptive designs and the runs of fixed stages. A run always comes first."""
        parts: list[list[Stage] | AdaptiveDesign] = [[]]
        for stage in (stage for stage in stages if stage.enabled):
            last = parts[-1]
            if stage.type == "adaptive":
                design = self._adaptive_design(stage)
                parts[-1:] = [last, design] if isinstance(last, list) else _merged(last, design)
            elif isinstance(last, list):
                last.append(stage)
            else:
                parts.append([stage])
        return parts

    def _adaptive_design(self, stage: AdaptiveHighpass) -> AdaptiveDesign:
        (resting_hz,) = as_edges(stage.cutoff_hz)
        chosen = frozenset(stage.channels or range(1, self.channels + 1))
        usual_ms = FILE_LOOKAHEAD_MS if self.offline else STREAM_LOOKAHEAD_MS
        return AdaptiveDesign(
            self.sample_rate,
            tuple(resting_hz * (channel + 1 in chosen) for channel in range(self.channels)),
            max_cutoff_hz=stage.max_cutoff_hz,
            sensitivity=stage.sensitivity,
            lookahead_ms=usual_ms if stage.lookahead_ms is None else stage.lookahead_ms,
            per_channel=self.per_channel or len(chosen) == 1,
            lanes=self.lanes,
        )


def _merged(first: AdaptiveDesign, second: AdaptiveDesign) -> list[AdaptiveDesign]:
    """Merge stages that differ only in their channels and resting cutoffs, to share one delay."""
    pairs = list(zip(first.cutoffs_hz, second.cutoffs_hz, strict=True))
    alike = replace(first, cutoffs_hz=second.cutoffs_hz) == second
    if not (alike and first.per_channel) or any(map(all, pairs)):
        return [first, second]
    return [replace(first, cutoffs_hz=tuple(map(max, pairs)))]
