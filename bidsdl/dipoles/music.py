"""The MUSIC baseline. For two sources it is RAP-MUSIC (Mosher and Leahy, 1999), truncated as in Mäkelä et al. (2018).

The scan is given the number of sources, their region, and whether their orientation is fixed. Like an analyst, it uses
the default head and the nominal electrode positions, not those of each simulated subject.

The arrays in this module have these shapes:

- `subspace`: [epoch, channel, source], an orthonormal basis of the signal subspace.
- `gain`: [epoch, channel, orientation], the lead field at one candidate position per epoch.
- `previous`: [epoch, channel, 1], the unit topography of the source that was found first, or zeros until then.
"""

import numpy as np

from bidsdl.core.progress import progress_bar
from bidsdl.dipoles.forward import ForwardHeadModel
from bidsdl.dipoles.settings import Simulation
from bidsdl.dipoles.sphere import GRID_SPACING, SphereHeadModel
from bidsdl.errors import CorruptedStoreError
from bidsdl.store.manifest import MANIFEST, restore_hint
from bidsdl.store.reader import StoreReader
from bidsdl.store.tables import LEAD_FIELD, read_table

_EPOCHS_PER_CHUNK = 2000
_MAX_SCORES_IN_MEMORY = 2**22
_N_REFINEMENT_STEPS = 3
_FINITE_DIFFERENCE = 1e-5
"""The step for numerical derivatives, in metres."""


def scan(store: StoreReader, rows: np.ndarray, progress: bool = False) -> np.ndarray:
    """Estimate the source positions in the given rows of a simulated store, as [row, 3 × source] in mm."""
    head = _load_head(store)
    n_sources = len(store.manifest.position_columns) // 3
    grid_positions, grid_gain = head.search_grid()
    grid_bases = np.linalg.qr(grid_gain).Q.astype(np.float32)
    estimates = []
    with progress_bar("Scanning", len(rows), progress) as advance:
        for start in range(0, len(rows), _EPOCHS_PER_CHUNK):
            epochs = store.read(rows[start : start + _EPOCHS_PER_CHUNK]).astype(float)
            subspace = np.linalg.svd(epochs, full_matrices=False).U[..., :n_sources]
            previous = np.zeros_like(subspace[..., :1])
            positions_by_source = []
            for _ in range(n_sources):
                best = _search_grid(grid_bases, subspace, previous)
                positions, gain = grid_positions[best], grid_gain[best]
                if isinstance(head, SphereHeadModel):
                    positions, gain = _refine(head, positions, gain, subspace, previous)
                positions_by_source.append(positions)
                previous = _best_topography(gain, subspace, previous)
                subspace = np.linalg.svd(_project_out(previous, subspace), full_matrices=False).U[..., :1]
            estimates.append(np.hstack(positions_by_source))
            advance(len(epochs))
    return 1000 * np.concatenate(estimates)


def _load_head(store: StoreReader) -> SphereHeadModel | ForwardHeadModel:
    manifest = store.manifest
    electrodes = {channel.name: np.array(channel.position) for channel in manifest.channels}
    try:
        settings = Simulation.model_validate(manifest.source.get("simulation"))
        if manifest.lead_field is None:
            return SphereHeadModel(electrodes, settings)
        table = read_table(store.location, LEAD_FIELD, manifest.lead_field)
        return ForwardHeadModel.from_table(table, electrodes, settings)
    except ValueError:
        raise CorruptedStoreError(
            f"{store.location.url(MANIFEST)} does not describe a valid head model. {restore_hint()}"
        ) from None


def _project_out(basis: np.ndarray, topographies: np.ndarray) -> np.ndarray:
    """Remove from the topographies their components along an orthonormal basis."""
    return topographies - basis @ (basis.mT @ topographies)


