"""Reads the names of imagined and real movements of the left or right side, the hands and the feet."""

from collections.abc import Collection

from bidsdl.hed.inference.words import Context, Words, has_any, has_only, word_set

IMAGINED, REAL = "Imagined-action", "Move"

_MODES = {
    IMAGINED: word_set("imagined imagine imagining imagery imaginary imagination imag mi"),
    REAL: word_set("real actual executed execute execution exec overt"),
}
_MOVEMENT = word_set("motor movement movements move moving motion")
_SIDES = {"Left": word_set("left"), "Right": word_set("right")}
_LIMBS = {
    "Hand": word_set("hand hands fist fists"),
    "Foot": word_set("foot feet"),
    "Tongue": word_set("tongue"),
}
_KNOWN = _MOVEMENT.union(
    *_MODES.values(),
    *_SIDES.values(),
    *_LIMBS.values(),
    word_set("opening closing and grasp grasping clench clenching squeeze squeezing class kinesthetic"),
)


def _find(words: Words, kinds: dict[str, frozenset[str]]) -> list[str]:
    return [tag for tag, names in kinds.items() if has_any(words, names)]


def _task_mode(task: Words) -> list[str]:
    """Return the mode of a task such as `motorImagery`. Mental imagery, and imagery against execution, have none."""
    modes = _find(task, _MODES)
    is_motor = has_any(task, _MOVEMENT.union(*_LIMBS.values(), {"mi"}))
    is_mixed = has_any(task, word_set("me observation and")) or ("movement" in task and "motor" not in task)
    return modes if len(modes) == 1 and is_motor and not is_mixed else []


def read(names: Collection[Words], context: Context) -> dict[Words, tuple[str, ...]]:
    """Return the tags of the names of one column."""
    # A recording of motor imagery also holds its cues and pauses.
    if context.is_entity:
        return {}
    parts = {
        words: (_find(words, _MODES), _find(words, _SIDES), _find(words, _LIMBS))
        for words in names
        if has_only(words, _KNOWN) and not has_any(words, word_set("pre post"))
    }
    parts = {words: found for words, found in parts.items() if all(len(tags) <= 1 for tags in found)}
    body_parts = {(*side, *limb) for _, side, limb in parts.values() if side or limb}
    # Where only some names say "imagined", the others are real movements, whatever the task is called.
    names_have_modes = any(mode for mode, side, limb in parts.values() if side or limb)
    task_mode = [] if names_have_modes else _task_mode(context.task)

    prose_has_imagery = "motor imagery" in context.prose.casefold()

    tags = {}
    for words, (mode, side, limb) in parts.items():
        moves = has_any(words, _MOVEMENT)
        has_sibling = len(body_parts) >= 2
        if not (side or limb):
            is_supported = mode == [IMAGINED] and ("motor" in words or ("mi" in words and prose_has_imagery))
        elif mode:
            is_supported = bool(limb) or has_sibling
        else:
            # Without a mode, `left` may be the side of a screen, and `foot` a picture.
            is_supported = has_sibling and bool(task_mode or (limb and any(len(part) == 2 for part in body_parts)))
            mode = task_mode or ([REAL] if moves and names_have_modes and limb else [])
        if is_supported:
            tags[words] = (*side, *limb, *mode)
    return tags
