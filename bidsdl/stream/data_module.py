"""`EpochDataModule`: the splits of a store as a `LightningDataModule`."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch

from bidsdl.core.arguments import check_keywords
from bidsdl.errors import BidsdlError
from bidsdl.stream.iterable import OPTIONS, EpochStream
from bidsdl.stream.loader import TORCH_OPTIONS, Loader, loader
from bidsdl.stream.sources.opening import Stores

_TRAINING_ONLY = ("shuffle", "drop_last", "balance", "balance_unit", "balance_each_pass", "weights", "jitter")
_FOR_OPENING = ("storage_options", "cache", "cache_size")


class _WithoutLightning:
    """The base class if Lightning is absent, so that looking at `bidsdl`'s names raises no error."""

    def __init__(self) -> None:
        raise BidsdlError('EpochDataModule needs Lightning. Install it: pip install "bidsdl[lightning]".')


def _base_class() -> Any:
    """Return `LightningDataModule` from the one of Lightning's two packages that the program uses."""
    packages = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}
    imported = [name for name in packages if sys.modules.get(packages[name])]
    for name in imported or [name for name in packages if importlib.util.find_spec(name)]:
        return importlib.import_module(packages[name]).LightningDataModule
    return _WithoutLightning


_Base: Any = _base_class()


class EpochDataModule(_Base):
    """A `LightningDataModule` that streams the `train`, `val` and `test` splits of a store.

    Training is shuffled, and resumes from a checkpoint in the middle of a pass. Validation, testing and prediction use
    every epoch, in the order of the index. If you use `pytorch_lightning`, import it before you use this class.

    Args:
        store: Path or URL of the store, or an open `Store`. A list of them is pooled.
        batch_size: Number of epochs in a batch on each rank.
        predict_split: The split for `Trainer.predict`. Defaults to all epochs.
        train_transform: Function that takes the place of `transform` in training, for example to augment the epochs.
        **options: Any other argument of `bidsdl.loader`, except `split`. `shuffle`, `drop_last`, `weights`, `jitter`
            and those for balancing apply only to training.

    Attributes:
        batch_size: The batch size of the loaders that are made from now on.

    Raises:
        BidsdlError: If Lightning is not installed, or `split` is given.
        TypeError: If the name of an option is unknown.

    Examples:
        >>> data = bidsdl.EpochDataModule("rest.bidsdl", batch_size=16, normalize="train")
        >>> data.stream.classes
        ['open', 'closed']
    """

    def __init__(
        self,
        store: Stores,
        *,
        batch_size: int = 70,
        predict_split: str | None = None,
        train_transform: Callable[[torch.Tensor], Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_keywords(options, ("num_workers", *OPTIONS, *TORCH_OPTIONS))
        if "split" in options:
            raise BidsdlError("EpochDataModule gives each stage its own split. Leave split out, or use predict_split.")
        self.batch_size = batch_size
        self._store: Any = store
        self._predict_split = predict_split
        self._opening_options = {name: options.pop(name) for name in _FOR_OPENING if name in options}
        self._evaluation_options = {name: value for name, value in options.items() if name not in _TRAINING_ONLY}
        self._training_options = {"shuffle": True} | options
        if train_transform is not None:
            self._training_options["transform"] = train_transform

    @cached_property
    def stream(self) -> EpochStream:
        """A stream of the training split, which has the `classes`, `channels` and `store` to build a model from."""
        return self.train_dataloader().stream

    def train_dataloader(self) -> Loader:
        """Return a loader of the `train` split."""
        return self._loader("train", self._training_options)

    def val_dataloader(self) -> Loader:
        """Return a loader of the `val` split."""
        return self._loader("val", self._evaluation_options)

    def test_dataloader(self) -> Loader:
        """Return a loader of the `test` split."""
        return self._loader("test", self._evaluation_options)

    def predict_dataloader(self) -> Loader:
        """Return a loader of `predict_split`."""
        return self._loader(self._predict_split, self._evaluation_options)

    def _loader(self, split: str | None, options: dict[str, Any]) -> Loader:
        batches = loader(self._store, split=split, batch_size=self.batch_size, **self._opening_options, **options)
        # Later loaders reuse the open store, and so share its index.
        self._store, self._opening_options = batches.stream.store, {}
        return batches
