"""Tells a cap from its whole set of names, and places its electrodes."""

import re
from dataclasses import dataclass

import numpy as np

from bidsdl.bids.dataset import Recording
from bidsdl.bids.tables import read_table
from bidsdl.core.text import get_entry, normalize_name, read_json
from bidsdl.montage import standard
from bidsdl.montage.standard import Position

_NOSE_FIRST = re.compile(r"ctf|eeglab|4dbti|kityokogawa|\bals\b")
_RIGHT_FIRST = re.compile(r"captrak|neuromag|chietiitab|mni|acpc|icbm|talairach|fsaverage|\bras\b")
_EGI_VERTEX = ("cz", "vref", "vertex reference", "ref")


@dataclass(frozen=True)
class Cap:
    sites: dict[str, str]
    """The standard site that each electrode stands for, where that is known."""
    positions: dict[str, Position]
    oriented: bool = True
    """False where the positions are right among themselves, but nothing says where the nose is."""


def identify_cap(names: list[str], recording: Recording) -> Cap:
    """Place the EEG channels of a recording. One name proves nothing: C3 is frontal on a BioSemi 128 cap."""
    sites = {name: site for name in names if (site := standard.standard_site(name))}
    if len(sites) > len(names) / 2:
        positions = {name: standard.standard_positions()[site] for name, site in sites.items()}
        if len(positions) < len(names):
            positions = _aligned(_measured(names, recording).positions, positions) | positions
        return Cap(sites, positions)

    numbers = {
        int(match[1]): name for name in names if (match := re.fullmatch(r"e0*([0-9]+)", standard.name_key(name)))
    }
    if len(numbers) > 65 and 120 <= max(numbers) <= 129:
        own = _egi_names(names, numbers, 129)
        sites = {name: standard.EGI_128_SITES[egi] for name, egi in own.items() if egi in standard.EGI_128_SITES}
        return Cap(sites, _from_template("GSN-HydroCel-129", own))

    measured = _measured(names, recording)
    if measured.positions and measured.oriented:
        return measured
    if len(numbers) > 129 and 250 <= max(numbers) <= 257:
        return Cap({}, _from_template("GSN-HydroCel-257", _egi_names(names, numbers, 257)))
    for size in (128, 160, 256):
        own = {name: standard.strip_decoration(name).upper() for name in names}
        positions = _from_template(f"biosemi{size}", own)
        if 0.9 * size <= len(positions) and 0.9 * len(names) <= len(positions):
            return Cap({}, positions)
    return measured


def _egi_names(names: list[str], numbers: dict[int, str], vertex: int) -> dict[str, str]:
    own = {name: "Cz" if number == vertex else f"E{number}" for number, name in numbers.items()}
    return own | {name: "Cz" for name in names if standard.name_key(name) in _EGI_VERTEX}


def _from_template(template: str, own: dict[str, str]) -> dict[str, Position]:
    positions = standard.template(template)
    return {name: positions[known] for name, known in own.items() if known in positions}


def _measured(names: list[str], recording: Recording) -> Cap:
    """Read electrodes.tsv. Its units are often wrong, so only the shape is used."""
    path = recording.nearest("electrodes.tsv")
    if path is None:
        return Cap({}, {})
    table = read_table(path, ["name"])
    wanted = {standard.name_key(name): name for name in names}
    rows = zip(table.rows, *(table.numbers(axis) for axis in "xyz"), strict=True)
    found = {
        wanted[name]: xyz
        for row, *xyz in rows
        if (name := standard.name_key(row.get("name", ""))) in wanted and None not in xyz and any(xyz)
    }
    points = np.array(list(found.values()), float).reshape(-1, 3)
    if len(points) < 4 or np.linalg.matrix_rank(points - points.mean(0)) < 3:
        return Cap({}, {})
    centre, radius = standard.fit_sphere(points)
    points = (points - centre) * standard.HEAD_RADIUS / radius

    # A recording may have its electrodes in several spaces, each with its own coordinate system.
    own = path.with_name(path.name.removesuffix("electrodes.tsv") + "coordsystem.json")
    system = read_json(own) if own.exists() else recording.metadata("coordsystem.json")
    for entry in ("EEGCoordinateSystem", "EEGCoordinateSystemDescription"):
        text = normalize_name(str(get_entry(system, entry)))
        if _NOSE_FIRST.search(text):
            return Cap({}, standard.as_positions(list(found), _on_a_head(points[:, [1, 0, 2]] * [-1, 1, 1])))
        if _RIGHT_FIRST.search(text):
            return Cap({}, standard.as_positions(list(found), _on_a_head(points)))
    return Cap({}, standard.as_positions(list(found), points), oriented=False)


def _on_a_head(points: np.ndarray) -> np.ndarray:
    """Move a maker's ideal layout, which is a sphere with an electrode at its very top. Measured heads have neither."""
    radii = np.linalg.norm(points, axis=1)
    is_ideal = np.ptp(radii) < 0.02 * radii.mean() and (points[:, 2] / radii).max() > np.cos(np.radians(0.5))
    return standard.from_ideal_sphere(points) if is_ideal else points


def _aligned(measured: dict[str, Position], targets: dict[str, Position]) -> dict[str, Position]:
    """Turn measured positions so that the electrodes with standard names lie on their standard positions."""
    from scipy.linalg import orthogonal_procrustes

    shared = [name for name in measured if name in targets]
    source = np.array([measured[name] for name in shared]).reshape(-1, 3)
    if len(shared) < 4 or np.linalg.matrix_rank(source, tol=0.01) < 3:
        return {}
    rotation, _ = orthogonal_procrustes(source, np.array([targets[name] for name in shared]))
    return standard.as_positions(list(measured), np.array(list(measured.values())) @ rotation)
