"""The Zarr 3 layout: one sharded array, with a chunk for each epoch."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsdl.store.layouts.base import Layout, checksum


class ZarrLayout(Layout):
    """A record is a Zarr chunk: the samples, then their CRC-32C. Each shard ends with Zarr's shard index."""

    folder = "data.zarr"
    object_pattern = re.compile(r"data\.zarr/((x/)?zarr\.json|x/c/[0-9]+/0/0)")
    metadata_names = ("data.zarr/x/zarr.json", "data.zarr/zarr.json")

    @staticmethod
    def record_bytes(epoch_bytes: int, longest_description: int) -> int:
        return epoch_bytes + 4

    @property
    def values_offset(self) -> int:
        return 0

    def shard_name(self, number: int) -> str:
        return f"data.zarr/x/c/{number}/0/0"

    def shard(self, first_row: int, epochs: Sequence[bytes], descriptions: Sequence[bytes]) -> bytes:
        # zarr-python does not promise any order of chunks. Writing them in row order here means that our reader
        # never has to request the shard index. That index has an offset and a size for each chunk, or the largest
        # uint64 for a chunk that is absent.
        shard_index = np.full((self.manifest.shard_epochs, 2), np.iinfo(np.uint64).max, "<u8")
        shard_index[: len(epochs), 0] = np.arange(len(epochs)) * self.manifest.record_bytes
        shard_index[: len(epochs), 1] = self.manifest.record_bytes
        chunks = (*epochs, shard_index.tobytes())
        return b"".join(part for chunk in chunks for part in (chunk, checksum(chunk).to_bytes(4, "little")))

    def metadata(self) -> dict[str, Any]:
        import zarr
        from zarr.codecs import BytesCodec, Crc32cCodec

        manifest = self.manifest
        shape = (len(manifest.channels), manifest.n_times)
        objects: dict[str, Any] = {}
        zarr.create_group(objects, zarr_format=3).create_array(
            "x",
            shape=(manifest.epochs, *shape),
            dtype=manifest.dtype,
            chunks=(1, *shape),
            shards=(manifest.shard_epochs, *shape),
            serializer=BytesCodec(endian="little"),
            compressors=Crc32cCodec(),
            fill_value=np.nan,
            dimension_names=("epoch", "channel", "time"),
            attributes={
                "channels": [channel.name for channel in manifest.channels],
                "sfreq": manifest.sfreq,
                "units": manifest.units,
            },
        )
        # A web server cannot list a folder, so xarray finds the array only through the group's own metadata.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")  # It is not yet part of Zarr's specification.
            zarr.consolidate_metadata(objects)
        return {f"{self.folder}/{name}": content.to_bytes() for name, content in objects.items()}
