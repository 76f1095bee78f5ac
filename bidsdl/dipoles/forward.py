"""The user's own MNE forward solution as a head. Positions are in metres, in its head coordinates."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pyarrow as pa
from scipy.spatial import ConvexHull

from bidsdl.dipoles.settings import Simulation
from bidsdl.dipoles.sphere import SHELL, unit
from bidsdl.errors import BidsdlError

_MIN_POSITIONS = 20


@dataclass(frozen=True)
class ForwardHeadModel:
    """It has the methods of `SphereHeadModel` that a fixed list of positions allows."""

    electrodes: dict[str, np.ndarray]
    points: np.ndarray
    gain: np.ndarray
    """[point, channel, direction]."""
    settings: Simulation

    def of_a_subject(self, rng: np.random.Generator) -> "ForwardHeadModel":
        return self

    def draw(self, rng: np.random.Generator, count: int, split: str) -> tuple[np.ndarray, np.ndarray]:
        """A tenth of the positions is kept for `val`, and another for `test`."""
        tenths = np.random.default_rng(self.settings.seed).permutation(len(self.points)) % 10
        own = np.flatnonzero({"val": tenths == 1, "test": tenths == 2}.get(split, (tenths != 1) & (tenths != 2)))
        first = rng.integers(len(own), size=count)
        other = (first + rng.integers(1, len(own), count)) % len(own)
        chosen = own[np.c_[first, other][:, : self.settings.sources]]
        return self.points[chosen], self.gain[chosen]

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points, self.gain

    def table(self) -> pa.Table:
        """One row for each position and direction: x, y and z, and then the channels in their order."""
        rows = self.gain.transpose(0, 2, 1).reshape(-1, len(self.electrodes))
        columns = np.c_[self.points.repeat(self.gain.shape[2], 0), rows].T
        return pa.table(list(columns), ["x", "y", "z", *(f"channel{i}" for i in range(len(self.electrodes)))])

    @classmethod
    def of_table(cls, table: pa.Table, electrodes: dict[str, np.ndarray], settings: Simulation) -> "ForwardHeadModel":
        values = np.stack([column.to_numpy() for column in table.columns], 1)
        values = values.reshape(-1, 3 if settings.orientation == "free" else 1, 3 + len(electrodes))
        return cls(electrodes, values[:, 0, :3], values[..., 3:].transpose(0, 2, 1), settings)


def own_head(given: "str | Path | mne.Forward", settings: Simulation) -> ForwardHeadModel:
    forward = given if isinstance(given, mne.Forward) else _read(given)
    names = [forward.ch_names[i] for i in mne.pick_types(forward["info"], eeg=True)]
    if len(names) < 4:
        raise BidsdlError(f"{settings.forward} has {len(names)} good EEG channels. Make one with 4 or more.")
    forward = mne.pick_channels_forward(forward, names, ordered=True, verbose="error")
    points, gain = forward["source_rr"].astype(float), _gain(forward, settings)
    # A mixed source space may list one position twice, which would put it into two splits.
    kept = np.sort(np.unique(points.round(6), axis=0, return_index=True)[1])
    kept = kept[np.abs(gain[kept]).max((1, 2)) > 0]
    if settings.region == "shell" and len(kept) >= _MIN_POSITIONS:
        depths = np.full(len(kept), np.inf)
        for *normal, offset in ConvexHull(points[kept], qhull_options="QJ").equations:
            depths = np.minimum(depths, -(points[kept] @ normal + offset))
        kept = kept[depths <= SHELL]
    if len(kept) < _MIN_POSITIONS:
        raise BidsdlError(
            f"{settings.forward} has {len(kept)} positions, too few to keep some for testing. Make one with "
            f"{_MIN_POSITIONS} or more."
        )
    electrodes = {channel["ch_name"]: channel["loc"][:3] for channel in forward["info"]["chs"]}
    return ForwardHeadModel(electrodes, points[kept], gain[kept], settings)


def _read(path: str | Path) -> mne.Forward:
    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception as error:  # MNE's reader fails in many ways.
        raise BidsdlError(
            f"MNE cannot read {path} as a forward solution ({error}). Give a file from mne.write_forward_solution."
        ) from None


def _gain(forward: mne.Forward, settings: Simulation) -> np.ndarray:
    is_fixed = mne.forward.is_fixed_orient(forward, orig=True)
    if is_fixed and settings.orientation == "free":
        raise BidsdlError(f"{settings.forward} has fixed orientations only. Leave out --orientation free.")
    if not is_fixed:
        forward = mne.convert_forward_solution(forward, surf_ori=False, force_fixed=False, verbose="error")
    gain = forward["sol"]["data"].astype(float).reshape(forward["nchan"], forward["nsource"], -1).transpose(1, 0, 2)
    gain = np.nan_to_num(gain - gain.mean(1, keepdims=True))
    if is_fixed or settings.orientation == "free":
        return gain
    normals = np.concatenate([space["nn"][space["vertno"]] for space in forward["src"]])
    if np.allclose(normals, normals[0]):  # A volume's grid has no orientations of its own.
        normals = forward["source_rr"] - forward["source_rr"].mean(0) + 1e-9
    return gain @ unit(normals)[..., None]
