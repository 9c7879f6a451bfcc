"""Everything that a processor needs, designed and checked for one sample rate and channel count.

A plan can be pickled, so a process that only runs audio does no design work.
"""

from __future__ import annotations

import functools
import math
import numbers
import pickle
from typing import TYPE_CHECKING, NamedTuple

from streamfilt.design import Chain
from streamfilt.engine.adaptive import AdaptiveDesign
from streamfilt.engine.coefficients import CoefficientTables, settling_frames
from streamfilt.engine.designer import Designer
from streamfilt.engine.timeline import Timeline, plan_timeline
from streamfilt.errors import ConfigError

if TYPE_CHECKING:
    from streamfilt.config import Config, ConfigLike


class LazyConfig:
    """A config that is unpickled on first use, so that loading a plan does not import pydantic."""

    def __init__(self, value: Config | bytes) -> None:
        self._value = value

    def __reduce__(self) -> tuple[type[LazyConfig], tuple[bytes]]:
        value = self._value
        return LazyConfig, (value if isinstance(value, bytes) else pickle.dumps(value),)

    def get(self) -> Config:
        config: Config = (
            pickle.loads(self._value) if isinstance(self._value, bytes) else self._value
        )
        self._value = config
        return config


class Plan(NamedTuple):
    """A config designed for one sample rate and channel count. Create it with `prepare`.

    `Processor` and `Processor.update` accept a plan in place of a config. A plan can be pickled.

    Attributes
    ----------
    tables : CoefficientTables
        The filter, in the form that the back ends use.
    fade_frames : int
        The length of a crossfade, in frames.
    settled : bool
        Whether the filter starts in the steady state for the first frame, instead of at rest.
    timeline : Timeline or None
        The automation, if there is any.
    source : LazyConfig or None, default None
        The config that was prepared, for `Processor.config`.

    Examples
    --------
    >>> from streamfilt import Highpass
    >>> plan = prepare(Highpass(cutoff_hz=80), sample_rate=48000, channels=2)
    >>> plan.channels, plan.fade_frames
    (2, 960)
    """

    tables: CoefficientTables
    fade_frames: int
    settled: bool
    timeline: Timeline | None
    source: LazyConfig | None = None

    @property
    def chain(self) -> Chain:
        """The sections of every channel. An adaptive stage is at rest."""
        return self.tables.chain

    @property
    def sample_rate(self) -> float:
        """The sample rate, in Hz."""
        return self.chain.sample_rate

    @property
    def channels(self) -> int:
        """The number of channels."""
        return self.tables.channels

    @property
    def latency_frames(self) -> int:
        """How late a processor's output is. It is 0 for fixed filters."""
        return self.tables.latency_frames

    @property
    def period_frames(self) -> int:
        """Delaying the input by a multiple of this only delays the output. 1 for fixed filters."""
        nodes = self.tables.nodes
        return math.lcm(*(node.step_frames for node in nodes if isinstance(node, AdaptiveDesign)))

    def decay_frames(self, decay_db: float) -> int:
        """Return the number of frames after which earlier input no longer matters.

        Parameters
        ----------
        decay_db : float
            How far the response must have decayed in every channel. Automation is not considered.

        Returns
        -------
        int
            An estimate from the poles that errs on the long side, plus the time that an adaptive
            stage takes to forget.

        Examples
        --------
        >>> from streamfilt import Highpass
        >>> prepare(Highpass(cutoff_hz=80), 48000, 1).decay_frames(120)
        4163
        """
        memory = self.tables.warm_up_frames if self.tables.nodes else 0
        return settling_frames(self.chain, decay_db) + memory


def prepare(
    config: ConfigLike, sample_rate: float, channels: int, *, offline: bool = False
) -> Plan:
    """Design and check a config, including its automation.

    Parameters
    ----------
    config : Config, stage or list of stages
        The filter.
    sample_rate : float
        In Hz.
    channels : int
        From 1 to 1024.
    offline : bool, default False
        Whether the plan is for a file or an array, whose latency `filter_aligned` trims. An
        adaptive stage then looks further ahead by default, and `zero_phase` is checked.

    Returns
    -------
    Plan
        Ready for any number of processors with this sample rate and channel count.

    Raises
    ------
    ConfigError
        If an argument is invalid, or a stage is "auto" or cannot be designed at this sample rate.

    Examples
    --------
    >>> from streamfilt import Highpass, Processor
    >>> plan = prepare(Highpass(cutoff_hz=80), sample_rate=48000, channels=2)
    >>> processors = [Processor(plan, 48000, 2) for _ in range(3)]
    """
    from streamfilt.config import as_config
    from streamfilt.config.limits import MAX_CHANNELS

    if not (_is_number(sample_rate, numbers.Real) and 0 < sample_rate < math.inf):
        raise ConfigError(f"sample_rate is {sample_rate!r}; give a number of Hz above 0")
    if not (_is_number(channels, numbers.Integral) and 1 <= channels <= MAX_CHANNELS):
        raise ConfigError(f"channels is {channels!r}; give a whole number from 1 to {MAX_CHANNELS}")
    config = as_config(config)
    return make_plan(
        config, Designer(float(sample_rate), int(channels), config.per_channel, offline)
    )


def _is_number(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


@functools.lru_cache(maxsize=16)
def make_plan(config: Config, designer: Designer) -> Plan:
    config.refuse_auto("a Processor")
    tables = designer.tables(config.stages)
    fade_frames = round(config.fade_ms * designer.sample_rate / 1000)
    timeline = None
    if config.automation:
        timeline = plan_timeline(config, designer, fade_frames)
        if timeline.designer != designer:
            tables = timeline.designer.tables(config.stages)
    plan = Plan(tables, fade_frames, config.start == "settled", timeline, LazyConfig(config))
    if designer.offline and config.output.zero_phase:
        check_reversible(plan)
    return plan


def check_reversible(plan: Plan) -> None:
    """Refuse a plan that zero phase cannot run backward."""
    if plan.timeline:
        raise ConfigError("zero_phase cannot run automation backward; leave one of them out")
    if plan.tables.nodes:
        raise ConfigError(
            "zero_phase cannot run an adaptive stage backward, because its cutoff would move "
            "differently and the phase shifts would not cancel; leave one of them out"
        )
