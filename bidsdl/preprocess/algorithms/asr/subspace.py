"""Artifact subspace reconstruction (Mullen et al., 2015), with the constants of EEGLAB's `clean_asr`.

In a sliding window, the spatial components whose variance is far higher than in clean data are removed, and
reconstructed from the remaining components.
"""

import numpy as np
from scipy import linalg

from bidsdl.errors import BidsdlError, warn
from bidsdl.preprocess.algorithms.asr.amplitudes import nearest_int
from bidsdl.preprocess.algorithms.asr.calibration import Calibration, CannotCalibrateError, calibrate, chunks
from bidsdl.preprocess.algorithms.asr.components import find_artifact_patterns
from bidsdl.preprocess.algorithms.asr.weighting import apply_weighting
from bidsdl.preprocess.algorithms.fir import padded

_RANK_TOLERANCE = 1e-11
"""A fraction of the largest variance. Rounding to float32 leaves about 1e-14, and real EEG has more than 1e-8."""


def asr(x: np.ndarray, sfreq: float, cutoff: float = 20) -> np.ndarray:
    """Remove high-amplitude artifacts from continuous, high-pass filtered EEG by artifact subspace reconstruction.

    The method is calibrated on the clean parts of `x` itself, and matches EEGLAB's `clean_asr`.

    Args:
        x: The signal, as [channel, time] in any unit. It is not modified.
        sfreq: The sampling rate, in Hz.
        cutoff: The threshold above which a spatial component counts as an artifact, in standard deviations of clean
            EEG. A lower value removes more.

    Returns:
        The cleaned signal, with the shape and unit of `x`. If there is too little clean data to calibrate on (about
        8 s), a `BidsdlWarning` is issued and an unchanged copy is returned.

    Raises:
        BidsdlError: If `x` is not a two-dimensional array of finite values, or `sfreq` or `cutoff` is not positive.

    Examples:
        >>> import numpy as np
        >>> from bidsdl.preprocess import asr
        >>> x = np.random.default_rng(0).standard_normal((8, 60 * 128))
        >>> x[0, 3000:3128] += 100 * np.sin(np.arange(128))
        >>> cleaned = asr(x, sfreq=128)
        >>> cleaned.shape, bool(np.abs(cleaned).max() < 10)
        ((8, 7680), True)
    """
    x = np.asarray(x)
    if x.ndim != 2 or not x.size:
        raise BidsdlError(f"x must be [channel, time], but its shape is {x.shape}.")
    if not np.isfinite(x).all():
        raise BidsdlError("x contains NaN or infinite values. Remove those samples or channels first.")
    if not (sfreq > 0 and cutoff > 0):
        raise BidsdlError(f"sfreq and cutoff must be positive, but they are {sfreq} and {cutoff}.")
    cleaned = x.astype(np.result_type(x, np.float32), order="C")
    try:
        clean_in_place(cleaned, float(sfreq), cutoff, [slice(0, x.shape[1])])
    except CannotCalibrateError as error:
        warn(f"ASR could not run: {error}. The signal is returned unchanged.")
    return cleaned


def clean_in_place(x: np.ndarray, sfreq: float, cutoff: float, stretches: list[slice]) -> float:
    """Clean the continuous stretches of [channel, time] in place, and return the fraction of samples that changed."""
    stretches = [part for part in stretches if part.stop > part.start]
    if len(x) < 2 or not stretches:
        raise CannotCalibrateError("it needs two good channels")
    joined = np.concatenate([x[:, part] for part in stretches], axis=1)
    independent, dependent, mixing = _split_by_rank(joined)
    calibration = calibrate(joined[independent] if len(dependent) else joined, sfreq, cutoff)
    total, changed = joined.shape[1], 0
    del joined
    for part in stretches:
        if not len(dependent):
            changed += _reconstruct(x[:, part], sfreq, calibration)
            continue
        stretch = x[independent, part]
        changed += _reconstruct(stretch, sfreq, calibration)
        x[independent, part] = stretch
        x[dependent, part] = mixing @ stretch
    return changed / total


def _split_by_rank(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the linearly independent rows, the dependent rows, and the matrix that computes these from those.

    ASR turns rank-deficient input into noise, so only the independent rows are cleaned.
    """
    covariance = np.zeros((len(x), len(x)))
    for chunk in chunks(x):
        chunk = chunk.astype(float)
        covariance += chunk @ chunk.T
    # This is a pivoted Cholesky decomposition. LAPACK numbers its pivots from 1.
    _, order, rank, _ = linalg.lapack.dpstrf(covariance, tol=_RANK_TOLERANCE * covariance.diagonal().max())
    if rank < 2:
        raise CannotCalibrateError("it needs two channels that differ")
    independent, dependent = np.sort(order[:rank] - 1), order[rank:] - 1
    mixing = np.linalg.solve(covariance[np.ix_(independent, independent)], covariance[np.ix_(independent, dependent)]).T
    return independent, dependent, mixing


def _reconstruct(x: np.ndarray, sfreq: float, calibration: Calibration) -> int:
    """Clean one continuous stretch in place, and return how many of its samples changed."""
    seconds = max(0.5, 1.5 * len(x) / sfreq)
    window = int(nearest_int(seconds * sfreq))
    lookahead = int(nearest_int(seconds / 2 * sfreq))
    step = int(sfreq * seconds / 2)
    filtered = np.concatenate([x, padded(x, x.shape[1], x.shape[1] + lookahead, np.zeros(1))], axis=1, dtype=x.dtype)
    apply_weighting(filtered, sfreq, calibration.filter_state)

    changed, start, previous = 0, 0, None
    for stop in [1, *range(step, filtered.shape[1], step), filtered.shape[1]]:
        current = _find_artifacts(filtered[:, max(stop - window, 0) : stop], window, calibration)
        # The window is centred on the samples that it corrects, so these lie `lookahead` samples before its end.
        block = x[:, max(start - lookahead, 0) : max(stop - lookahead, 0)]
        if block.size and (current or previous):
            # A raised cosine cross-fades from the previous window's correction to this one's.
            fade = (1 - np.cos(np.pi * np.arange(1, stop - start + 1) / (stop - start)))[-block.shape[1] :] / 2
            block -= fade * _artifact_signal(current, block) + (1 - fade) * _artifact_signal(previous, block)
            changed += block.shape[1]
        start, previous = stop, current
    return changed


Artifacts = tuple[np.ndarray, np.ndarray]
"""The artifacts' patterns [channel, artifact], and the filters [artifact, channel] that give their time courses."""


def _find_artifacts(recent: np.ndarray, window: int, calibration: Calibration) -> Artifacts | None:
    """Return the artifacts in the last `window` filtered samples, or None if there are none."""
    covariance = linalg.blas.dsyrk(1 / window, recent.astype(float).T, trans=True, lower=True)
    patterns = find_artifact_patterns(covariance, calibration.threshold)
    if not patterns.size:
        return None
    # Subtracting these artifacts leaves the most likely clean EEG, given the components that are kept.
    whitened = patterns.T @ calibration.precision
    return patterns, np.linalg.solve(whitened @ patterns, whitened)


def _artifact_signal(artifacts: Artifacts | None, block: np.ndarray) -> np.ndarray | float:
    """Return the part of [channel, time] that is due to the artifacts."""
    if artifacts is None:
        return 0.0
    patterns, filters = artifacts
    return patterns @ (filters @ block)
