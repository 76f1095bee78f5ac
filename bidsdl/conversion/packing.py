"""Turns results into a store, or adds them to one, so that whatever has a manifest is whole at every moment."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from bidsdl.conversion.executors.base import Executor, WorkerCrash, run_all
from bidsdl.conversion.lease import Lease
from bidsdl.conversion.output import OutputFolder
from bidsdl.conversion.results import Block, ExistingStore
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, CorruptedStoreError
from bidsdl.store.layouts import LAYOUTS
from bidsdl.store.manifest import RESTORE, SCRATCH, Manifest
from bidsdl.store.tables import INDEX, replaced_name, table_content
from bidsdl.store.writer import Contents, expected_objects, own_objects, pack_shard, remove_store, stored_tables

_CONCURRENT_READS = 8


@dataclass(frozen=True)
class ShardTask:
    """The task of writing one shard."""

    lease: Lease
    manifest: Manifest
    number: int
    rows: pa.Table
    blocks: list[Block]

    def __call__(self) -> None:
        location, size, epochs = self.lease.location, self.manifest.epoch_bytes, []
        read = location.concurrently(lambda block: block.read(location, size), self.blocks, _CONCURRENT_READS)
        for block, values in zip(self.blocks, read, strict=True):
            if values is None:
                raise self._corruption_error(block.name)
            epochs += values
        self.lease.write(*pack_shard(self.manifest, self.number, self.rows, epochs))

    def _corruption_error(self, name: str) -> CorruptedStoreError:
        self.lease.check()
        location, is_scratch = self.lease.location, name.startswith(SCRATCH)
        location.delete([name] * is_scratch)
        hint = "Run the same command again, which makes it anew." if is_scratch else RESTORE
        return CorruptedStoreError(f"{location.url(name)} is missing or damaged. {hint}")


@dataclass(frozen=True)
class Packer:
    output: OutputFolder
    lease: Lease
    executor: Executor
    progress: bool

    def replace(self, contents: Contents, blocks: list[Block]) -> None:
        """Write a store in place of any earlier one. All of its epochs are in the scratch folder."""
        self.lease.check()
        remove_store(self.output.location)
        self._write(contents, blocks, set(contents.manifest.shards))

    def grow(self, stored: ExistingStore, contents: Contents, added: list[Block]) -> bool:
        """Append to a store, and bring its index up to date. Tell whether there was anything to do."""
        old, location, interrupted = stored.manifest, self.output.location, self.output.changing_shards()
        unimportant = {"versions", "sha256", "metadata"}
        if interrupted is None and old.model_dump(exclude=unimportant) == contents.manifest.model_dump(
            exclude=unimportant
        ):
            return False
        shards = set(contents.manifest.shards[old.epochs // old.shard_epochs :] if added else ())
        shards |= interrupted or set()
        if LAYOUTS[old.format].describes_epochs:
            shards |= {row // old.shard_epochs for row in _changed_rows(stored.tables[INDEX], contents.index)}
        self.output.mark_changing(sorted(shards))
        # Until the new manifest is written, readers find the old one's tables here.
        for name, table in stored_tables(old).items():
            self.lease.write(replaced_name(table), table_content(location, name, table))
        self._write(contents, stored.blocks() + added, shards)
        location.delete(sorted(set(own_objects(location)) - set(expected_objects(contents.manifest))))
        return True

    def _write(self, contents: Contents, blocks: list[Block], shards: set[int]) -> None:
        manifest = contents.manifest
        light = manifest.model_copy(
            update={"recordings": (), "splits": None, "classes": {"label": manifest.classes["label"]}}
        )
        tasks = (
            ShardTask(self.lease, light, number, _copy_rows(contents.rows_of(number)), parts)
            for number, parts in enumerate(_group_by_shard(blocks, manifest.shard_epochs))
            if number in shards
        )
        with progress_bar("Packing", len(shards), self.progress and len(shards) > 1) as advance:
            for task, outcome in run_all(self.executor, tasks):
                if isinstance(outcome, WorkerCrash):
                    raise BidsdlError(
                        f"The worker that packed shard {task.number} died twice: {outcome.cause}. Give it more "
                        "memory, and run the same command again; the recordings that are done are kept."
                    )
                advance()
        for name, content in contents.objects.items():
            self.lease.write(name, content)


def _copy_rows(rows: pa.Table) -> pa.Table:
    """A slice would be pickled with all of the table that it is a view of."""
    return rows.take(list(range(len(rows))))


def _group_by_shard(blocks: Iterable[Block], size: int) -> Iterator[list[Block]]:
    parts, room = [], size
    for block in blocks:
        start = 0
        while start < len(block.checksums):
            parts.append(block.part(start, start + room))
            start, room = start + room, room - len(parts[-1].checksums)
            if not room:
                yield parts
                parts, room = [], size
    if parts:
        yield parts


def _changed_rows(old: pa.Table, new: pa.Table) -> set[int]:
    """Return the rows of `old` that `new` describes otherwise. A column that is absent counts as empty."""
    changed: set[int] = set()
    for name in {*old.column_names, *new.column_names}:
        before, after = (t[name][: len(old)] if name in t.column_names else pa.nulls(len(old)) for t in (old, new))
        differs = pc.or_(before.is_valid(), after.is_valid())
        if before.type == after.type:
            differs = pc.coalesce(pc.not_equal(before, after), differs)
        changed.update(pc.indices_nonzero(differs).to_pylist())
    return changed
