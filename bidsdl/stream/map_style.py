"""`EpochDataset`: a store as a map-style PyTorch dataset."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from bidsdl.stream.base import BaseEpochDataset, Target
from bidsdl.stream.collation import as_arrays, as_tensors, stack


class EpochDataset(BaseEpochDataset, Dataset[tuple[torch.Tensor, Target]]):
    """A map-style dataset of `(x, y)` pairs, for samplers, skorch and scikit-learn.

    `x` is float32 [channel, time]. `y` is an int64 class number, or the value of a numeric column.

    Each epoch that is accessed at random costs one request, although the epochs of a `DataLoader` batch are fetched
    concurrently. For a remote store, set `cache`, or stream with `bidsdl.loader` instead.

    Args:
        store: Path or URL of the store, or an open `Store`. A list of them is pooled, and adds the column `store`.
        split: The split to use: `"train"`, `"val"` or `"test"`. Defaults to all epochs.
        target: Index column to return as `y`, or a list of columns, which makes `y` a dict. Defaults to `"label"`.
            Epochs without a value are left out, with a warning.
        where: Filter on the index: a condition such as `"age>10"`, a list of conditions, a dict such as
            `{"label": ["a", "b"]}`, a boolean mask, or a function that takes the index and returns a mask.
        balance: Column whose classes are made equally frequent by undersampling. `True` means the first target.
        balance_unit: What balancing counts and leaves out: single epochs (`"epoch"`, the default) or whole subjects
            (`"subject"`).
        channels: Names of the channels to return, in order. Defaults to all channels.
        normalize: Standardize each channel with the mean and standard deviation of its `"epoch"`, its `"recording"`
            or the `"train"` split. `"global"` divides all channels by one standard deviation of the training split.
            With `"none"`, the default, the values stay in µV.
        transform: Function applied to each epoch, a tensor [channel, time], after channel selection and normalization.
            It may return a tensor, an array, or a tuple or dict of them.
        weights: For a list of stores, each one's share of a pass, such as `[3, 1]`. The pass keeps its length, so a
            store's epochs are repeated or sampled to fit its share. The sample is drawn once.
        window: Length in seconds of windows to return instead of epochs. They are cut from the neighbouring epochs of
            a segment, and never across a gap or an epoch that `where` leaves out.
        stride: Seconds between the starts of neighbouring windows. Defaults to `window`.
        seed: Random seed for balancing and weights. Defaults to 0.
        storage_options: Options passed to the fsspec file system, such as credentials for S3.
        cache: Local folder in which to keep the epochs that are read. Several jobs can share it.
        cache_size: Maximum size of the cache, in bytes. Defaults to 10 GB.

    Attributes:
        store: The open store, or the list of them.

    Raises:
        BidsdlError: If the store cannot be opened, an option is invalid, or no epoch passes the filters.

    Examples:
        >>> data = bidsdl.EpochDataset("rest.bidsdl", where="label=closed")
        >>> x, y = data[0]
        >>> len(data), x.shape[1], data.classes[y]
        (15, 256, 'closed')
    """

    def __len__(self) -> int:
        """Return the number of epochs that remain after filtering and balancing."""
        return len(self._rows)

    def __getitem__(self, position: int) -> tuple[torch.Tensor, Target]:
        """Return the epoch at a position in `index`, and its target."""
        return self._read([position])[0]

    def __getitems__(self, positions: Sequence[int]) -> list[tuple[torch.Tensor, Target]]:
        """Return several `(x, y)` pairs with one read. `DataLoader` calls this for each batch."""
        if self._has_own_getitem:
            return [self[position] for position in positions]
        return self._read(positions)

    @property
    def targets(self) -> Any:
        """The targets of all epochs as an array, in the order of `index`. No signal is read.

        With a list of targets, this is a dict of such arrays. The values come from the index, so a subclass that
        changes them in `__getitem__` should override this too. With skorch, write `net.fit(data, data.targets)`.
        """
        return as_arrays(self._targets_of(self._rows))

    @property
    def _has_own_getitem(self) -> bool:
        return type(self).__getitem__ is not EpochDataset.__getitem__

    def _read(self, positions: Sequence[int]) -> list[tuple[torch.Tensor, Target]]:
        rows = self._rows[[operator.index(position) for position in positions]]
        return self._make_pairs(self._source.read(rows), rows)

    def arrays(self) -> tuple[np.ndarray, Any]:
        """Load the whole dataset into NumPy arrays, in the order of `index`.

        Returns:
            The epochs as float32 [epoch, channel, time], and the targets as an array with one entry per epoch. With
            a list of targets, the second value is a dict of such arrays.

        Raises:
            BidsdlError: If the epochs do not fit in memory, or cannot be read.

        Examples:
            >>> x, y = bidsdl.EpochDataset("rest.bidsdl").arrays()
            >>> len(x), y.shape
            (27, (27,))
        """
        if self._has_own_getitem:
            return as_arrays(stack([as_tensors(self[position]) for position in range(len(self))]))
        return as_arrays(self._make_batch(self._source.read(self._rows), self._rows))
