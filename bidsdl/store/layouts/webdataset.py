"""The WebDataset layout: tar files with one `.npy` and one `.json` member for each epoch."""

import io
import re
import tarfile
from collections.abc import Sequence

import numpy as np

from bidsdl.store.layouts.base import Layout

_BLOCK_BYTES = tarfile.BLOCKSIZE
"""A tar member has a header of one block, and its content is padded to a whole number of blocks."""
_NPY_HEADER_BYTES = 128


def _npy_header(shape: tuple[int, int], dtype: np.dtype) -> bytes:
    """Return the `.npy` header. It is built here so that its size cannot change with NumPy's version."""
    text = f"{{'descr': '{dtype.str}', 'fortran_order': False, 'shape': {shape}, }}".ljust(117) + "\n"
    return np.lib.format.magic(1, 0) + len(text).to_bytes(2, "little") + text.encode()


def _bytes_before_description(epoch_bytes: int) -> int:
    """Return the size of a record's two tar headers and its padded `.npy` content."""
    return 2 * _BLOCK_BYTES + _round_up_to_block(_NPY_HEADER_BYTES + epoch_bytes)


def _round_up_to_block(size: int) -> int:
    return size + -size % _BLOCK_BYTES


class TarLayout(Layout):
    """A record is two tar members. The JSON is padded with spaces, so that all records have the same size."""

    folder = "shards"
    object_pattern = re.compile(r"shards/shard-[0-9]{6,}\.tar")
    describes_epochs = True

    @staticmethod
    def record_bytes(epoch_bytes: int, longest_description: int) -> int:
        # The extra half block allows for longer descriptions when the store grows.
        return _bytes_before_description(epoch_bytes) + _round_up_to_block(longest_description + _BLOCK_BYTES // 2)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.manifest.channels), self.manifest.n_times

    @property
    def values_offset(self) -> int:
        return _BLOCK_BYTES + _NPY_HEADER_BYTES

    @property
    def description_bytes(self) -> int:
        return self.manifest.record_bytes - _bytes_before_description(self.manifest.epoch_bytes)

    def shard_name(self, number: int) -> str:
        return f"shards/shard-{number:06d}.tar"

    def shard(self, first_row: int, epochs: Sequence[bytes], descriptions: Sequence[bytes]) -> bytes:
        header, json_bytes = _npy_header(self._shape, self.manifest.sample_type), self.description_bytes
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode="w", format=tarfile.USTAR_FORMAT) as tar:
            for row, (epoch, description) in enumerate(zip(epochs, descriptions, strict=True), first_row):
                for extension, content in (("npy", header + epoch), ("json", description.ljust(json_bytes))):
                    member = tarfile.TarInfo(f"{row:09d}.{extension}")
                    member.size = len(content)
                    tar.addfile(member, io.BytesIO(content))
        return buffer.getvalue()
