"""Writes and reads a store's Parquet tables. Reading is safe for stores from untrusted sources."""

import contextlib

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


def read_table(location: Location, name: str, digest: FileDigest, prefetched: bytes | None = None) -> pa.Table:
    """Read a table, after checking its digest, its column types and its decompressed size.

    `prefetched` is content that was read before the digest was known. It saves a request if it matches.
    """
    try:
        if prefetched and matches_digest(prefetched, digest):
            return _decode(prefetched)
        return _decode(table_content(location, name, digest))
    except MissingObjectError:
        cause = "it is missing"
    except (ValueError, OSError, pa.ArrowException) as error:
        cause = str(error)
    raise CorruptedStoreError(f"{location.url(name)} is corrupted: {cause}. {restore_hint()}")


def _decode(content: bytes) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(content))
    schema, metadata = file.schema_arrow, file.metadata
    if any(field.type not in (pa.string(), pa.int64(), pa.uint32(), pa.float64()) for field in schema):
        raise ValueError("it has a column that is neither text nor numbers")
    if len(set(schema.names)) < len(schema):
        raise ValueError("it has two columns with the same name")
    max_bytes = max(_ALWAYS_ALLOWED_BYTES, _MAX_EXPANSION * len(content))
    total_bytes = decompressed_bytes(content, metadata)
    too_large = ValueError("it would decompress to far more than its size")
    if total_bytes > max_bytes:
        raise too_large
    # Read text as dictionaries and measure it before expanding it. A long value that is repeated in every row is
    # small in the file, but huge in memory.
    text_columns = [field.name for field in schema if field.type == pa.string()]
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=text_columns).read(use_threads=False)
    table.validate(full=True)
    for chunk in (chunk for name in text_columns for chunk in table[name].chunks):
        total_bytes += pc.sum(pc.take(pc.binary_length(chunk.dictionary), chunk.indices)).as_py() or 0
    if total_bytes > max_bytes:
        raise too_large
    return table.cast(pa.schema([pa.field(field.name, field.type) for field in schema]))
