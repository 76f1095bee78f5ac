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
from bidsdl.store.manifest import MANIFEST, SCRATCH, Manifest, class_name, read_manifest
from bidsdl.store.tables import INDEX, matches_digest, read_table
from bidsdl.store.writer import described_rows, expected_objects, list_store_objects, stored_tables

_CONCURRENT_SHARDS = 4
# After its records, a shard may have a trailer of up to this size.
_MAX_TRAILER_BYTES = 2**15
_MAX_TRAILER_BYTES_PER_EPOCH = 16


def verify(
    store: str | Path | Store, *, storage_options: dict[str, Any] | None = None, progress: bool = True
) -> list[str]:
    """Check a store for missing, corrupted or stray files. This reads the whole store.

    Args:
        store: Path or fsspec URL of the store, or an open `Store`.
        storage_options: Options passed to the fsspec file system.
        progress: Whether to show a progress bar.

    Returns:
        One message for each problem found. The list is empty if the store is intact.

    Raises:
        BidsdlError: If the location cannot be read or does not contain a store.

    Examples:
        >>> bidsdl.verify("rest.bidsdl", progress=False)
        []
    """
    location = get_reader(store).location if isinstance(store, Store) else Location(store, storage_options)
    try:
        manifest = read_manifest(location)
    except CorruptedStoreError as error:
        return [str(error)]
    layout = get_layout(manifest.format)(manifest)
    problems = []
    if manifest.sha256 != manifest.own_digest():
        problems.append(f"{location.url(MANIFEST)} does not match its checksum.")
    tables = {}
    for name, digest in stored_tables(manifest).items():
        try:
            tables[name] = read_table(location, name, digest)
        except CorruptedStoreError as error:
            problems.append(str(error))
    problems += _metadata_problems(location, layout)
    if INDEX in tables:
        index_problems = [f"{location.url(INDEX)} {problem}." for problem in _index_problems(tables[INDEX], manifest)]
        # The shards can only be checked against a valid index.
        problems += index_problems or _shard_problems(location, layout, tables[INDEX], progress)
    return problems + _leftover_problems(location, manifest, has_other_problems=bool(problems))


def _metadata_problems(location: Location, layout: Layout) -> Iterator[str]:
    for name, digest in zip(sorted(layout.metadata_names), layout.manifest.metadata, strict=False):
        content = location.read_if_present(name, digest.bytes + 1)
        if content is None:
            yield f"{location.url(name)} is missing."
        elif not matches_digest(content, digest):
            yield f"{location.url(name)} does not match its checksum."


def _index_problems(table: pa.Table, manifest: Manifest) -> Iterator[str]:
    index = table.to_pandas()
    if not {"row", "recording", "checksum"} <= set(index) or len(index) != manifest.epochs:
        yield f"does not list the store's {pluralize(manifest.epochs, 'epoch')}"
        return
    if (index["row"] != np.arange(len(index))).any():
        yield "does not number its rows consecutively from 0"
    for column, classes in manifest.classes.items():
        if column not in index or not set(map(class_name, index[column].dropna().unique())) <= set(classes):
            yield f"has a {column} that is not among the manifest's classes"
    epoch_counts = {outcome.name: outcome.epochs for outcome in manifest.recordings if outcome.epochs}
    if epoch_counts and epoch_counts != index["recording"].value_counts().to_dict():
        yield "disagrees with the manifest about the number of epochs in each recording"


def _shard_problems(location: Location, layout: Layout, index: pa.Table, progress: bool) -> list[str]:
    manifest = layout.manifest
    max_bytes = manifest.shard_epochs * (manifest.record_bytes + _MAX_TRAILER_BYTES_PER_EPOCH) + _MAX_TRAILER_BYTES

    def check_shard(number: int) -> str | None:
        name = layout.shard_name(number)
        rows = index.slice(number * manifest.shard_epochs, manifest.shard_epochs)
        content = location.read_if_present(name, max_bytes)
        problem = "is missing" if content is None else _first_problem_in_shard(layout, content, rows)
        return f"{location.url(name)} {problem}." if problem else None

    problems = []
    with progress_bar("Verifying", len(manifest.shards), progress) as advance:
        for problem in location.concurrently(check_shard, manifest.shards, _CONCURRENT_SHARDS):
            if problem:
                problems.append(problem)
            advance()
    return problems


def _first_problem_in_shard(layout: Layout, content: bytes, rows: pa.Table) -> str | None:
    manifest, first_row = layout.manifest, rows["row"][0].as_py()
    record_ends = np.arange(1, len(rows) + 1) * manifest.record_bytes
    if len(content) < record_ends[-1]:
        return f"is truncated at row {first_row + len(content) // manifest.record_bytes}"

    epoch_starts = record_ends - manifest.record_bytes + layout.values_offset
    epochs = [content[start : start + manifest.epoch_bytes] for start in epoch_starts]
    checksums = np.array([checksum(epoch) for epoch in epochs])
    bad_rows = first_row + np.flatnonzero(checksums != rows["checksum"].to_numpy())
    if len(bad_rows):
        return f"does not match the index's checksum for {pluralize(len(bad_rows), 'row')}, from row {bad_rows[0]}"

    descriptions = []
    if layout.describes_epochs:
        descriptions = [content[end - layout.description_bytes : end] for end in record_ends]
        for description, row in zip(descriptions, described_rows(rows, manifest), strict=True):
            if not _description_matches(description, row):
                return f"disagrees with the index about row {row['row']}"
    if layout.shard(first_row, epochs, descriptions) != content:
        return "has intact epochs, but the bytes around them are corrupted, and other readers depend on those"
    return None


def _description_matches(description: bytes, row: dict[str, Any]) -> bool:
    """Compare a record's JSON with its row of the index.

    An absent column counts as an empty one, because the index can gain columns after a shard is written.
    """
    try:
        described = json.loads(description)
        return dict.fromkeys(row) | described == dict.fromkeys(described) | row
    except (ValueError, TypeError, RecursionError):
        return False


def _leftover_problems(location: Location, manifest: Manifest, has_other_problems: bool) -> list[str]:
    """Report stray shards, which other readers would load too, and a conversion that may explain the problems."""
    try:
        strays = sorted(set(list_store_objects(location)) - set(expected_objects(manifest)))
        is_unfinished = bool(location.listing(SCRATCH))
    except BidsdlError:  # Some servers allow reading objects, but not listing them.
        return []
    problems = [f"{location.url(name)} is not part of the store." for name in strays]
    if is_unfinished and (problems or has_other_problems):
        problems.append(
            f"A conversion into {location} has not finished, which may be the cause. Run it again, or wait for it."
        )
    return problems
