"""Identifies the EEG cap of a recording, and finds the sites and positions of its electrodes."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from bidsdl.bids.channels.electrodes import Electrodes, read_electrodes
from bidsdl.bids.dataset import Recording
from bidsdl.core.text import get_entry
from bidsdl.errors import BidsdlError, StorageError
from bidsdl.montage import head, standard
from bidsdl.montage.names import ear_site, find_sites, nearest_site
from bidsdl.montage.nets import Net, find_makers, match_net
from bidsdl.montage.reference import MASTOID_PAIRS
from bidsdl.montage.standard import Position

_AMPLIFIER_FIELDS = ("Manufacturer", "ManufacturersModelName")
_CAP_FIELDS = ("CapManufacturer", "CapManufacturersModelName")
_MIN_STANDARD_FRACTION = 0.2
"""With fewer standard names than this, and no other source of positions, a cap counts as unknown."""


@dataclass(frozen=True)
class Cap:
    """What is known about the electrodes of a recording, by channel name."""

    layout: str = "unknown"
    """The naming system or the maker's layout, such as `10-20` or `EGI 128`."""
    sites: dict[str, str] = field(default_factory=dict)
    """The 10-05 site of each electrode whose site is known."""
    positions: dict[str, Position] = field(default_factory=dict)
    approximate_positions: dict[str, Position] = field(default_factory=dict)
    oriented: bool = True
    """False if the positions are correct relative to each other, but the direction of the nose is unknown."""
    notes: tuple[str, ...] = ()


def identify_cap(recording: Recording, names: list[str], all_names: list[str]) -> Cap:
    """Return the sites and positions of a recording's EEG channels.

    Standard names come first, then the positions in electrodes.tsv, and last a maker's layout with the same numbering.

    Args:
        recording: The recording whose sidecars describe the cap.
        names: The names of its EEG channels.
        all_names: The names of all its channels, which may show who made the amplifier.
    """
    sites = find_sites(names)
    if len(sites) > len(names) / 2:
        return _standard_cap(recording, names, sites)

    net = match_net(names)
    expected_net = net if net and _is_expected(net, recording, all_names) else None
    electrodes = _read_if_intact(recording, names) if expected_net else read_electrodes(recording, names)
    if net and (fit := head.best_rotation(electrodes.points, net.positions)):
        rotation, fits = fit
        if not fits:
            cap = _measured_cap(electrodes)
            note = f"its channels are numbered as on the {net.name} cap, but electrodes.tsv has another, which was used"
            return replace(cap, notes=(note, *cap.notes)) if expected_net else cap
        # The layout serves where the table has no axes. The EGI 128 net always has its own, as in the study.
        if net.name == "EGI 128" or not electrodes.stated_axes or len(electrodes.points) < len(net.positions) / 2:
            return Cap(net.name, net.sites, net.positions)
        return replace(_measured_cap(electrodes, rotation), layout=net.name)
    if expected_net:
        return _guessed_cap(expected_net)
    if electrodes.points:
        fit = head.best_rotation(electrodes.points, _standard_positions(sites))
        return _measured_cap(electrodes, fit[0] if fit and fit[1] else None)
    if sites and len(sites) >= _MIN_STANDARD_FRACTION * len(names):
        return _standard_cap(recording, names, sites)
    return Cap()


def _is_expected(net: Net, recording: Recording, all_names: list[str]) -> bool:
    """Return whether the equipment allows a cap to be taken for a maker's layout by its numbering."""
    sidecar = recording.metadata()
    cap_makers, amplifier_makers = (
        find_makers(" ".join(str(get_entry(sidecar, name)) for name in fields), all_names)
        for fields in (_CAP_FIELDS, _AMPLIFIER_FIELDS)
    )
    if net.maker in cap_makers | amplifier_makers:
        return True
    # Another amplifier is no evidence against it, because MNE-BIDS takes `Manufacturer` from the format of the file.
    return not (cap_makers or net.needs_evidence)


def _guessed_cap(net: Net) -> Cap:
    """Return a maker's layout that no positions confirm. The numbering of the small ones is not theirs alone."""
    note = f"its channels have no positions, and were taken for the {net.name} cap by their names"
    return Cap(net.name, net.sites, net.positions, notes=(note,) if net.size < 128 else ())


def _read_if_intact(recording: Recording, names: list[str]) -> Electrodes:
    """Read electrodes.tsv for a cap that does not depend on it."""
    try:
        return read_electrodes(recording, names)
    except StorageError:
        raise
    except BidsdlError:
        return Electrodes()


def _standard_positions(sites: dict[str, str]) -> dict[str, Position]:
    template = standard.standard_positions()
    return {name: template[site] for name, site in sites.items()}


def _standard_cap(recording: Recording, names: list[str], sites: dict[str, str]) -> Cap:
    """Put the standard names at their standard positions, and any others where electrodes.tsv or their names say."""
    positions = _standard_positions(sites)
    others = [name for name in names if name not in sites]
    electrodes = _read_if_intact(recording, names)
    fit = head.best_rotation(electrodes.points, positions)
    notes: tuple[str, ...] = ()
    if fit and not fit[1]:
        notes = ("electrodes.tsv puts most standard names far from their sites, so its positions were not used",)
    elif fit and others:
        positions = _align_to_standard(_measured_cap(electrodes).positions, positions) | positions
    nearest = {name: site for name in others if name not in positions and (site := nearest_site(name))}
    if not any(set(pair) <= set(sites.values()) for pair in MASTOID_PAIRS):
        sites = sites | {name: ear for name in others if (ear := ear_site(name)) and ear not in sites.values()}
    return Cap(standard.system_name(sites.values()), sites, positions, _standard_positions(nearest), notes=notes)


def _align_to_standard(measured: dict[str, Position], targets: dict[str, Position]) -> dict[str, Position]:
    """Rotate measured positions so that the standard names lie at their sites."""
    fit = head.best_rotation(measured, targets)
    if fit is None:
        return {}
    aligned = standard.as_positions(list(measured), np.array(list(measured.values())) @ fit[0])
    # Some programs put every electrode that has no position at the vertex.
    counts = Counter(aligned.values())
    return {name: position for name, position in aligned.items() if counts[position] == 1}


def _measured_cap(electrodes: Electrodes, rotation: np.ndarray | None = None) -> Cap:
    """Orient the positions of electrodes.tsv.

    Args:
        electrodes: The positions, and the statements about their axes.
        rotation: The rotation that brings known electrodes to their sites, which outranks those statements.
    """
    names, points = list(electrodes.points), np.array(list(electrodes.points.values()))
    stated = electrodes.stated_axes
    if rotation is not None:
        axes = head.axes_name(rotation)
    else:
        axes = head.axes_from_shape(points, [electrodes.landmark_axes] if electrodes.landmark_axes else stated)
    notes: tuple[str, ...] = ()
    if stated and axes not in stated:
        outcome = f"{axes} was used" if axes else "they were not used"
        notes = (f"its electrodes do not fit a head with the stated axes ({' or '.join(stated)}), so {outcome}",)
    if axes:
        points = head.to_ras(points, axes)
    elif rotation is not None:
        points = points @ rotation
    else:
        return Cap("unoriented", positions=standard.as_positions(names, points), oriented=False, notes=notes)
    if head.is_ideal_sphere(points):
        points = standard.from_ideal_sphere(points)
    return Cap("custom", positions=standard.as_positions(names, points), notes=notes)
