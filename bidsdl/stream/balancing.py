"""`BalancedDraw`: undersampling that keeps other epochs in each pass."""

import numpy as np

from bidsdl.core.shared_array import SharedArray, narrowed
from bidsdl.stream.rng import StableRNG

_RNG_KEY = 0xBA1A9CE
"""Keeps these random numbers apart from those that shuffle the same pass."""


class BalancedDraw:
    """Draws as many units, epochs or subjects, from each class as the rarest class has. This is a `PassDraw`.

    Every pass must have the same length, but subjects differ in their numbers of epochs. So a class gives only as
    many epochs as its smallest possible draw has, and these are chosen at random from the subjects that were drawn.
    """

    def __init__(self, rows: np.ndarray, units: np.ndarray, units_by_class: list[np.ndarray], seed: int) -> None:
        """Prepare to draw from `rows`, given the unit of each row and the distinct units of each class."""
        self._seed = seed
        self._n_units = min(map(len, units_by_class))
        # For each class: its rows, the number of each row's unit within the class, and its epochs in a pass.
        self._classes: list[tuple[SharedArray, SharedArray, int]] = []
        for class_units in units_by_class:
            in_class = np.isin(units, class_units)
            _, numbers, sizes = np.unique(units[in_class], return_inverse=True, return_counts=True)
            n_epochs = int(np.sort(sizes)[: self._n_units].sum())
            self._classes.append((SharedArray(narrowed(rows[in_class])), SharedArray(narrowed(numbers)), n_epochs))

    def __len__(self) -> int:
        return sum(n_epochs for _, _, n_epochs in self._classes)

    @property
    def settings(self) -> str:
        return f"balance {self._n_units} {[(len(rows.array), int(rows.array.sum())) for rows, _, _ in self._classes]}"

    def rows(self, pass_index: int) -> np.ndarray:
        rng, kept = StableRNG(self._seed, pass_index, _RNG_KEY), []
        for rows, numbers, n_epochs in self._classes:
            is_drawn = rng.permutation(int(numbers.array.max()) + 1) < self._n_units
            drawn = rows.array[is_drawn[numbers.array]]
            kept.append(drawn if len(drawn) == n_epochs else drawn[rng.permutation(len(drawn))[:n_epochs]])
        return np.sort(np.concatenate(kept)).astype(np.int64)
