"""The WebDataset layout: tar files with one `.npy` and one `.json` for each epoch."""

import io
import re
import tarfile
from collections.abc import Sequence

import numpy as np

from bidsdl.store.layouts.base import Layout

_BLOCK = tarfile.BLOCKSIZE


def _npy_header(shape: tuple[int, int]) -> bytes:
    """Return the 128 bytes that start the `.npy` file. They are part of the format, so NumPy does not choose them."""
    text = f"{{'descr': '<f4', 'fortran_order': False, 'shape': {shape}, }}".ljust(117) + "\n"
    return np.lib.format.magic(1, 0) + len(text).to_bytes(2, "little") + text.encode()


def _without_description(shape: tuple[int, int]) -> int:
    return 2 * _BLOCK + _in_blocks(len(_npy_header(shape)) + 4 * shape[0] * shape[1])


def _in_blocks(size: int) -> int:
    return size + -size % _BLOCK


class TarLayout(Layout):
    folder = "shards"
    own_objects = re.compile(r"shards/shard-[0-9]{6,}\.tar")
    describes_epochs = True

    @staticmethod
    def record_bytes(shape: tuple[int, int], longest_description: int) -> int:
        # The room to spare is for the longer descriptions of epochs that are added later.
        return _without_description(shape) + _in_blocks(longest_description + _BLOCK // 2)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.manifest.channels), self.manifest.n_times

    @property
    def values_offset(self) -> int:
        return _BLOCK + len(_npy_header(self._shape))

    @property
    def description_bytes(self) -> int:
        return self.manifest.record_bytes - _without_description(self._shape)

    def shard_name(self, number: int) -> str:
        return f"shards/shard-{number:06d}.tar"

    def shard(self, first_row: int, epochs: Sequence[bytes], descriptions: Sequence[bytes]) -> bytes:
        header, room = _npy_header(self._shape), self.description_bytes
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode="w", format=tarfile.USTAR_FORMAT) as tar:
            for row, (epoch, description) in enumerate(zip(epochs, descriptions, strict=True), first_row):
                for extension, content in (("npy", header + epoch), ("json", description.ljust(room))):
                    member = tarfile.TarInfo(f"{row:09d}.{extension}")
                    member.size = len(content)
                    tar.addfile(member, io.BytesIO(content))
        return buffer.getvalue()
