"""The folder that a conversion writes into: whose it is, and the scratch objects of unfinished work."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bidsdl.bids.dataset import parse_subject
from bidsdl.conversion.keys import KEY_PATTERN
from bidsdl.conversion.lease import LEASES, Lease, hold_lease
from bidsdl.conversion.results import ExistingStore, Result, scratch_name
from bidsdl.core import limits
from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError, CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import PARTIAL, Location, without_partial
from bidsdl.store.manifest import MANIFEST, SCRATCH, read_manifest
from bidsdl.store.tables import INDEX, STATISTICS

_STARTED = f"{SCRATCH}/started"
_CHANGING = f"{SCRATCH}/changing"
_SCRATCH_NAME = re.compile(rf"{_STARTED}|{_CHANGING}|{SCRATCH}/{KEY_PATTERN}\.(f32|json|parquet)")


def default_output(dataset: Path) -> Path:
    here = Path.cwd().resolve()
    return (dataset.parent if here.is_relative_to(dataset) else here) / f"{dataset.name}.bidsdl"


class OutputFolder:
    """Refuses, when made, a folder that holds someone else's files."""

    def __init__(self, location: Location, overwrite: bool) -> None:
        self.location, self.overwrite = location, overwrite
        entries = location.list_nonempty()
        self._was_absent = not entries
        if MANIFEST in entries:
            try:
                read_manifest(location)
            except CorruptedStoreError:
                if not (overwrite and {INDEX, STATISTICS} <= set(entries)):
                    raise
        elif not self._read(_STARTED) and (foreign := [name for name in entries if name != SCRATCH]):
            raise BidsdlError(
                f"{location} holds files that are not a bidsdl store ({join_truncated(foreign, 3)}). Nothing was touched, "
                "and --overwrite would not touch them either. Give -o a new or empty folder."
            )

    def _read(self, name: str) -> bytes | None:
        return self.location.read_if_present(name, limits.INDEX_BYTES)

    @contextlib.contextmanager
    def acquire(self) -> Iterator[Lease]:
        try:
            with hold_lease(self.location) as lease:
                yield lease
        finally:
            if self._was_absent:
                self.location.remove_if_empty()

    def read_store(self) -> ExistingStore | None:
        """Return what the store here holds. One that is damaged holds nothing, if it is to be overwritten."""
        try:
            return ExistingStore(self.location, read_manifest(self.location))
        except MissingObjectError:
            return None
        except CorruptedStoreError:
            if self.overwrite:
                return None
            raise

    def stored_subjects(self) -> set[str]:
        """Return those whose recordings the store here has taken in, or tried to."""
        try:
            outcomes = () if self.overwrite else read_manifest(self.location).recordings
        except MissingObjectError:
            return set()
        return {parse_subject(outcome.name) for outcome in outcomes}

    def saved_results(self, keys: Iterable[str]) -> dict[str, Result]:
        """Return what an interrupted conversion saved under these keys, by recording."""
        saved = self.location.listing(SCRATCH)

        def load(key: str) -> Result | None:
            try:
                return Result.model_validate_json(self._read(scratch_name(key, "json")) or b"")
            except ValueError:
                return None

        whole = [key for key in keys if scratch_name(key, "json") in saved and scratch_name(key, "f32") in saved]
        return {result.outcome.name: result for result in self.location.concurrently(load, whole) if result}

    def start(self) -> None:
        """Mark the folder as ours, until it has a manifest."""
        self.location.write(_STARTED, b"A conversion into this folder has not finished. Run the same command again.\n")

    def changing_shards(self) -> set[int] | None:
        """Return the shards that an interrupted conversion may have changed, or None if it changed nothing."""
        content = self._read(_CHANGING)
        return None if content is None else set(map(int, re.findall(rb"[0-9]{1,18}", content)))

    def mark_changing(self, shards: Iterable[int]) -> None:
        self.location.write(_CHANGING, f"Shards being rewritten: {' '.join(map(str, shards))}\n".encode())

    def finish(self) -> None:
        names = [
            name
            for name in self.location.listing(SCRATCH)
            if _SCRATCH_NAME.fullmatch(without_partial(name)) or (name.startswith(LEASES) and name.endswith(PARTIAL))
        ]
        self.location.delete([name for name in names if name != _STARTED])
        self.location.delete([_STARTED])
