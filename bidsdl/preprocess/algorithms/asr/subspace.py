"""Artifact subspace reconstruction (Mullen et al., 2015), with the constants of EEGLAB's `clean_asr`.

In a sliding window, the spatial components that are far louder than in clean data are dropped, and rebuilt
from the others.
"""

import numpy as np
from scipy import linalg

from bidsdl.errors import BidsdlError, warn
from bidsdl.preprocess.algorithms.asr.amplitudes import nearest_int
from bidsdl.preprocess.algorithms.asr.calibration import Calibration, CannotCalibrateError, calibrate, chunks, emphasise
from bidsdl.preprocess.algorithms.fir import padded

_MAX_REBUILT = 0.66
_RANK_TOLERANCE = 1e-11
"""A share of the largest variance. Rounding to float32 leaves about 1e-14; real EEG has more than 1e-8."""


def asr(x: np.ndarray, sfreq: float, cutoff: float = 20) -> np.ndarray:
    """Clean continuous, high-passed EEG by artifact subspace reconstruction.

    Args:
        x: [channel, time], in any unit. It is not changed.
        sfreq: The sampling rate, in Hz.
        cutoff: How many standard deviations above clean EEG a component must be to count as an artifact.

    Returns:
        An array shaped like `x`. With too little clean data to calibrate, a copy of `x`, and a warning.
    """
    x = np.asarray(x)
    if x.ndim != 2 or not x.size:
        raise BidsdlError(f"x must be [channel, time], but its shape is {x.shape}.")
    if not np.isfinite(x).all():
        raise BidsdlError("x holds NaN or infinite values. Cut out those stretches or channels first.")
    if not (sfreq > 0 and cutoff > 0):
        raise BidsdlError(f"sfreq and cutoff must be positive, but they are {sfreq} and {cutoff}.")
    cleaned = x.astype(np.result_type(x, np.float32), order="C")
    try:
        clean_in_place(cleaned, float(sfreq), cutoff, [slice(0, x.shape[1])])
    except CannotCalibrateError as error:
        warn(f"ASR could not run: {error}. The signal is returned as it came.")
    return cleaned


def clean_in_place(x: np.ndarray, rate: float, cutoff: float, stretches: list[slice]) -> float:
    """Clean `x` in place, and return the share of its samples that changed."""
    stretches = [part for part in stretches if part.stop > part.start]
    if len(x) < 2 or not stretches:
        raise CannotCalibrateError("it needs two good channels")
    usable = np.concatenate([x[:, part] for part in stretches], axis=1)
    free, tied, ties = _independent_rows(usable)
    calibration = calibrate(usable[free] if len(tied) else usable, rate, cutoff)
    total, changed = usable.shape[1], 0
    del usable
    for part in stretches:
        stretch = x[free, part]
        changed += _reconstruct(stretch, rate, calibration)
        x[free, part] = stretch
        x[tied, part] = ties @ stretch
    return changed / total


def _independent_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return rows of full rank, the other rows, and the matrix that gives the others from the first.

    ASR turns input of lower rank into noise.
    """
    covariance = sum(((exact := part.astype(float)) @ exact.T for part in chunks(x)), np.zeros((len(x), len(x))))
    _, order, rank, _ = linalg.lapack.dpstrf(covariance, tol=_RANK_TOLERANCE * covariance.diagonal().max())
    if rank < 2:
        raise CannotCalibrateError("it needs two channels that differ")
    free, tied = np.sort(order[:rank] - 1), order[rank:] - 1
    return free, tied, np.linalg.solve(covariance[np.ix_(free, free)], covariance[np.ix_(free, tied)]).T


def _reconstruct(x: np.ndarray, rate: float, calibration: Calibration) -> int:
    """Clean one continuous stretch in place, and return how many of its samples changed."""
    seconds = max(0.5, 1.5 * len(x) / rate)
    window, ahead, step = (
        int(nearest_int(seconds * rate)),
        int(nearest_int(seconds / 2 * rate)),
        int(rate * seconds / 2),
    )
    shaped = np.empty((len(x), x.shape[1] + ahead), x.dtype)
    beyond = padded(x, x.shape[1], x.shape[1] + ahead, np.zeros(1))
    emphasise([*chunks(x), beyond], rate, calibration.filter_state, shaped)

    changed, start, before = 0, 0, None
    for stop in [1, *range(step, shaped.shape[1], step), shaped.shape[1]]:
        recent = shaped[:, max(stop - window, 0) : stop].astype(float)
        now = _artifacts(recent @ recent.T / window, calibration)
        # The window is centred on the samples that it judges, which lie `ahead` behind its end.
        block = x[:, max(start - ahead, 0) : max(stop - ahead, 0)]
        if block.size and (now or before):
            fade = (1 - np.cos(np.pi * np.arange(1, stop - start + 1) / (stop - start)))[-block.shape[1] :] / 2
            block -= fade * _removed(now, block) + (1 - fade) * _removed(before, block)
            changed += block.shape[1]
        start, before = stop, now
    return changed


Artifacts = tuple[np.ndarray, np.ndarray]
"""The artifacts' patterns [channel, artifact], and the filters [artifact, channel] that give their time courses."""


def _artifacts(covariance: np.ndarray, calibration: Calibration) -> Artifacts | None:
    # A Cholesky factor proves that no component exceeds its threshold, and costs far less than eigh.
    if linalg.lapack.dpotrf(calibration.limit - covariance, lower=True, clean=False, overwrite_a=True)[1] == 0:
        return None
    variances, components = np.linalg.eigh(covariance)
    always_kept = max(len(variances) - int(nearest_int(_MAX_REBUILT * len(variances))) - 1, 0)
    variances, components = variances[always_kept:], components[:, always_kept:]
    patterns = components[:, variances >= ((calibration.limit @ components) * components).sum(0)]
    if not patterns.size:
        return None
    # What is left is the likeliest clean EEG, given the components that are kept.
    whitened = patterns.T @ calibration.precision
    return patterns, np.linalg.solve(whitened @ patterns, whitened)


def _removed(artifacts: Artifacts | None, block: np.ndarray) -> np.ndarray | float:
    return artifacts[0] @ (artifacts[1] @ block) if artifacts else 0.0
