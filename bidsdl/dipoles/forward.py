"""A head model from the user's MNE forward solution. Positions are in metres, in its head coordinates."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pyarrow as pa
from scipy.spatial import ConvexHull

from bidsdl.core.hints import option
from bidsdl.dipoles.settings import Simulation
from bidsdl.dipoles.sphere import SHELL_THICKNESS
from bidsdl.errors import BidsdlError
from bidsdl.montage.standard import unit_vectors

_MIN_CHANNELS = 4
_MIN_POSITIONS = 20


@dataclass(frozen=True)
class ForwardHeadModel:
    """A head with a fixed list of source positions. Its sampling methods match those of `SphereHeadModel`."""

    electrodes: dict[str, np.ndarray]
    positions: np.ndarray
    """[position, 3]."""
    gain: np.ndarray
    """The lead field [position, channel, orientation], with the average reference."""
    settings: Simulation

    @classmethod
    def from_forward(cls, given: "str | Path | mne.Forward", settings: Simulation) -> "ForwardHeadModel":
        """Take the good EEG channels and the usable positions of a forward solution, or of a file that holds one."""
        forward = given if isinstance(given, mne.Forward) else _read_forward(given)
        names = [forward.ch_names[i] for i in mne.pick_types(forward["info"], eeg=True)]
        if len(names) < _MIN_CHANNELS:
            raise BidsdlError(
                f"{settings.forward} has {len(names)} good EEG channels. Make one with {_MIN_CHANNELS} or more."
            )
        forward = mne.pick_channels_forward(forward, names, ordered=True, verbose="error")
        positions, gain = forward["source_rr"].astype(float), _extract_gain(forward, settings)

        # A mixed source space may list a position twice, which could put it into two splits.
        _, first_occurrences = np.unique(positions.round(6), axis=0, return_index=True)
        kept = np.sort(first_occurrences)
        kept = kept[np.abs(gain[kept]).max((1, 2)) > 0]
        if settings.region == "shell" and len(kept) >= _MIN_POSITIONS:
            kept = kept[_depths_below_hull(positions[kept]) <= SHELL_THICKNESS]
        if len(kept) < _MIN_POSITIONS:
            raise BidsdlError(
                f"{settings.forward} has {len(kept)} positions, too few to hold some out for testing. Make one with "
                f"{_MIN_POSITIONS} or more."
            )
        electrodes = {channel["ch_name"]: channel["loc"][:3] for channel in forward["info"]["chs"]}
        return cls(electrodes, positions[kept], gain[kept], settings)

    @classmethod
    def from_table(cls, table: pa.Table, electrodes: dict[str, np.ndarray], settings: Simulation) -> "ForwardHeadModel":
        """Restore a head from the table that `to_table` returned."""
        n_orientations = 3 if settings.orientation == "free" else 1
        values = np.stack([column.to_numpy() for column in table.columns], 1)
        values = values.reshape(-1, n_orientations, 3 + len(electrodes))
        return cls(electrodes, values[:, 0, :3], values[..., 3:].transpose(0, 2, 1), settings)

    def to_table(self) -> pa.Table:
        """Return one row per position and orientation, with the columns x, y and z followed by one per channel."""
        _, n_channels, n_orientations = self.gain.shape
        gain_rows = self.gain.transpose(0, 2, 1).reshape(-1, n_channels)
        columns = np.c_[self.positions.repeat(n_orientations, 0), gain_rows].T
        return pa.table(list(columns), ["x", "y", "z", *(f"channel{i}" for i in range(n_channels))])

    def sample_head(self, rng: np.random.Generator) -> "ForwardHeadModel":
        """Return this head, which all subjects share."""
        return self

    def sample_sources(self, rng: np.random.Generator, n_epochs: int, split: str) -> tuple[np.ndarray, np.ndarray]:
        """Return random positions [epoch, source, 3] and their gain [epoch, source, channel, orientation].

        A tenth of the positions is reserved for `val`, and another tenth for `test`.
        """
        tenths = np.random.default_rng(self.settings.seed).permutation(len(self.positions)) % 10
        masks = {"val": tenths == 1, "test": tenths == 2, "train": (tenths != 1) & (tenths != 2)}
        candidates = np.flatnonzero(masks[split])
        first = rng.integers(len(candidates), size=n_epochs)
        # A nonzero offset keeps the second source away from the position of the first.
        second = (first + rng.integers(1, len(candidates), n_epochs)) % len(candidates)
        chosen = candidates[np.c_[first, second][:, : self.settings.sources]]
        return self.positions[chosen], self.gain[chosen]

    def search_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions that MUSIC searches, and their gain."""
        return self.positions, self.gain


def _read_forward(path: str | Path) -> mne.Forward:
    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception as error:  # MNE's reader raises many kinds of exception.
        raise BidsdlError(
            f"MNE cannot read {path} as a forward solution ({error}). Give a file from mne.write_forward_solution."
        ) from None


def _extract_gain(forward: mne.Forward, settings: Simulation) -> np.ndarray:
    """Return the lead field [position, channel, orientation] with the average reference."""
    is_fixed = mne.forward.is_fixed_orient(forward, orig=True)
    if is_fixed and settings.orientation == "free":
        raise BidsdlError(f"{settings.forward} has fixed orientations only. Leave out {option('orientation', 'free')}.")
    if not is_fixed:
        forward = mne.convert_forward_solution(forward, surf_ori=False, force_fixed=False, verbose="error")
    gain = forward["sol"]["data"].astype(float).reshape(forward["nchan"], forward["nsource"], -1).transpose(1, 0, 2)
    gain = np.nan_to_num(gain - gain.mean(1, keepdims=True))
    if is_fixed or settings.orientation == "free":
        return gain
    normals = np.concatenate([space["nn"][space["vertno"]] for space in forward["src"]])
    if np.allclose(normals, normals[0]):  # A volume source space has no real normals, so use radial ones.
        normals = forward["source_rr"] - forward["source_rr"].mean(0) + 1e-9
    return gain @ unit_vectors(normals)[..., None]


def _depths_below_hull(positions: np.ndarray) -> np.ndarray:
    """Return each position's distance from the surface of the convex hull of all of them."""
    depths = np.full(len(positions), np.inf)
    for *normal, offset in ConvexHull(positions, qhull_options="QJ").equations:
        depths = np.minimum(depths, -(positions @ normal + offset))
    return depths
