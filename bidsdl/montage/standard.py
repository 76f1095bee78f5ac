"""Standard electrode names and positions.

A position is in metres from the centre of the sphere that best fits the cap, with x to the right, y to the nose and
z up. The axes are those of MNE's head frame, defined by the nasion and the ears. Cz lies about 8° in front of z.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache, lru_cache

import numpy as np

Position = tuple[float, float, float]

HEAD_RADIUS = 0.095
OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_SITES_10_20 = {
    "Fp1", "Fpz", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz", "C4", "T8", "P7", "P3", "Pz", "P4", "P8",
    "O1", "Oz", "O2", "A1", "A2", "M1", "M2",
}  # fmt: skip
_SITE_10_10 = re.compile(r"(Fp|AF|FC|FT|CP|TP|PO|[FCTPOINAM])([0-9]+|z)|[LR]PA")

# The electrodes of the EGI 128 and 129 nets that correspond to standard sites. Other nets are numbered differently.
EGI_128_SITES = {
    "E22": "Fp1", "E9": "Fp2", "E33": "F7", "E24": "F3", "E11": "Fz", "E124": "F4", "E122": "F8",
    "E29": "FC3", "E6": "FCz", "E111": "FC4", "E45": "T7", "E36": "C3", "Cz": "Cz", "E104": "C4", "E108": "T8",
    "E42": "CP3", "E55": "CPz", "E93": "CP4", "E58": "P7", "E52": "P3", "E62": "Pz", "E92": "P4", "E96": "P8",
    "E70": "O1", "E75": "Oz", "E83": "O2", "E57": "M1", "E100": "M2",
}  # fmt: skip

LINKED_EARS = r"\(?(?:a1[+/&]?a2|a2[+/&]?a1|(?<=[a-z][0-9z]-)a12|m1[+/&]?m2|m2[+/&]?m1|le)\)?"
"""A pattern for the ways in which the end of a channel name says that its reference is both ears or mastoids."""
_DECORATION = re.compile(rf"^(eeg|pol)[ _-]+(?=[a-z])|[ _:-]+(ref|ar|avg?|car|{LINKED_EARS})$|[. ]+$", re.IGNORECASE)
_QUOTED = re.compile(r"""^(['"])(.+)\1$""")


def strip_decoration(name: str) -> str:
    """Remove the prefixes and suffixes that exporters add to a name: `EEG FP1-REF` gives FP1, and `Fp1.` gives Fp1."""
    return _DECORATION.sub("", unquote(name)) or name


def unquote(name: str) -> str:
    """Remove the padding around a name, and the quotes that MATLAB puts around it."""
    return _QUOTED.sub(r"\2", unicodedata.normalize("NFKC", name).strip())


@lru_cache(2**14)
def name_key(name: str) -> str:
    """Return the form in which channel names are compared."""
    return strip_decoration(name).casefold()


def standard_spelling(name: str) -> str | None:
    """Return a name as the 10-05 system spells it (`FP1` gives Fp1), or None if it is not a standard name."""
    return _spellings().get(name_key(name))


def standard_site(name: str) -> str | None:
    """Return the 10-05 site that a name denotes on a standard cap, or None. Old names are updated: T3 gives T7."""
    spelling = standard_spelling(name)
    return OLD_NAMES.get(spelling, spelling) if spelling else None


def system_name(sites: Iterable[str]) -> str:
    """Return the smallest of the 10-20, 10-10 and 10-05 systems that has these sites."""
    sites = set(sites)
    if sites <= _SITES_10_20:
        return "10-20"
    return "10-10" if all(map(_SITE_10_10.fullmatch, sites)) else "10-05"


@cache
def _spellings() -> dict[str, str]:
    return {name.casefold(): name for name in standard_positions()}


def standard_positions() -> dict[str, Position]:
    """Return the position of every site of the 10-05 system."""
    from mne.channels import get_builtin_montages

    return template("colin27_1005" if "colin27_1005" in get_builtin_montages() else "standard_1005")


@cache
def template(name: str) -> dict[str, Position]:
    """Return the electrode positions of one of MNE's built-in montages."""
    import mne

    montage = mne.channels.make_standard_montage(name)
    to_head = mne.channels.compute_native_head_t(montage, verbose="error")["trans"]
    positions = montage.get_positions()["ch_pos"]
    points = np.dot(np.array(list(positions.values())), to_head[:3, :3].T) + to_head[:3, 3]
    points -= fit_sphere(points)[0]
    return as_positions(list(positions), from_ideal_sphere(points) if name.startswith("biosemi") else points)


def from_ideal_sphere(points: np.ndarray) -> np.ndarray:
    """Map points, [point, 3], from a manufacturer's ideal sphere with Cz at the top to the standard head.

    The mapping is a spline through the 64 sites that both have. A rotation alone would put the wrong electrode at Oz.
    """
    from mne.channels import make_standard_montage
    from scipy.interpolate import RBFInterpolator

    ideal = make_standard_montage("biosemi64").get_positions()["ch_pos"]
    head = standard_positions()
    source = unit_vectors(np.array(list(ideal.values())))
    target = unit_vectors(np.array([head[name] for name in ideal]))
    return HEAD_RADIUS * unit_vectors(RBFInterpolator(source, target)(unit_vectors(points)))


def unit_vectors(points: np.ndarray) -> np.ndarray:
    """Return the directions of points, [..., 3], from the origin."""
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def project_to_plane(positions: np.ndarray) -> np.ndarray:
    """Project [point, 3] to [point, 2] with the azimuthal equidistant projection, centred on the vertex."""
    right, front, up = positions.T
    polar_angle = np.arctan2(np.hypot(right, front), up)
    azimuth = np.arctan2(front, right)
    return np.stack([polar_angle * np.cos(azimuth), polar_angle * np.sin(azimuth)], 1)


def fit_sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the centre and radius of the least-squares sphere through points, [point, 3]."""
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1), rcond=None)[0]
    return solution[:3], float(np.linalg.norm(points - solution[:3], axis=1).mean())


def as_positions(names: list[str], points: np.ndarray) -> dict[str, Position]:
    """Pair names with the rows of `points`, rounded to a micrometre."""
    return {name: (x, y, z) for name, (x, y, z) in zip(names, points.round(6).tolist(), strict=True)}
