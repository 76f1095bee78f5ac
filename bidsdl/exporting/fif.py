"""Encodes epochs of a store as MNE's `-epo.fif`."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, StorageError, warn
from bidsdl.store.reader import StoreReader


def encode_fif(store: StoreReader, rows: np.ndarray) -> bytes:
    """Return the file that `Store.to_mne` and `mne.Epochs.save` give together."""
    epochs = store.to_mne(rows)
    labels = _storable_names(epochs.event_id, "label")
    epochs.event_id = {labels[label]: number for label, number in epochs.event_id.items()}
    epochs.rename_channels(_storable_names(epochs.ch_names, "channel"), verbose="error")
    try:
        with tempfile.TemporaryDirectory(prefix="bidsdl-") as folder:
            epochs.save(Path(folder) / "export-epo.fif", verbose="error")
            del epochs
            file, *further_parts = Path(folder).iterdir()
            if further_parts:
                raise BidsdlError(f"The epochs do not fit in one FIF file. Export a part with {option('where')}.")
            return file.read_bytes()
    except OSError as error:
        raise StorageError(
            f"Cannot write a temporary file in {tempfile.gettempdir()}: {error}. Set TMPDIR to a folder with more room."
        ) from None


def _storable_names(names: Iterable[str], noun: str) -> dict[str, str]:
    """Escape what FIF cannot store. Its text is Latin-1, and a semicolon in a label makes the file unreadable."""
    storable = {name: name.encode("latin-1", "backslashreplace").decode("latin-1") for name in names}
    if noun == "label":
        storable = {name: escaped.replace(";", r"\x3b") for name, escaped in storable.items()}
    if changed := [f'"{name}" is written as "{escaped}"' for name, escaped in storable.items() if escaped != name]:
        warn(f"FIF cannot store every character of a {noun}: {join_truncated(changed, 3)}.")
    return storable
