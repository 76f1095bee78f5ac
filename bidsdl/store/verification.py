"""`verify`: checks every object of a store against its checksum, and the index against the data."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bidsdl.core.formatting import pluralize
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, CorruptedStoreError
from bidsdl.fs.location import Location
from bidsdl.store.api import Store, get_reader
from bidsdl.store.layouts import get_layout
from bidsdl.store.layouts.base import Layout, checksum
from bidsdl.store.manifest import MANIFEST, SCRATCH, FileDigest, Manifest, read_manifest
from bidsdl.store.tables import INDEX, read_table
from bidsdl.store.writer import described_rows, expected_objects, own_objects, stored_tables

_SHARDS_AT_ONCE = 4
_MAX_TRAILER = 2**15
"""A shard ends with so much, and 16 bytes for each epoch."""


def verify(
    store: str | Path | Store, *, storage_options: dict[str, Any] | None = None, progress: bool = True
) -> list[str]:
    """Read all of a store, and return what is wrong with it: a sentence for each fault, and none if it is sound."""
    location = get_reader(store).location if isinstance(store, Store) else Location(store, storage_options)
    try:
        manifest = read_manifest(location)
    except CorruptedStoreError as error:
        return [str(error)]
    layout = get_layout(manifest.format)(manifest)
    faults = [f"{location.url(MANIFEST)} does not match its checksum."] * (manifest.sha256 != manifest.own_digest())
    tables = {}
    for name, stored in stored_tables(manifest).items():
        try:
            tables[name] = read_table(location, name, stored)
        except CorruptedStoreError as error:
            faults.append(str(error))
    for name, stored in zip(sorted(layout.metadata_names), manifest.metadata, strict=False):
        content = location.read_if_present(name, stored.bytes + 1)
        if not content or FileDigest.from_content(content) != stored:
            faults.append(f"{location.url(name)} {'is missing' if content is None else 'does not match its checksum'}.")
    if INDEX in tables:
        wrong = [f"{location.url(INDEX)} {fault}." for fault in _index_faults(tables[INDEX], manifest)]
        faults += wrong or _shard_faults(location, layout, tables[INDEX], progress)
    return faults + _strays(location, manifest, bool(faults))


def _index_faults(table: pa.Table, manifest: Manifest) -> Iterator[str]:
    index = table.to_pandas()
    if not {"row", "recording", "checksum"} <= set(index) or len(index) != manifest.epochs:
        yield f"does not list the store's {pluralize(manifest.epochs, 'epoch')}"
        return
    if (index["row"] != np.arange(len(index))).any():
        yield "does not number its rows from 0, without gaps"
    for column, classes in manifest.classes.items():
        if column not in index or not index[column].dropna().isin(classes).all():
            yield f"has a {column} that is not among the manifest's classes"
    counts = {outcome.name: outcome.epochs for outcome in manifest.recordings if outcome.epochs}
    if counts and counts != index["recording"].value_counts().to_dict():
        yield "gives the recordings other numbers of epochs than the manifest does"


def _shard_faults(location: Location, layout: Layout, index: pa.Table, progress: bool) -> list[str]:
    manifest = layout.manifest

    def check(number: int) -> str | None:
        name, rows = layout.shard_name(number), index.slice(number * manifest.shard_epochs, manifest.shard_epochs)
        content = location.read_if_present(name, manifest.shard_epochs * (manifest.record_bytes + 16) + _MAX_TRAILER)
        fault = "is missing" if content is None else _shard_fault(layout, content, rows)
        return fault and f"{location.url(name)} {fault}."

    faults = []
    with progress_bar("Verifying", len(manifest.shards), progress) as advance:
        for fault in location.concurrently(check, manifest.shards, _SHARDS_AT_ONCE):
            faults += [fault] if fault else []
            advance()
    return faults


def _shard_fault(layout: Layout, content: bytes, rows: pa.Table) -> str | None:
    manifest, first = layout.manifest, rows["row"][0].as_py()
    ends = np.arange(1, len(rows) + 1) * manifest.record_bytes
    if len(content) < ends[-1]:
        return f"is cut short at row {first + len(content) // manifest.record_bytes}"
    starts = ends - manifest.record_bytes + layout.values_offset
    epochs = [content[start : start + manifest.epoch_bytes] for start in starts]
    if len(wrong := np.flatnonzero(np.array(list(map(checksum, epochs))) != rows["checksum"].to_numpy())):
        return f"does not match the index's checksum for {pluralize(len(wrong), 'row')}, from row {first + wrong[0]}"

    descriptions = [content[end - layout.description_bytes : end] for end in ends if layout.describes_epochs]
    for description, row in zip(descriptions, described_rows(rows, manifest), strict=False):
        if not _describes(description, row):
            return f"describes row {row['row']} otherwise than the index does"
    if layout.shard(first, epochs, descriptions) != content:
        return "has sound epochs, but what lies around them is damaged, which other readers depend on"
    return None


def _describes(description: bytes, row: dict[str, Any]) -> bool:
    """A column that came later, and is empty here, need not be in the description."""
    try:
        return dict.fromkeys(row) | json.loads(description) == dict.fromkeys(json.loads(description)) | row
    except (ValueError, TypeError, RecursionError):
        return False


def _strays(location: Location, manifest: Manifest, has_faults: bool) -> list[str]:
    """Name the shards that do not belong, which plain readers would take in too."""
    try:
        strays, unfinished = (
            sorted(set(own_objects(location)) - set(expected_objects(manifest))),
            location.listing(SCRATCH),
        )
    except BidsdlError:  # Not every server that gives objects also lists them.
        return []
    faults = [f"{location.url(name)} is not part of the store." for name in strays]
    advice = f"A conversion into {location} has not finished, which may be the cause. Run it again, or wait for it."
    return faults + [advice] * bool(unfinished and (faults or has_faults))
