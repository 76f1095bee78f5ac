"""Phrases that messages share: lists, counts and suggestions."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Mapping


def close_matches(word: str, known: Iterable[str]) -> list[str]:
    """Return up to three known words that `word` may be a misspelling of, the likeliest first."""
    spellings = {name.casefold(): name for name in known}
    return [spellings[match] for match in difflib.get_close_matches(word[:100].casefold(), spellings, cutoff=0.7)]


def suggest_choices(word: str, known: Iterable[str]) -> str:
    """Return the sentences that follow "no such thing": a guess, if there is one, and what exists."""
    known = list(known)
    guess = "".join(f"Did you mean {match}? " for match in close_matches(word, known)[:1])
    return f"{guess}Choose from: {join_truncated(known, 30)}."


def join_truncated(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, and count those past the first `most`."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest or "none"


def pluralize(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_drop_counts(dropped: Mapping[str, float]) -> list[str]:
    """Word what was dropped, one phrase for each reason. Seconds may be fractions."""
    return [f"{round(count, 3):,.15g} {reason}" for reason, count in dropped.items()]


class GroupedWarnings:
    """Collects remarks on recordings, so that each is made once for all those that it concerns."""

    def __init__(self) -> None:
        self._recordings: dict[str, list[str]] = defaultdict(list)

    def add(self, remark: str, recording: str) -> None:
        self._recordings[remark].append(recording)

    def sentences(self) -> list[str]:
        return [f"{remark} ({join_truncated(names, 2)})." for remark, names in self._recordings.items()]
