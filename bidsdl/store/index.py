"""A store's index, which stays compressed in memory. Only the columns that are asked for are decoded."""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bidsdl.core.shared_array import SharedArray, narrowed
from bidsdl.errors import CorruptedStoreError
from bidsdl.fs.location import Location
from bidsdl.store.manifest import Manifest, read_manifest, restore_hint
from bidsdl.store.tables import INDEX, TableFile, checked_content, reporting_corruption

_REQUIRED_COLUMNS = {
    "row": "int64",
    "checksum": "uint32",
    "recording": "string",
    "subject": "string",
    "label": "string",
    "split": "string",
}
_MIN_ROWS_TO_RELEASE = 100_000
"""After decoding a shorter column, Arrow has too little unused memory to be worth returning."""
_STANDARD_COLUMNS = ("sex", "age", "handedness")
_OPEN: "WeakValueDictionary[tuple[str, str, int], _Decoder]" = WeakValueDictionary()
"""Readers of the same index share its file and its decoded columns, for as long as one of them is open."""


class _Decoder:
    """The content of one index file, and the text columns that have been decoded from it."""

    def __init__(self, content: bytes, n_epochs: int) -> None:
        self.file = TableFile(content)
        self._text_columns: dict[str, pd.Series] = {}
        types = {field.name: field.type for field in self.file.schema}
        if any(types.get(name) != expected for name, expected in _REQUIRED_COLUMNS.items()):
            raise ValueError("it does not list the store's epochs")
        table = self.read(["row", "checksum"])
        if not np.array_equal(table["row"].to_numpy(), np.arange(n_epochs)):
            raise ValueError("it does not list the store's epochs")
        self.checksums = SharedArray(table["checksum"].to_numpy())

    def read(self, names: list[str]) -> pa.Table:
        table = self.file.read_compact(names)
        if any(table[name].null_count for name in names if name in _REQUIRED_COLUMNS):
            raise ValueError("it does not list the store's epochs")
        return table

    def column(self, name: str) -> pd.Series:
        if name in self._text_columns:
            return self._text_columns[name]
        array = self.read([name])[name]
        if not pa.types.is_dictionary(array.type):
            # Numbers take eight bytes a row and are quick to decode again, so they are not kept.
            return array.to_pandas(use_threads=False).rename(name)
        self._text_columns[name] = pd.Series(_as_categorical(array), name=name)
        return self._text_columns[name]


class StoreIndex:
    """The index of an open store.

    A pickle holds only the checksums, which are all that a worker needs. If the copy is asked for a column, it reads
    the file again.
    """

    def __init__(self, location: Location, manifest: Manifest, prefetched: bytes | None = None) -> None:
        self._location, self._n_epochs = location, manifest.epochs
        self._decoder: _Decoder | None = _open(location, manifest, prefetched)
        self._checksums = self._decoder.checksums
        self.columns: list[str] = self._decoder.file.schema.names

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_decoder": None}

    @property
    def checksums(self) -> np.ndarray:
        """The checksum of each epoch, as uint32."""
        return self._checksums.array

    def column(self, name: str) -> pd.Series:
        """Return one column, which must not be modified. Text is categorical, with its categories in sorted order."""
        if name == "checksum":
            return pd.Series(self.checksums, name=name, copy=False)
        if name == "row":
            return pd.Series(np.arange(self._n_epochs), name=name, copy=False)
        decoder = self._reopened()
        with reporting_corruption(self._location, INDEX):
            column = decoder.column(name)
        if self._n_epochs >= _MIN_ROWS_TO_RELEASE:
            pa.default_memory_pool().release_unused()
        return column if len(column) == self._n_epochs else column.iloc[: self._n_epochs]

    def frame(self, rows: np.ndarray | None = None) -> pd.DataFrame:
        """Return a new data frame of all columns, with plain text, for the given rows or for all of them."""
        decoder = self._reopened()
        with reporting_corruption(self._location, INDEX):
            table = decoder.read(self.columns)[: self._n_epochs]
            frame = decoder.file.expand(table if rows is None else table.take(rows)).to_pandas(use_threads=False)
        del table
        pa.default_memory_pool().release_unused()  # After decoding, Arrow holds more unused memory than the result.
        return frame if rows is None else frame.set_axis(rows)

    def _reopened(self) -> _Decoder:
        if self._decoder is None:
            # The store may have grown since it was opened. Its index then still starts with the same epochs.
            decoder = _open(self._location, read_manifest(self._location))
            has_columns = set(self.columns) <= set(decoder.file.schema.names)
            if not has_columns or not np.array_equal(decoder.checksums.array[: self._n_epochs], self.checksums):
                raise CorruptedStoreError(
                    f"{self._location} has been replaced since it was opened. Open it again. If it was not replaced, "
                    f"it is corrupted. {restore_hint()}"
                )
            self._decoder = decoder
        return self._decoder


def find_column_name(name: str, columns: list[str]) -> str | None:
    """Return the column that a name refers to, or None.

    Earlier stores kept a dataset's `Age` beside `age`. New ones have only the second, and answer to both names.
    """
    if name in columns:
        return name
    standard = str(name).lower()
    return standard if standard in _STANDARD_COLUMNS and standard in columns else None


def factorize(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return a column's distinct values in order of appearance, and each row's number among them, or -1 if missing."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(column)
        return narrowed(codes), values.tolist()
    codes, categories = column.cat.codes.to_numpy(), column.cat.categories
    present = pd.unique(codes)
    present = present[present >= 0]
    numbers = np.full(len(categories) + 1, -1)
    numbers[present] = np.arange(len(present))
    return narrowed(numbers)[codes], categories[present].tolist()


def as_mask(values: Any, n_rows: int) -> np.ndarray | None:
    """Return `values` as an array of one boolean per row of an index, or None if it is not such a mask."""
    if isinstance(values, pd.Series) and values.dtype.kind == "b":
        # A Series that comes from a sorted copy of the index is in another order, which its own index records.
        aligned = values.sort_index()
        return aligned.to_numpy(bool, na_value=False) if aligned.index.equals(pd.RangeIndex(n_rows)) else None
    mask = np.asarray(values)
    return mask if mask.dtype == bool and mask.shape == (n_rows,) else None


def _open(location: Location, manifest: Manifest, prefetched: bytes | None = None) -> _Decoder:
    key = (str(location), manifest.index.sha256, manifest.epochs)
    with reporting_corruption(location, INDEX):
        content = checked_content(location, INDEX, manifest.index, prefetched)
        decoder = _OPEN[key] = _OPEN.get(key) or _Decoder(content, manifest.epochs)
    return decoder


def _as_categorical(array: pa.ChunkedArray) -> pd.Categorical:
    """Join the dictionaries of a column's chunks into one sorted list of categories."""
    values = pc.unique(pa.chunked_array([chunk.dictionary for chunk in array.chunks], pa.string())).sort()
    codes = []
    for chunk in array.chunks:
        # A missing value selects the -1 at the end.
        new_codes = narrowed(np.append(pc.index_in(chunk.dictionary, values).to_numpy(), -1))
        codes.append(new_codes[chunk.indices.fill_null(-1).to_numpy()])
    return pd.Categorical.from_codes(np.concatenate(codes), values.to_pandas(), validate=False)
