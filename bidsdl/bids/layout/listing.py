"""Lists the files of a dataset: those at its top, and those in the folders of its subjects."""

import os
from collections import defaultdict
from pathlib import Path

from bidsdl.bids.layout.mirror import DESCRIPTION, Mirror
from bidsdl.errors import BidsdlError, StorageError, warn

Folder = tuple[str, ...]
"""The path of a folder from the dataset's root, such as ("sub-01", "eeg")."""
Listing = dict[Folder, list[str]]
"""The names of the files in each folder. Hidden files are left out."""

_MAX_FOLDERS_SEARCHED = 20
_GIVE_THE_TOP = "Give the dataset's top folder"


def list_local_files(root: Path) -> Listing:
    """List a dataset on disk. A link counts as what it points to, and a dangling link counts as a file."""
    if not root.is_dir():
        problem = "is a file" if root.exists() else "does not exist"
        raise BidsdlError(f"{root} {problem}. {_GIVE_THE_TOP}, which holds {DESCRIPTION}.")
    if not os.path.lexists(root / DESCRIPTION):
        nearby = [*root.parents, *sorted(path.parent for path in root.glob(f"*/{DESCRIPTION}"))]
        raise _not_bids_error(root, [folder for folder in nearby if os.path.exists(folder / DESCRIPTION)])

    def warn_unlisted(error: OSError) -> None:
        warn(f"Cannot list {error.filename}: {error.strerror}. Any EEG in it is left out. Check its permissions.")

    # A pybids `BIDSLayout` finds the same files, but takes twenty times as long, even without indexing metadata.
    listing = {}
    for path, subfolders, names in os.walk(root, onerror=warn_unlisted, followlinks=True):
        folder = Path(path).relative_to(root).parts
        visible = (name for name in subfolders if (name[0] != "." if folder else name.startswith("sub-")))
        subfolders[:] = [name for name in visible if not _leads_back(path, name)]
        listing[folder] = [name for name in names if name[0] != "."]
    return listing


def _leads_back(folder: str, name: str) -> bool:
    """Return whether a subfolder is a link to a folder above it, which would list the same files again and again."""
    path = os.path.join(folder, name)
    return os.path.islink(path) and Path(folder).resolve().is_relative_to(os.path.realpath(path))


def list_remote_files(mirror: Mirror) -> Listing:
    """List a remote dataset, and download the top-level files that are always read."""
    root, location = mirror.root, mirror.location
    if root / DESCRIPTION not in mirror.files:
        entries = location.entries()
        if not entries:
            raise BidsdlError(f"{root} does not exist. {_GIVE_THE_TOP}, which holds {DESCRIPTION}.")
        folders = [name for name in entries if root / name not in mirror.files][:_MAX_FOLDERS_SEARCHED]
        raise _not_bids_error(root, [root / name for name in folders if location.size(f"{name}/{DESCRIPTION}")])
    top_level = [root / name for name in (DESCRIPTION, "participants.tsv", "participants.json")]
    if failures := mirror.fetch(path for path in top_level if path in mirror.files):
        raise StorageError(next(iter(failures.values())))
    listing: Listing = defaultdict(list)
    for path in mirror.files:
        *folder, name = path.parts[len(root.parts) :]
        if not folder or folder[0].startswith("sub-"):
            listing[tuple(folder)].append(name)
    return dict(listing)


def _not_bids_error(root: Path, nearby_datasets: list[Path]) -> BidsdlError:
    hint = f" Did you mean {nearby_datasets[0]}?" if nearby_datasets else ""
    return BidsdlError(f"{root} is not a BIDS dataset: it has no {DESCRIPTION}. {_GIVE_THE_TOP}.{hint}")
