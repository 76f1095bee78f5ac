"""Decides whether event values that differ only in letter case are one value or two.

`a` and `A` may be different stimuli. They are two where a sidecar lists both, or where one table has both, unless
the value is a word that the sidecar lists once. Otherwise some were typed or saved in another case, and are respelt.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import replace

from bidsdl.bids.events import Events
from bidsdl.core import cells
from bidsdl.core.text import normalize_name

_SHORTEST_WORD = 3


def settle_spellings(tables: dict[str, Events]) -> dict[str, Events]:
    """Return the tables with one spelling for each value, and with no value given the HED of another."""
    values = {name: _values(events) for name, events in tables.items()}
    spellings: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    apart = set()
    for name, present in values.items():
        listed = _listed(tables[name])
        for column, value in sorted(present):
            spellings[column, normalize_name(value)][value] += 2 + ((column, value) in listed)
        in_table, in_sidecar = (
            Counter((c, normalize_name(value)) for c, value in known) for known in (present, listed)
        )
        apart |= {key for key, count in in_sidecar.items() if count > 1}
        apart |= {key for key, n in in_table.items() if n > 1 and (len(key[1]) < _SHORTEST_WORD or not in_sidecar[key])}
    usual = {key: counts.most_common(1)[0][0] for key, counts in spellings.items() if key not in apart}

    settled = {}
    for name, events in tables.items():
        changes = {(c, value): usual.get((c, normalize_name(value)), value) for c, value in sorted(values[name])}
        events = _respelt(events, {key: new for key, new in changes.items() if new != key[1]})
        events = _kept_apart(events, [(c, value) for c, value in changes if (c, normalize_name(value)) in apart])
        settled[name] = replace(events, notes=(*events.notes, *_near_misses(events, list(changes))))
    return settled


def _values(events: Events) -> set[tuple[str, str]]:
    pairs = {pair for event in events.events for pair in event.cells.items()}
    return {(column, cell) for column, cell in pairs if column != "hed" and cell.upper() != cell.lower()}


def _listed(events: Events) -> set[tuple[str, str]]:
    """Return the values of each column, as its `HED` lists them or, if they are more, as its `Levels` do."""
    listed = set()
    for column, entry in events.sidecar.items():
        lists = [entry[key] for key in ("hed", "levels") if isinstance(entry.get(key), dict)]
        listed |= {(column, value) for value in max(lists, key=len, default=())}
    return listed


def _respelt(events: Events, changes: dict[tuple[str, str], str]) -> Events:
    if not changes:
        return events
    respelt = [
        replace(event, cells={column: changes.get((column, cell), cell) for column, cell in event.cells.items()})
        for event in events.events
    ]
    (_, old), new = next(iter(changes.items()))
    note = f'Event values are taken in their usual letter case, such as "{new}" for "{old}"'
    return replace(events, events=respelt, notes=(*events.notes, note))


def _kept_apart(events: Events, values: list[tuple[str, str]]) -> Events:
    sidecar, notes = dict(events.sidecar), list(events.notes)
    for column, value in values:
        hed = sidecar.get(column, {}).get("hed")
        if isinstance(hed, dict) and value not in hed:
            other = next((key for key in hed if normalize_name(key) == normalize_name(value) and hed[key]), None)
            if other is not None:
                sidecar[column] = sidecar[column] | {"hed": hed | {value: ""}}
                notes.append(
                    f'The {column} "{value}" is taken to differ from "{other}", so it has no HED. '
                    "If they are the same, spell them alike"
                )
    return replace(events, sidecar=sidecar, notes=tuple(notes))


def _near_misses(events: Events, values: list[tuple[str, str]]) -> list[str]:
    """Name the values without HED that differ from one with HED only in punctuation, spaces or accents."""
    notes = []
    for column, entry in events.sidecar.items():
        if isinstance(hed := entry.get("hed"), dict):
            tagged = {_letters(key): key for key in hed if hed[key] and len(_letters(key)) >= _SHORTEST_WORD}
            levels = entry["levels"] if isinstance(entry.get("levels"), dict) else {}
            notes += [
                f'The {column} "{value}" has no HED, where "{tagged[_letters(value)]}" has. '
                "If they are the same, spell them alike"
                for key, value in values
                if key == column and value not in hed and value not in levels
                if _letters(value) in tagged and cells.level(hed, value) is None
            ]
    return notes[:3]


def _letters(value: str) -> str:
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", value).casefold())
