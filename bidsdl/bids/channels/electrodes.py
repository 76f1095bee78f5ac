"""Reads the positions in electrodes.tsv, and what the dataset states about their axes."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bidsdl.bids.dataset import Recording
from bidsdl.bids.tables.table import read_table
from bidsdl.core import cells
from bidsdl.core.text import get_entry, read_json
from bidsdl.montage import head, standard
from bidsdl.montage.standard import Position

# The coordinate systems that BIDS lists, by the directions of their axes.
_SYSTEMS = {
    "ALS": r"ctf|eeglab|4dbti|kityokogawa",
    "RAS": r"captrak|neuromag|chietiitab|\bmni|acpc|scanras|icbm|ixi549|talairach|fsaverage|fslr|nihpd|"
    r"oasis30|uncinfant",
}
_AXES_CODE = re.compile(r"\b(?:(?i:ras|als)|[RLAPSI]{3})\b")
_AXIS_CLAUSE = re.compile(r"\b([xy])\b((?:(?!\b[xyz]\b)[^.;])*)")
_DIRECTION_WORDS = {
    "R": r"right|rpa",
    "L": r"left|lpa",
    "A": r"nose|nasion|nas|anterior|front|forward",
    "P": r"inion|posterior|back|backward",
}
_LANDMARKS = (("nas", "nasion", "nz", "fidnz"), ("lpa", "fidt9", "lhj"), ("rpa", "fidt10", "rhj"))


@dataclass(frozen=True)
class Electrodes:
    """The measured positions of a recording's EEG channels."""

    points: dict[str, np.ndarray] = field(default_factory=dict)
    """The position of each channel by name, centred and scaled to the standard head, but along the table's axes."""
    stated_axes: list[str] = field(default_factory=list)
    """The axes, such as RAS, that coordsystem.json gives. Free text may mention several."""
    landmark_axes: str | None = None
    """The axes that follow from the nasion and the ears, if the table has rows for them."""


def read_electrodes(recording: Recording, names: Sequence[str]) -> Electrodes:
    """Read the positions of these channels. The stated units and origin are often wrong, and are not needed."""
    nearest = recording.nearest("electrodes.tsv")
    if nearest is None:
        return Electrodes()
    # The same electrodes may be listed in several spaces, of which not all have known axes.
    spaces = [path for path in recording.sidecars["electrodes.tsv"] if _without_space(path) == _without_space(nearest)]
    path = next((path for path in reversed(spaces) if len(spaces) == 1 or _stated_axes(path, recording)), nearest)
    table = read_table(path, ["name"])
    coordinates: dict[str, Position] = {}
    for row, x, y, z in zip(table.rows, *(table.numbers(axis) for axis in "xyz"), strict=True):
        if x is not None and y is not None and z is not None and any((x, y, z)):
            coordinates.setdefault(standard.name_key(row.get("name", "")), (x, y, z))
    channels = _match_channels(list(coordinates), names)
    points = head.fit_to_sphere({channels[key]: xyz for key, xyz in coordinates.items() if key in channels})
    if not points:
        return Electrodes()
    return Electrodes(points, _stated_axes(path, recording), _landmark_axes(coordinates))


def _without_space(path: Path) -> Path:
    return path.with_name(re.sub(r"space-[^_]*_", "", path.name))


def _match_channels(keys: list[str], names: Sequence[str]) -> dict[str, str]:
    """Return the channel of each electrode. If whole names differ, their last words count: g1 is `RDA_G01`."""

    def by_last_word(texts: Sequence[str]) -> dict[str, str]:
        last = {text: re.split(r"[\W_]", standard.name_key(text))[-1] for text in texts}
        words = {text: re.sub(r"(?<![0-9])0+(?=[0-9])", "", word) for text, word in last.items()}
        counts = Counter(words.values())
        return {word: text for text, word in words.items() if counts[word] == 1}

    by_key = {standard.name_key(name): name for name in names}
    if len(by_key.keys() & set(keys)) >= min(len(keys), len(names)) / 2:
        return by_key
    channels = by_last_word(names)
    return {key: channels[word] for word, key in by_last_word(keys).items() if word in channels} | by_key


def _stated_axes(electrodes: Path, recording: Recording) -> list[str]:
    """Return the axes by the first that has any: the system's name, its description, landmarks, the file name."""
    # A recording may list its electrodes in several spaces, so prefer the coordsystem.json with the same entities.
    sidecar = electrodes.with_name(electrodes.name.removesuffix("electrodes.tsv") + "coordsystem.json")
    system = read_json(sidecar) if sidecar.exists() else recording.metadata("coordsystem.json")
    name = str(get_entry(system, "EEGCoordinateSystem"))
    if axes := _axes_in_text(name) or _axes_in_text(str(get_entry(system, "EEGCoordinateSystemDescription"))):
        return axes
    for kind in ("AnatomicalLandmark", "Fiducials"):
        in_same_system = str(get_entry(system, f"{kind}CoordinateSystem") or name).casefold() == name.casefold()
        if in_same_system and (from_landmarks := _landmark_axes(get_entry(system, f"{kind}Coordinates"))):
            return [from_landmarks]
    space = re.search(r"space-([^_]+)", electrodes.name)
    return _axes_in_text(space[1]) if space else []


def _axes_in_text(text: str) -> list[str]:
    """Return the axes that text states outright or, if it states none, those of the systems that it mentions."""
    # Left-handed axes are not believed. Many datasets say ARS and have ALS, and no check of shape finds a mirror image.
    codes = [code.upper() for code in _AXES_CODE.findall(text)] or [_axes_in_words(text.casefold())]
    stated = [code for code in dict.fromkeys(codes) if head.is_right_handed(code)]
    # Other mirrored axes than ARS are meant as stated, so a program's name beside them says nothing.
    if not stated and any(code != "ARS" and head.is_right_handed(code[::-1]) for code in codes):
        return []
    return stated or [axes for axes, pattern in _SYSTEMS.items() if re.search(pattern, text, re.IGNORECASE)]


def _axes_in_words(text: str) -> str:
    """Return the letters for text such as `x from the left to the right ear, y towards the nose`."""
    letters: dict[str, str] = {}
    for axis, clause in _AXIS_CLAUSE.findall(text):
        words = re.findall(r"[a-z]+", clause)
        found = [letter for word in words for letter, each in _DIRECTION_WORDS.items() if re.fullmatch(each, word)]
        if found:
            letters.setdefault(axis, found[-1])
    return letters.get("x", "") + letters.get("y", "") + "S"


def _landmark_axes(coordinates: Any) -> str | None:
    """Return the axes that follow from the nasion and both ears, if a mapping of names to coordinates has all three."""
    if not isinstance(coordinates, Mapping):
        return None
    landmarks = []
    for spellings in _LANDMARKS:
        point = next(filter(None, (get_entry(coordinates, name) for name in spellings)), None)
        numbers = [cells.number(value) for value in point] if isinstance(point, list | tuple) else []
        if len(numbers) != 3 or None in numbers:
            return None
        landmarks.append(np.array(numbers))
    return head.axes_from_landmarks(*landmarks)
