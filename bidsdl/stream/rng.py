"""Random numbers that are the same on every machine and in every version of NumPy."""

import numpy as np


class StableRNG:
    """A random number generator that uses only the raw output of PCG64, which NumPy promises not to change.

    `Generator.permutation` and similar methods may change between versions. A pass that was resumed after an upgrade
    would then repeat some epochs and skip others.
    """

    def __init__(self, *seeds: int) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(list(seeds)))

    def uniform(self, count: int) -> np.ndarray:
        """Return `count` numbers drawn uniformly from [0, 1)."""
        # The top 53 bits fill the mantissa of a float64.
        return (self._bits.random_raw(count) >> 11) * 2.0**-53

    def skip(self, count: int) -> None:
        """Move on as if `count` numbers had been drawn."""
        self._bits.advance(count)

    def sample(self, count: int, n_first: int) -> np.ndarray:
        """Return `permutation(count)[:n_first]`, without sorting all the rest."""
        values = self.uniform(count)
        candidates = np.flatnonzero(values <= np.partition(values, n_first - 1)[n_first - 1])
        return candidates[np.argsort(values[candidates], kind="stable")[:n_first]]

    def permutation(self, count: int) -> np.ndarray:
        """Return the integers from 0 to `count - 1` in random order."""
        return np.argsort(self.uniform(count), kind="stable")
