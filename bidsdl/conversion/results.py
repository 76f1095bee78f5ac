"""The result of converting a recording, and the location of its epochs in the scratch folder or in a store."""

from dataclasses import dataclass
from typing import Any

from pydantic import AliasChoices, BaseModel, Field

from bidsdl.errors import CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.store.details import RecordingDiagnostics, iter_details
from bidsdl.store.layouts import get_layout
from bidsdl.store.layouts.base import checksum
from bidsdl.store.manifest import SCRATCH, Manifest, RecordingOutcome, restore_hint
from bidsdl.store.tables import DETAILS, INDEX, STATISTICS, read_table
from bidsdl.store.writer import stored_tables


class Result(BaseModel):
    """Everything that packing needs to know about a converted recording, except its samples."""

    outcome: RecordingOutcome = Field(validation_alias=AliasChoices("outcome", "fate"))
    """The scratch files of format version 1 call it `fate`."""
    observed: RecordingDiagnostics = RecordingDiagnostics()
    checksums: list[int] = []
    statistics: dict[str, list[Any]] = {}
    seconds: dict[str, float] = {}
    """The time that each step took, by step name."""

    @classmethod
    def failure(cls, name: str, reason: str) -> "Result":
        return cls(outcome=RecordingOutcome(name=name, status="failed", reason=reason))


def scratch_name(key: str | None, extension: str) -> str:
    return f"{SCRATCH}/{key}.{extension}"


@dataclass(frozen=True)
class Block:
    """Consecutive epochs in one file. The first starts at byte `offset`, and each next one `stride` bytes later."""

    name: str
    offset: int
    stride: int
    checksums: list[int]

    def part(self, start: int, stop: int) -> "Block":
        """Return the block of the epochs from `start` up to `stop`."""
        return Block(self.name, self.offset + start * self.stride, self.stride, self.checksums[start:stop])

    def read(self, location: Location, epoch_bytes: int) -> list[bytes] | None:
        """Return the bytes of each epoch, or None if the file is missing or a checksum does not match."""
        starts = range(0, len(self.checksums) * self.stride, self.stride)
        try:
            content = location.read(self.name, self.offset, self.offset + starts[-1] + epoch_bytes)
        except MissingObjectError:
            return None
        epochs = [content[start : start + epoch_bytes] for start in starts]
        return epochs if list(map(checksum, epochs)) == self.checksums else None


def scratch_block(result: Result, epoch_bytes: int) -> Block:
    return Block(scratch_name(result.outcome.key, "f32"), 0, epoch_bytes, result.checksums)


class ExistingStore:
    """A store from an earlier conversion, read back as one `Result` per recording."""

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self.manifest = manifest
        self.tables = {name: read_table(location, name, table) for name, table in stored_tables(manifest).items()}
        self._checksums = self.tables[INDEX]["checksum"].to_numpy()
        self._first_rows: dict[str, int] = {}
        try:
            self.results = self._read_results() if DETAILS in self.tables else {}
        except (KeyError, ValueError, TypeError):
            raise CorruptedStoreError(f"{location.url(DETAILS)} does not match the store. {restore_hint()}") from None

    def _read_results(self) -> dict[str, Result]:
        """Return the results in the order of their rows, followed by those of recordings without epochs."""
        outcomes = {outcome.name: outcome for outcome in self.manifest.recordings if outcome.key}
        n_channels = len(self.manifest.channels)
        results: dict[str, Result] = {}
        row = 0
        for name, details in iter_details(self.tables[DETAILS]):
            outcome = outcomes[name]
            self._first_rows[name] = row
            results[name] = Result(
                outcome=outcome,
                observed=details.observed,
                checksums=self._checksums[row : row + outcome.epochs].tolist(),
                statistics=self.tables[STATISTICS].slice(len(results) * n_channels, n_channels).to_pydict(),
            )
            row += outcome.epochs
        return results | {name: Result(outcome=outcome) for name, outcome in outcomes.items() if not outcome.epochs}

    def blocks(self, name: str | None = None) -> list[Block]:
        """Return the blocks that hold the epochs of one recording, or of the whole store if `name` is None."""
        manifest = self.manifest
        layout = get_layout(manifest.format)(manifest)
        row = self._first_rows.get(name, 0) if name else 0
        end = row + (self.results[name].outcome.epochs if name else manifest.epochs)
        blocks = []
        while row < end:
            shard, row_in_shard = divmod(row, manifest.shard_epochs)
            offset = row_in_shard * manifest.record_bytes + layout.values_offset
            stop = min((shard + 1) * manifest.shard_epochs, end)
            checksums = self._checksums[row:stop].tolist()
            blocks.append(Block(layout.shard_name(shard), offset, manifest.record_bytes, checksums))
            row = stop
        return blocks
