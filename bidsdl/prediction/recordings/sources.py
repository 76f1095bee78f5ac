"""Opens datasets, signal files and Raw objects, and presents all of them as datasets."""

import os
import shutil
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from bidsdl.bids import raw_objects, single_files
from bidsdl.bids.dataset import Dataset, Recording, open_dataset
from bidsdl.bids.layout import path_objects
from bidsdl.core import processes
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import get_entry
from bidsdl.core.urls import as_path_or_url, is_accession
from bidsdl.errors import URLS_BY_FOLDER, BidsdlError, MissingObjectError, suppress_messages
from bidsdl.fs.location import Location
from bidsdl.prediction.recordings.kinds import is_signal_file


class Scratch:
    """A temporary folder. Messages show the names that the user knows in place of its paths."""

    def __enter__(self) -> Self:
        self._root, self._count = processes.temporary_folder(), 0
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._root, ignore_errors=True)
        for path in [path for path in URLS_BY_FOLDER if Path(path).is_relative_to(self._root)]:
            del URLS_BY_FOLDER[path]

    def folder(self, shown_as: str | None = None) -> Path:
        """Create an empty subfolder."""
        self._count += 1
        path = self._root / f"{self._count:08d}"
        path.mkdir()
        if shown_as:
            URLS_BY_FOLDER[str(path)] = shown_as
        return path


@dataclass(frozen=True)
class Source:
    """Recordings of one dataset, or of none."""

    dataset: Dataset
    is_named: bool = False
    """Whether the user has named each recording, and so expects a result for each."""
    is_bare: bool = False
    """Whether the recordings are without their dataset's events tables."""
    is_anonymous: bool = False
    """Whether nothing says which dataset they are from."""

    @property
    def provenance(self) -> dict[str, Any]:
        """The entries of a manifest's `source` that identify the dataset."""
        if self.is_anonymous:
            return {}
        name, doi = (get_entry(self.dataset.description, key) for key in ("Name", "DatasetDOI"))
        return {"name": name, "doi": doi, "accession": self.dataset.accession, "folder": self.dataset.root.name}

    def with_events(self, scratch: Scratch) -> "Source":
        """Return a copy in which the markers of the signal files stand in for absent events tables."""
        if not self.is_bare:
            return self
        recordings = [
            single_files.with_markers_as_events(each, scratch.folder(each.name) / "markers.tsv")
            for each in self.dataset.recordings
        ]
        return replace(self, dataset=replace(self.dataset, recordings=recordings))


def open_sources(
    given: list[Any], scratch: Scratch, options: dict[str, Any] | None, openneuro_options: dict[str, Any] | None
) -> list[Source]:
    """Open what the user gave. Files of one dataset become one source, and so do all files outside datasets."""
    opener = _Opener(scratch, options)
    bids_paths = [each for each in given if hasattr(each, "entities") and not path_objects.is_layout(each)]
    sources = [Source(open_dataset(bids_paths))] if bids_paths else []
    for each in given:
        if raw_objects.is_raw(each):
            opener.add_raw(each)
        elif path_objects.is_layout(each):
            sources.append(Source(open_dataset(each)))
        elif hasattr(each, "entities"):
            continue
        elif not isinstance(each, str | os.PathLike):
            raise BidsdlError(
                f"A run cannot be applied to an object of type {type(each).__name__}. Give a store, a BIDS dataset, a "
                "signal file or an mne.io.Raw. For epochs in memory, call the module that Run.model() returns."
            )
        elif is_accession(url := as_path_or_url(os.fspath(each))):
            sources.append(Source(open_dataset(url, openneuro_options)))
        elif is_signal_file(Location(url, options)):
            opener.add_file(url)
        else:
            sources.append(Source(open_dataset(url, options)))
    return sources + opener.sources()


class _Opener:
    """Collects single recordings by the dataset that they lie in."""

    def __init__(self, scratch: Scratch, options: dict[str, Any] | None) -> None:
        self._scratch, self._options = scratch, options
        self._datasets: dict[str, Dataset] = {}
        self._members: dict[str, set[str]] = defaultdict(set)
        self._bare: dict[str | None, list[tuple[Recording, str]]] = defaultdict(list)
        """The recordings without their dataset's sidecars, each with a text that tells it from its namesakes."""

    def add_file(self, url: str) -> None:
        folder, name = Location.for_file(url, self._options)
        if folder.is_local:
            # A link is not followed, because git-annex keeps a dataset's files elsewhere.
            url = os.path.abspath(os.path.expanduser(url))
            if not os.path.lexists(url):
                raise MissingObjectError(f"{url} does not exist. Check the path.")
        root, recording = self._find_in_dataset(url)
        if root and recording and recording.signal and url.endswith(recording.signal.name):
            self._members[root].add(recording.name)
            return
        if folder.is_local:
            path, shown = Path(url), url
        else:
            path = single_files.download_with_companions(folder, name, self._scratch.folder(str(folder)))
            shown = folder.url(name)
        if shown not in (text for _, text in self._bare[None]):
            self._bare[None].append((single_files.recording_from_file(path), shown))

    def add_raw(self, raw: Any) -> None:
        path = raw_objects.file_of_raw(raw)
        root, original = self._find_in_dataset(str(path)) if path and path.exists() else (None, None)
        if path and not original:
            original = single_files.recording_from_file(path)
        recording = raw_objects.recording_from_raw(raw, self._scratch.folder(), original)
        URLS_BY_FOLDER[str(recording.signal)] = "the Raw object"
        self._bare[root].append((recording, f"{recording.name} {len(self._bare[root]) + 1}"))

    def _find_in_dataset(self, url: str) -> tuple[str, Recording] | tuple[None, None]:
        """Return the dataset and the recording that a file belongs to."""
        if root := single_files.find_dataset_root(url, self._options):
            if root not in self._datasets:
                with suppress_messages():  # They concern other files.
                    self._datasets[root] = open_dataset(root, self._options)
            dataset = self._datasets[root]
            path = dataset.root / url[len(root) + 1 :]
            for recording in dataset.recordings:
                if recording.signal and recording.signal.with_suffix("") == path.with_suffix(""):
                    return root, recording
        return None, None

    def sources(self) -> list[Source]:
        sources = [Source(self._datasets[root].only(names), is_named=True) for root, names in self._members.items()]
        for root, pairs in self._bare.items():
            if not pairs:
                continue
            recordings = _with_distinct_names(pairs)
            if root:
                dataset = replace(self._datasets[root], recordings=recordings)
            else:
                dataset = Dataset(
                    self._scratch.folder(join_truncated((each.name for each in recordings), 3)), {}, recordings
                )
            sources.append(Source(dataset, is_named=True, is_bare=True, is_anonymous=not root))
        return sources


def _with_distinct_names(pairs: list[tuple[Recording, str]]) -> list[Recording]:
    """Rename the recordings that share a name. Those that state no subject also become different subjects."""
    counts = Counter(recording.name for recording, _ in pairs)
    recordings = []
    for recording, text in pairs:
        if counts[recording.name] > 1:
            subject = {} if "sub-" in recording.name else {"subject": text}
            recording = replace(recording, name=text, entities=recording.entities | subject)
        recordings.append(recording)
    return recordings
