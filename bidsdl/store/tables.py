"""A store's Parquet tables: the index, and each recording's statistics."""

import contextlib

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bidsdl.errors import CorruptedStoreError, MissingObjectError, StorageError
from bidsdl.fs.location import Location
from bidsdl.store.manifest import RESTORE, SCRATCH, FileDigest
from bidsdl.store.parquet_pages import unpacked_bytes

INDEX = "index.parquet"
STATISTICS = "statistics.parquet"
DETAILS = "details.parquet"
LEAD_FIELD = "lead_field.parquet"

_ALWAYS_ALLOWED = 256 * 2**20
_MAX_EXPANSION = 2000
"""How many times its file's size a table may take in memory. Wide participant tables reach a few hundred."""


def encode_table(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    # Checksums stay uncompressed, so that a file's size bounds its rows even where all epochs are alike.
    others = [name for name in table.column_names if name != "checksum"]
    compression = dict.fromkeys(others, "zstd") | {"checksum": "none"}
    pq.write_table(table, sink, compression=compression, use_dictionary=others, store_schema=False)
    return sink.getvalue().to_pybytes()


def replaced_name(stored: FileDigest) -> str:
    """Return where a store that is growing keeps a table, from when that is replaced until the manifest is."""
    return f"{SCRATCH}/{stored.sha256}.parquet"


def table_content(location: Location, name: str, stored: FileDigest) -> bytes:
    content = location.read(name, 0, stored.bytes + 1)
    if content and FileDigest.from_content(content) == stored:
        return content
    with contextlib.suppress(StorageError):
        content = location.read(replaced_name(stored), 0, stored.bytes)
        if content and FileDigest.from_content(content) == stored:
            return content
    raise ValueError("it does not match its checksum")


def read_table(location: Location, name: str, stored: FileDigest, early: bytes | None = None) -> pa.Table:
    """Read a table that matches its checksum, has plain columns, and is of a size that its file accounts for.

    `early` was read before the checksum was known, and is used if it matches.
    """
    try:
        return _decode(
            early if early and FileDigest.from_content(early) == stored else table_content(location, name, stored)
        )
    except MissingObjectError:
        cause = "it is missing"
    except (ValueError, OSError, pa.ArrowException) as error:
        cause = str(error)
    raise CorruptedStoreError(f"{location.url(name)} is damaged: {cause}. {RESTORE}")


def _decode(content: bytes) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(content))
    schema, metadata = file.schema_arrow, file.metadata
    if any(field.type not in (pa.string(), pa.int64(), pa.uint32(), pa.float64()) for field in schema):
        raise ValueError("it has a column that is neither text nor numbers")
    if len(set(schema.names)) < len(schema):
        raise ValueError("it has two columns of one name")
    room = max(_ALWAYS_ALLOWED, _MAX_EXPANSION * len(content)) - unpacked_bytes(content, metadata)
    too_large = ValueError("it would unpack to far more than its size")
    if room < 0:
        raise too_large
    # Text is first read as a dictionary: one long value, repeated in every row, is small in the file.
    text = [field.name for field in schema if field.type == pa.string()]
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=text).read(use_threads=False)
    table.validate(full=True)
    for chunk in (chunk for name in text for chunk in table[name].chunks):
        room -= pc.sum(pc.take(pc.binary_length(chunk.dictionary), chunk.indices)).as_py() or 0
    if room < 0:
        raise too_large
    return table.cast(pa.schema([pa.field(field.name, field.type) for field in schema]))
