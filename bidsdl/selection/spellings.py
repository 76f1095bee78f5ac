"""Decides whether event values that differ only in letter case are one value or two.

`a` and `A` may be different stimuli. They are kept distinct if a sidecar lists both. They are also kept distinct if one
table contains both, unless the value is a word that the sidecar lists once. In all other cases the difference is taken
to be a typing or saving error, and the most common spelling is used.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import replace

from bidsdl.bids.events.recording_events import Events
from bidsdl.core import cells
from bidsdl.core.text import normalize_name

_MIN_WORD_LENGTH = 3
_MAX_NEAR_MISSES = 3

ColumnValue = tuple[str, str]
"""A column's key and one of its values."""


def unify_spellings(tables: dict[str, Events]) -> dict[str, Events]:
    """Return the tables with one spelling for each value. Values that stay distinct do not share their HED."""
    values_by_table = {name: _values_with_letters(events) for name, events in tables.items()}
    votes: dict[ColumnValue, Counter[str]] = defaultdict(Counter)
    case_sensitive: set[ColumnValue] = set()
    for name, present in values_by_table.items():
        listed = _sidecar_values(tables[name])
        for column, value in sorted(present):
            # Each table votes for its spellings. One that the sidecar lists weighs a little more.
            votes[_fold_case(column, value)][value] += 3 if (column, value) in listed else 2
        case_sensitive |= _find_case_sensitive(present, listed)
    preferred = {key: counts.most_common(1)[0][0] for key, counts in votes.items() if key not in case_sensitive}

    unified = {}
    for name, events in tables.items():
        present_sorted = sorted(values_by_table[name])
        replacements = {}
        for column, value in present_sorted:
            spelling = preferred.get(_fold_case(column, value), value)
            if spelling != value:
                replacements[column, value] = spelling
        events = _replace_values(events, replacements)
        events = _keep_hed_separate(events, [pair for pair in present_sorted if _fold_case(*pair) in case_sensitive])
        unified[name] = replace(events, notes=(*events.notes, *_describe_near_misses(events, present_sorted)))
    return unified


def _fold_case(column: str, value: str) -> ColumnValue:
    return column, normalize_name(value)


def _find_case_sensitive(present: set[ColumnValue], listed: set[ColumnValue]) -> set[ColumnValue]:
    """Return the case-folded values whose spellings are distinct values, judging by one table and its sidecar."""
    in_table = Counter(_fold_case(*pair) for pair in present)
    in_sidecar = Counter(_fold_case(*pair) for pair in listed)
    case_sensitive = {key for key, n_spellings in in_sidecar.items() if n_spellings > 1}
    for (column, value), n_spellings in in_table.items():
        is_listed_word = len(value) >= _MIN_WORD_LENGTH and (column, value) in in_sidecar
        if n_spellings > 1 and not is_listed_word:
            case_sensitive.add((column, value))
    return case_sensitive


def _values_with_letters(events: Events) -> set[ColumnValue]:
    pairs = {pair for event in events.events for pair in event.cells.items()}
    return {(column, cell) for column, cell in pairs if column != "hed" and cell.upper() != cell.lower()}


def _sidecar_values(events: Events) -> set[ColumnValue]:
    """Return the values that the sidecar lists for each column, under `HED` or `Levels`, whichever lists more."""
    listed = set()
    for column, entry in events.sidecar.items():
        listings = [entry[key] for key in ("hed", "levels") if isinstance(entry.get(key), dict)]
        listed |= {(column, value) for value in max(listings, key=len, default=())}
    return listed


def _replace_values(events: Events, replacements: dict[ColumnValue, str]) -> Events:
    if not replacements:
        return events
    replaced = [
        replace(event, cells={column: replacements.get((column, cell), cell) for column, cell in event.cells.items()})
        for event in events.events
    ]
    (_, old), new = next(iter(replacements.items()))
    note = f'Event values were changed to their most common letter case, such as "{new}" for "{old}"'
    return replace(events, events=replaced, notes=(*events.notes, note))


def _keep_hed_separate(events: Events, values: list[ColumnValue]) -> Events:
    """Give empty HED to each unlisted value that would otherwise get the HED of its spelling in another case."""
    sidecar, notes = dict(events.sidecar), list(events.notes)
    for column, value in values:
        hed = sidecar.get(column, {}).get("hed")
        if isinstance(hed, dict) and value not in hed:
            other = next((key for key in hed if normalize_name(key) == normalize_name(value) and hed[key]), None)
            if other is not None:
                sidecar[column] = sidecar[column] | {"hed": hed | {value: ""}}
                notes.append(
                    f'The {column} "{value}" is treated as different from "{other}", so it has no HED. '
                    "If they are the same, use one spelling"
                )
    return replace(events, sidecar=sidecar, notes=tuple(notes))


def _describe_near_misses(events: Events, values: list[ColumnValue]) -> list[str]:
    """Describe the values without HED that differ from a value with HED only in punctuation, spaces or accents."""
    notes = []
    for column, entry in events.sidecar.items():
        hed = entry.get("hed")
        if not isinstance(hed, dict):
            continue
        tagged = {_alphanumeric(key): key for key in hed if hed[key] and len(_alphanumeric(key)) >= _MIN_WORD_LENGTH}
        levels = entry["levels"] if isinstance(entry.get("levels"), dict) else {}
        unlisted = [value for key, value in values if key == column and value not in hed and value not in levels]
        for value in unlisted:
            similar = tagged.get(_alphanumeric(value))
            if similar and cells.level(hed, value) is None:
                notes.append(
                    f'The {column} "{value}" has no HED, but "{similar}" does. If they are the same, use one spelling'
                )
    return notes[:_MAX_NEAR_MISSES]


def _alphanumeric(value: str) -> str:
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", value).casefold())
