"""Merges the events.json files that a recording inherits."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from bidsdl.bids.tables.sidecars import Sidecar, describe_value, normalize_sidecar
from bidsdl.core import cells
from bidsdl.core.text import normalize_name, read_json


def merge_sidecars(paths: tuple[Path, ...], notes: list[str], twins: Collection[str] = ()) -> Sidecar:
    """Merge sidecars entry by entry, so that a more specific file that only describes a column keeps its HED."""
    merged: Sidecar = {}
    for path in paths:
        for column, entries in normalize_sidecar(read_json(path, notes), twins).items():
            inherited = merged.get(column, {})
            if not entries.get("hed"):
                entries.pop("hed", None)
                inherited = _follow_levels(column, inherited, entries.get("levels"), notes)
            merged[column] = inherited | entries
    return merged


def _follow_levels(column: str, inherited: dict[str, Any], levels: Any, notes: list[str]) -> dict[str, Any]:
    """Correct inherited HED for nearer `Levels` that give values other meanings, as in a counterbalanced design.

    Such a value gets the HED of the inherited value that has its description, or else none.
    """
    hed, old_levels = inherited.get("hed"), inherited.get("levels")
    if not (isinstance(hed, dict) and isinstance(old_levels, dict) and isinstance(levels, dict)):
        return inherited
    old = {value: _description(old_levels, value) for value in old_levels}
    keys = {value: value for value in hed}
    moved, removed = {}, {}
    for value in levels:
        description, old_description = _description(levels, value), cells.level(old, value)
        if not description or description == old_description:
            continue
        texts = {str(cells.level(hed, other) or "") for other in old if old[other] == description}
        key = cells.level(keys, value) or value
        if len(texts) == 1:
            moved[key] = texts.pop()
        elif old_description and hed.get(key):
            removed[key] = ""
    lead = f"A nearer sidecar has other Levels for the column {column} than the one that gives its HED"
    if any(text != hed.get(key, "") for key, text in moved.items()):
        notes.append(f"{lead}. Each value got the HED that belongs to its nearer description")
    if removed:
        notes.append(f'{lead}, so "{next(iter(removed))}" has no HED there. Give the nearer sidecar its own HED')
    return inherited | {"hed": hed | moved | removed}


def _description(levels: dict[str, Any], value: str) -> str:
    """Return a value's description without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", normalize_name(describe_value(levels, value)))
