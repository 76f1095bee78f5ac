"""Spares Python's garbage collector from searching a large dataset's metadata again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_THRESHOLDS = (10_000, 10, 100)


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Collect garbage less often in this block. On 30,000 recordings, collecting takes an eighth of the time."""
    before = gc.get_threshold()
    if before[0]:  # With 0, the caller has turned collection off.
        gc.set_threshold(*map(max, before, _THRESHOLDS))
    try:
        yield
    finally:
        gc.set_threshold(*before)
