"""Identifies the EEG cap of a recording from its channel names, and finds the positions of its electrodes."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsdl.bids.dataset import Recording
from bidsdl.bids.tables import read_table
from bidsdl.core.text import get_entry, normalize_name, read_json
from bidsdl.montage import standard
from bidsdl.montage.standard import Position

# Coordinate systems by the directions of their x, y and z axes: anterior-left-superior, or right-anterior-superior.
_ALS_SYSTEMS = re.compile(r"ctf|eeglab|4dbti|kityokogawa|\bals\b")
_RAS_SYSTEMS = re.compile(r"captrak|neuromag|chietiitab|mni|acpc|icbm|talairach|fsaverage|\bras\b")
_EGI_VERTEX_NAMES = ("cz", "vref", "vertex reference", "ref")


@dataclass(frozen=True)
class Cap:
    """What is known about the electrodes of a recording, by channel name."""

    sites: dict[str, str]
    """The 10-05 site of each electrode whose site is known."""
    positions: dict[str, Position]
    oriented: bool = True
    """False if the positions are correct relative to each other, but the direction of the nose is unknown."""


def identify_cap(names: list[str], recording: Recording) -> Cap:
    """Return the sites and positions of a recording's EEG channels.

    The whole set of names decides, because a single name is ambiguous: C3 is frontal on a BioSemi 128 cap. The sources
    are tried in this order: standard names, the EGI 128 net, electrodes.tsv, the EGI 256 net and the BioSemi caps.
    """
    sites = {name: site for name in names if (site := standard.standard_site(name))}
    if len(sites) > len(names) / 2:
        positions = {name: standard.standard_positions()[site] for name, site in sites.items()}
        if len(positions) < len(names):
            measured = _read_electrodes(names, recording)
            positions = _align_to_standard(measured.positions, positions) | positions
        return Cap(sites, positions)

    by_number = _egi_numbers(names)
    if len(by_number) > 65 and 120 <= max(by_number) <= 129:
        egi_names = _egi_names(names, by_number, vertex=129)
        sites = {name: standard.EGI_128_SITES[egi] for name, egi in egi_names.items() if egi in standard.EGI_128_SITES}
        return Cap(sites, _template_positions("GSN-HydroCel-129", egi_names))

    measured = _read_electrodes(names, recording)
    if measured.positions and measured.oriented:
        return measured
    if len(by_number) > 129 and 250 <= max(by_number) <= 257:
        return Cap({}, _template_positions("GSN-HydroCel-257", _egi_names(names, by_number, vertex=257)))
    biosemi_names = {name: standard.strip_decoration(name).upper() for name in names}
    for size in (128, 160, 256):
        positions = _template_positions(f"biosemi{size}", biosemi_names)
        if len(positions) >= 0.9 * max(size, len(names)):
            return Cap({}, positions)
    return measured


def _egi_numbers(names: list[str]) -> dict[int, str]:
    """Return the channels with names such as E12, by their number."""
    matches = {name: re.fullmatch(r"e0*([0-9]+)", standard.name_key(name)) for name in names}
    return {int(match[1]): name for name, match in matches.items() if match}


def _egi_names(names: list[str], by_number: dict[int, str], vertex: int) -> dict[str, str]:
    """Map channel names to the names in MNE's EGI montages, which call the vertex electrode Cz."""
    numbered = {name: "Cz" if number == vertex else f"E{number}" for number, name in by_number.items()}
    return numbered | {name: "Cz" for name in names if standard.name_key(name) in _EGI_VERTEX_NAMES}


def _template_positions(montage: str, montage_names: dict[str, str]) -> dict[str, Position]:
    """Look channels up in one of MNE's montages, given the name that each channel has there."""
    positions = standard.template(montage)
    return {name: positions[alias] for name, alias in montage_names.items() if alias in positions}


def _read_electrodes(names: list[str], recording: Recording) -> Cap:
    """Read positions from electrodes.tsv. Its units are often wrong, so it is scaled to the standard head radius."""
    path = recording.nearest("electrodes.tsv")
    if path is None:
        return Cap({}, {})
    table = read_table(path, ["name"])
    names_by_key = {standard.name_key(name): name for name in names}
    coordinates = {}
    for row, *xyz in zip(table.rows, *(table.numbers(axis) for axis in "xyz"), strict=True):
        key = standard.name_key(row.get("name", ""))
        if key in names_by_key and None not in xyz and any(xyz):
            coordinates[names_by_key[key]] = xyz
    points = np.array(list(coordinates.values()), float).reshape(-1, 3)
    if len(points) < 4 or np.linalg.matrix_rank(points - points.mean(0)) < 3:
        return Cap({}, {})
    centre, radius = standard.fit_sphere(points)
    points = (points - centre) * standard.HEAD_RADIUS / radius

    axes = _read_axes(path, recording)
    if axes is None:
        return Cap({}, standard.as_positions(list(coordinates), points), oriented=False)
    if axes == "ALS":
        points = points[:, [1, 0, 2]] * [-1, 1, 1]
    if _is_ideal_sphere(points):
        points = standard.from_ideal_sphere(points)
    return Cap({}, standard.as_positions(list(coordinates), points))


def _read_axes(electrodes: Path, recording: Recording) -> str | None:
    """Return "ALS" or "RAS" for the axes of an electrodes.tsv, or None if its coordinate system is unknown."""
    # A recording may list its electrodes in several spaces, so prefer the coordsystem.json with the same entities.
    sidecar = electrodes.with_name(electrodes.name.removesuffix("electrodes.tsv") + "coordsystem.json")
    system = read_json(sidecar) if sidecar.exists() else recording.metadata("coordsystem.json")
    for entry in ("EEGCoordinateSystem", "EEGCoordinateSystemDescription"):
        text = normalize_name(str(get_entry(system, entry)))
        if _ALS_SYSTEMS.search(text):
            return "ALS"
        if _RAS_SYSTEMS.search(text):
            return "RAS"
    return None


def _is_ideal_sphere(points: np.ndarray) -> bool:
    """Return whether positions are a manufacturer's layout: a perfect sphere with an electrode exactly at the top."""
    radii = np.linalg.norm(points, axis=1)
    is_sphere = np.ptp(radii) < 0.02 * radii.mean()
    return bool(is_sphere and (points[:, 2] / radii).max() > np.cos(np.radians(0.5)))


def _align_to_standard(measured: dict[str, Position], targets: dict[str, Position]) -> dict[str, Position]:
    """Rotate measured positions so that the electrodes with standard names lie closest to their standard positions.

    The result is empty if there are too few such electrodes to determine the rotation.
    """
    from scipy.linalg import orthogonal_procrustes

    shared = [name for name in measured if name in targets]
    source = np.array([measured[name] for name in shared]).reshape(-1, 3)
    if len(shared) < 4 or np.linalg.matrix_rank(source, tol=0.01) < 3:
        return {}
    rotation, _ = orthogonal_procrustes(source, np.array([targets[name] for name in shared]))
    return standard.as_positions(list(measured), np.array(list(measured.values())) @ rotation)
