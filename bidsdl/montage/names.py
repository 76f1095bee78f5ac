"""Reads what channel names say about electrodes: their sites, their references and the series that they form."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from bidsdl.montage import standard

EARS = ("M1", "M2", "A1", "A2")
"""The mastoids and the earlobes. Laboratories use the names of either for the other."""

# Electrodes that are in common use but not in the 10-05 system, with the site that is nearest to each.
_NEAREST_SITES = {
    "cb1": "I1", "cb2": "I2", "o9": "I1", "o10": "I2", "t1": "FT9", "t2": "FT10", "sp1": "FT9", "sp2": "FT10",
    "pg1": "AFp9", "pg2": "AFp10", "zy1": "F9", "zy2": "F10", "inion": "Iz",
    **{f"{row.casefold()}{n + 2}": f"{row}{n}" for row in ("F", "FT", "T", "TP", "P", "PO") for n in (9, 10)},
}  # fmt: skip
_EAR_IN_WORDS = re.compile(r"(l|left|r|right)?(m|ma|mas|mast|mastoid|ear|earlobe)(l|left|r|right)?")
_WORD = re.compile(r"[^\W_]+")
_NUMBERED_DERIVATION = re.compile(r"(([a-z]+) ?[0-9]+) ?- ?(\2 ?[0-9]+)")
_PRIMES = ("'", '"', "′")
"""A prime marks an electrode beside a site: C3' lies about 2 cm behind C3."""
_MIN_SERIES = 4
_MIN_COMMON_REFERENCE = 3


class Derivation(NamedTuple):
    """The two electrodes of a name such as C3-M2. Each is a 10-05 site, if it has one."""

    electrode: str
    reference: str


@lru_cache(4096)
def _electrodes_in(name: str) -> tuple[str, ...]:
    """Return the electrodes that a name mentions: C3 for `PSG_C3`, and C3 and M2 for `EEG C3:M2` or `C3M2`."""

    def electrode(word: str) -> str | None:
        return standard.standard_site(word) or (word.upper() if word in _NEAREST_SITES else None)

    key = standard.name_key(name)
    if numbered := _NUMBERED_DERIVATION.fullmatch(key):
        return tuple(electrode(word) or word.upper() for word in (numbered[1], numbered[3]))
    found = tuple(filter(None, map(electrode, _WORD.findall(key))))
    if not found:
        halves = ((electrode(key[:i]), electrode(key[i:])) for i in range(2, min(len(key), 7)))
        return next(((first, second) for first, second in halves if first and second), ())
    # In `X1-A2`, the ear is the reference of an electrode that is not known.
    return () if len(found) == 1 and re.search(r"[-:] ?[am][12]$", key) else found


def derivation(name: str) -> Derivation | None:
    """Return the two electrodes between which a channel was measured, if its name has both."""
    electrodes = _electrodes_in(name)
    return Derivation(*electrodes) if len(electrodes) == 2 and electrodes[0] != electrodes[1] else None


def mentions_electrode(name: str) -> bool:
    """Return whether a name is, or contains, that of a known electrode."""
    return bool(_electrodes_in(name) or ear_site(name))


def _of_electrodes(names: Sequence[str]) -> list[str]:
    """Return the names that are recognisably those of electrodes. The others may be any kind of sensor."""
    series = series_members(names)
    return [name for name in names if name in series or mentions_electrode(name)]


def _between_scalp_electrodes(names: Sequence[str]) -> list[str]:
    """Return the derivations whose reference is neither an ear nor common to nearly all channels."""
    references = {name: pair.reference for name in names if (pair := derivation(name))}
    counts = Counter(references.values())
    common = {site for site, count in counts.items() if count >= max(_MIN_COMMON_REFERENCE, 0.8 * len(names))}
    return [name for name, site in references.items() if site not in (*EARS, *common)]


def is_bipolar(names: Sequence[str]) -> bool:
    """Return whether at least half of the electrodes' names are bipolar derivations, such as Fp1-F7."""
    names = _of_electrodes(names)
    return 0 < len(names) <= 2 * len(_between_scalp_electrodes(names))


def stray_derivations(names: Sequence[str]) -> list[str]:
    """Return the few derivations among channels that otherwise share a reference, such as A2-A1 beside Fp1 and Fp2."""
    if is_bipolar(names):
        return []
    names = _of_electrodes(names)
    derivations = [name for name in names if derivation(name)]
    return derivations if 2 * len(derivations) < len(names) else _between_scalp_electrodes(names)


def _stem(name: str) -> str:
    """Return the part of a name that the other members of its series share: `ch#` for Ch12."""
    return re.sub(r"[0-9]+", "#", standard.name_key(name))


def series_members(names: Sequence[str]) -> set[str]:
    """Return the names that are one of several that differ only in their numbers."""
    counts = Counter(map(_stem, names))
    return {name for name in names if counts[_stem(name)] >= _MIN_SERIES}


def find_sites(names: Sequence[str]) -> dict[str, str]:
    """Return the 10-05 site of each name that denotes one on this cap.

    The whole set of names decides, because a single name is ambiguous: beside A3, A1 is not an ear.
    """
    # A series that counts past the standard numbers has a low number that is no site, such as A3, C7 or F13.
    low_numbers = [name for name in names if re.search(r"(?<![0-9])(0?[0-9]|1[0-5])$", standard.name_key(name))]
    unknown_stems = {_stem(name) for name in low_numbers if not _electrodes_in(name)}
    numbered = {name for name in names if _stem(name) in unknown_stems}
    sites = {name: site for name in names if (site := standard.standard_site(name))}
    only_numbers = len(numbered) == len(names) and any(site[1:] == "1" for site in sites.values())
    if only_numbers or len(sites) <= len(names) / 2:
        sites = {name: site for name, site in sites.items() if name not in numbered}

    if is_bipolar(names):
        return sites
    others = {name: _electrodes_in(name) for name in names if name not in sites and name not in numbered}
    claims = Counter(electrodes[0] for electrodes in others.values() if len(electrodes) == 1)
    for name, electrodes in others.items():
        site = standard.standard_site(electrodes[0]) if electrodes else None
        if not site or site in sites.values() or name.rstrip().endswith(_PRIMES):
            continue
        is_first_copy = name.endswith("-0")  # MNE numbers the channels that share a name.
        if derivation(name) or (len(electrodes) == 1 and (claims[site] == 1 or is_first_copy)):
            sites[name] = site
    return sites


def ear_site(name: str) -> str | None:
    """Return the site of a mastoid or an earlobe that is named in words, such as `LM` or `Right ear`."""
    match = _EAR_IN_WORDS.fullmatch("".join(_WORD.findall(standard.name_key(name))))
    if not match or bool(match[1]) == bool(match[3]):
        return None
    return ("M" if match[2].startswith("m") else "A") + ("1" if (match[1] or match[3]).startswith("l") else "2")


def nearest_site(name: str) -> str | None:
    """Return the 10-05 site that is nearest to a well-known electrode outside that system, such as CB1 or T1."""
    if ear := ear_site(name):
        return ear
    electrodes = _electrodes_in(name)
    if electrodes and name.rstrip().endswith(_PRIMES):
        return standard.standard_site(electrodes[0]) or _NEAREST_SITES.get(electrodes[0].casefold())
    return _NEAREST_SITES.get(electrodes[0].casefold()) if electrodes else None
