"""The saved position of a loader.

Users keep these dicts in their checkpoints, so the keys are spelled out here and must never change.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsdl.errors import BidsdlError
from bidsdl.stream.base import check_integer
from bidsdl.stream.order import Order, PassProgress, WorkerLayout

STATE_VERSION = 1
"""Increase this whenever `Order` would give a different order for the same pass."""


@dataclass(frozen=True)
class LoaderState:
    """How far a loader has come, and which epochs it streams."""

    fingerprint: str
    n_store_epochs: int
    pass_index: int
    progress: tuple[PassProgress, ...]
    """One entry for each worker layout under which batches of this pass were consumed, oldest first."""

    def to_dict(self) -> dict[str, Any]:
        """Return the state as plain values that JSON can hold."""
        return {
            "format_version": STATE_VERSION,
            "epochs": self.fingerprint,
            "store_epochs": self.n_store_epochs,
            "pass": self.pass_index,
            "legs": [_encode_progress(progress) for progress in self.progress],
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "LoaderState":
        """Check and decode a dict from `to_dict`."""
        try:
            if state["format_version"] > STATE_VERSION:
                raise BidsdlError("The loader state was saved by a newer version of bidsdl. Upgrade bidsdl.")
            return cls(
                fingerprint=state["epochs"],
                n_store_epochs=check_integer("store_epochs", state["store_epochs"]),
                pass_index=check_integer("pass", state["pass"]),
                progress=tuple(_decode_progress(entry) for entry in state["legs"]),
            )
        except (KeyError, TypeError):
            raise BidsdlError("This is not a loader state. Pass the dict that state_dict() returned.") from None


def compute_fingerprint(order: Order, checksums: np.ndarray) -> str:
    """Return a hash of the epochs in a stream and of the settings that order them, given every row's checksum."""
    settings = repr((order.shuffle, order.seed, order.epochs_per_subject)).encode()
    if order.draw is not None:
        settings += order.draw.settings.encode()
    rows = order.rows.astype("<i8").tobytes()
    contents = checksums[order.rows].astype("<u4").tobytes()
    return hashlib.sha256(settings + rows + contents).hexdigest()


def _encode_progress(progress: PassProgress) -> dict[str, int | None]:
    return {
        "ranks": progress.layout.world_size,
        "workers": progress.layout.n_workers,
        "batch_size": progress.layout.batch_size,
        "batches": progress.n_batches,
    }


def _decode_progress(entry: dict[str, Any]) -> PassProgress:
    layout = WorkerLayout(
        world_size=check_integer("ranks", entry["ranks"], 1),
        n_workers=check_integer("workers", entry["workers"], 1),
        batch_size=check_integer("batch_size", entry["batch_size"], 1),
    )
    return PassProgress(layout, check_integer("batches", entry["batches"], 1))
