"""Room for epochs. It takes memory only as they arrive, so a manifest that lies costs nothing."""

import math
import mmap

import numpy as np

from bidsdl.errors import BidsdlError


def allocate(shape: tuple[int, ...], dtype: type, hint: str) -> np.ndarray:
    """Return an array to hand to a user."""
    try:
        return np.empty(shape, dtype)
    except MemoryError:
        raise _too_much(shape[0], math.prod(shape) * np.dtype(dtype).itemsize, hint) from None


def scratch(epochs: int, epoch_bytes: int, hint: str) -> np.ndarray:
    """Return bytes [epoch, byte] for one pass to work in.

    NumPy would ask for huge pages. A virtual machine may have handed those back to its host, and getting them again
    slowed a short pass by an eighth.
    """
    try:
        pages = mmap.mmap(-1, epochs * epoch_bytes, access=mmap.ACCESS_COPY)
    except (OSError, OverflowError):
        raise _too_much(epochs, epochs * epoch_bytes, hint) from None
    return np.frombuffer(pages, np.uint8).reshape(epochs, epoch_bytes)


def _too_much(epochs: int, size: int, hint: str) -> BidsdlError:
    return BidsdlError(f"{epochs:,} epochs take {size / 1e9:,.1f} GB, which is not to be had. {hint}")
