"""Works out the reference against which EEG was recorded, from channel names and from descriptions in free text."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_site
from bidsdl.montage.names import EARS, derivation, ear_site, is_bipolar

MASTOID_PAIRS = (("M1", "M2"), ("A1", "A2"), ("TP9", "TP10"), ("T9", "T10"))
"""The pairs of sites that serve as mastoids, left and right, in order of preference."""

_MASTOIDS = {site for pair in MASTOID_PAIRS for site in pair}
_LINKED_SUFFIX = re.compile(rf"[ _:-]({standard.LINKED_EARS})$")
_AVERAGE_SUFFIX = re.compile(r"[ _:-](ar|avg?|car)$")
_CLAUSE_END = re.compile(r"[;,()]|\. |\b(?:with|and(?= (?:the )?(?:ground|gnd)))\b")
_OTHER_SIGNALS = re.compile(r"\b(ground|gnd|[vh]?eog|e[ck]g|emg)\b")
_NOT_ONE_PLACE = re.compile(r"\b(between|near|close|next|anterior|posterior|behind|above|below|or|not|cms|drl|nose)")
_EAR_WORD = re.compile(r"\b(mastoid|ear ?lobe|ear)(s?)\b")
_AVERAGE_WORD = re.compile(r"\b(averaged?|averef|avg|ave|car)\b")
_VERTEX_WORDS = {"vertex", "vref", "e65", "e129", "e257"}


@dataclass(frozen=True)
class RecordedReference:
    """The reference of the EEG in a signal file."""

    kind: Literal["site", "linked", "average", "bipolar", "mixed", "unknown"] = "unknown"
    """`site` is one electrode, `linked` is both ears or mastoids, and `mixed` is C3-M2 beside C4-M1."""
    sites: tuple[str, ...] = ()
    """The 10-05 site of a single electrode, if it has one, or the left and the right site of a linked reference."""
    channel: str | None = None
    """The channel of a single electrode, or None if the file has none for it."""
    by_channel: tuple[tuple[str, str], ...] = ()
    """For a mixed reference, the name of each channel whose reference is known, with the site of that reference."""

    def __str__(self) -> str:
        if self.kind == "site":
            return self.sites[0] if self.sites else self.channel or "one electrode"
        return f"linked {'/'.join(self.sites)}" if self.kind == "linked" else self.kind


def find_reference(
    channels: Mapping[str, Channel], column: Mapping[str, str], description: str
) -> tuple[RecordedReference, str | None]:
    """Return the reference of a recording's EEG, and a note if the statements about it disagree.

    The names outrank the column, and the column the description: a program that re-references a recording rewrites its
    names, while the description often stays as it was at acquisition.

    Args:
        channels: The EEG channels, by their names in the signal file.
        column: The cell of each of these names in the `reference` column of channels.tsv.
        description: The `EEGReference` of the sidecar.
    """
    described = parse_reference(description, channels)
    stated = _from_names(channels, described) or _from_column(channels, column)
    if stated is None:
        return described, None
    at_ears = all(each.kind == "mixed" or _MASTOIDS & set(each.sites) for each in (stated, described))
    if described.kind == "unknown" or str(stated) == str(described) or at_ears or stated.kind == "bipolar":
        return stated, None
    return stated, f"its sidecar gives the reference as {described}; that of its channels ({stated}) was used"


def _from_names(channels: Mapping[str, Channel], described: RecordedReference) -> RecordedReference | None:
    names = list(channels)
    if is_bipolar(names):
        return RecordedReference("bipolar")
    references = {}
    for name in names:
        ending = standard.unquote(name).casefold()
        if pair := derivation(name):
            references[name] = _at_electrode(pair.reference, channels)
        elif linked := _LINKED_SUFFIX.search(ending):
            # `-LE` stands for linked ears in most exports, and for the left ear in some.
            is_left_ear = linked[1] == "le" and described.sites in (("A1",), ("M1",))
            sites = MASTOID_PAIRS[0 if "m" in linked[1] else 1]
            references[name] = described if is_left_ear else RecordedReference("linked", sites)
        elif _AVERAGE_SUFFIX.search(ending):
            references[name] = RecordedReference("average")
    return _combine(references, channels)


def _from_column(channels: Mapping[str, Channel], column: Mapping[str, str]) -> RecordedReference | None:
    parsed = {cell: parse_reference(cell, channels) for cell in set(column.values())}
    references = {name: parsed[cell] for name, cell in column.items() if parsed[cell].kind != "unknown"}
    return _combine(references, channels)


def _combine(references: dict[str, RecordedReference], channels: Mapping[str, Channel]) -> RecordedReference | None:
    """Return what the references of single channels add up to, or None if under half of the channels have one."""
    if not references or 2 * len(references) < len(channels):
        return None
    distinct = set(references.values())
    if len(distinct) == 1:
        return distinct.pop()
    single = {name: each for name, each in references.items() if each.kind == "site"}
    if len({each for each in single.values() if not _MASTOIDS & set(each.sites)}) > 1:
        return RecordedReference("bipolar")
    by_channel = tuple((channels[name].name, each.sites[0]) for name, each in single.items() if each.sites)
    return RecordedReference("mixed", by_channel=by_channel)


def parse_reference(description: str, channels: Mapping[str, Channel]) -> RecordedReference:
    """Interpret free text such as `placed on FCz` or `linked earlobes`. Text that allows two readings is unknown."""
    about_eeg = re.search(r"\beeg ?:([^;]*)", description.casefold())
    clauses = _CLAUSE_END.split(about_eeg[1] if about_eeg else description.casefold())
    text = " ".join(clause for clause in clauses if not _OTHER_SIGNALS.search(clause))
    text = re.sub(r"\b([am]1)([am]2)\b", r"\1 \2", text.replace("_", " "))
    words = re.findall(r"[^\W_]+", text)
    if "bipolar" in words or "banana" in words:
        return RecordedReference("bipolar")
    if "contralateral" in words or "ipsilateral" in words:
        return RecordedReference("mixed")
    if _NOT_ONE_PLACE.search(text) and not re.search(r"\bbehind (the )?(left |right )?ear", text):
        return RecordedReference()

    own_names = {standard.name_key(channel.name): channel for channel in channels.values()}
    electrodes = list(dict.fromkeys(filter(None, (_electrode(word, own_names) for word in words))))
    if len(electrodes) > max(0.9 * len(channels), 4):  # EEGLAB lists every channel of an average.
        return RecordedReference("average")
    ear = _EAR_WORD.search(text)
    if ear and not electrodes:
        electrodes = _ears_in_words(ear, words, channels)
    if ear and not _MASTOIDS & set(electrodes) and any(map(standard.standard_site, electrodes)):
        return RecordedReference()
    for pair in MASTOID_PAIRS:
        if set(electrodes) == set(pair):
            return RecordedReference("linked", pair)
    if _AVERAGE_WORD.search(text):
        return RecordedReference("unknown" if electrodes or ear else "average")
    return _at_electrode(electrodes[0], channels) if len(electrodes) == 1 else RecordedReference()


def _electrode(word: str, own_names: Mapping[str, Channel]) -> str | None:
    """Return the site that a word denotes or, for a channel of a numbered cap, `#` and its name."""
    channel = own_names.get(word)
    if channel and channel.site:
        return channel.site
    if word in _VERTEX_WORDS:
        return "Cz"
    if channel and re.fullmatch(r"[a-z]+[0-9]+[a-z]?", word):
        return f"#{channel.name}"
    return standard.standard_site(word) or ear_site(word)


def _ears_in_words(ear: re.Match[str], words: list[str], channels: Mapping[str, Channel]) -> list[str]:
    """Return the sites in text such as `left mastoid` or `linked ears`."""
    pair = MASTOID_PAIRS[0 if ear[1] == "mastoid" else 1]
    sides = [side for side, word in enumerate(("left", "right")) if word in words]
    if len(sides) != 1:
        return list(pair) if sides or ear[2] or "linked" in words else []
    # A cap with one mastoid channel calls it M2, A2 or TP10, and the reference is its partner.
    side, present = sides[0], {channel.site for channel in channels.values()}
    candidates = [each for each in MASTOID_PAIRS if ear[1] == "mastoid" or each[0] in EARS]
    partners = [each for each in candidates if each[1 - side] in present and each[side] not in present]
    return [(partners[0] if partners and pair[side] not in present else pair)[side]]


def _at_electrode(electrode: str, channels: Mapping[str, Channel]) -> RecordedReference:
    if electrode.startswith("#"):
        return RecordedReference("site", channel=electrode[1:])
    site = standard.standard_site(electrode)
    if site is None:
        return RecordedReference("site")
    cap = list(channels.values())
    row = find_site(site, cap)
    return RecordedReference("site", (site,), None if row is None else cap[row].name)
