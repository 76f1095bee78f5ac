"""Packs converted epochs into shards. The manifest is written last, so a store is complete whenever it has one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from bidsdl.conversion.executors.base import Executor, WorkerCrash, run_all
from bidsdl.conversion.lease import Lease
from bidsdl.conversion.output import OutputFolder
from bidsdl.conversion.results import Block, ExistingStore
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, CorruptedStoreError
from bidsdl.store.layouts import get_layout
from bidsdl.store.manifest import SCRATCH, Manifest, restore_hint
from bidsdl.store.tables import INDEX, backup_name, table_content
from bidsdl.store.writer import Contents, expected_objects, list_store_objects, pack_shard, remove_store, stored_tables

_CONCURRENT_READS = 8
_IGNORED_FIELDS = {"versions", "sha256", "metadata"}
"""A store is up to date even if these fields of its manifest would change."""


@dataclass(frozen=True)
class ShardTask:
    """A task that reads the epochs of one shard, verifies their checksums, and writes the shard."""

    lease: Lease
    manifest: Manifest
    number: int
    rows: pa.Table
    blocks: list[Block]

    def __call__(self) -> None:
        location, epoch_bytes = self.lease.location, self.manifest.epoch_bytes
        loaded = location.concurrently(lambda block: block.read(location, epoch_bytes), self.blocks, _CONCURRENT_READS)
        epochs: list[bytes] = []
        for block, block_epochs in zip(self.blocks, loaded, strict=True):
            if block_epochs is None:
                self._raise_corrupted(block.name)
            epochs += block_epochs
        self.lease.write(*pack_shard(self.manifest, self.number, self.rows, epochs))

    def _raise_corrupted(self, name: str) -> NoReturn:
        """Report a corrupted file. A scratch file is deleted, so that its recording is converted again."""
        self.lease.check()
        location = self.lease.location
        if name.startswith(SCRATCH):
            location.delete([name])
            hint = "Run the same command again to recreate it."
        else:
            hint = restore_hint()
        raise CorruptedStoreError(f"{location.url(name)} is missing or corrupted. {hint}")


@dataclass(frozen=True)
class Packer:
    """Writes a new store, or appends to an existing one."""

    output: OutputFolder
    lease: Lease
    executor: Executor
    progress: bool

    def replace(self, contents: Contents, blocks: list[Block]) -> None:
        """Write a new store, and remove any existing one first. All `blocks` must be in the scratch folder."""
        self.lease.check()
        remove_store(self.output.location)
        self._write(contents, blocks, set(contents.manifest.shards))

    def grow(self, store: ExistingStore, contents: Contents, added: list[Block]) -> bool:
        """Append epochs to a store and update its index. Return False if the store was already up to date."""
        old, new, location = store.manifest, contents.manifest, self.output.location
        interrupted = self.output.changing_shards()
        if interrupted is None and old.model_dump(exclude=_IGNORED_FIELDS) == new.model_dump(exclude=_IGNORED_FIELDS):
            return False
        shards = set(interrupted or ())
        if added:
            full_shards = old.epochs // old.shard_epochs
            shards.update(new.shards[full_shards:])
        if get_layout(old.format).describes_epochs:
            shards |= {row // old.shard_epochs for row in _changed_rows(store.tables[INDEX], contents.index)}
        self.output.mark_changing(sorted(shards))
        # Readers of the old manifest fall back on these copies of its tables until the new manifest is written.
        for name, table in stored_tables(old).items():
            self.lease.write(backup_name(table), table_content(location, name, table))
        self._write(contents, store.blocks() + added, shards)
        location.delete(sorted(set(list_store_objects(location)) - set(expected_objects(new))))
        return True

    def _write(self, contents: Contents, blocks: list[Block], shards: set[int]) -> None:
        """Write the given shards, then the tables and the manifest. `blocks` covers every epoch of the store."""
        manifest = contents.manifest
        # The manifest is pickled with every task, so leave out the large fields that a shard does not need.
        small_manifest = manifest.model_copy(
            update={"recordings": (), "splits": None, "classes": {"label": manifest.classes["label"]}}
        )
        tasks = (
            ShardTask(self.lease, small_manifest, number, _copy_rows(contents.rows_of(number)), shard_blocks)
            for number, shard_blocks in enumerate(_group_by_shard(blocks, manifest.shard_epochs))
            if number in shards
        )
        with progress_bar("Packing", len(shards), self.progress and len(shards) > 1) as advance:
            for task, outcome in run_all(self.executor, tasks):
                if isinstance(outcome, WorkerCrash):
                    raise BidsdlError(
                        f"The worker that packed shard {task.number} died twice: {outcome.cause}. Give it more "
                        "memory, and run the same command again. Finished recordings are kept."
                    )
                advance()
        for name, content in contents.objects.items():
            self.lease.write(name, content)


def _copy_rows(rows: pa.Table) -> pa.Table:
    """Copy a slice of a table, because pickling the slice itself would include the whole table."""
    return rows.take(list(range(len(rows))))


def _group_by_shard(blocks: Iterable[Block], shard_epochs: int) -> Iterator[list[Block]]:
    """Yield the blocks of each shard. A block that crosses the end of a shard is split."""
    shard: list[Block] = []
    free = shard_epochs
    for block in blocks:
        start = 0
        while start < len(block.checksums):
            part = block.part(start, start + free)
            shard.append(part)
            start += len(part.checksums)
            free -= len(part.checksums)
            if not free:
                yield shard
                shard, free = [], shard_epochs
    if shard:
        yield shard


def _changed_rows(old: pa.Table, new: pa.Table) -> set[int]:
    """Return the numbers of the rows of `old` that differ in `new`. A missing column counts as all null."""

    def column(table: pa.Table, name: str) -> pa.ChunkedArray | pa.Array:
        return table[name][: len(old)] if name in table.column_names else pa.nulls(len(old))

    changed: set[int] = set()
    for name in {*old.column_names, *new.column_names}:
        before, after = column(old, name), column(new, name)
        # Where the types differ or a value is null, the row has changed unless both values are null.
        differs = pc.or_(before.is_valid(), after.is_valid())
        if before.type == after.type:
            differs = pc.coalesce(pc.not_equal(before, after), differs)
        changed.update(pc.indices_nonzero(differs).to_pylist())
    return changed
