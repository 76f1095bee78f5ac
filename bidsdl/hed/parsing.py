"""Parses HED strings into nested groups of tags, and HED time values into seconds."""

import re
from collections.abc import Iterator

from bidsdl.core import cells, limits
from bidsdl.errors import BidsdlError

Tree = str | tuple["Tree", ...]
"""A tag (a string) or a group (a tuple of tags and groups)."""

_SECONDS_PER_UNIT = {
    "s": 1, "sec": 1, "second": 1, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3,
    "us": 1e-6, "μs": 1e-6, "microsecond": 1e-6, "ns": 1e-9, "nanosecond": 1e-9,
    "cs": 1e-2, "centisecond": 1e-2, "ds": 1e-1, "decisecond": 1e-1, "ks": 1e3, "kilosecond": 1e3,
    "min": 60, "minute": 60, "h": 3600, "hour": 3600, "day": 86_400,
}  # fmt: skip


def parse(text: str) -> tuple[Tree, ...]:
    """Split an annotation into tags and groups. Empty ones, left by references to missing values, are dropped."""
    excerpt = f"{text[:80]}…" if len(text) > 80 else text
    subject = f'The annotation "{excerpt}"'
    if len(text) > limits.ANNOTATION_CHARACTERS:
        raise BidsdlError(f"{subject} is longer than the limit of {limits.ANNOTATION_CHARACTERS:,} characters.")
    stack: list[list[Tree]] = [[]]
    for token in map(str.strip, re.split(r"([(),])", text)):
        if token == "(":
            stack.append([])
            if len(stack) > limits.ANNOTATION_NESTING + 1:
                raise BidsdlError(f"{subject} is nested deeper than the limit of {limits.ANNOTATION_NESTING} groups.")
        elif token == ")":
            if len(stack) == 1:
                raise BidsdlError(f"{subject} closes a bracket that it never opened. Balance its brackets.")
            if group := tuple(stack.pop()):
                stack[-1].append(group)
        elif token.casefold() not in ("", ",", "n/a"):
            stack[-1].append(token)
    if len(stack) > 1:
        raise BidsdlError(f"{subject} opens a bracket that it never closes. Balance its brackets.")
    return tuple(stack[0])


def unparse(tree: Tree) -> str:
    """Format a tag or group as a HED string."""
    return tree if isinstance(tree, str) else f"({','.join(map(unparse, tree))})"


def iter_tags(tree: Tree) -> Iterator[str]:
    """Yield all tags of a tree, at any depth."""
    if isinstance(tree, str):
        yield tree
    else:
        for child in tree:
            yield from iter_tags(child)


def substitute(text: str, placeholder: str, value: str) -> str:
    """Replace a `#` or `{column}` placeholder. Raises an error if the result would exceed the length limit."""
    if len(text) + text.count(placeholder) * len(value) > limits.ANNOTATION_CHARACTERS:
        raise BidsdlError(
            f'"{text[:80]}" grows past the limit of {limits.ANNOTATION_CHARACTERS:,} characters '
            f"when {placeholder[:80]} is substituted. Shorten it."
        )
    return text.replace(placeholder, value)


def escape_value(cell: str) -> str:
    """Replace the commas and brackets in a cell, so that it stays a single value when substituted for `#`."""
    if cells.number(cell) is not None:
        return cell.replace(",", ".")
    return re.sub(r"[(),{}]", "_", cell)


def parse_seconds(value: str) -> float:
    """Convert a `Duration` or `Delay` value to seconds. The schemas' unit factors are not used, as some are wrong."""
    match = re.fullmatch(r"\s*([-+0-9.eE]+)\s*(\w*)\s*", value)
    amount = cells.number(match[1]) if match else None
    unit = (match[2] if match else "").casefold() or "s"
    factor = _SECONDS_PER_UNIT.get(unit) or _SECONDS_PER_UNIT.get(unit.removesuffix("s"))
    if amount is None or factor is None or abs(amount * factor) > limits.EVENT_SECONDS:
        raise BidsdlError(f'"{value}" is not a time. Write a Duration or Delay like "2.5 s" or "300 ms".')
    return amount * factor
