"""Calls MNE's ICA and ICLabel. They are imported on first use, because they are an optional extra and load PyTorch."""

import warnings
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits

from bidsdl.errors import BidsdlError

CLASSES = ("brain", "muscle", "eye", "heart", "line_noise", "channel_noise", "other")
"""The classes of ICLabel, in the order of its output."""
LIBRARIES = {"mne_icalabel": "mne-icalabel", "picard": "python-picard"}
"""The name of each library's distribution, by the name of its module."""

_MAX_ITERATIONS = 500
_TOLERANCE = 1e-4
"""Picard's default of 1e-7 takes several times as long, to settle the components that are only noise."""
_MIN_RELATIVE_VARIANCE = 1e-6
"""A direction with less variance than this, relative to the median direction, holds only rounding errors."""
_FLOAT32_RELATIVE_VARIANCE = 1e-12


@dataclass(frozen=True)
class Decomposition:
    """The independent components of average-referenced EEG."""

    mixing: np.ndarray
    """[channel, component]"""
    unmixing: np.ndarray
    """[component, channel]"""
    probabilities: np.ndarray
    """[component, class], for the classes in `CLASSES`."""
    converged: bool


def check_installed() -> None:
    """Raise an error that gives the install command if a library is missing."""
    if missing := [name for module, name in LIBRARIES.items() if find_spec(module) is None]:
        raise BidsdlError(f'The step ica needs {" and ".join(missing)}. Install it: pip install "bidsdl[ica]".')


def rank_after_average(x: np.ndarray) -> int:
    """Return the rank that [channel, time] has against its average. Bridged or interpolated channels lower it."""
    centring = np.eye(len(x)) - 1 / len(x)
    variances = np.linalg.eigvalsh(centring @ np.cov(x) @ centring)
    floor = max(_MIN_RELATIVE_VARIANCE * np.median(variances), _FLOAT32_RELATIVE_VARIANCE * variances[-1], 0)
    return int((variances > floor).sum())


def decompose(x: np.ndarray, rate: float, positions: np.ndarray, n_components: int, seed: int) -> Decomposition:
    """Fit extended Infomax with Picard, and classify the components with ICLabel.

    Args:
        x: [channel, time] in µV, filtered from 1 to 100 Hz, against any common reference.
        rate: The sampling rate, in Hz.
        positions: [channel, 3], with the axes of MNE's head frame.
        n_components: The number of components, which must not exceed `rank_after_average(x)`.
        seed: The seed of the initial unmixing matrix.
    """
    check_installed()
    import mne
    import torch
    from mne_icalabel.iclabel import iclabel_label_components

    # The limit is set again, for the libraries that have only now been loaded. Building ICLabel's network draws
    # random numbers, which must not come from the caller's generator.
    with threadpool_limits(1), torch.random.fork_rng(devices=[]), mne.use_log_level("error"), warnings.catch_warnings():
        # ICLabel looks for the passband in the `info`, which knows only about MNE's own filters.
        warnings.filterwarnings("ignore", ".*not filtered between 1 and 100 Hz")
        warnings.filterwarnings("ignore", ".*Picard did not converge")
        names = [f"E{row}" for row in range(len(x))]
        raw = mne.io.RawArray(np.multiply(x, 1e-6, dtype=float), mne.create_info(names, rate, "eeg"))
        raw.set_montage(mne.channels.make_dig_montage(dict(zip(names, positions, strict=True)), coord_frame="head"))
        raw.set_eeg_reference("average")
        ica = mne.preprocessing.ICA(
            n_components,
            method="picard",
            fit_params={"ortho": False, "extended": True, "tol": _TOLERANCE},
            max_iter=_MAX_ITERATIONS,
            random_state=seed,
        ).fit(raw)
        probabilities = iclabel_label_components(raw, ica, inplace=False, backend="torch")
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_[:n_components]
    return Decomposition(ica.get_components(), unmixing, probabilities, ica.n_iter_ < _MAX_ITERATIONS)
