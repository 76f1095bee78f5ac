"""The output folder of a conversion: checks that it is safe to write into, and keeps track of unfinished work."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bidsdl.conversion.keys import KEY_PATTERN
from bidsdl.conversion.lease import LEASES, Lease, hold_lease
from bidsdl.conversion.results import ExistingStore, Result, scratch_name
from bidsdl.core import limits
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, CorruptedStoreError, MissingObjectError
from bidsdl.fs.location import PARTIAL, Location, without_partial
from bidsdl.selection.inference import InferredTag
from bidsdl.store.manifest import MANIFEST, SCRATCH, read_manifest, restore_hint
from bidsdl.store.tables import INDEX, STATISTICS

_STARTED = f"{SCRATCH}/started"
_CHANGING = f"{SCRATCH}/changing"
_SCRATCH_NAME = re.compile(rf"{_STARTED}|{_CHANGING}|{SCRATCH}/{KEY_PATTERN}\.(f32|json|parquet)")


def default_output(dataset: Path) -> Path:
    """Return `<dataset>.bidsdl` in the current folder, or next to the dataset if the current folder is inside it."""
    current = Path.cwd().resolve()
    parent = dataset.parent if current.is_relative_to(dataset) else current
    return parent / f"{dataset.name}.bidsdl"


class OutputFolder:
    """The folder of a store. The constructor raises an error if it contains other files and no store."""

    def __init__(self, location: Location, overwrite: bool) -> None:
        self.location, self.overwrite = location, overwrite
        entries = location.list_nonempty()
        self._was_empty = not entries
        if MANIFEST in entries:
            try:
                read_manifest(location)
            except CorruptedStoreError:
                if not (overwrite and {INDEX, STATISTICS} <= set(entries)):
                    raise
        elif not self._read(_STARTED) and (foreign := [name for name in entries if name != SCRATCH]):
            raise BidsdlError(
                f"{location} contains files that are not a bidsdl store ({join_truncated(foreign, 3)}). "
                f"Nothing was changed, and {option('overwrite', True)} does not replace such files. "
                f"Set {option('output')} to a new or empty folder."
            )

    def _read(self, name: str) -> bytes | None:
        return self.location.read_if_present(name, limits.INDEX_BYTES)

    @contextlib.contextmanager
    def acquire(self) -> Iterator[Lease]:
        """Hold the lease on the folder. A new folder is removed afterwards if it is still empty."""
        try:
            with hold_lease(self.location) as lease:
                yield lease
        finally:
            if self._was_empty:
                self.location.remove_if_empty()

    def read_store(self) -> ExistingStore | None:
        """Return the store in this folder, or None if there is none. With `overwrite`, a corrupted store gives None."""
        try:
            return ExistingStore(self.location, read_manifest(self.location))
        except MissingObjectError:
            return None
        except CorruptedStoreError:
            if self.overwrite:
                return None
            raise

    def stored_recordings(self) -> dict[str, str]:
        """Return the status of each recording that the existing store has converted or tried to convert, by name."""
        try:
            outcomes = () if self.overwrite else read_manifest(self.location).recordings
        except MissingObjectError:
            return {}
        return {outcome.name: outcome.status for outcome in outcomes}

    def stored_inferred_tags(self) -> list[InferredTag]:
        """Return the inferred HED tags that the existing store was made with."""
        try:
            source = {} if self.overwrite else read_manifest(self.location).source
            return [InferredTag.from_dict(entry) for entry in source.get("inferred_hed", ())]
        except MissingObjectError:
            return []
        except (KeyError, TypeError):
            raise CorruptedStoreError(
                f"The inferred tags in {self.location.url(MANIFEST)} are malformed. {restore_hint()}"
            ) from None

    def saved_results(self, keys: Iterable[str]) -> dict[str, Result]:
        """Return the results that an interrupted conversion saved under these keys, by recording name."""
        saved = self.location.listing(SCRATCH)

        def load(key: str) -> Result | None:
            try:
                return Result.model_validate_json(self._read(scratch_name(key, "json")) or b"")
            except ValueError:
                return None

        complete = [key for key in keys if scratch_name(key, "json") in saved and scratch_name(key, "f32") in saved]
        return {result.outcome.name: result for result in self.location.concurrently(load, complete) if result}

    def start(self) -> None:
        """Write a marker that identifies the folder as bidsdl's until it has a manifest."""
        self.location.write(_STARTED, b"A conversion into this folder has not finished. Run the same command again.\n")

    def changing_shards(self) -> set[int] | None:
        """Return the shards that an interrupted conversion may have changed, or None if it changed nothing."""
        content = self._read(_CHANGING)
        return None if content is None else set(map(int, re.findall(rb"[0-9]{1,18}", content)))

    def mark_changing(self, shards: Iterable[int]) -> None:
        """Record the shards that are about to be rewritten, so that they are written again after a crash."""
        self.location.write(_CHANGING, f"Shards being rewritten: {' '.join(map(str, shards))}\n".encode())

    def finish(self) -> None:
        """Delete the scratch files. The start marker goes last, so that an interrupted cleanup can be resumed."""
        names = [
            name
            for name in self.location.listing(SCRATCH)
            if _SCRATCH_NAME.fullmatch(without_partial(name)) or (name.startswith(LEASES) and name.endswith(PARTIAL))
        ]
        self.location.delete([name for name in names if name != _STARTED])
        self.location.delete([_STARTED])
