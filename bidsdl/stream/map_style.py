"""`EpochDataset`: a store as a map-style PyTorch dataset."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from bidsdl.stream.base import BaseEpochDataset, Target, unbatch


class EpochDataset(BaseEpochDataset, Dataset[tuple[torch.Tensor, Target]]):
    """Gives `(x, y)` by position, for samplers, skorch and scikit-learn.

    It takes `EpochStream`'s arguments, but for `shuffle`, `rank` and `world_size`. A random epoch costs a request,
    though a `DataLoader`'s batch is fetched all at once; over a network, add a `cache` or stream instead.
    """

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, position: int) -> tuple[torch.Tensor, Target]:
        return self.__getitems__([position])[0]

    def __getitems__(self, positions: Sequence[int]) -> list[tuple[torch.Tensor, Target]]:
        rows = self._rows[list(map(operator.index, positions))]
        return list(unbatch(*self._batch(self._source.read(rows), rows)))

    def arrays(self) -> tuple[np.ndarray, Any]:
        """Return every epoch and its target as NumPy arrays, in the order of `index`."""
        x, y = self._batch(self._source.read(self._rows), self._rows)
        return x.numpy(), {name: values.numpy() for name, values in y.items()} if isinstance(y, dict) else y.numpy()
