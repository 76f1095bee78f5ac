"""Reads text and JSON files in any common encoding and with any line endings."""

import codecs
import json
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bidsdl.core import limits
from bidsdl.errors import BidsdlError

# UTF-32's little-endian byte order mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FIRST_READ_BYTES = 2**16
_NUL_PADDING = re.compile(r"(?<!\0)\0{1,255}(?=[\t\r\n])")
"""MATLAB pads the cells of a character array with NUL. A longer run, or one at the end, is a sign of corruption."""
_JSON_STRING = r'("(?:[^"\\]|\\.)*+"?)'
_JSON_COMMENT = re.compile(rf"{_JSON_STRING}|(?://|#)[^\n]*", re.DOTALL)
_JSON_LAST_COMMA = re.compile(rf"{_JSON_STRING}|,(?=\s*+[\]}}])", re.DOTALL)
_ZERO_WIDTH = re.compile("[\ufeff\u200b]")
# µ and ° do not count. In most files they are the only non-ASCII characters, and they occur only in units.
_ACCENTED_WORD = re.compile(r"\w{0,20}[^\x00-\x7fµ°]\w{0,20}")
FETCH_HINT = "Fetch it first; in a DataLad clone that is `datalad get`."


def read_text(path: Path, max_bytes: int, notes: list[str] | None = None) -> str:
    """Return a file's text in Unicode form NFC, with Unix line endings.

    If the encoding had to be guessed, a message is appended to `notes`.
    """
    try:
        with path.open("rb") as file:
            # `read(n)` allocates n bytes first, which takes longer than reading a small file.
            content = file.read(min(max_bytes + 1, _FIRST_READ_BYTES))
            if len(content) == _FIRST_READ_BYTES:
                content += file.read(max_bytes + 1 - len(content))
    except OSError as error:
        hint = FETCH_HINT if path.is_symlink() else "Check the path and its permissions."
        raise BidsdlError(f"Cannot read {path}: {error.strerror}. {hint}") from None
    if len(content) > max_bytes:
        raise BidsdlError(
            f"{path} is larger than the limit of {max_bytes // 1024:,} KiB for such a file. "
            "Check that it is the right file, or shorten it."
        )
    try:
        text, guessed = _decode(content)
    except UnicodeError:
        text, guessed = None, False
    if text and "\0" in text and "\0" not in text.partition("\n")[0]:
        text = _NUL_PADDING.sub("", text)
    if text is None or "\0" in text:
        raise BidsdlError(f"{path} is not text, or is corrupted. Save it again as UTF-8.")
    if guessed and notes is not None and (word := _ACCENTED_WORD.search(text)):
        notes.append(
            f"{path.name.rpartition('_')[2]} is not UTF-8, and was read as Western European text. "
            f'If "{word[0]}" is not what it says, save it as UTF-8'
        )
    text = _ZERO_WIDTH.sub("", text).rstrip("\x1a")  # Some DOS programs end a file with Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def peek(path: Path) -> bytes | None:
    """Return the bytes of a small file, to tell whether an equal one was read before. None if large or unreadable."""
    # This takes half the system calls of `read_bytes`.
    try:
        descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        try:
            content = os.read(descriptor, _FIRST_READ_BYTES)
            return None if os.read(descriptor, 1) else content
        finally:
            os.close(descriptor)
    except OSError:
        return None


def _decode(content: bytes) -> tuple[str, bool]:
    """Return the text, and whether its encoding was guessed. Single-byte code pages cannot be told apart."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding), False
    # In UTF-16 without a byte order mark, every second byte of ASCII text is zero.
    head = content[:200]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 3:
        is_little_endian = odd > even
        return content.decode("utf-16-le" if is_little_endian else "utf-16-be"), False
    for encoding in ("utf-8", "cp1252"):
        try:
            return content.decode(encoding), encoding != "utf-8"
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1"), True


def read_json(path: Path, notes: list[str] | None = None) -> dict[str, Any]:
    """Return the object in a JSON file. A file with nothing in it, `[]` or `null` gives an empty dict.

    Messages about duplicate keys and a guessed encoding are appended to `notes`.
    """

    def to_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        if notes is not None and len(entries) < len(pairs):
            repeated = {key: None for key, value in pairs if value != entries[key]}
            notes.extend(f'{path.name} gives "{key}" twice, and the last was taken' for key in list(repeated)[:3])
        return entries

    too_deep = BidsdlError(f"{path} is nested deeper than the limit of {limits.SIDECAR_NESTING} levels. Flatten it.")
    text = read_text(path, limits.SIDECAR_BYTES, notes)
    try:
        content = _parse_json(text if text.strip() else "{}", to_dict)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise BidsdlError(f"{path} is not valid JSON: {error}. Correct that place, and save it as UTF-8.") from None
    if content in (None, [], ""):
        return {}
    if isinstance(content, list) and len(content) == 1:
        (content,) = content  # MATLAB and R write one object as a list of one.
    if not isinstance(content, dict):
        raise BidsdlError(f"{path} must hold one JSON object. Put its entries between {{ and }}.")
    if text.count("{") + text.count("[") > limits.SIDECAR_NESTING and _is_deeper_than(content, limits.SIDECAR_NESTING):
        raise too_deep
    return content


def _parse_json(text: str, to_dict: Callable[[list[tuple[str, Any]]], dict[str, Any]]) -> Any:
    """Parse JSON, in which hand editing may have left comment lines, or a comma before a closing bracket."""
    try:
        return json.loads(text, strict=False, object_pairs_hook=to_dict)
    except ValueError:
        for pattern in (_JSON_COMMENT, _JSON_LAST_COMMA):
            # Spaces take their place, so that an error still gives the right line and column.
            text = pattern.sub(lambda match: match[1] or " " * len(match[0]), text)
        return json.loads(text, strict=False, object_pairs_hook=to_dict)


def _is_deeper_than(content: dict[str, Any], max_depth: int) -> bool:
    containers: list[Any] = [content]
    for _ in range(max_depth):
        children = (child for node in containers for child in (node.values() if isinstance(node, dict) else node))
        containers = [child for child in children if isinstance(child, dict | list)]
    return bool(containers)


def normalize_name(name: str) -> str:
    """Return the form in which names are compared: stripped and in lower case."""
    return name.strip().casefold()


def get_entry(content: Any, name: str) -> Any:
    """Return a JSON object's entry under `name` in any letter case, or None."""
    if not isinstance(content, Mapping):
        return None
    if name in content:
        return content[name]
    return next((value for key, value in content.items() if normalize_name(key) == normalize_name(name)), None)
