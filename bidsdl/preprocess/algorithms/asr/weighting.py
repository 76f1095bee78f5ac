"""Applies ASR's spectral weighting filter, as matrix products.

The filter is linear, so a block's output and final state are a matrix times its input and initial state. With many
channels that is several times as fast as the recursion from sample to sample.
"""

from functools import lru_cache

import numpy as np

from bidsdl.preprocess.algorithms.asr.yule_walker import weighting_filter

_BLOCK_SIZE = 48


def apply_weighting(x: np.ndarray, sfreq: float, state: np.ndarray | None = None) -> np.ndarray:
    """Filter [channel, time] in place, from `state` or else from rest. Return the final state, [channel, delay]."""
    n_delays = 2 * len(weighting_filter(sfreq))
    state = np.zeros((len(x), n_delays)) if state is None else state
    for start in range(0, x.shape[1], _BLOCK_SIZE):
        block = x[:, start : start + _BLOCK_SIZE]
        result = np.concatenate([state, block], axis=1) @ _block_matrix(sfreq, block.shape[1])
        state, block[:] = result[:, :n_delays], result[:, n_delays:]
    return state


@lru_cache(2 * _BLOCK_SIZE)
def _block_matrix(sfreq: float, size: int) -> np.ndarray:
    """Return the matrix that takes a state and `size` input samples to the next state and the output samples."""
    from scipy import signal

    sections = weighting_filter(sfreq)
    states, inputs = np.hsplit(np.eye(2 * len(sections) + size), [2 * len(sections)])
    outputs, states = signal.sosfilt(sections, inputs, zi=states.reshape(len(states), -1, 2).swapaxes(0, 1))
    return np.c_[states.swapaxes(0, 1).reshape(len(outputs), -1), outputs]
