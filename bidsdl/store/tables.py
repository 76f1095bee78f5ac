"""Writes and reads a store's Parquet tables. Reading is safe for stores from untrusted sources."""

import contextlib
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bidsdl.errors import CorruptedStoreError, MissingObjectError, StorageError
from bidsdl.fs.location import Location
from bidsdl.store.manifest import SCRATCH, FileDigest, restore_hint
from bidsdl.store.parquet_pages import decompressed_bytes

INDEX = "index.parquet"
STATISTICS = "statistics.parquet"
DETAILS = "details.parquet"
LEAD_FIELD = "lead_field.parquet"

_ALWAYS_ALLOWED_BYTES = 256 * 2**20
"""A table may always take this much memory, however small its file is."""
_MAX_EXPANSION = 2000
"""The maximum ratio of a table's size in memory to its file size. Wide participant tables reach a few hundred."""


def encode_table(table: pa.Table) -> bytes:
    """Return a table as the content of a Parquet file."""
    sink = pa.BufferOutputStream()
    # The checksums stay uncompressed, so that the file size grows with the rows even if all epochs are identical.
    compressed = [name for name in table.column_names if name != "checksum"]
    compression = dict.fromkeys(compressed, "zstd") | {"checksum": "none"}
    pq.write_table(table, sink, compression=compression, use_dictionary=compressed, store_schema=False)
    return sink.getvalue().to_pybytes()


def backup_name(digest: FileDigest) -> str:
    """Return the name of the backup that a growing store keeps of an old table, until the new manifest is written."""
    return f"{SCRATCH}/{digest.sha256}.parquet"


def matches_digest(content: bytes | None, digest: FileDigest) -> bool:
    """Return whether a file's content has the size and the SHA-256 that the manifest records for it."""
    return bool(content) and FileDigest.from_content(content) == digest


def table_content(location: Location, name: str, digest: FileDigest) -> bytes:
    """Return the content of a table's file or of its backup. Raise ValueError if neither matches the digest."""
    content = location.read(name, 0, digest.bytes + 1)
    if matches_digest(content, digest):
        return content
    with contextlib.suppress(StorageError):
        content = location.read(backup_name(digest), 0, digest.bytes)
        if matches_digest(content, digest):
            return content
    raise ValueError("it does not match its checksum")


def checked_content(location: Location, name: str, digest: FileDigest, prefetched: bytes | None = None) -> bytes:
    """Like `table_content`. `prefetched` was read before the digest was known, and saves a request if it matches."""
    return prefetched if prefetched and matches_digest(prefetched, digest) else table_content(location, name, digest)


@contextlib.contextmanager
def reporting_corruption(location: Location, name: str) -> Iterator[None]:
    """Turn the errors of reading and decoding a table into a `CorruptedStoreError` that names its file."""
    try:
        yield
    except MissingObjectError:
        cause = "it is missing"
    except (ValueError, OSError, pa.ArrowException) as error:
        cause = str(error)
    else:
        return
    raise CorruptedStoreError(f"{location.url(name)} is corrupted: {cause}. {restore_hint()}")


def read_table(location: Location, name: str, digest: FileDigest) -> pa.Table:
    """Read a whole table, after checking its digest, its column types and its decompressed size."""
    with reporting_corruption(location, name):
        file = TableFile(table_content(location, name, digest))
        return file.expand(file.read_compact(file.schema.names))


class TableFile:
    """The content of a Parquet file. The constructor and the methods raise ValueError if it is unsafe to decode."""

    def __init__(self, content: bytes) -> None:
        file = pq.ParquetFile(pa.BufferReader(content))
        self._content, self._metadata, self.schema = content, file.metadata, file.schema_arrow
        if any(field.type not in (pa.string(), pa.int64(), pa.uint32(), pa.float64()) for field in self.schema):
            raise ValueError("it has a column that is neither text nor numbers")
        if len(set(self.schema.names)) < len(self.schema):
            raise ValueError("it has two columns with the same name")
        self._text_columns = [field.name for field in self.schema if field.type == pa.string()]
        self._page_bytes = decompressed_bytes(content, self._metadata)
        self._check_size(0)

    def read_compact(self, names: list[str]) -> pa.Table:
        """Decode some columns. Text stays as dictionaries, which hold each distinct value once."""
        file = pq.ParquetFile(
            pa.BufferReader(self._content), metadata=self._metadata, read_dictionary=self._text_columns
        )
        table = file.read(names, use_threads=False).select(names)
        table.validate(full=True)
        return table

    def expand(self, table: pa.Table) -> pa.Table:
        """Turn the dictionaries of `read_compact` into plain text."""
        # A long value that is repeated in every row is small in the file, but huge in memory.
        chunks = (chunk for name in table.column_names if name in self._text_columns for chunk in table[name].chunks)
        lengths = (pc.take(pc.binary_length(chunk.dictionary), chunk.indices) for chunk in chunks)
        self._check_size(sum(pc.sum(each).as_py() or 0 for each in lengths))
        return table.cast(pa.schema([pa.field(name, self.schema.field(name).type) for name in table.column_names]))

    def _check_size(self, text_bytes: int) -> None:
        if self._page_bytes + text_bytes > max(_ALWAYS_ALLOWED_BYTES, _MAX_EXPANSION * len(self._content)):
            raise ValueError("it would decompress to far more than its size")
