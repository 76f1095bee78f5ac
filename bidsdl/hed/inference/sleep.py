"""Reads the names of sleep stages. The tags of the stages are those of HED's SCORE library."""

import re
from collections.abc import Collection

from bidsdl.hed.inference.words import NEUTRAL, Context, Words, has_any, word_set

AWAKE, REM = "Awake", "Sleep-stage-REM"
STAGES = (AWAKE, "Sleep-stage-N1", "Sleep-stage-N2", "Sleep-stage-N3", REM)

_SLEEP = word_set("sleep psg hypnogram nap")
_STAGE = word_set("stage stages staging hypnogram scoring")
_FILLER = (NEUTRAL - {"s", "pre", "post", "a", "b", "c"}) | word_set("sleep stage")
_WAKE = re.compile(r"w|wake|awake|wakefulness|waking")
_REM = re.compile(r"r|rem|rapid eye movement(?: rem)?")
_NON_REM = re.compile(r"(?:(?:n|nrem|non rem|n rem|s) )*([1-4])(?: n \1)?")
_SLOW_WAVE = re.compile(r"sws|slow wave(?: sws)?")
_UNSCORED = word_set("artifact artefact artifacts artefacts movement time mt not scored unscored unscorable unknown")


def find_stage(words: Words) -> str | None:
    """Return the stage that a name may denote, whether or not anything supports that reading."""
    text = " ".join(word for word in words if word not in _FILLER)
    if _WAKE.fullmatch(text) or (text == "0" and "stage" in words):
        return AWAKE
    if _REM.fullmatch(text):
        return REM
    if _SLOW_WAVE.fullmatch(text):
        return STAGES[3]
    # A bare number is a code, and scorers number the stages in different ways.
    if (match := _NON_REM.fullmatch(text)) and (not text.isdigit() or "stage" in words):
        return STAGES[min(int(match[1]), 3)]  # The former stage 4 is part of N3.
    return None


def is_unscored(words: Words) -> bool:
    """Return whether a name is what a scorer writes in place of a stage."""
    return "stage" in words or set(words) <= _UNSCORED


def is_stage_column(column: Words) -> bool:
    return has_any(column, _STAGE)


def read(names: Collection[Words], context: Context) -> dict[Words, tuple[str, ...]]:
    """Return the tags of the names of one column."""
    stages = {words: stage for words in names if (stage := find_stage(words))}
    # `S  1` is a BrainVision trigger, unless the column holds stages.
    if not is_stage_column(context.column):
        stages = {words: stage for words, stage in stages.items() if words[-2:-1] != ("s",) or "sleep" in words}

    # Where REM has no name of its own, it may be what is numbered 4.
    if REM not in stages.values():
        stages = {words: stage for words, stage in stages.items() if "4" not in words}
    # A recording that is called `wake` is a test before the night, and not a scored stage.
    if context.is_entity:
        stages = {words: stage for words, stage in stages.items() if stage != AWAKE}

    is_hypnogram = _is_hypnogram(stages, context)
    return {
        words: (stage,) if stage == AWAKE else (stage, "Asleep")
        for words, stage in stages.items()
        if is_hypnogram or "nrem" in words or ("sleep" in words and has_any(words, word_set("stage rem")))
    }


def _is_hypnogram(stages: dict[Words, str], context: Context) -> bool:
    """Return whether the names are stages of sleep. N1 and N2 are also n-back levels, and `rem` may be "remember"."""
    found = set(stages.values())
    if has_any((*context.column, *context.task), _SLEEP):
        return len(found) >= 2
    is_spelled_out = any(has_any(words, word_set("sleep rem nrem sws wake awake")) for words in stages)
    has_non_rem = bool(found - {AWAKE, REM})
    return len(found) == len(STAGES) or (len(found) >= 2 and is_spelled_out and has_non_rem)
