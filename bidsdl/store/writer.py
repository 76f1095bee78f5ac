"""Lays out a store, writes its objects, and removes them."""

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
_TOP_OBJECTS = (MANIFEST, INDEX, STATISTICS, DETAILS, LEAD_FIELD)


def compute_statistics(recording: str, epochs: np.ndarray) -> dict[str, list]:
    """Return one recording's rows of the statistics table: each channel's mean and variance over its epochs."""
    return {
        "recording": [recording] * epochs.shape[1],
        "mean": epochs.mean((0, 2), dtype=float).tolist(),
        "variance": [float(epochs[:, channel].var(dtype=float)) for channel in range(epochs.shape[1])],
    }


class RecordOverflowError(Exception):
    """The records of a store that grows are too small for its new index."""


@dataclass(frozen=True)
class Contents:
    """All of a store but its shards."""

    manifest: Manifest
    index: pa.Table
    objects: dict[str, bytes]
    """In the order of writing, which ends with the manifest that makes it a store."""

    def rows_of(self, shard: int) -> pa.Table:
        return self.index.slice(shard * self.manifest.shard_epochs, self.manifest.shard_epochs)


def plan_contents(description: StoreMetadata, tables: dict[str, pa.Table], grown: Manifest | None = None) -> Contents:
    """Settle where each epoch goes. In a store that is `grown`, those that are there stay where they are."""
    kind, index = get_layout(description.format), tables[INDEX]
    longest = max(map(len, descriptions(index, description))) if kind.describes_epochs else 0
    record_bytes = kind.record_bytes((len(description.channels), description.n_times), longest)
    shard_epochs = min(2 ** max((SHARD_BYTES // description.epoch_bytes).bit_length() - 1, 0), _MAX_SHARD_EPOCHS)
    encoded = {name: encode_table(table) for name, table in tables.items()}
    manifest = Manifest(
        **dict(description),
        epochs=len(index),
        shard_epochs=grown.shard_epochs if grown else shard_epochs,
        record_bytes=grown.record_bytes if grown else record_bytes,
        index=FileDigest.from_content(encoded[INDEX]),
        statistics=FileDigest.from_content(encoded[STATISTICS]),
        details=FileDigest.from_content(encoded[DETAILS]) if DETAILS in encoded else None,
        lead_field=FileDigest.from_content(encoded[LEAD_FIELD]) if LEAD_FIELD in encoded else None,
    )
    layout = kind(manifest)
    if longest > layout.description_bytes:
        raise RecordOverflowError
    metadata = dict(sorted(layout.metadata().items()))
    manifest = manifest.model_copy(update={"metadata": tuple(map(FileDigest.from_content, metadata.values()))})
    manifest = Manifest.model_validate_json(manifest.model_dump_json())
    manifest = manifest.model_copy(update={"sha256": manifest.own_digest()})
    return Contents(manifest, index, metadata | encoded | {MANIFEST: manifest.model_dump_json(indent=1).encode()})


def pack_shard(manifest: Manifest, number: int, rows: pa.Table, epochs: list[bytes]) -> tuple[str, bytes]:
    """Return a shard's name and content, given its rows of the index."""
    layout = get_layout(manifest.format)(manifest)
    described = list(descriptions(rows, manifest)) if layout.describes_epochs else []
    return layout.shard_name(number), layout.shard(number * manifest.shard_epochs, epochs, described)


def write_store(
    location: Location, description: StoreMetadata, tables: dict[str, pa.Table], epochs: Iterable[bytes]
) -> Manifest:
    """Write a whole store from this process, with the epochs in the order of the index."""
    contents, epochs = plan_contents(description, tables), iter(epochs)
    for number in contents.manifest.shards:
        rows = contents.rows_of(number)
        location.write(*pack_shard(contents.manifest, number, rows, list(islice(epochs, len(rows)))))
    for name, content in contents.objects.items():
        location.write(name, content)
    return contents.manifest


def described_rows(index: pa.Table, description: StoreMetadata) -> Iterator[dict[str, Any]]:
    """Yield each row, with its label's class number for readers that have no manifest."""
    numbers = {label: number for number, label in enumerate(description.classes.get("label", ()))}
    for batch in index.to_batches(4096):
        yield from ({"label_number": numbers.get(row.get("label"))} | row for row in batch.to_pylist())


def descriptions(index: pa.Table, description: StoreMetadata) -> Iterator[bytes]:
    return (json.dumps(row, separators=(",", ":")).encode() for row in described_rows(index, description))


def own_objects(location: Location) -> list[str]:
    """Return the objects that bidsdl wrote as part of a store here, now or earlier, whole or not."""
    entries = location.entries()
    names = [name for name in entries if without_partial(name) in _TOP_OBJECTS]
    for kind in LAYOUTS.values():
        inside = location.listing(kind.folder) if kind.folder in entries else {}
        names += [name for name in inside if kind.own_objects.fullmatch(without_partial(name))]
    return names


def expected_objects(manifest: Manifest) -> list[str]:
    layout = get_layout(manifest.format)(manifest)
    return [MANIFEST, *stored_tables(manifest), *layout.metadata_names, *map(layout.shard_name, manifest.shards)]


def stored_tables(manifest: Manifest) -> dict[str, FileDigest]:
    tables = {INDEX: manifest.index, STATISTICS: manifest.statistics, DETAILS: manifest.details}
    tables[LEAD_FIELD] = manifest.lead_field
    return {name: stored for name, stored in tables.items() if stored}


def remove_store(location: Location) -> None:
    """Delete a store's own objects, first those that say that it is there. Any other file stays."""
    location.delete([MANIFEST])
    names = own_objects(location)
    location.delete([name for name in names if name.endswith(".json")])
    location.delete([name for name in names if not name.endswith(".json")])
