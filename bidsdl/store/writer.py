"""Plans the contents of a store, and writes, lists and deletes its objects."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from bidsdl.fs.location import Location, without_partial
from bidsdl.store.layouts import LAYOUTS, get_layout
from bidsdl.store.manifest import MANIFEST, FileDigest, Manifest, StoreMetadata
from bidsdl.store.tables import DETAILS, INDEX, LEAD_FIELD, STATISTICS, encode_table

SHARD_BYTES = 32 * 2**20
_MAX_SHARD_EPOCHS = 2**14
_TOP_LEVEL_OBJECTS = (MANIFEST, INDEX, STATISTICS, DETAILS, LEAD_FIELD)


def compute_statistics(recording: str, epochs: np.ndarray) -> dict[str, list]:
    """Return one recording's rows of the statistics table: each channel's mean and variance over its epochs."""
    n_channels = epochs.shape[1]
    return {
        "recording": [recording] * n_channels,
        "mean": epochs.mean((0, 2), dtype=float).tolist(),
        "variance": [float(epochs[:, channel].var(dtype=float)) for channel in range(n_channels)],
    }


class RecordOverflowError(Exception):
    """A growing store has a new description that is too long for its existing records."""


@dataclass(frozen=True)
class Contents:
    """Everything in a store except its shards."""

    manifest: Manifest
    index: pa.Table
    objects: dict[str, bytes]
    """The content of each object, in the order of writing. The manifest is last, because it makes the store valid."""

    def rows_of(self, shard: int) -> pa.Table:
        """Return the rows of the index whose epochs are in a shard."""
        return self.index.slice(shard * self.manifest.shard_epochs, self.manifest.shard_epochs)


def plan_contents(metadata: StoreMetadata, tables: dict[str, pa.Table], existing: Manifest | None = None) -> Contents:
    """Choose the sizes of shards and records, and encode the tables and the manifest.

    To grow a store, pass its manifest as `existing`. Its sizes are then kept, so that no epoch moves.
    """
    layout_class, index = get_layout(metadata.format), tables[INDEX]
    longest_description = max(map(len, _encode_descriptions(index, metadata))) if layout_class.describes_epochs else 0
    if existing:
        shard_epochs, record_bytes = existing.shard_epochs, existing.record_bytes
    else:
        shard_epochs = _epochs_per_shard(metadata.epoch_bytes)
        record_bytes = layout_class.record_bytes(metadata.epoch_bytes, longest_description)
    table_files = {name: encode_table(table) for name, table in tables.items()}
    digests = {name: FileDigest.from_content(content) for name, content in table_files.items()}
    manifest = Manifest(
        **dict(metadata),
        epochs=len(index),
        shard_epochs=shard_epochs,
        record_bytes=record_bytes,
        index=digests[INDEX],
        statistics=digests[STATISTICS],
        details=digests.get(DETAILS),
        lead_field=digests.get(LEAD_FIELD),
    )
    layout = layout_class(manifest)
    if longest_description > layout.description_bytes:
        raise RecordOverflowError
    layout_files = dict(sorted(layout.metadata().items()))
    manifest = manifest.model_copy(update={"metadata": tuple(map(FileDigest.from_content, layout_files.values()))})
    # Hash the manifest as a reader will see it, after a round trip through JSON.
    manifest = Manifest.model_validate_json(manifest.model_dump_json())
    manifest = manifest.model_copy(update={"sha256": manifest.own_digest()})
    objects = layout_files | table_files | {MANIFEST: manifest.model_dump_json(indent=1).encode()}
    return Contents(manifest, index, objects)


def _epochs_per_shard(epoch_bytes: int) -> int:
    """Return the largest power of two whose epochs fit in `SHARD_BYTES`, from 1 up to `_MAX_SHARD_EPOCHS`."""
    n_fitting = max(SHARD_BYTES // epoch_bytes, 1)
    return min(2 ** (n_fitting.bit_length() - 1), _MAX_SHARD_EPOCHS)


def pack_shard(manifest: Manifest, number: int, rows: pa.Table, epochs: list[bytes]) -> tuple[str, bytes]:
    """Return a shard's name and content, given its epochs and their rows of the index."""
    layout = get_layout(manifest.format)(manifest)
    descriptions = list(_encode_descriptions(rows, manifest)) if layout.describes_epochs else []
    return layout.shard_name(number), layout.shard(number * manifest.shard_epochs, epochs, descriptions)


def write_store(
    location: Location, metadata: StoreMetadata, tables: dict[str, pa.Table], epochs: Iterable[bytes]
) -> Manifest:
    """Write a whole store from this process. The epochs must come in the order of the index."""
    contents = plan_contents(metadata, tables)
    remaining = iter(epochs)
    for number in contents.manifest.shards:
        rows = contents.rows_of(number)
        location.write(*pack_shard(contents.manifest, number, rows, list(islice(remaining, len(rows)))))
    for name, content in contents.objects.items():
        location.write(name, content)
    return contents.manifest


def described_rows(index: pa.Table, metadata: StoreMetadata) -> Iterator[dict[str, Any]]:
    """Yield each row of the index as a dict. `label_number` is added, for readers that do not read the manifest."""
    class_numbers = {label: number for number, label in enumerate(metadata.classes.get("label", ()))}
    for batch in index.to_batches(4096):
        for row in batch.to_pylist():
            yield {"label_number": class_numbers.get(row.get("label"))} | row


def _encode_descriptions(index: pa.Table, metadata: StoreMetadata) -> Iterator[bytes]:
    return (json.dumps(row, separators=(",", ":")).encode() for row in described_rows(index, metadata))


def list_store_objects(location: Location) -> list[str]:
    """List the objects in a folder that belong to a store of any layout, including stale and partly written ones."""
    entries = location.entries()
    names = [name for name in entries if without_partial(name) in _TOP_LEVEL_OBJECTS]
    for layout_class in LAYOUTS.values():
        if layout_class.folder in entries:
            listed = location.listing(layout_class.folder)
            names += [name for name in listed if layout_class.object_pattern.fullmatch(without_partial(name))]
    return names


def expected_objects(manifest: Manifest) -> list[str]:
    """Return the names of all the objects that a complete store with this manifest has."""
    layout = get_layout(manifest.format)(manifest)
    return [MANIFEST, *stored_tables(manifest), *layout.metadata_names, *map(layout.shard_name, manifest.shards)]


def stored_tables(manifest: Manifest) -> dict[str, FileDigest]:
    """Return the digest of each table that a store has, by file name."""
    digests = {
        INDEX: manifest.index,
        STATISTICS: manifest.statistics,
        DETAILS: manifest.details,
        LEAD_FIELD: manifest.lead_field,
    }
    return {name: digest for name, digest in digests.items() if digest}


def remove_store(location: Location) -> None:
    """Delete a store's objects, and leave any other files.

    The manifest and the other JSON metadata go first, so that no reader opens a partly deleted store.
    """
    location.delete([MANIFEST])
    names = list_store_objects(location)
    location.delete([name for name in names if name.endswith(".json")])
    location.delete([name for name in names if not name.endswith(".json")])
