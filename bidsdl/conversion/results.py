"""What is known of a converted recording, and where its epochs lie: in the scratch folder, or in a store."""

from dataclasses import dataclass
from typing import Any

from pydantic import AliasChoices, BaseModel, Field

from bidsdl.errors import CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.store.details import RecordingDiagnostics, iter_details
from bidsdl.store.layouts import LAYOUTS
from bidsdl.store.layouts.base import checksum
from bidsdl.store.manifest import RESTORE, SCRATCH, Manifest, RecordingOutcome
from bidsdl.store.tables import DETAILS, INDEX, STATISTICS, read_table
from bidsdl.store.writer import stored_tables


class Result(BaseModel):
    """All that packing needs to know of a recording, but for its samples."""

    outcome: RecordingOutcome = Field(validation_alias=AliasChoices("outcome", "fate"))
    """The scratch files of format version 1 call it `fate`."""
    observed: RecordingDiagnostics = RecordingDiagnostics()
    checksums: list[int] = []
    statistics: dict[str, list[Any]] = {}
    seconds: dict[str, float] = {}
    """How long each step took."""

    @classmethod
    def failure(cls, name: str, reason: str) -> "Result":
        return cls(outcome=RecordingOutcome(name=name, status="failed", reason=reason))


def scratch_name(key: str | None, extension: str) -> str:
    return f"{SCRATCH}/{key}.{extension}"


@dataclass(frozen=True)
class Block:
    """Epochs that lie at equal distances in one object."""

    name: str
    offset: int
    stride: int
    checksums: list[int]

    def part(self, start: int, stop: int) -> "Block":
        return Block(self.name, self.offset + start * self.stride, self.stride, self.checksums[start:stop])

    def read(self, location: Location, size: int) -> list[bytes] | None:
        """Return the epochs, or None if they are missing or damaged."""
        starts = range(0, len(self.checksums) * self.stride, self.stride)
        try:
            content = location.read(self.name, self.offset, self.offset + starts[-1] + size)
        except MissingObjectError:
            return None
        epochs = [content[start : start + size] for start in starts]
        return epochs if list(map(checksum, epochs)) == self.checksums else None


def scratch_block(result: Result, size: int) -> Block:
    return Block(scratch_name(result.outcome.key, "f32"), 0, size, result.checksums)


class ExistingStore:
    """The results that a store holds."""

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self.manifest = manifest
        self.tables = {name: read_table(location, name, table) for name, table in stored_tables(manifest).items()}
        self._checksums = self.tables[INDEX]["checksum"].to_numpy()
        self._first_rows: dict[str, int] = {}
        try:
            self.results = self._results() if DETAILS in self.tables else {}
        except (KeyError, ValueError, TypeError):
            raise CorruptedStoreError(f"{location.url(DETAILS)} does not fit the store. {RESTORE}") from None

    def _results(self) -> dict[str, Result]:
        """Return them in the order of their rows, and then those without epochs."""
        outcomes, count = (
            {outcome.name: outcome for outcome in self.manifest.recordings if outcome.key},
            len(self.manifest.channels),
        )
        results: dict[str, Result] = {}
        row = 0
        for name, details in iter_details(self.tables[DETAILS]):
            self._first_rows[name] = row
            checksums = self._checksums[row : (row := row + outcomes[name].epochs)].tolist()
            statistics = self.tables[STATISTICS].slice(len(results) * count, count).to_pydict()
            results[name] = Result(
                outcome=outcomes[name], observed=details.observed, checksums=checksums, statistics=statistics
            )
        return results | {name: Result(outcome=outcome) for name, outcome in outcomes.items() if not outcome.epochs}

    def blocks(self, name: str | None = None) -> list[Block]:
        """Return where one recording's epochs lie, or all."""
        manifest, layout = self.manifest, LAYOUTS[self.manifest.format](self.manifest)
        row = self._first_rows.get(name, 0) if name else 0
        end = row + (self.results[name].outcome.epochs if name else manifest.epochs)
        blocks = []
        while row < end:
            shard, place = divmod(row, manifest.shard_epochs)
            offset, stop = place * manifest.record_bytes + layout.values_offset, row - place + manifest.shard_epochs
            checksums = self._checksums[row : min(stop, end)].tolist()
            blocks.append(Block(layout.shard_name(shard), offset, manifest.record_bytes, checksums))
            row = stop
        return blocks
