"""The `datasets` function, which searches the catalogue by words, HED tags and conditions."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from bidsdl.catalogue import table
from bidsdl.catalogue.table import Entry
from bidsdl.core.arguments import as_list
from bidsdl.core.conditions import Condition, Conditions, compile_test, parse_conditions
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.hints import option
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, notify

_SEARCHED = ("id", "title", "doi", "cap", "tasks", "targets", "tags", "inferred_tags")
_ACCESSION = re.compile(r"ds\d{6}")
_ALIASES = {"licence": "license", "task": "tasks", "target": "targets", "tag": "tags"}


def datasets(
    words: str | Iterable[str] | None = None, *, hed: str | Iterable[str] | None = None, where: Conditions = None
) -> list[dict[str, Any]]:
    """Search the bundled catalogue of OpenNeuro's EEG datasets. Nothing is downloaded.

    Args:
        words: Words that must all occur, in any letter case, in a dataset's accession number, title, DOI, cap, tasks,
            targets or tags. Part of a word is enough. Of several whole accession numbers, a dataset needs only one.
        hed: One HED query or several, which the dataset's own and inferred tags must match. A tag also matches its
            descendants. `A && B` asks for a dataset with both tags, which need not be in one event.
        where: Conditions on the keys of an entry, such as `"subjects>50"`: one, a list, or a dictionary from keys to
            values. A list, such as `tasks`, meets `=` if it contains the value, and `!=` if it does not.

    Returns:
        One JSON-serializable dictionary per dataset, sorted by accession number. A fact that the dataset's sidecars do
        not state is None.

        - `id`, `title`, `license` and `doi` identify the dataset.
        - `subjects`, `recordings` and `hours` give its size.
        - `cap`, `channels` (the number of EEG channels) and `rate` (in Hz) are those of most recordings.
        - `tasks` lists the task names, and `targets` the columns that can serve as labels or training targets.
        - `tags` lists the dataset's own HED tags, and `inferred_tags` those that bidsdl adds.
        - `command` is a `bidsdl convert` shell command. It was planned against the sidecars of `checked_subjects`
          subjects.

    Raises:
        BidsdlError: If a query or a condition is invalid.

    Examples:
        >>> found = bidsdl.datasets("alzheimer", hed="Eyes-closed", where="subjects>80")
        >>> found[0]["id"], found[0]["subjects"], found[0]["channels"]
        ('ds004504', 88, 19)
    """
    wanted = [normalize_name(word).removeprefix("openneuro:") for text in as_list(words) for word in str(text).split()]
    listed, entries = list(table.read_entries(table.BUNDLED)), []
    for entry in listed:
        if "left_out" not in entry:
            entries.append(entry)
        elif entry["id"] in wanted:
            notify(f"The catalogue leaves out {entry['id']}. {entry['left_out']}")
    for accession in filter(_ACCESSION.fullmatch, wanted):
        if not any(entry["id"] == accession for entry in listed):
            notify(f"The catalogue does not list {accession}. If it is on OpenNeuro, read it as openneuro:{accession}.")

    found = [entry for entry in _meeting(entries, parse_conditions(where)) if _has_words(entry, wanted)]
    if queries := as_list(hed):
        # Importing hedtools is slow, so searches without a query skip it.
        from bidsdl.catalogue.tag_query import TagQuery

        for query in map(TagQuery, queries):
            found = [entry for entry in found if query.matches(entry["tags"] + entry["inferred_tags"])]
    return found


def _cells(value: Any) -> list[str | None]:
    """Return a fact as table cells: one for each item of a list, or one missing cell if there is nothing."""
    return [f"{item:.15g}" if isinstance(item, float) else str(item) for item in as_list(value)] or [None]


def _has_words(entry: Entry, words: list[str]) -> bool:
    """Return whether an entry has all the words, and one of the accession numbers among them."""
    text = normalize_name(" ".join(cell for key in _SEARCHED for cell in _cells(entry[key]) if cell))
    accessions = set(filter(_ACCESSION.fullmatch, words))
    has_accession = not accessions or any(accession in text for accession in accessions)
    return has_accession and all(word in text for word in words if word not in accessions)


def _meeting(entries: list[Entry], conditions: Iterable[Condition]) -> list[Entry]:
    """Return the entries that meet all conditions."""
    grouped: dict[tuple[str, bool], list[Condition]] = defaultdict(list)
    for condition in conditions:
        key = normalize_name(condition.column)
        key = _ALIASES.get(key, key)
        if key not in entries[0]:
            raise BidsdlError(
                f'{option("where", str(condition))}: the catalogue has no column "{condition.column}". '
                f"{suggest_choices(key, entries[0])}"
            )
        grouped[key, condition.operator == "!="].append(replace(condition, column=key))

    kept = entries
    for (key, excludes), group in grouped.items():
        accepts = compile_test(group, (cell for entry in entries for cell in _cells(entry[key])), is_entity=False)
        combine = all if excludes else any
        kept = [entry for entry in kept if combine(map(accepts, _cells(entry[key])))]
    return kept
