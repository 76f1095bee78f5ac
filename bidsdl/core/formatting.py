"""Formats the lists, counts and suggestions that appear in messages."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Mapping


def close_matches(word: str, known: Iterable[str]) -> list[str]:
    """Return up to three known words that `word` may be a misspelling of, the most similar first."""
    spellings = {name.casefold(): name for name in known}
    return [spellings[match] for match in difflib.get_close_matches(word[:100].casefold(), spellings, cutoff=0.7)]


def suggest_choices(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the closest known name, if any, and the list of choices."""
    known = list(known)
    matches = close_matches(word, known)
    guess = f"Did you mean {matches[0]}? " if matches else ""
    return f"{guess}Choose from: {join_truncated(known, 30)}."


def join_truncated(items: Iterable[object], max_items: int = 8) -> str:
    """Join up to `max_items` items with commas, and count the rest: "a, b and 3 more". No items give "none"."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - max_items} more" if len(texts) > max_items else ""
    return (", ".join(texts[:max_items]) + rest) or "none"


def join_with_and(items: Iterable[str]) -> str:
    """Join items as in a sentence: "A, B and C"."""
    texts = list(items)
    return f"{', '.join(texts[:-1])} and {texts[-1]}" if len(texts) > 1 else "".join(texts)


def pluralize(number: int, noun: str) -> str:
    """Return a count with its noun: "1 epoch" or "1,200 epochs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_drop_counts(dropped: Mapping[str, float]) -> list[str]:
    """Return one phrase for each reason why data was dropped. Counts of seconds may be fractional."""
    return [f"{round(count, 3):,.15g} {reason}" for reason, count in dropped.items()]


def source_details(source: Mapping[str, object]) -> list[str]:
    """Return those of the version, DOI and licence of a store's dataset that its manifest has."""
    version = source.get("version") and f"version {source['version']}"
    return [str(detail) for detail in (version, source.get("doi"), source.get("license")) if detail]


class GroupedWarnings:
    """Collects messages about recordings, so that each message is shown once with the recordings that it concerns."""

    def __init__(self) -> None:
        self._recordings: dict[str, list[str]] = defaultdict(list)

    def add(self, message: str, recording: str) -> None:
        self._recordings[message].append(recording)

    def sentences(self) -> list[str]:
        return [f"{message} ({join_truncated(names, 2)})." for message, names in self._recordings.items()]
