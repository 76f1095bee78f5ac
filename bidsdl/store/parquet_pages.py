"""Computes the decompressed size of a Parquet file without decompressing it.

Arrow allocates the size that each page header states, whatever totals the footer gives, and has no way to inspect
those headers. So this module parses them. They are structs in Thrift's compact protocol.
"""

from io import SEEK_CUR, BytesIO
from typing import Any

import pyarrow.parquet as pq

# Thrift's type codes.
_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12
# The field IDs in a page header.
_PAGE_TYPE, _UNCOMPRESSED_SIZE, _COMPRESSED_SIZE = 1, 2, 3
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_SUBHEADER_FIELDS = {_DATA_PAGE: 5, _DICTIONARY_PAGE: 7, _DATA_PAGE_V2: 8}
"""For each page type, the ID of the field that holds its subheader. Field 1 of that is the number of values."""
_VALUE_BYTES = 8
_INVALID_HEADER = "a page header is invalid"


def decompressed_bytes(content: bytes, metadata: pq.FileMetaData) -> int:
    """Return the size of all decompressed pages and decoded values. Raise ValueError if they contradict the footer."""
    file = BytesIO(content)
    total = bytes_read = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            start = column.data_page_offset
            if 0 < (column.dictionary_page_offset or 0) < start:
                start = column.dictionary_page_offset
            file.seek(start)
            n_values = 0
            while n_values < column.num_values:
                page_type, page_bytes, page_values = _skip_page(file)
                total += page_bytes + _VALUE_BYTES * page_values
                if page_type != _DICTIONARY_PAGE:
                    n_values += page_values
            bytes_read += file.tell() - start
            if not n_values == column.num_values == group.num_rows or bytes_read > len(content):
                raise ValueError("its pages do not match its footer")
    return total


def _skip_page(file: BytesIO) -> tuple[int, int, int]:
    """Move past a page, and return its type, its decompressed size and its number of values."""
    header = _read_struct(file)
    try:
        page_type, uncompressed, compressed = header[_PAGE_TYPE], header[_UNCOMPRESSED_SIZE], header[_COMPRESSED_SIZE]
        n_values = header[_SUBHEADER_FIELDS[page_type]][1]
        if min(uncompressed, compressed, n_values) < 0:
            raise ValueError(_INVALID_HEADER)
    except (KeyError, TypeError):
        raise ValueError(_INVALID_HEADER) from None
    file.seek(compressed, SEEK_CUR)
    return page_type, uncompressed, n_values


def _read_struct(file: BytesIO, depth: int = 0) -> dict[int, Any]:
    """Read a struct, and return its 32-bit integers and nested structs by field ID. Other fields are skipped."""
    fields: dict[int, Any] = {}
    field_id = 0
    while field_header := _read_byte(file):
        id_step, kind = divmod(field_header, 16)
        if not id_step:
            raise ValueError(_INVALID_HEADER)
        field_id += id_step
        if kind in (_I32, _I64):
            value = _read_varint(file, 32 if kind == _I32 else 64)
            fields[field_id] = (value >> 1) ^ -(value & 1) if kind == _I32 else None  # Zigzag decoding.
        elif kind == _BINARY:
            file.seek(_read_varint(file, 31), SEEK_CUR)
        elif kind == _STRUCT and depth < 2:
            fields[field_id] = _read_struct(file, depth + 1)
        elif kind not in (_TRUE, _FALSE):
            raise ValueError(_INVALID_HEADER)
    return fields


def _read_varint(file: BytesIO, bits: int) -> int:
    value = 0
    for shift in range(0, bits, 7):
        byte = _read_byte(file)
        value |= (byte & 127) << shift
        if byte < 128 and not value >> bits:
            return value
    raise ValueError(_INVALID_HEADER)


def _read_byte(file: BytesIO) -> int:
    if not (content := file.read(1)):
        raise ValueError(_INVALID_HEADER)
    return content[0]
