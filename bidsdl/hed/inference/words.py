"""Splits names into words as people join them, and lists the words that every topic treats alike."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

Words = tuple[str, ...]


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


START = word_set("start starts started starting begin begins beginning onset")
END = word_set("end ends ended ending stop stops stopped finish finishes finished done complete completed offset off")
NEGATION = word_set("no not non without never except vs versus or")
ANNOUNCEMENT = word_set(
    "instruction instructions instruct instr intro cue cued prompt ready prepare preparation prep countdown warning "
    "upcoming next previous prev if whether"
)
"""Words of a marker that announces something, or refers to it, and so is not that thing."""
REACTION = word_set(
    "response responses resp button press pressed keypress key click answer question rating feedback detected"
)
SPAN = word_set(
    "condition block run session task test period phase part state baseline base eeg recording experiment exp "
    "protocol segment"
)
"""Words for a stretch of an experiment."""
NEUTRAL = (
    START
    | SPAN
    | word_set(
        "a an the of with in is are was were has both their your his her subject subjects participant participants "
        "trial marker event type comment annotation stimulus pre post first second sit sitting seated stand standing "
        "lying supine quiet every min mins minute minutes s sec seconds ms hz duration b c"
    )
)
"""Words that do not change what a name means."""

_JOINED_WORDS = {word for word in NEUTRAL | END | NEGATION | ANNOUNCEMENT if len(word) > 2} | word_set(
    "of rest resting rs eye eyes eyec eyeo eyesc eyeso open opened close closed ec eo and before after "
    "sleep stage rem nrem wake target targets standard deviant oddball tone stim "
    "left right hand hands fist fists foot feet motor imagery imagine imagined real movement execution"
)
_LONGEST_WORD = max(map(len, _JOINED_WORDS))
_MAX_CHARACTERS = 300
# These are found even inside a run of capitals or unknown words, as in `ASReyesopen`.
_EYE_STATE = re.compile(r"(eyes?)(closed?|open(?:ed)?)(?!ing|er|ness)|(closed|open)(eyes?)", re.IGNORECASE)
_EYE_INITIAL = re.compile(r"((?i:eyes?))[ _-]?([coCO])(?![A-Za-z])")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+")


@lru_cache(maxsize=2**16)
def split_words(text: str) -> Words:
    """Return the words of a name in lower case: `preRest_eyesclosed2` has pre, rest, eyes, closed and 2."""
    decomposed = unicodedata.normalize("NFKD", text[:_MAX_CHARACTERS])
    plain = "".join(character for character in decomposed if not unicodedata.combining(character))
    plain = re.sub(r"(?i)n['\u2019]t\b", " not", plain)
    plain = re.sub(r"N[Oo]\W{0,2}(?=[0-9])", " ", plain)  # In `runNo:1`, this is a number and not a negation.
    plain = _EYE_INITIAL.sub(lambda match: f" {match[1].lower()}{match[2].lower()} ", plain)
    spaced = _EYE_STATE.sub(lambda match: f" {' '.join(filter(None, match.groups()))} ", plain)
    return tuple(word for run in _WORD.findall(spaced) for word in _split_run(run.lower()))


def _split_run(run: str) -> Words:
    """Split a run of letters into the fewest known words. It stays whole unless they cover all of it."""
    best: dict[int, Words] = {0: ()}
    for stop in range(1, len(run) + 1):
        starts = range(max(stop - _LONGEST_WORD, 0), stop)
        splits = [(*best[i], run[i:stop]) for i in starts if i in best and run[i:stop] in _JOINED_WORDS]
        if splits:
            best[stop] = min(splits, key=len)
    return best.get(len(run), (run,))


def has_only(words: Words, allowed: frozenset[str]) -> bool:
    """Return whether every word is a number, a neutral word or one of `allowed`."""
    return all(word.isdigit() or word in NEUTRAL or word in allowed for word in words)


def has_any(words: Words, wanted: frozenset[str]) -> bool:
    return not wanted.isdisjoint(words)


@dataclass(frozen=True)
class Context:
    """What surrounds the names that a topic reads."""

    column: Words
    """The name of the column or entity."""
    task: Words
    """The label and the `TaskName` of the task."""
    prose: str
    """The README and the task's description. It can support an abbreviation, but never gives a tag by itself."""
    is_entity: bool
    is_description: bool = False
    """Whether the names are descriptions from `Levels`. A sentence can say anything, so each word must be known."""
