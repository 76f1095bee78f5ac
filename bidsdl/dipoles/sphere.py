"""MNE's four-shell sphere as a head. Positions are in metres from its centre: right, front and up."""

from functools import cache
from pathlib import Path

import mne
import numpy as np

from bidsdl.core.formatting import suggest_choices
from bidsdl.dipoles.settings import USUAL_SKULL, Simulation
from bidsdl.errors import BidsdlError
from bidsdl.montage.standard import HEAD_RADIUS, standard_positions, template

BRAIN_RADIUS = 0.9 * HEAD_RADIUS - 0.003
"""Sources keep 3 mm from the innermost shell's surface."""
SHELL = 0.01
GRID_SPACING = 0.006

# Chosen from Cz on, each the 10-05 site farthest from those so far. Listed, so that a newer MNE changes no store.
_SPREAD_SITES = """
Fpz AFz F1 Fz F2 FT9 FC1 FCz FC2 FT10 T9 Cz T10 TP9 CPz TP10 O1 O2 I1 I2 AFp5h AFp6h AFF5h AFF3h AFF4h AFF6h FFC5h
FFC3h FFC1h FFC2h FFC4h FFC6h FCC1h FCC2h CPP5h CPP6h PPO5h PPO3h PPO6h AF9h AF7h AF8h AF10h F9h F7h F8h F10h FT7h
FT8h T7h C5h C3h C4h C6h T8h TP7h CP3h CP4h TP8h P7h P2h P4h P8h PO9h PO7h PO4h PO8h PO10h AFp9 AFp10 AFF9 AFF10
FFT7 FFT8 FTT7 FCC5 FCC3 FCC4 FCC6 FTT8 TTP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 TTP8 TPP7 CPP1 CPP2 TPP8 PPO9 PPOz PPO10
POO1 OIz
"""


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def electrodes_of(montage: str | None) -> dict[str, np.ndarray]:
    """Return the default electrodes, or those of one of MNE's montages or of a file, on the sphere."""
    if montage is None:
        places = {name: standard_positions()[name] for name in _SPREAD_SITES.split()}
    elif montage in mne.channels.get_builtin_montages():
        places = template(montage)
    elif Path(montage).is_file():
        places = _read_montage(montage)
    else:
        known = suggest_choices(montage, mne.channels.get_builtin_montages())
        raise BidsdlError(f'--montage "{montage}" is neither a file nor one of MNE\'s montages. {known}')
    return {name: HEAD_RADIUS * unit(np.array(place)) for name, place in places.items()}


def _read_montage(path: str) -> dict:
    try:
        places = mne.channels.read_custom_montage(path, verbose="error").get_positions()["ch_pos"]
    except Exception as error:  # MNE's readers fail in many ways.
        raise BidsdlError(f"MNE cannot read {path} as a montage: {error} Give a file that it reads.") from None
    if len(places) < 4 or not all(np.linalg.norm(place) > 0 for place in places.values()):
        raise BidsdlError(f"{path} needs at least 4 electrodes, each with a position. Complete it.")
    return places


@cache
def sphere_model(skull: float) -> mne.bem.ConductorModel:
    return mne.make_sphere_model((0, 0, 0), HEAD_RADIUS, sigmas=(0.33, 1.0, skull, 0.33), verbose="error")


class SphereHeadModel:
    def __init__(self, electrodes: dict[str, np.ndarray], settings: Simulation, skull: float = USUAL_SKULL) -> None:
        self.electrodes, self._settings, self._skull = electrodes, settings, skull
        self._innermost = BRAIN_RADIUS - SHELL if settings.region == "shell" else 0

    def of_a_subject(self, rng: np.random.Generator) -> "SphereHeadModel":
        """Return a head with a skull of its own, on which the cap sits a little differently."""
        low, high = self._settings.skull_conductivity
        # A shift has two directions along the scalp, and `electrode_error` is its root mean square.
        shifts = rng.normal(0, self._settings.electrode_error / 1000 / 2**0.5, (len(self.electrodes), 3))
        places = HEAD_RADIUS * unit(np.array(list(self.electrodes.values())) + shifts)
        skull = low * (high / low) ** rng.random()
        return SphereHeadModel(dict(zip(self.electrodes, places, strict=True)), self._settings, skull)

    def draw(self, rng: np.random.Generator, count: int, split: str) -> tuple[np.ndarray, np.ndarray]:
        """Return [epoch, source, 3] positions, even over the region, and their fields. No position comes twice."""
        shape = (count, self._settings.sources)
        radii = np.cbrt(rng.uniform(self._innermost**3, BRAIN_RADIUS**3, shape))
        points = unit(rng.standard_normal((*shape, 3))) * radii[..., None]
        fields = self.fields(points.reshape(-1, 3))
        return points, fields.reshape(*shape, *fields.shape[1:])

    def fields(self, points: np.ndarray) -> np.ndarray:
        """Return [point, channel, direction] in V/Am against the average: radial, or if free along x, y and z."""
        info = mne.create_info(list(self.electrodes), 1000, "eeg")
        info.set_montage(mne.channels.make_dig_montage(self.electrodes, coord_frame="head"), verbose="error")
        space = mne.setup_volume_source_space(pos={"rr": points, "nn": unit(points)}, verbose="error")
        forward = mne.make_forward_solution(info, None, space, sphere_model(self._skull), meg=False, verbose="error")
        gain = forward["sol"]["data"].reshape(len(self.electrodes), len(points), 3).transpose(1, 0, 2)
        gain = gain - gain.mean(1, keepdims=True)
        return gain if self._settings.orientation == "free" else gain @ unit(points)[..., None]

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points all over the region, and their fields. None is the centre, where no direction is radial."""
        half = np.arange(GRID_SPACING / 2, BRAIN_RADIUS, GRID_SPACING)
        points = np.stack(np.meshgrid(*[np.r_[-half, half]] * 3), -1).reshape(-1, 3)
        radii = np.linalg.norm(points, axis=1)
        points = points[(self._innermost <= radii) & (radii <= BRAIN_RADIUS)]
        return points, self.fields(points)

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest points of the region."""
        return unit(points) * np.linalg.norm(points, axis=1, keepdims=True).clip(self._innermost, BRAIN_RADIUS)
