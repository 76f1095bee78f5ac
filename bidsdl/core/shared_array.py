"""Keeps arrays with an entry for each epoch small, and lets worker processes share them."""

import contextlib
import os
import tempfile
import weakref
from multiprocessing.context import get_spawning_popen
from typing import Any

import numpy as np

_MIN_SHARED_BYTES = 2**20
"""Smaller arrays are copied, which costs less than a file."""


class SharedArray:
    """Holds an array that never changes.

    Spawned workers map it from a temporary file, and so share one copy, as forked workers do anyway. That is not
    /dev/shm, which is small in a container, and which PyTorch needs for batches. A plain pickle copies the array.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self._path: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        if get_spawning_popen() is not None and self.array.nbytes >= _MIN_SHARED_BYTES:
            with contextlib.suppress(OSError):  # Without room for the file, each worker gets its own copy.
                return {"path": self._file()}
        return {"array": np.asarray(self.array)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._path = state.get("path")
        self.array = np.asarray(np.load(self._path, mmap_mode="r")) if self._path else state["array"]

    def _file(self) -> str:
        # A cleaner of old temporary files may have removed it during a long job.
        if self._path is None or not os.path.exists(self._path):
            with tempfile.NamedTemporaryFile(prefix="bidsdl-", suffix=".npy", delete=False) as file:
                weakref.finalize(self, _remove, file.name, os.getpid())
                np.save(file, self.array)
            self._path = file.name
        return self._path


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked process has a copy of the finalizer.
        with contextlib.suppress(OSError):
            os.remove(path)


def narrowed(integers: np.ndarray) -> np.ndarray:
    """Return integers in the smallest signed type that holds them."""
    low, high = int(integers.min(initial=0)), int(integers.max(initial=0))
    return integers.astype(np.min_scalar_type(min(low, -high - 1)), copy=False)
