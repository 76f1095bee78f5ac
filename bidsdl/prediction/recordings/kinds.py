"""Tells stores from recordings in the argument of `predict` and `embed`, without loading what reads recordings."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Union

from bidsdl.bids.layout.file_names import SIGNAL_EXTENSIONS
from bidsdl.bids.layout.mirror import DESCRIPTION
from bidsdl.core.urls import as_path_or_url, is_accession
from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location
from bidsdl.store.api import Store
from bidsdl.store.manifest import MANIFEST

if TYPE_CHECKING:
    from mne.io import BaseRaw

    from bidsdl.bids.dataset import DatasetLike
    from bidsdl.selection.criteria import Files, Queries
    from bidsdl.stream.filtering import Where

Recordings: TypeAlias = Union["DatasetLike", "BaseRaw", Iterable[Union["DatasetLike", "BaseRaw"]]]


class RecordingOptions(TypedDict, total=False):
    """The keyword arguments that select in recordings and change the run's pipeline. `predict` documents them."""

    hed: "Queries"
    during: str | None
    where: "Where"
    label: str | None
    extent: str | None
    annotate: "Files"
    auto_annotate: bool
    schema: "Files"
    whole: bool
    set: str | Iterable[str] | Mapping[str, Any] | None
    skip: str | Iterable[str] | None


RECORDING_OPTIONS = dict.fromkeys(RecordingOptions.__annotations__) | {"auto_annotate": True, "whole": False}
"""The default of each option."""


def as_sources(given: Any) -> list[Any]:
    """Return one source, or a list, a tuple or an iterator of them, as a list."""
    if isinstance(given, str | bytes | os.PathLike | Store) or not isinstance(given, Iterable):
        return [given]
    if isinstance(given, set | frozenset | Mapping):
        raise BidsdlError(f"Give several sources as a list, in a fixed order, and not as a {type(given).__name__}.")
    if hasattr(given, "shape") or hasattr(given, "info"):  # An array, or MNE's Epochs, is not a list of sources.
        return [given]
    return list(given)


def are_recordings(sources: list[Any], storage_options: dict[str, Any] | None) -> bool:
    """Return whether the sources are recordings, and not stores. It is an error if there are some of each."""
    answers = {_is_recordings(source, storage_options) for source in sources}
    if len(answers) > 1:
        raise BidsdlError(
            "Some of the sources are recordings, and some are stores or do not exist. Check the paths, and give "
            "stores and recordings in separate calls."
        )
    return answers == {True}


def is_signal_file(location: Location) -> bool:
    """Return whether a path or URL is meant as a signal file. It may be missing."""
    is_folder = location.is_local and os.path.isdir(str(location))
    return str(location).lower().endswith(SIGNAL_EXTENSIONS) and not is_folder


def _is_recordings(source: Any, storage_options: dict[str, Any] | None) -> bool:
    if not isinstance(source, str | os.PathLike) or hasattr(source, "entities"):  # A BIDSPath is path-like.
        return not isinstance(source, Store)
    if is_accession(as_path_or_url(os.fspath(source))):
        return True
    location = Location(os.fspath(source), storage_options)
    if is_signal_file(location):
        return True
    if location.is_local and Path(str(location)).is_file():
        raise BidsdlError(
            f"{location} is not a signal file that bidsdl reads ({', '.join(SIGNAL_EXTENSIONS)}). Give such a file, or "
            "the folder of a store or a BIDS dataset. In Python, read other formats with MNE and pass the Raw object."
        )
    return location.size(MANIFEST) is None and location.size(DESCRIPTION) is not None
