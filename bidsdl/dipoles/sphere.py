"""MNE's four-shell sphere as a head model. Positions are in metres from its centre: x right, y front and z up."""

from functools import cache
from pathlib import Path

import mne
import numpy as np

from bidsdl.core.formatting import suggest_choices
from bidsdl.core.hints import option
from bidsdl.dipoles.settings import DEFAULT_SKULL_CONDUCTIVITY, Simulation
from bidsdl.errors import BidsdlError
from bidsdl.montage.standard import HEAD_RADIUS, standard_positions, template, unit_vectors

BRAIN_RADIUS = 0.9 * HEAD_RADIUS - 0.003
"""The maximum distance of a source from the centre. Sources stay 3 mm below the surface of the innermost shell."""
SHELL_THICKNESS = 0.01
"""The depth of the outer layer to which `region="shell"` restricts the sources."""
GRID_SPACING = 0.006

# These 10-05 sites were chosen by farthest-point sampling, starting from Cz. They are listed here so that a new
# version of MNE cannot change the selection.
_DEFAULT_ELECTRODES = """
Fpz AFz F1 Fz F2 FT9 FC1 FCz FC2 FT10 T9 Cz T10 TP9 CPz TP10 O1 O2 I1 I2 AFp5h AFp6h AFF5h AFF3h AFF4h AFF6h FFC5h
FFC3h FFC1h FFC2h FFC4h FFC6h FCC1h FCC2h CPP5h CPP6h PPO5h PPO3h PPO6h AF9h AF7h AF8h AF10h F9h F7h F8h F10h FT7h
FT8h T7h C5h C3h C4h C6h T8h TP7h CP3h CP4h TP8h P7h P2h P4h P8h PO9h PO7h PO4h PO8h PO10h AFp9 AFp10 AFF9 AFF10
FFT7 FFT8 FTT7 FCC5 FCC3 FCC4 FCC6 FTT8 TTP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 TTP8 TPP7 CPP1 CPP2 TPP8 PPO9 PPOz PPO10
POO1 OIz
"""


def load_electrodes(montage: str | None) -> dict[str, np.ndarray]:
    """Return the electrodes of an MNE montage or a montage file, or the default ones, projected onto the sphere."""
    if montage is None:
        positions = {name: standard_positions()[name] for name in _DEFAULT_ELECTRODES.split()}
    elif montage in mne.channels.get_builtin_montages():
        positions = template(montage)
    elif Path(montage).is_file():
        positions = _read_montage(montage)
    else:
        choices = suggest_choices(montage, mne.channels.get_builtin_montages())
        raise BidsdlError(f"{option('montage', montage)} is neither a file nor one of MNE's montages. {choices}")
    return {name: HEAD_RADIUS * unit_vectors(np.array(position)) for name, position in positions.items()}


def _read_montage(path: str) -> dict:
    try:
        positions = mne.channels.read_custom_montage(path, verbose="error").get_positions()["ch_pos"]
    except Exception as error:  # MNE's readers raise many kinds of exception.
        raise BidsdlError(
            f"MNE cannot read {path} as a montage ({error}). Give a file that mne.channels.read_custom_montage reads."
        ) from None
    if len(positions) < 4 or not all(np.linalg.norm(position) > 0 for position in positions.values()):
        raise BidsdlError(f"{path} needs at least 4 electrodes, each with a position. Add the missing ones.")
    return positions


@cache
def _make_conductor_model(skull_conductivity: float) -> mne.bem.ConductorModel:
    conductivities = (0.33, 1.0, skull_conductivity, 0.33)  # Brain, cerebrospinal fluid, skull and scalp.
    return mne.make_sphere_model((0, 0, 0), HEAD_RADIUS, sigmas=conductivities, verbose="error")


class SphereHeadModel:
    """A spherical head, in which a source can be anywhere in the region that the settings name."""

    def __init__(
        self,
        electrodes: dict[str, np.ndarray],
        settings: Simulation,
        skull_conductivity: float = DEFAULT_SKULL_CONDUCTIVITY,
    ) -> None:
        self.electrodes = electrodes
        self._settings = settings
        self._skull_conductivity = skull_conductivity
        self._min_radius = BRAIN_RADIUS - SHELL_THICKNESS if settings.region == "shell" else 0

    def sample_head(self, rng: np.random.Generator) -> "SphereHeadModel":
        """Return one subject's head, with displaced electrodes and a log-uniformly drawn skull conductivity."""
        # `electrode_error` is the root mean square, in mm, of a shift that has two dimensions along the scalp.
        shifts = rng.normal(0, self._settings.electrode_error / 1000 / 2**0.5, (len(self.electrodes), 3))
        positions = HEAD_RADIUS * unit_vectors(np.array(list(self.electrodes.values())) + shifts)
        low, high = self._settings.skull_conductivity
        conductivity = low * (high / low) ** rng.random()
        return SphereHeadModel(dict(zip(self.electrodes, positions, strict=True)), self._settings, conductivity)

    def sample_sources(self, rng: np.random.Generator, n_epochs: int, split: str) -> tuple[np.ndarray, np.ndarray]:
        """Return random positions [epoch, source, 3] and their gain [epoch, source, channel, orientation].

        The positions are uniform over the region. They never repeat, so none need to be reserved for a split.
        """
        shape = (n_epochs, self._settings.sources)
        radii = np.cbrt(rng.uniform(self._min_radius**3, BRAIN_RADIUS**3, shape))
        positions = unit_vectors(rng.standard_normal((*shape, 3))) * radii[..., None]
        gain = self.compute_gain(positions.reshape(-1, 3))
        return positions, gain.reshape(*shape, *gain.shape[1:])

    def compute_gain(self, positions: np.ndarray) -> np.ndarray:
        """Return the lead field [position, channel, orientation] in V/(A·m), with the average reference.

        There is one radial orientation if the orientation is fixed, and three along x, y and z if it is free.
        """
        info = mne.create_info(list(self.electrodes), 1000, "eeg")
        info.set_montage(mne.channels.make_dig_montage(self.electrodes, coord_frame="head"), verbose="error")
        radial = unit_vectors(positions)
        space = mne.setup_volume_source_space(pos={"rr": positions, "nn": radial}, verbose="error")
        conductor = _make_conductor_model(self._skull_conductivity)
        forward = mne.make_forward_solution(info, None, space, conductor, meg=False, verbose="error")
        gain = forward["sol"]["data"].reshape(len(self.electrodes), len(positions), 3).transpose(1, 0, 2)
        gain = gain - gain.mean(1, keepdims=True)
        return gain if self._settings.orientation == "free" else gain @ radial[..., None]

    def search_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the regular grid of positions that MUSIC searches, and their gain."""
        # The grid avoids the centre, where the radial orientation is undefined.
        half_axis = np.arange(GRID_SPACING / 2, BRAIN_RADIUS, GRID_SPACING)
        axis = np.r_[-half_axis, half_axis]
        positions = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
        radii = np.linalg.norm(positions, axis=1)
        positions = positions[(self._min_radius <= radii) & (radii <= BRAIN_RADIUS)]
        return positions, self.compute_gain(positions)

    def clip_to_region(self, positions: np.ndarray) -> np.ndarray:
        """Move positions that lie outside the source region to the nearest point inside it."""
        radii = np.linalg.norm(positions, axis=1, keepdims=True)
        return unit_vectors(positions) * radii.clip(self._min_radius, BRAIN_RADIUS)
