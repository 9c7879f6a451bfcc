from typing import final

PATHS: tuple[str, ...]
"""The instruction sets that this CPU supports, fastest first."""

FORMATS: tuple[str, ...]
"""The encodings that `transcode` takes, by index, in the machine's byte order."""

@final
class KernelCascade:
    """Second-order sections with their state, for interleaved channels."""

    def __new__(cls, table: object, literal: bool, path: str, /) -> KernelCascade: ...
    def address(self) -> int:
        """Return where the C struct is, which is valid while this object lives."""

    def set_state(self, values: object, /) -> None: ...
    def get_raw_state(self) -> bytes: ...
    def set_raw_state(self, state: bytes, /) -> None: ...
    def process(
        self,
        block: object,
        out: object,
        history: object,
        position: int,
        fades: object = (),
        backward: bool = False,
        /,
    ) -> int:
        """As `BlockFilter.process`, also for int16 and int32. Return -1 for unfit arguments."""

    def transcode(
        self,
        data: object,
        source: int,
        out: object,
        target: int,
        gain: float = 1.0,
        dither: float = 0.0,
        dither_index: int = 0,
        history: object = None,
        position: int = 0,
        fades: object = (),
        /,
    ) -> tuple[float, float, float, float, int, int]:
        """Decode, filter and encode; return the fields of `Levels` for these frames.

        `dither` is the noise's largest magnitude, and `dither_index` the number of samples that
        came before these. The last three arguments are those of `process`.
        """

def adapt(
    tuning: object,
    state: object,
    delay: object,
    decimation: int,
    linked: bool,
    lanes: bool,
    position: int,
    block: object,
    out: object,
    trace: object,
    /,
) -> int:
    """Run `AdaptiveFilter.process` on that filter's arrays; return -1 if one does not fit."""
