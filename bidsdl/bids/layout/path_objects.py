"""Reads the objects that pybids and MNE-BIDS use in place of a path: `BIDSLayout` and `BIDSPath`."""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bidsdl.bids.layout.file_names import loosen
from bidsdl.bids.recording import Recording
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.errors import BidsdlError, notify


def is_layout(dataset: object) -> bool:
    return _is_instance(dataset, "bids.layout", "BIDSLayout")


def _is_bids_path(dataset: object) -> bool:
    return _is_instance(dataset, "mne_bids", "BIDSPath")


def _is_instance(value: object, module: str, class_name: str) -> bool:
    """Check a type without importing its library. A caller who has such an object has imported it already."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], class_name))


def as_bids_paths(dataset: object) -> list[Any] | None:
    """Return a `BIDSPath` or several as a list, and None for an ordinary path or URL. Anything else is an error."""
    if _is_bids_path(dataset):
        return [dataset]
    if isinstance(dataset, str | os.PathLike):
        return None
    paths = list(dataset) if isinstance(dataset, Iterable) else [dataset]
    if not paths:
        raise BidsdlError("The list of BIDSPath objects is empty. Check the entities that you searched for.")
    for path in paths:
        if not _is_bids_path(path):
            kind = f"a list with a {type(path).__name__}" if path is not dataset else f"a {type(path).__name__}"
            raise BidsdlError(f"The dataset cannot be {kind}. Give a path, a URL, a BIDSLayout or BIDSPath objects.")
    return paths


def common_root(paths: list[Any]) -> Path:
    """Return the root of the dataset that some `BIDSPath` objects lie in."""
    if any(path.root is None for path in paths):
        raise BidsdlError("A BIDSPath has no root. Set it with path.update(root=...).")
    roots = sorted({Path(root).expanduser().resolve() for root in {path.root for path in paths}})
    if len(roots) > 1:
        raise BidsdlError(f"The BIDSPath objects lie in several datasets ({join_truncated(roots, 3)}). Use one.")
    return roots[0]


def match_bids_paths(paths: list[Any], recordings: list[Recording], root: Path) -> set[str]:
    """Return the names of the recordings that `BIDSPath` objects stand for. Paths of other data are ignored."""
    # `BIDSPath.match()` returns sidecars too. One such as scans.tsv must not bring in its whole session.
    eeg_paths = [path for path in paths if path.datatype in (None, "eeg") and path.suffix in (None, "eeg", "raw")]
    if not eeg_paths:
        raise BidsdlError(f'The BIDSPath {paths[0].basename} is not EEG. Set its datatype and suffix to "eeg".')
    by_subject: dict[str | None, list[Recording]] = defaultdict(list)
    for recording in recordings:
        by_subject[recording.entities["subject"]].append(recording)
    names: set[str] = set()
    for path in eeg_paths:
        matched = _match(path, by_subject[path.subject] if path.subject else recordings)
        if not matched:
            examples = join_truncated((each.name for each in by_subject[path.subject] or recordings), 3)
            raise BidsdlError(f"No recording of {root} matches the BIDSPath {path.basename}. It has {examples}.")
        names.update(recording.name for recording in matched)
    return names


def _match(path: Any, recordings: list[Recording]) -> list[Recording]:
    """Return the recording whose file a `BIDSPath` names in full, or else all that have the entities that it sets."""
    if path.extension and (exact := [each for each in recordings if each.stem == path.basename.rpartition("_")[0]]):
        return exact
    columns = {
        "processing": "proc",
        "description": "desc",
        "tracking_system": "tracksys",
        "recording": "entity_recording",
        "split": "entity_split",
    }
    for name, label in path.entities.items():
        if label is None:
            continue
        labelled = [(each, each.entities.get(columns.get(name, name))) for each in recordings]
        recordings = [each for each, own in labelled if own == label]
        if not recordings and name == "run":  # MNE-BIDS takes a run as a number, which has no zero padding.
            recordings = [each for each, own in labelled if own and loosen(own) == loosen(label)]
        elif name == "split":  # The parts of a FIF file are one recording, without that entity.
            recordings += [each for each, own in labelled if own is None and ".fif" in str(each.signal)]
    return recordings


def match_layout(layout: Any, recordings: list[Recording], root: Path) -> set[str]:
    """Return the names of the recordings of which a `BIDSLayout` has indexed a file."""
    indexed = {
        (os.path.relpath(os.path.dirname(path), layout.root), os.path.basename(path).rpartition("_")[0])
        for path in layout.get(return_type="filename", scope="self")
    }

    def is_indexed(recording: Recording) -> bool:
        stem = recording.signal.name.rpartition("_")[0] if recording.signal else recording.stem
        return (str(recording.folder.relative_to(root)), stem) in indexed

    left_out = [recording.name for recording in recordings if not is_indexed(recording)]
    if len(left_out) == len(recordings):
        raise BidsdlError(f"The BIDSLayout of {root} has indexed none of its recordings. Give the path instead.")
    if left_out:
        notify(
            f"Leaving out {pluralize(len(left_out), 'recording')} that the BIDSLayout ignores or finds invalid: "
            f"{join_truncated(left_out, 3)}."
        )
    return {recording.name for recording in recordings}.difference(left_out)