def _search_grid(grid_bases: np.ndarray, subspace: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Return, for each epoch, the index of the grid position with the highest subspace correlation.

    `grid_bases` [position, channel, orientation] holds an orthonormal basis of each position's lead field. The
    correlation has a closed form for a subspace of one or two dimensions, so no SVD is needed for each position.
    """
    n_positions, n_channels, n_orientations = grid_bases.shape
    flat_bases = grid_bases.transpose(1, 2, 0).reshape(n_channels, -1)
    chunk_size = max(_MAX_SCORES_IN_MEMORY // flat_bases.shape[1], 1)
    best = []
    for start in range(0, len(subspace), chunk_size):
        chunk = slice(start, start + chunk_size)
        vectors = np.concatenate([subspace[chunk], previous[chunk]], 2).astype(np.float32)
        products = vectors.mT.reshape(-1, n_channels) @ flat_bases
        # The projection of each vector onto each position's basis, as [epoch, orientation, position].
        *signal, overlap = products.reshape(len(vectors), -1, n_orientations, n_positions).transpose(1, 0, 2, 3)
        if len(signal) == 1:
            # The second term rescales the lead field, which shrinks when the previous source is projected out of it.
            remaining_power = np.maximum(1 - _dot(overlap, overlap), 1e-4)
            scores = _dot(signal[0], signal[0]) + _dot(signal[0], overlap) ** 2 / remaining_power
        else:
            # This is twice the larger eigenvalue of the matrix [[a, c], [c, b]].
            a, b, c = _dot(signal[0], signal[0]), _dot(signal[1], signal[1]), _dot(signal[0], signal[1])
            scores = a + b + np.hypot(a - b, 2 * c)
        best.append(scores.argmax(1))
    return np.concatenate(best)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the dot product of two arrays [epoch, orientation, position] over their orientations."""
    return np.einsum("edp,edp->ep", a, b)


def _best_topography(gain: np.ndarray, subspace: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Return the unit topography [epoch, channel, 1] of the orientation that comes closest to the subspace."""
    basis = np.linalg.qr(_project_out(previous, gain)).Q
    return basis @ np.linalg.svd(basis.mT @ subspace).U[..., :1]


def _refine(
    head: SphereHeadModel, positions: np.ndarray, gain: np.ndarray, subspace: np.ndarray, previous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move positions off the grid by Gauss-Newton steps, and return the new positions and their gain.

    The steps minimize the part of each position's topography that lies outside the signal subspace.
    """

    def residual_of(candidate_gain: np.ndarray, reference: np.ndarray) -> np.ndarray:
        # A singular vector has an arbitrary sign, so align it with the reference before taking differences.
        topography = _best_topography(candidate_gain, subspace, previous)
        sign = np.where(topography.mT @ reference < 0, -1, 1)
        return _project_out(subspace, topography * sign)

    max_step = np.full((len(positions), 1), GRID_SPACING)
    for _ in range(_N_REFINEMENT_STEPS):
        reference = _best_topography(gain, subspace, previous)
        residual = residual_of(gain, reference)
        shifted_positions = (positions + _FINITE_DIFFERENCE * np.eye(3)[:, None]).reshape(-1, 3)
        gain_by_axis = np.split(head.compute_gain(shifted_positions), 3)
        differences = [residual_of(shifted_gain, reference) - residual for shifted_gain in gain_by_axis]
        jacobian = np.concatenate(differences, 2) / _FINITE_DIFFERENCE

        steps = -(np.linalg.pinv(jacobian) @ residual)[..., 0]
        steps = steps * max_step / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), max_step)
        new_positions = head.clip_to_region(positions + steps)
        new_gain = head.compute_gain(new_positions)

        is_better = np.square(residual_of(new_gain, reference)).sum(1) < np.square(residual).sum(1)
        positions = np.where(is_better, new_positions, positions)
        gain = np.where(is_better[..., None], new_gain, gain)
        max_step = np.where(is_better, max_step, max_step / 3)
    return positions, gain
