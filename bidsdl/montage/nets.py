"""Recognises the caps whose electrodes are numbered: EGI's HydroCel nets and BioSemi's caps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bidsdl.montage import standard
from bidsdl.montage.standard import Position

Maker = Literal["EGI", "BioSemi", "other"]

# The electrodes that correspond to standard sites. The 256 net is dense enough for sites to be found by position.
_EGI_SITES = {
    32: {
        "E1": "Fp1", "E2": "Fp2", "E3": "F3", "E4": "F4", "E5": "C3", "E6": "C4", "E7": "P3", "E8": "P4", "E9": "O1",
        "E10": "O2", "E11": "F7", "E12": "F8", "E13": "T7", "E14": "T8", "E15": "P7", "E16": "P8", "E17": "Fz",
        "E19": "Pz", "E20": "Oz", "E23": "M1", "E24": "M2", "E27": "Fpz", "E28": "FCz", "Cz": "Cz",
    },
    64: {
        "E10": "Fp1", "E5": "Fp2", "E18": "F7", "E12": "F3", "E6": "Fz", "E60": "F4", "E58": "F8", "E4": "FCz",
        "E24": "T7", "E20": "C3", "Cz": "Cz", "E50": "C4", "E52": "T8", "E30": "P7", "E28": "P3", "E34": "Pz",
        "E42": "P4", "E44": "P8", "E35": "O1", "E37": "Oz", "E39": "O2", "E29": "M1", "E47": "M2",
    },
    128: standard.EGI_128_SITES,
    256: {},
}  # fmt: skip
_EGI_NETS = (
    (32, "GSN-HydroCel-32", 28, 24),
    (64, "GSN-HydroCel-65_1.0", 60, 34),
    (128, "GSN-HydroCel-129", 120, 66),
    (256, "GSN-HydroCel-257", 250, 130),
)
"""Each net's size, its montage in MNE, and the minimum of the highest number and of the count of its channels."""
_EGI_VERTEX_NAMES = ("cz", "vref", "vertex reference", "ref")
_MAKERS: dict[Maker, str] = {
    "EGI": r"\begi\b|geodesic|hydrocel|\b(hc)?gsn|magstim|net ?amps|net ?station",
    "BioSemi": r"biosemi|active ?two",
    "other": r"easy ?cap|acticap|brain ?(products|vision|amp)|\bant\b|antneuro|waveguard|g\.tec|neuroscan|compumedics",
}


@dataclass(frozen=True)
class Net:
    """A maker's layout that the names of a recording's channels fit."""

    maker: Maker
    size: int
    sites: dict[str, str]
    positions: dict[str, Position]
    needs_evidence: bool
    """Whether other caps have the same names so often that the names alone prove nothing."""

    @property
    def name(self) -> str:
        return f"{self.maker} {self.size}"


def find_makers(description: str, names: Sequence[str]) -> set[Maker]:
    """Return the makers that a description of the equipment, or the names of its special channels, point to."""
    makers = {maker for maker, pattern in _MAKERS.items() if re.search(pattern, description, re.IGNORECASE)}
    keys = set(map(standard.name_key, names))
    if keys & {"vref", "vertex reference"}:
        makers.add("EGI")
    if "exg1" in keys:
        makers.add("BioSemi")
    return makers


def match_net(names: Sequence[str]) -> Net | None:
    """Return the layout whose numbering these EEG channels have, if any."""
    return _match_egi(names) or _match_biosemi(names)


def _match_egi(names: Sequence[str]) -> Net | None:
    numbers = {
        name: int(match[1]) for name in names if (match := re.fullmatch("e([0-9]{1,4})", standard.name_key(name)))
    }
    if len(numbers) <= len(names) / 2:  # BioSemi's larger caps have a bank E too.
        return None
    for size, montage, min_highest, min_count in _EGI_NETS:
        if len(numbers) >= min_count and min_highest <= max(numbers.values()) <= size + 1:
            # MNE calls the vertex electrode Cz.
            aliases = {name: "Cz" if number == size + 1 else f"E{number}" for name, number in numbers.items()}
            aliases |= {name: "Cz" for name in names if standard.name_key(name) in _EGI_VERTEX_NAMES}
            sites = {name: _EGI_SITES[size][alias] for name, alias in aliases.items() if alias in _EGI_SITES[size]}
            return Net("EGI", size, sites, _look_up(standard.template(montage), aliases), needs_evidence=size < 128)
    return None


def _match_biosemi(names: Sequence[str]) -> Net | None:
    matches = {name: re.fullmatch(r"(?:1-)?([a-h])0?([0-9]+)", standard.name_key(name)) for name in names}
    aliases = {name: match[1].upper() + match[2] for name, match in matches.items() if match}
    for size in (16, 32, 64, 128, 160, 256):
        labels = [f"{'ABCDEFGH'[i // 32]}{i % 32 + 1}" for i in range(size)]
        if len(set(labels) & set(aliases.values())) < 0.9 * max(size, len(names)):
            continue
        template = standard.template(f"biosemi{size}")
        if size > 64:
            return Net("BioSemi", size, {}, _look_up(template, aliases), needs_evidence=False)
        # The smaller caps have 10-10 sites, which MNE lists in the order of the amplifier's inputs.
        by_label = dict(zip(labels, filter(None, map(standard.standard_site, template)), strict=True))
        sites = {name: by_label[alias] for name, alias in aliases.items() if alias in by_label}
        return Net("BioSemi", size, sites, _look_up(standard.standard_positions(), sites), needs_evidence=size < 64)
    return None


def _look_up(template: dict[str, Position], aliases: dict[str, str]) -> dict[str, Position]:
    return {name: template[alias] for name, alias in aliases.items() if alias in template}
