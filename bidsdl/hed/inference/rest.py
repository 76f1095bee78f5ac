"""Reads names that say that the subject rests."""

from collections.abc import Collection

from bidsdl.hed.inference import eyes
from bidsdl.hed.inference.words import END, Context, Words, has_any, has_only, word_set

REST = "Rest"
WORDS = word_set("rest resting")


def is_end(words: Words) -> bool:
    """Return whether a name marks the end of a rest."""
    return has_any(words, WORDS) and has_any(words, END)


def read(names: Collection[Words], context: Context) -> dict[Words, tuple[str, ...]]:
    """Return the tags of the names of one column."""
    # A session called `rest` is often the one that follows a rest, as opposed to one that follows exercise.
    if context.is_entity and context.column == ("session",):
        names = [words for words in names if "state" in words]
    return {words: (REST,) for words in names if _is_rest(words)}


def _is_rest(words: Words) -> bool:
    text = f" {' '.join(words)} "
    says_rest = (has_any(words, WORDS) and " rest of " not in text) or " rs eeg " in text
    return says_rest and has_only(words, eyes.WORDS | {"and"} if eyes.mentioned_states(words) else eyes.WORDS)
