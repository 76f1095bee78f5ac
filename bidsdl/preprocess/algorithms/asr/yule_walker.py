"""The spectral weighting filter that ASR applies before it measures amplitudes.

It is fitted to a magnitude response by the modified Yule-Walker method (Friedlander and Porat, 1984). ASR's
thresholds depend on the exact fit, so the grid and the orders are those of MATLAB's `yulewalk`.
"""

from functools import cache

import numpy as np
from scipy import linalg

_ORDER = 8
_N_LAGS = 4 * _ORDER
_GRID_SIZE = 513


@cache
def weighting_filter(sfreq: float) -> np.ndarray:
    """Return second-order sections that attenuate brain rhythms (3 to 13 Hz), and amplify drift and muscle noise."""
    from scipy import signal

    top_frequency = min(80.0, sfreq / 2 - 1)
    corners: list[tuple[float, float]] = [(0, 3), (2, 0.75), (3, 0.33), (13, 0.33), (16, 1), (40, 1)]
    corners = [corner for corner in corners if corner[0] < top_frequency] + [(top_frequency, 3), (sfreq / 2, 3)]
    return signal.tf2sos(*_yule_walker(_magnitude_response(corners, sfreq / 2)))


def _magnitude_response(corners: list[tuple[float, float]], nyquist: float) -> np.ndarray:
    """Interpolate (frequency, gain) corners linearly onto the frequency grid."""
    ends = [int(frequency / nyquist * _GRID_SIZE) for frequency, _ in corners]
    gains = [gain for _, gain in corners]
    return np.concatenate([np.linspace(gains[i], gains[i + 1], ends[i + 1] - ends[i]) for i in range(len(ends) - 1)])


def _yule_walker(magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerator and denominator of an IIR filter that approximates this magnitude response."""
    from scipy import signal

    size = 2 * (len(magnitude) - 1)
    autocorrelation = np.fft.irfft(magnitude**2)[:_N_LAGS] * np.hamming(2 * _N_LAGS - 1)[_N_LAGS - 1 :]

    # Past the numerator's order, each lag is a linear prediction from those before it.
    past = np.array([autocorrelation[lag - _ORDER : lag][::-1] for lag in range(_ORDER + 1, _N_LAGS)])
    poles = np.roots(np.r_[1, -linalg.lstsq(past, autocorrelation[_ORDER + 1 :])[0]])
    denominator = np.poly(np.where(np.abs(poles) > 1, 1 / poles.conj(), poles)).real

    def numerator(response: np.ndarray) -> np.ndarray:
        all_pole = signal.lfilter([1], denominator, signal.unit_impulse(_N_LAGS))
        return linalg.lstsq(linalg.toeplitz(all_pole, np.zeros(_ORDER + 1)), response)[0]

    # The causal half of the autocorrelation gives the power spectrum, and its cepstrum the minimum-phase response.
    causal = numerator(np.r_[autocorrelation[0] / 2, autocorrelation[1:]])
    power = 2 * (np.fft.fft(causal, size) / np.fft.fft(denominator, size)).real
    cepstrum = np.fft.ifft(np.log(power + 0j))[: size // 2]
    cepstrum[0] /= 2
    return numerator(np.fft.ifft(np.exp(np.fft.fft(cepstrum, size)))[:_N_LAGS].real), denominator
