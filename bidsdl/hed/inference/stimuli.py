"""Reads names that give a stimulus its role: target or non-target, and standard, deviant or novel."""

import re
from collections.abc import Collection

from bidsdl.hed.inference.words import (
    ANNOUNCEMENT,
    END,
    NEGATION,
    REACTION,
    Context,
    Words,
    has_any,
    has_only,
    word_set,
)

TARGET, NON_TARGET, STANDARD, DEVIANT, NOVEL = "Target", "Non-target", "Expected", "Oddball", "Novel"

_ROLE_WORDS = {
    TARGET: word_set("target targets targ tgt"),
    NON_TARGET: word_set("nontarget"),
    STANDARD: word_set("standard standards std frequent"),
    DEVIANT: word_set("deviant deviants dev oddball rare infrequent"),
    NOVEL: word_set("novel"),
}
_DISTRACTOR = word_set("distractor distractors distracter")
_KINDS = word_set("tone sound beep image picture letter character visual auditory")
_KNOWN = _DISTRACTOR.union(_KINDS, *_ROLE_WORDS.values(), word_set("stim stimuli presented presentation"))
_NOT_A_STIMULUS = (
    END
    | NEGATION
    | ANNOUNCEMENT
    | REACTION
    | word_set(
        "block run session task before after pre post absent hit miss missed correct incorrect error rt count number "
        "saccade fixation reached location position"
    )
)
_NON_TARGET = re.compile(r"\b(?:non|not a|not) (?:targets?|targ|tgt)\b")
# `oddball with response` is a stimulus.
_OUTCOME = re.compile(r" (?:with|without|followed by) (?:a |no )?res?ponse\b")
_FLAG_COLUMNS = (("is", "target"), ("istarget",))
_FLAGS = {"1": TARGET, "true": TARGET, "yes": TARGET, "0": NON_TARGET, "false": NON_TARGET, "no": NON_TARGET}


def is_other_event(words: Words) -> bool:
    """Return whether a name denotes another part of a trial than its stimulus."""
    return has_any(_simplify(words), REACTION | word_set("fixation cue blank iti isi"))


def _simplify(words: Words) -> Words:
    return tuple(_NON_TARGET.sub("nontarget", _OUTCOME.sub("", " ".join(words))).split())


def _find_roles(words: Words) -> set[str]:
    if has_any(words, _NOT_A_STIMULUS) or ("word" in words and has_any(words, word_set("frequent infrequent rare"))):
        return set()
    # `oddball` is also the name of the paradigm, as in `oddball standard` and `oddball start`.
    if "start" in words or any(has_any(words, names - {"oddball"}) for names in _ROLE_WORDS.values()):
        words = tuple(word for word in words if word != "oddball")
    roles = {role for role, names in _ROLE_WORDS.items() if has_any(words, names)}
    is_contradictory = {TARGET, NON_TARGET} <= roles or (STANDARD in roles and roles - {STANDARD, NON_TARGET})
    return set() if is_contradictory else roles


def read(names: Collection[Words], context: Context) -> dict[Words, tuple[str, ...]]:
    """Return the tags of the names of one column."""
    if context.is_entity:
        return {}
    if context.column in _FLAG_COLUMNS and all(" ".join(words) in _FLAGS for words in names):
        return {words: (_FLAGS[words[0]],) for words in names}

    simple = {words: _simplify(words) for words in names}
    if context.is_description:
        simple = {words: each for words, each in simple.items() if has_only(each, _KNOWN)}
    roles = {words: found for words, each in simple.items() if (found := _find_roles(each))}
    present = set().union(*roles.values())
    has_distractor = any(has_any(words, _DISTRACTOR) for words in names)

    # A target may be a place to reach for, and a standard a condition. Each role needs its counterpart beside it.
    supported = {
        TARGET: bool(present & {NON_TARGET, STANDARD}) or has_distractor,
        NON_TARGET: TARGET in present,
        STANDARD: bool(present & {TARGET, DEVIANT, NOVEL}),
        DEVIANT: STANDARD in present,
        NOVEL: STANDARD in present,
    }
    tags = {}
    for words, found in roles.items():
        is_unambiguous = has_any(simple[words], word_set("deviant nontarget")) or (
            TARGET in found and has_any(words, _KINDS)
        )
        if (is_unambiguous and has_only(simple[words], _KNOWN)) or any(supported[role] for role in found):
            implied = found | {NON_TARGET} if STANDARD in found else found
            tags[words] = tuple(role for role in _ROLE_WORDS if role in implied)
    return tags
