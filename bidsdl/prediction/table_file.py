"""The file into which `predict` or `embed` writes a table."""

from pathlib import Path
from typing import Any

import pandas as pd

from bidsdl.core.hints import option
from bidsdl.core.tsv import as_tsv
from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location

_RESULT_COLUMNS = (b"prediction", b"embedding_0")
"""An existing file is replaced only if it has one of these columns, which shows that `predict` or `embed` wrote it."""
_HEADER_BYTES = 2**22
"""The number of bytes to search for column names: at the start of a TSV file, or at the end of a Parquet file."""


class TableFile:
    """The output file of `predict` or `embed`. The constructor validates it, so that errors come before the work."""

    def __init__(self, output: str | Path, storage_options: dict[str, Any] | None, suffix: str = "") -> None:
        self._folder, self._name = Location.for_file(output, storage_options)
        if suffix:
            stem, _, extension = self._name.rpartition(".")
            self._name = f"{stem}{suffix}.{extension}"
        self.url = url = self._folder.url(self._name)
        self._is_tsv = self._name.lower().endswith(".tsv")
        if not (self._is_tsv or self._name.lower().endswith(".parquet")):
            raise BidsdlError(f"Cannot tell the table format of {url}. Use a name that ends in .parquet or .tsv.")
        if not self._is_replaceable():
            raise BidsdlError(f"{url} exists and is not from predict or embed. Choose another {option('output')} file.")

    def _is_replaceable(self) -> bool:
        size = self._folder.size(self._name)
        if not size:
            return True
        start = 0 if self._is_tsv else max(size - _HEADER_BYTES, 0)
        header = self._folder.read(self._name, start, start + _HEADER_BYTES)
        return b"recording" in header and any(column in header for column in _RESULT_COLUMNS)

    def write(self, table: pd.DataFrame) -> None:
        content = as_tsv(table).encode() if self._is_tsv else table.to_parquet(index=False)
        self._folder.write(self._name, content)
