"""MUSIC, and for two sources RAP-MUSIC (Mosher and Leahy, 1999), truncated as by Mäkelä et al. (2018).

The scan knows the number of sources, their region and their kind of orientation. It knows the usual head and the
stated electrodes, as an analyst would, and not each subject's own.
"""

import numpy as np

from bidsdl.core.progress import progress_bar
from bidsdl.dipoles.forward import ForwardHeadModel
from bidsdl.dipoles.settings import Simulation
from bidsdl.dipoles.sphere import GRID_SPACING, SphereHeadModel
from bidsdl.errors import CorruptedStoreError
from bidsdl.store.manifest import MANIFEST, RESTORE
from bidsdl.store.reader import StoreReader
from bidsdl.store.tables import LEAD_FIELD, read_table

_EPOCHS_AT_ONCE = 2000
_SCORES_AT_ONCE = 2**22
_REFINEMENTS = 3
_NUDGE = 1e-5


def scan(store: StoreReader, rows: np.ndarray, progress: bool = False) -> np.ndarray:
    """Return [row, 3 × source], in mm."""
    head, sources = _head_of(store), len(store.manifest.position_columns) // 3
    points, fields = head.grid()
    bases, found = np.linalg.qr(fields).Q.astype(np.float32), []
    with progress_bar("Scanning", len(rows), progress) as advance:
        for first in range(0, len(rows), _EPOCHS_AT_ONCE):
            epochs = store.read(rows[first : first + _EPOCHS_AT_ONCE]).astype(float)
            subspace = np.linalg.svd(epochs, full_matrices=False).U[..., :sources]
            taken, places = np.zeros_like(subspace[..., :1]), []
            for _ in range(sources):
                best = _best_of_grid(bases, subspace, taken)
                place, field = points[best], fields[best]
                if isinstance(head, SphereHeadModel):
                    place, field = _refined(head, place, field, subspace, taken)
                places.append(place)
                taken = _nearest_map(field, subspace, taken)
                subspace = np.linalg.svd(_without(taken, subspace), full_matrices=False).U[..., :1]
            found.append(np.hstack(places))
            advance(len(epochs))
    return 1000 * np.concatenate(found)


def _head_of(store: StoreReader) -> SphereHeadModel | ForwardHeadModel:
    manifest = store.manifest
    electrodes = {channel.name: np.array(channel.position) for channel in manifest.channels}
    try:
        settings = Simulation.model_validate(manifest.source.get("simulation"))
        if manifest.lead_field is None:
            return SphereHeadModel(electrodes, settings)
        return ForwardHeadModel.of_table(
            read_table(store.location, LEAD_FIELD, manifest.lead_field), electrodes, settings
        )
    except ValueError:
        raise CorruptedStoreError(f"{store.location.url(MANIFEST)} does not describe its head. {RESTORE}") from None


def _without(direction: np.ndarray, maps: np.ndarray) -> np.ndarray:
    return maps - direction @ (direction.mT @ maps)


def _best_of_grid(bases: np.ndarray, subspace: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return each epoch's point of the highest subspace correlation. That has a closed form for one or two maps."""
    count, channels, directions = bases.shape
    flat, best = bases.transpose(1, 2, 0).reshape(channels, -1), []
    step = max(_SCORES_AT_ONCE // flat.shape[1], 1)
    for first in range(0, len(subspace), step):
        maps = np.concatenate([subspace[first : first + step], taken[first : first + step]], 2).astype(np.float32)
        products = maps.mT.reshape(-1, channels) @ flat
        *own, lost = products.reshape(len(maps), -1, directions, count).transpose(1, 0, 2, 3)
        if len(own) == 1:
            left = np.maximum(1 - _dot(lost, lost), 1e-4)
            scores = _dot(own[0], own[0]) + _dot(own[0], lost) ** 2 / left
        else:
            a, b, shared = _dot(own[0], own[0]), _dot(own[1], own[1]), _dot(own[0], own[1])
            scores = a + b + np.hypot(a - b, 2 * shared)
        best.append(scores.argmax(1))
    return np.concatenate(best)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("edp,edp->ep", a, b)


def _nearest_map(fields: np.ndarray, subspace: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return [epoch, channel, 1]: of the unit maps that a point can make, the one nearest to the subspace."""
    basis = np.linalg.qr(_without(taken, fields)).Q
    return basis @ np.linalg.svd(basis.mT @ subspace).U[..., :1]


def _refined(
    head: SphereHeadModel, points: np.ndarray, fields: np.ndarray, subspace: np.ndarray, taken: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Leave the grid, by Gauss-Newton steps on the part of a point's map that lies outside the subspace."""

    def outside(own: np.ndarray, like: np.ndarray) -> np.ndarray:
        nearest = _nearest_map(own, subspace, taken)
        return _without(subspace, nearest * np.where(nearest.mT @ like < 0, -1, 1))

    reach = np.full((len(points), 1), GRID_SPACING)
    for _ in range(_REFINEMENTS):
        like = _nearest_map(fields, subspace, taken)
        residual = outside(fields, like)
        nudged = np.split(head.fields((points + _NUDGE * np.eye(3)[:, None]).reshape(-1, 3)), 3)
        slopes = np.concatenate([outside(own, like) - residual for own in nudged], 2) / _NUDGE
        steps = -(np.linalg.pinv(slopes) @ residual)[..., 0]
        tried = head.inside(points + steps * reach / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), reach))
        new = head.fields(tried)
        better = np.square(outside(new, like)).sum(1) < np.square(residual).sum(1)
        points, fields = np.where(better, tried, points), np.where(better[..., None], new, fields)
        reach = np.where(better, reach, reach / 3)
    return points, fields
