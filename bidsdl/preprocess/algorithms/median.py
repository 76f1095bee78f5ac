"""The elementwise median of a few large arrays, by a sorting network. NumPy sorts short rows much more slowly."""

from collections.abc import Iterator
from functools import cache

import numpy as np


def median_of_few(stack: np.ndarray) -> np.ndarray:
    """Return the median along the first axis, whose length must be odd. `stack` is overwritten."""
    layers, spare = list(stack), np.empty_like(stack[0])
    for low, high in _median_comparisons(len(layers)):
        np.minimum(layers[low], layers[high], out=spare)
        np.maximum(layers[low], layers[high], out=layers[high])
        layers[low], spare = spare, layers[low]
    return layers[len(layers) // 2]


@cache
def _median_comparisons(n: int) -> list[tuple[int, int]]:
    """Return those comparisons of a sorting network on which its middle output depends."""
    needed, comparisons = {n // 2}, []
    for pair in reversed(list(_sorting_comparisons(n))):
        if needed.intersection(pair):
            needed.update(pair)
            comparisons.append(pair)
    return comparisons[::-1]


def _sorting_comparisons(n: int) -> Iterator[tuple[int, int]]:
    """Yield the pairs of positions that Batcher's odd-even merge sort puts in order, one after another."""
    for level in range((n - 1).bit_length()):
        run = 2**level  # Sorted runs of this length are merged in pairs.
        for distance in (run >> shift for shift in range(level + 1)):
            for low in range(distance % run, n - distance):
                is_lower = (low - distance % run) // distance % 2 == 0
                if is_lower and low // (2 * run) == (low + distance) // (2 * run):
                    yield low, low + distance
