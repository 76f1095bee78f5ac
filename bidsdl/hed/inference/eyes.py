"""Reads names that say whether the eyes are open or closed."""

import re
from collections.abc import Collection
from itertools import pairwise

from bidsdl.hed.inference.words import (
    ANNOUNCEMENT,
    END,
    NEGATION,
    REACTION,
    Context,
    Words,
    has_any,
    has_only,
    split_words,
    word_set,
)

CLOSED, OPEN = "Eyes-closed", "Eyes-open"
OPPOSITE = {CLOSED: OPEN, OPEN: CLOSED}

# Clinical systems write their markers in the local language.
_EYES = word_set("eye eyes ojos olhos occhi yeux augen ogen")
_STATE_WORDS = {
    CLOSED: word_set("closed close closes closure shut cerrados fechados chiusi fermes geschlossen zu gesloten dicht"),
    OPEN: word_set("open opened opens abiertos abertos aperti ouverts offen geoffnet auf"),
}
_ABBREVIATIONS = {CLOSED: word_set("ec eyec eyesc ce rec"), OPEN: word_set("eo eyeo eyeso oe reo")}
_INITIALS = word_set("ec eo ce oe")
_ONLY_IN_PAIRS = word_set("ce oe rec reo")
"""Abbreviations that far more often mean something else, as `rec` means a recording."""
_BETWEEN = word_set("the their they your his her both is are were kept remain remained not s")
_REST = word_set("rest resting rs baseline")
_REQUEST = word_set("instructed asked told")
_OF_STATE = frozenset().union(*_STATE_WORDS.values(), *_ABBREVIATIONS.values())
WORDS = _EYES | _OF_STATE | _REST | word_set("keep keeps kept")
_NOT_THE_STATE = (
    END
    | NEGATION
    | ANNOUNCEMENT
    | REACTION
    | word_set("one half partially blink blinks imagine imagined imagery face faces picture image png jpg bmp wav")
)


def named_states(words: Words) -> set[str]:
    """Return the states that a name spells out, as in `close your eyes`. `eyes open/closed` names both."""
    significant = [word for word in words if word not in _BETWEEN]
    # The word for eyes may be the end of another, as in `hpvojos abiertos`.
    pairs = [(a, b) for a, b in pairwise(significant) if a.endswith(tuple(_EYES)) or b in _EYES]
    if not any(has_any(pair, _OF_STATE) for pair in pairs):
        return set()
    return {state for state, names in _STATE_WORDS.items() if has_any(words, names)}


def mentioned_states(words: Words) -> set[str]:
    """Return the states that a name spells out or may abbreviate."""
    states = named_states(words)
    abbreviations = tuple(
        word for word in words if word not in _ONLY_IN_PAIRS or (not states and has_only(words, WORDS))
    )
    states |= {state for state, names in _ABBREVIATIONS.items() if has_any(abbreviations, names)}
    if has_only(words, WORDS | END | ANNOUNCEMENT | REACTION | {"and", "or"}) or has_any(words, _REST):
        states |= {state for state, names in _STATE_WORDS.items() if has_any(words, names)}
    return states


def find_state(words: Words) -> str | None:
    """Return the one state that a name may start, whether or not anything supports that reading."""
    states = mentioned_states(words)
    is_one_eye = "eye" in words and has_any(words, word_set("left right"))
    return states.pop() if len(states) == 1 and not has_any(words, _NOT_THE_STATE) and not is_one_eye else None


def read(names: Collection[Words], context: Context) -> dict[Words, tuple[str, ...]]:
    """Return the tags of the names of one column."""
    if not context.is_entity:
        names = [words for words in names if not has_any(words, word_set("before after"))]
    if context.is_description:
        names = [words for words in names if has_only(words, WORDS | _REQUEST | {"to"})]
    states = {words: state for words in names if (state := find_state(words))}

    # `instructed to close eyes` starts the state only if the column has no marker of the state itself.
    stated = {state for words, state in states.items() if not has_any(words, _REQUEST)}
    supported: dict[Words, tuple[str, ...]] = {}
    for words, state in states.items():
        has_opposite = any(
            other_state != state and _remainder(other) == _remainder(words) for other, other_state in states.items()
        )
        if has_any(words, _REQUEST):
            is_supported = has_opposite and state not in stated and bool(named_states(words))
        elif named_states(words):
            is_supported = True
        elif has_any(words, _ABBREVIATIONS[state]):
            is_supported = _supports_abbreviation(words, state, has_opposite, context)
        else:
            is_supported = _supports_bare_word(words, has_opposite, context)
        if is_supported:
            supported[words] = (state,)
    return supported


def _remainder(words: Words) -> Words:
    return tuple(word for word in words if word not in _OF_STATE and not word.isdigit())


def _supports_abbreviation(words: Words, state: str, has_opposite: bool, context: Context) -> bool:
    if any(_is_defined_otherwise(word, context.prose) for word in words if word in _INITIALS):
        return False
    return has_opposite or (has_only(words, WORDS - _ONLY_IN_PAIRS) and state in states_in_prose(context.prose))


def _supports_bare_word(words: Words, has_opposite: bool, context: Context) -> bool:
    """Return whether `open` or `closed` refers to the eyes, and not to a hand, a door or a loop."""
    if not has_only(words, WORDS):
        return False
    if has_any(context.column, _EYES):
        return True
    in_prose = len(states_in_prose(context.prose)) == 2
    return has_opposite and (has_any((*words, *context.task), _REST) or (context.is_entity and in_prose))


def _is_defined_otherwise(abbreviation: str, prose: str) -> bool:
    """Return whether prose has a definition such as `elderly controls (EC)` or `EC: error correction`."""
    first, second = abbreviation[0], abbreviation[1]
    long_form = rf"\b({first}\w+[ -]{second}\w+)"
    pattern = rf"{long_form}\W{{0,2}}\({abbreviation}\)|\b{abbreviation}\W{{0,2}}[:=(]\W{{0,2}}{long_form}"
    definitions = [before or after for before, after in re.findall(pattern, prose, re.IGNORECASE)]
    return any(not named_states(split_words(definition)) for definition in definitions)


_GAP = r"(?:\W{1,3}(?:the|their|your|his|her|both|are|were|kept|remained|s))*\W{0,3}"
_IN_PROSE = {
    state: re.compile(rf"\beyes?{_GAP}(?:\w+(?:/| and | or ))?(?:{verb})\b|\b(?:{verb})(?: or \w+)?{_GAP}eyes?\b", re.I)
    for state, verb in ((CLOSED, "closed?|shut"), (OPEN, "open(?:ed)?"))
}


def states_in_prose(prose: str) -> set[str]:
    """Return the states that a text spells out anywhere."""
    return {state for state, pattern in _IN_PROSE.items() if pattern.search(prose)}
