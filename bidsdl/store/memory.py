"""Allocates arrays for epochs.

The pages are only committed when they are written to, so a manifest that claims a huge size uses no memory.
"""

import math
import mmap

import numpy as np

from bidsdl.errors import BidsdlError


def allocate(shape: tuple[int, ...], dtype: type, hint: str) -> np.ndarray:
    """Return an uninitialized array [epoch, ...] for the user. `hint` ends the error message if it is too large."""
    try:
        return np.empty(shape, dtype)
    except MemoryError:
        raise _out_of_memory(shape[0], math.prod(shape) * np.dtype(dtype).itemsize, hint) from None


def scratch(n_epochs: int, epoch_bytes: int, hint: str) -> np.ndarray:
    """Return a working buffer of bytes [epoch, byte] for one pass. `hint` ends the error message if it is too large.

    This uses mmap because NumPy would request huge pages. A virtual machine may have returned those to its host,
    and getting them back slowed a short pass by an eighth.
    """
    try:
        pages = mmap.mmap(-1, n_epochs * epoch_bytes, access=mmap.ACCESS_COPY)
    except (OSError, OverflowError):
        raise _out_of_memory(n_epochs, n_epochs * epoch_bytes, hint) from None
    return np.frombuffer(pages, np.uint8).reshape(n_epochs, epoch_bytes)


def _out_of_memory(n_epochs: int, size: int, hint: str) -> BidsdlError:
    return BidsdlError(f"Not enough memory to load {n_epochs:,} epochs ({size / 1e9:,.1f} GB). {hint}")
