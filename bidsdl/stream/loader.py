"""`loader`: whole batches, pass after pass, with a state from which a pass resumes."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from bidsdl.core.arguments import check_keywords
from bidsdl.errors import BidsdlError
from bidsdl.store.api import Store
from bidsdl.stream.base import Target, check_integer
from bidsdl.stream.iterable import OPTIONS, EpochStream
from bidsdl.stream.order import PassProgress, WorkerLayout, delivered
from bidsdl.stream.source import EpochSource

STATE_VERSION = 1
"""Raised whenever `order` would deal the same pass differently."""

TORCH_OPTIONS = ("pin_memory", "prefetch_factor", "multiprocessing_context", "worker_init_fn", "timeout")


def loader(
    store: str | Path | Store | EpochSource, *, batch_size: int = 70, num_workers: int = 0, **options: Any
) -> "Loader":
    """Return a `DataLoader` of `(x, y)` batches that moves to the next pass by itself, and can resume mid-pass.

    Args:
        store: A path, an fsspec URL, or an open store.
        batch_size: On each rank. Only a rank's last batch of a pass is smaller.
        num_workers: Fetching runs on threads, so workers pay only for a costly `transform`.
        **options: Those of `EpochStream`; and `pin_memory`, `prefetch_factor`, `multiprocessing_context`,
            `worker_init_fn` and `timeout`, as for `DataLoader`.
    """
    check_keywords(options, ("batch_size", "num_workers", *OPTIONS, *TORCH_OPTIONS))
    batch_size, num_workers = check_integer("batch_size", batch_size, 1), check_integer("num_workers", num_workers)
    for_torch = {name: options.pop(name) for name in TORCH_OPTIONS if name in options}
    return Loader(EpochStream(store, **options), batch_size, num_workers, **for_torch)


@dataclass
class _Batches(IterableDataset[tuple[torch.Tensor, Target]]):
    """What is left of one pass on one rank. Workers get a copy when they start."""

    stream: EpochStream
    number: int = 0
    rank: int = 0
    legs: tuple[PassProgress, ...] = ()
    """The last is the present team's, so far."""

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:
        order, earlier, leg = self.stream._order, self.legs[:-1], self.legs[-1]
        worker = get_worker_info()
        # A DataLoader always asks its first worker first, so that one takes the lane whose turn it is.
        own = ((worker.id if worker else 0) + leg.batches) % leg.team.workers
        lane = order.lanes(self.number, leg.team, self.rank, earlier)[own].after(delivered(leg, own))
        resumed = earlier or leg.batches
        done = np.setdiff1d(order.rows, order.left(self.number, self.legs), assume_unique=True) if resumed else None
        return self.stream._batches(lane, leg.team.batch_size or 1, leg.team.workers, done)

    def __len__(self) -> int:
        return len(self.stream)


class Loader(DataLoader[tuple[torch.Tensor, Target]]):
    """See `loader`. `stream` has the `classes`, `channels` and `index`."""

    def __init__(self, stream: EpochStream, batch_size: int, num_workers: int, **options: Any) -> None:
        self.stream = stream
        self._size = batch_size
        self._remaining = _Batches(stream)
        self._number = 0
        self._legs: tuple[PassProgress, ...] = ()
        self._begun = False
        self._generator = torch.Generator()
        super().__init__(self._remaining, None, num_workers=num_workers, generator=self._generator, **options)

    def __len__(self) -> int:
        """The number of batches in a whole pass."""
        return math.ceil(len(self.stream) / self._size)

    def __iter__(self) -> Iterator[tuple[torch.Tensor, Target]]:  # type: ignore[override]
        if self._begun:
            self.set_epoch(self._number + 1)
        rank, ranks = self.stream._checked_place()
        team = WorkerLayout(ranks, max(self.num_workers, 1), self._size)
        legs = tuple(leg for leg in self._legs if leg.batches)
        self._legs = legs if legs and legs[-1].team == team else (*legs, PassProgress(team, 0))
        self._remaining.number, self._remaining.rank, self._remaining.legs = self._number, rank, self._legs
        # The workers' seeds come from here, and leave the global generator alone.
        entropy = [self.stream._order.seed, self._number, rank, sum(leg.batches for leg in self._legs)]
        self._generator.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))
        return self._counted(super().__iter__(), self._legs)

    def _counted(self, batches: Iterator[Any], legs: tuple[PassProgress, ...]) -> Iterator[tuple[torch.Tensor, Target]]:
        for x, y in batches:
            # A pass that was left for another may still be read from, but no longer moves the state.
            if self._legs is legs:
                self._legs = legs = (*legs[:-1], PassProgress(legs[-1].team, legs[-1].batches + 1))
                self._begun = True
            yield x, y
        if self._legs is legs:
            self.set_epoch(self._number + 1)

    def set_epoch(self, number: int) -> None:
        """Go to a pass. If a loaded state is within that pass, it is still resumed."""
        number = check_integer("A pass's number", number)
        if number != self._number or self._begun:
            self._number, self._legs, self._begun = number, (), False

    @cached_property
    def _identity(self) -> str:
        order = self.stream._order
        checksums = self.stream._source.index["checksum"].to_numpy()[order.rows]
        settings = repr((order.shuffle, order.seed, order.subject_epochs)).encode()
        return hashlib.sha256(
            settings + order.rows.astype("<i8").tobytes() + checksums.astype("<u4").tobytes()
        ).hexdigest()

    def state_dict(self) -> dict[str, Any]:
        """Return how far the loader has come, in values that JSON can hold. Any rank's state serves for all."""
        return {
            "format_version": STATE_VERSION,
            "epochs": self._identity,
            "store_epochs": len(self.stream._source.index),
            "pass": self._number,
            "legs": [_encode_progress(leg) for leg in self._legs if leg.batches],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Make the next iteration give just the epochs that were left, with any number of workers or ranks."""
        try:
            if state["format_version"] > STATE_VERSION:
                raise BidsdlError("The loader's state is from a newer bidsdl. Upgrade bidsdl.")
            identity, size, number = state["epochs"], state["store_epochs"], check_integer("pass", state["pass"])
            legs = tuple(_decode_progress(entry) for entry in state["legs"])
            grown = size < len(self.stream._source.index)
        except (KeyError, TypeError):
            raise BidsdlError("This is not a loader's state. Give what its state_dict() returned.") from None
        if identity != self._identity:
            raise BidsdlError(
                "The state is of other epochs or another order. Make the loader with the same store, split, target, "
                "where, balance, shuffle and seed as the one that saved it."
                + (f' The store was smaller then: if it has grown, add "row<{size}" to where.' if grown else "")
            )
        self._legs = legs
        self._number, self._begun = number, False


def _encode_progress(leg: PassProgress) -> dict[str, int | None]:
    team = leg.team
    return {"ranks": team.ranks, "workers": team.workers, "batch_size": team.batch_size, "batches": leg.batches}


def _decode_progress(entry: dict[str, Any]) -> PassProgress:
    team = WorkerLayout(
        ranks=check_integer("ranks", entry["ranks"], 1),
        workers=check_integer("workers", entry["workers"], 1),
        batch_size=check_integer("batch_size", entry["batch_size"], 1),
    )
    return PassProgress(team, check_integer("batches", entry["batches"], 1))
