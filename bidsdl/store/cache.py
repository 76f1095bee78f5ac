"""An optional cache of epochs on the local disk."""

import contextlib
import re
from numbers import Real
from pathlib import Path

import numpy as np

from bidsdl.core.urls import local_path
from bidsdl.errors import BidsdlError
from bidsdl.store.manifest import Manifest

_CACHE_FILE = re.compile(r"[0-9a-f]{64}-[0-9]+\.epochs")
_TAG_BYTES = 8
"""Each slot starts with a tag: the row of its epoch plus one, so that an empty slot is all zeros."""


class DiskCache:
    """A sparse file of equal slots for one store. The epoch of a row goes in slot `row % n_slots`.

    The file needs no lock. Readers check each epoch against its checksum in the index, so a half-written or
    corrupted slot is only a cache miss. A slot keeps the first epoch that is put in it: over shuffled passes,
    that gives more hits than keeping the most recent one.
    """

    def __init__(self, folder: str | Path, max_bytes: float, manifest: Manifest, share: float = 1) -> None:
        """Create the file. It takes at most the fraction `share` of `max_bytes`, which limits the whole folder."""
        self._slot_bytes = _TAG_BYTES + manifest.epoch_bytes
        if not isinstance(max_bytes, Real) or not max_bytes >= self._slot_bytes:
            raise BidsdlError(
                f"cache_size must be a number of bytes, and hold at least one epoch ({self._slot_bytes:,} bytes), "
                f"but it is {max_bytes!r}. Give a number such as 20e9."
            )
        folder = local_path(folder, "cache")
        self._n_slots: int = int(min(manifest.epochs, max(share * max_bytes / self._slot_bytes, 1)))
        self._path: Path = folder.absolute() / f"{manifest.index.sha256}-{self._n_slots}.epochs"
        file_bytes = self._n_slots * self._slot_bytes
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._evict_other_files(max_bytes - file_bytes)
            with self._path.open("ab") as file:
                file.truncate(file_bytes)
            self._path.touch()
        except OSError as error:
            raise BidsdlError(f"Cannot create a cache in {folder}: {error.strerror}. Choose another folder.") from None
        # Evict again, in case another job created the file of another store at the same time.
        self._evict_other_files(max_bytes - file_bytes)

    def _evict_other_files(self, free_bytes: float) -> None:
        """Keep the most recently used cache files of other stores that fit in `free_bytes`, and delete the rest."""
        others = []
        for path in self._path.parent.iterdir():
            with contextlib.suppress(OSError):
                if _CACHE_FILE.fullmatch(path.name) and path != self._path:
                    others.append((path.stat().st_mtime, path.stat().st_size, path))
        for _, size, path in sorted(others, reverse=True):
            if size <= free_bytes:
                free_bytes -= size
            else:
                with contextlib.suppress(OSError):
                    path.unlink()

    def get(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unverified bytes [epoch, byte] in the rows' slots, and a mask of the slots whose tag matches."""
        slots = np.zeros((len(rows), self._slot_bytes), np.uint8)
        with contextlib.suppress(OSError), self._path.open("rb", buffering=0) as file:
            for row, slot in zip(rows.tolist(), slots, strict=True):
                file.seek(self._slot_offset(row))
                file.readinto(slot.data)
        tags = slots[:, :_TAG_BYTES].copy().view("<i8")[:, 0]
        return slots[:, _TAG_BYTES:], tags == rows + 1

    def put(self, rows: np.ndarray, epochs: np.ndarray) -> None:
        """Save epochs, given as bytes [epoch, byte], except in slots that hold another row."""
        # Another job may have evicted the file, or the disk may be full. Neither should stop a stream.
        with contextlib.suppress(OSError), self._path.open("r+b", buffering=0) as file:
            for row, epoch in zip(rows.tolist(), epochs, strict=True):
                offset = file.seek(self._slot_offset(row))
                cached_row = int.from_bytes(file.read(_TAG_BYTES), "little") - 1
                is_corrupted = self._slot_offset(cached_row) != offset
                if cached_row in (-1, row) or is_corrupted:
                    file.seek(offset)
                    file.write((row + 1).to_bytes(_TAG_BYTES, "little") + epoch.tobytes())

    def _slot_offset(self, row: int) -> int:
        return row % self._n_slots * self._slot_bytes
