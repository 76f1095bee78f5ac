"""Encodes variables as a MAT-file of level 5, which MATLAB, Octave and SciPy read.

The bytes are those of `scipy.io.savemat`, except for text outside ASCII. SciPy writes that as UTF-8 with a length in
characters, so Octave silently cuts off its end, and two labels can become one. Here it is UTF-16, as MATLAB writes it.
"""

import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

MAX_VARIABLE_BYTES = 2**31 - 2**10
"""MATLAB reads variables of less than 2 GiB from this format. The rest leaves room for the variable's header."""

_HEADER = b"MATLAB 5.0 MAT-file, written by bidsdl".ljust(116) + bytes(8) + b"\x00\x01IM"
_INT8, _INT32, _UINT32, _MATRIX, _UTF8, _UTF16 = 1, 5, 6, 14, 16, 17
_CELL, _STRUCT, _CHAR = 1, 2, 4
_CLASS_AND_TYPE = {"float64": (6, 9), "float32": (7, 7)}
_MAX_NAME_LENGTH = 58
"""MATLAB allows 63 characters, and EEGLAB puts `event` before the name of an event's field."""


@dataclass(frozen=True)
class StructArray:
    """A row of structs, given as the values of each field."""

    fields: Mapping[str, Sequence["Value"]]


Value: TypeAlias = str | float | np.ndarray | Sequence["Value"] | Mapping[str, "Value"] | StructArray | None
"""A mapping is a struct, a list is a column of cells, and None is `[]`. A 1-D array is a row."""


def encode_file(variables: Mapping[str, Value]) -> bytes:
    """Return the content of a MAT-file. It can be extended by appending `encode_variable`'s parts."""
    return b"".join([_HEADER, *(part for name, value in variables.items() for part in encode_variable(name, value))])


def encode_variable(name: str, value: Value) -> list[bytes | memoryview]:
    """Return the parts of one variable. The samples of an array in Fortran order are not copied."""
    if isinstance(value, str):
        is_ascii = value.isascii()
        text = value.encode("ascii" if is_ascii else "utf-16-le")
        shape = (1, len(text) if is_ascii else len(text) // 2) if text else (0, 0)
        return _matrix(name, _CHAR, shape, _element(_UTF8 if is_ascii else _UTF16, text))
    if isinstance(value, Mapping):
        value = StructArray({field: [entry] for field, entry in value.items()})
    if isinstance(value, StructArray):
        width = max(map(len, value.fields)) + 1
        names = b"".join(field.encode("ascii").ljust(width, b"\0") for field in value.fields)
        records = list(zip(*value.fields.values(), strict=True))
        entries = b"".join(_encode_entry(entry) for record in records for entry in record)
        content = [*_element(_INT32, struct.pack("<i", width)), *_element(_INT8, names), entries]
        return _matrix(name, _STRUCT, (1, len(records)), content)
    if isinstance(value, Sequence):
        return _matrix(name, _CELL, (len(value), 1), [b"".join(map(_encode_entry, value))])
    array = np.atleast_2d(np.empty((0, 0)) if value is None else value)
    array = array.astype("<f4" if array.dtype == np.float32 else "<f8", copy=False)
    matlab_class, data_type = _CLASS_AND_TYPE[array.dtype.name]
    return _matrix(name, matlab_class, array.shape, _element(data_type, array.ravel("F").view(np.uint8).data))


def field_names(columns: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """Return a distinct, valid field name for each column. A column whose name is valid and free keeps it."""
    columns, reserved = list(columns), set(reserved)
    valid = {column: re.sub(r"\W", "_", column, flags=re.ASCII)[:_MAX_NAME_LENGTH] for column in columns}
    names = {column: column for column in columns if valid[column] == column and column[:1].isalpha()}
    names = {column: name for column, name in names.items() if name not in reserved}
    for column in columns:
        if column in names:
            continue
        stem = valid[column] if valid[column][:1].isalpha() and column not in reserved else f"index_{valid[column]}"
        name, number = stem[:_MAX_NAME_LENGTH], 1
        while name in reserved or name in names.values():
            number += 1
            name = f"{stem[: _MAX_NAME_LENGTH - 6]}_{number}"
        names[column] = name
    return {column: names[column] for column in columns}


def _encode_entry(value: Value) -> bytes:
    if isinstance(value, float):
        return _NUMBER_HEADER + struct.pack("<d", value)
    return _encode_text(value) if isinstance(value, str) else b"".join(encode_variable("", value))


@lru_cache(maxsize=4096)
def _encode_text(text: str) -> bytes:
    return b"".join(encode_variable("", text))


def _matrix(
    name: str, matlab_class: int, shape: tuple[int, ...], content: list[bytes | memoryview]
) -> list[bytes | memoryview]:
    parts = [
        *_element(_UINT32, struct.pack("<II", matlab_class, 0)),
        *_element(_INT32, struct.pack(f"<{len(shape)}i", *shape)),
        *_element(_INT8, name.encode("ascii")),
        *content,
    ]
    return [struct.pack("<II", _MATRIX, sum(map(len, parts))), *parts]


def _element(data_type: int, content: bytes | memoryview) -> list[bytes | memoryview]:
    if len(content) <= 4:  # The short form has the tag and the content in one block of eight bytes.
        return [struct.pack("<HH4s", data_type, len(content), bytes(content))]
    return [struct.pack("<II", data_type, len(content)), content, bytes(-len(content) % 8)]


_NUMBER_HEADER = b"".join(encode_variable("", 0.0))[:-8]
"""An index has millions of numbers, which differ only in their last eight bytes."""
