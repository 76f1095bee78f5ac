"""The filter through which ASR looks at the signal.

It is fitted to a magnitude response by the modified Yule-Walker method (Friedlander and Porat, 1984). ASR's
thresholds depend on the exact fit, so the grid and the orders are those of MATLAB's `yulewalk`.
"""

from functools import cache

import numpy as np
from scipy import linalg

_ORDER = 8
_LAGS = 4 * _ORDER
_GRID = 513


@cache
def artifact_emphasis(rate: float) -> np.ndarray:
    """Return second-order sections that damp 3 to 13 Hz, where the brain is loud, and stress drift and muscle."""
    from scipy import signal

    top = min(80.0, rate / 2 - 1)
    corners: list[tuple[float, float]] = [(0, 3), (2, 0.75), (3, 0.33), (13, 0.33), (16, 1), (40, 1)]
    corners = [corner for corner in corners if corner[0] < top] + [(top, 3), (rate / 2, 3)]
    return signal.tf2sos(*_fit(_sampled(corners, rate / 2)))


def _sampled(corners: list[tuple[float, float]], nyquist: float) -> np.ndarray:
    ends = [int(frequency / nyquist * _GRID) for frequency, _ in corners]
    gains = [gain for _, gain in corners]
    return np.concatenate([np.linspace(gains[i], gains[i + 1], ends[i + 1] - ends[i]) for i in range(len(ends) - 1)])


def _fit(magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy import signal

    size = 2 * (len(magnitude) - 1)
    autocorrelation = np.fft.irfft(magnitude**2)[:_LAGS] * np.hamming(2 * _LAGS - 1)[_LAGS - 1 :]

    # Past the numerator's order, each lag is a linear prediction from those before it.
    past = np.array([autocorrelation[lag - _ORDER : lag][::-1] for lag in range(_ORDER + 1, _LAGS)])
    poles = np.roots(np.r_[1, -linalg.lstsq(past, autocorrelation[_ORDER + 1 :])[0]])
    denominator = np.poly(np.where(np.abs(poles) > 1, 1 / poles.conj(), poles)).real

    def numerator(response: np.ndarray) -> np.ndarray:
        all_pole = signal.lfilter([1], denominator, signal.unit_impulse(_LAGS))
        return linalg.lstsq(linalg.toeplitz(all_pole, np.zeros(_ORDER + 1)), response)[0]

    # The causal half of the autocorrelation gives the power spectrum, and its cepstrum the minimum-phase response.
    causal = numerator(np.r_[autocorrelation[0] / 2, autocorrelation[1:]])
    power = 2 * (np.fft.fft(causal, size) / np.fft.fft(denominator, size)).real
    cepstrum = np.fft.ifft(np.log(power + 0j))[: size // 2]
    cepstrum[0] /= 2
    return numerator(np.fft.ifft(np.exp(np.fft.fft(cepstrum, size)))[:_LAGS].real), denominator
