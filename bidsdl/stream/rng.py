"""Random numbers that are the same on every machine.

NumPy promises that only of a bit generator's raw output. `Generator.permutation` and the like may change with its
version, and a pass resumed after an upgrade would then repeat some epochs and skip others.
"""

import numpy as np


class StableRNG:
    def __init__(self, *seeds: int) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(list(seeds)))

    def uniform(self, count: int) -> np.ndarray:
        """Return numbers from 0 up to 1."""
        return (self._bits.random_raw(count) >> 11) * 2.0**-53

    def permutation(self, count: int) -> np.ndarray:
        return np.argsort(self.uniform(count), kind="stable")
