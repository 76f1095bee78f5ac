"""Writes a store's epochs, or a part of them, as one file for EEGLAB, MNE or MATLAB."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsdl.core.formatting import pluralize
from bidsdl.core.hints import option
from bidsdl.core.memory import allowed_memory
from bidsdl.errors import BidsdlError
from bidsdl.exporting.fif import encode_fif
from bidsdl.exporting.matfile import MAX_VARIABLE_BYTES
from bidsdl.exporting.matlab import encode_mat, encode_set
from bidsdl.fs.location import Location
from bidsdl.store.reader import StoreReader
from bidsdl.stream.filtering import Where, in_split, rows_passing
from bidsdl.stream.sources.base import epoch_bytes

_CELL_BYTES = 128
"""A generous size for one value of the index in a file, with the header that each format gives it."""
_CELL_COPIES = 6


@dataclass(frozen=True)
class _Format:
    encode: Callable[[StoreReader, np.ndarray], bytes]
    copies: int
    """The peak memory of `encode`, as a multiple of the float32 epochs."""
    index_is_separate: bool
    """Whether the limit of 2 GiB holds for the epochs and the index each, and not for their sum."""


_FORMATS = {
    ".set": _Format(encode_set, 3, True),
    "-epo.fif": _Format(encode_fif, 6, False),
    "_epo.fif": _Format(encode_fif, 6, False),
    ".mat": _Format(encode_mat, 3, True),
}


def export_store(
    store: StoreReader,
    output: str | Path,
    split: str | None,
    where: Where | None,
    overwrite: bool,
    storage_options: dict[str, Any] | None,
) -> str:
    """Write the chosen epochs in the format that the file's name asks for, and return its path or URL."""
    folder, name = Location.for_file(output, storage_options)
    url = folder.url(name)
    ending = next((ending for ending in _FORMATS if name.lower().endswith(ending)), None)
    if ending is None:
        note = f" {store.url} is a store, and only a run becomes an ONNX model." if name.endswith(".onnx") else ""
        raise BidsdlError(
            f"Cannot tell which format to write {url} in.{note} End the name in .set for EEGLAB, "
            "-epo.fif for MNE, or .mat for MATLAB."
        )
    if folder.is_local and Path(url).is_dir():
        raise BidsdlError(f"{url} is a folder. Give the name of a file.")
    if not overwrite and folder.size(name) is not None:
        raise BidsdlError(f"{url} exists already. Choose another name, or replace it with {option('overwrite', True)}.")
    rows = rows_passing(store, np.flatnonzero(in_split(store, split)), split, where)
    _check_size(store, len(rows), ending)
    folder.write(name, _FORMATS[ending].encode(store, rows))
    return url


def _check_size(store: StoreReader, n_epochs: int, ending: str) -> None:
    """Raise an error if the epochs would not fit in the format or in memory. This reads none of them."""
    spec, samples, cells = _FORMATS[ending], epoch_bytes(store), _CELL_BYTES * len(store.columns)
    epochs = f"{pluralize(n_epochs, 'epoch')} ({n_epochs * samples / 1e9:,.1f} GB)"
    one_subject = option("where", f"subject={store.column('subject')[0]}")
    fix = f"Export a part, as with {option('split', 'test')} or {one_subject}, or stream it with bidsdl.loader()."
    in_file = MAX_VARIABLE_BYTES // (max(samples, cells) if spec.index_is_separate else samples + cells)
    if n_epochs > in_file:
        raise BidsdlError(f"{epochs} do not fit in a {ending} file, which holds 2 GiB, or {in_file:,} of them. {fix}")
    needed, available = n_epochs * (spec.copies * samples + _CELL_COPIES * cells), allowed_memory()
    if needed > available:
        raise BidsdlError(
            f"Not enough memory to export {epochs}: that takes about {needed / 1e9:,.1f} GB, "
            f"and {available / 1e9:,.1f} GB are available. {fix}"
        )
