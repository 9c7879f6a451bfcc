"""Validation of the arrays that are passed to a processor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilt.engine.backends import Floats
from streamfilt.errors import BlockError


def checked_floats(block: object, name: str, *, takes_pcm: bool = False) -> NDArray[Any]:
    """Return the argument called `name` as float32 or float64, or perhaps as int16 or int32."""
    if takes_pcm and isinstance(block, bytes | bytearray):
        raise BlockError(
            f"{name} is raw bytes; for 16-bit audio, pass np.frombuffer({name}, '<i2')"
        )
    try:
        array = np.asarray(block)
    except ValueError as problem:
        raise BlockError(f"{name} is not an array of frames: {problem}") from None
    # A list of Python integers has no width, whichever one NumPy gives it.
    is_pcm = array.dtype.kind == "i" and array.itemsize in (2, 4) and not isinstance(block, list)
    if takes_pcm and is_pcm:
        return array
    if array.dtype.kind in "iu":
        full_scale = 1 << (8 * array.itemsize - 1)
        centred = name if array.dtype.kind == "i" else f"({name} - {full_scale}.0)"
        raise BlockError(
            f"{name} holds {array.dtype} integers, whose full scale is unknown here; scale them "
            f"to floats between -1 and 1 first, for instance {centred} / {full_scale}"
            + ", or give int16 or int32"
            * takes_pcm
        )
    if array.dtype.type not in (np.float32, np.float64):
        raise BlockError(f"{name} holds {array.dtype}; convert it to float32 or float64")
    return array


def checked_block(block: object, channels: int) -> NDArray[Any]:
    """Return the block as an array of frames."""
    array = checked_floats(block, "block", takes_pcm=True)
    if array.ndim not in (1, 2):
        raise BlockError(
            f"the block has shape {array.shape}; give (frames, channels), or (frames,) for mono"
        )
    if channels != (array.shape[1] if array.ndim == 2 else 1):
        transposed = array.ndim == 2 and array.shape[0] == channels
        raise BlockError(
            f"the block has shape {array.shape}, but this processor takes (frames, {channels})"
            + ("; if its rows are channels, pass block.T" if transposed else "")
        )
    return array


def checked_out(out: object, block: Floats) -> Floats:
    if out is None:
        return np.empty(block.shape, block.dtype)
    if not isinstance(out, np.ndarray) or (out.shape, out.dtype) != (block.shape, block.dtype):
        found = f"{out.dtype} {out.shape}" if isinstance(out, np.ndarray) else type(out).__name__
        raise BlockError(
            f"out is {found}; give an array like the block, {block.dtype} {block.shape}"
        )
    if not out.flags.writeable:
        raise BlockError("out is read-only; give a writable array, or leave it out")
    return out


def is_contiguous(array: Floats) -> bool:
    """Return whether a back end can use the array without a copy."""
    flags = array.flags
    return flags.c_contiguous and flags.aligned and array.dtype.isnative


def same_memory(first: Floats, second: Floats) -> bool:
    """Return whether two arrays of the same shape are views of the same elements, in order."""
    return first is second or (
        first.strides == second.strides
        and first.__array_interface__["data"][0] == second.__array_interface__["data"][0]
    )
