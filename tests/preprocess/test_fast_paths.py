"""The shortcuts of ASR and of `bad_channels` give what the plain computations give."""

import numpy as np
import pytest
import scipy.signal

from bidsdl.montage.channel import Channel
from bidsdl.preprocess import Signal
from bidsdl.preprocess.algorithms.asr.amplitudes import _count_below, window_starts, windowed_rms
from bidsdl.preprocess.algorithms.asr.calibration import _median_covariance
from bidsdl.preprocess.algorithms.asr.components import find_artifact_patterns
from bidsdl.preprocess.algorithms.asr.weighting import apply_weighting
from bidsdl.preprocess.algorithms.asr.yule_walker import weighting_filter
from bidsdl.preprocess.algorithms.median import median_of_few
from bidsdl.preprocess.steps.bad_channels import BadChannels


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n", [1, 3, 9, 21, 33])
def test_the_sorting_network_gives_the_median(rng, n):
    stack = rng.standard_normal((n, 50, 400)).round(1)
    np.testing.assert_array_equal(median_of_few(stack.copy()), np.median(stack, 0))


@pytest.mark.parametrize("rate", [40, 128, 2048])
def test_weighting_in_blocks_equals_the_recursive_filter_and_carries_its_state(rng, rate):
    x = rng.standard_normal((3, 1001))
    expected = scipy.signal.sosfilt(weighting_filter(rate), x)
    apply_weighting(x[:, 333:], rate, apply_weighting(x[:, :333], rate))
    np.testing.assert_allclose(x, expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["spread", "tied", "one far above", "constant"])
def test_counting_by_table_equals_a_binary_search(rng, kind):
    values = rng.random(300)
    kinds = {"spread": values, "tied": values.round(1), "one far above": np.r_[values, 1e9], "constant": 0 * values}
    ordered = np.sort(kinds[kind])
    limits = np.stack([ordered, rng.uniform(ordered[0], ordered[-1], len(ordered))])
    limits = np.r_[limits, np.nextafter(limits, np.inf)]
    np.testing.assert_array_equal(_count_below(ordered, limits), ordered.searchsorted(limits))


def test_windowed_amplitudes_are_those_of_each_window(rng):
    x, starts = rng.standard_normal((2, 1000)), window_starts(1000, 64)
    expected = [[np.sqrt(np.mean(row[start : start + 64] ** 2)) for start in starts] for row in x]
    np.testing.assert_allclose(windowed_rms(x, starts, 64), expected)


@pytest.mark.parametrize("n_channels", [2, 12])
def test_the_accelerated_median_is_the_geometric_median(rng, n_channels):
    x = rng.standard_normal((n_channels, n_channels)) @ rng.standard_t(3, (n_channels, 3000))
    blocks = x.T.reshape(-1, 10, n_channels)
    covariances = blocks.swapaxes(1, 2) @ blocks / 10
    median = covariances.mean(0)
    for _ in range(300):
        median = np.average(covariances, 0, 1 / np.linalg.norm(covariances - median, axis=(1, 2)))
    assert np.linalg.norm(_median_covariance(x) - median) < 1e-4 * np.linalg.norm(median)


@pytest.mark.parametrize("n_channels", [30, 100])
@pytest.mark.parametrize("n_artifacts", [0, 1, 2, 5, 12])
def test_the_artifacts_are_those_of_the_full_eigendecomposition(rng, n_channels, n_artifacts):
    mixing = rng.standard_normal((n_channels, n_channels)) * 0.97 ** np.arange(n_channels)
    threshold = 8 * mixing @ mixing.T
    x = mixing @ rng.standard_normal((n_channels, 200))
    x += 30 * rng.standard_normal((n_channels, n_artifacts)) @ rng.standard_normal((n_artifacts, 200))
    variances, components = np.linalg.eigh(x @ x.T / 200)
    expected = components[:, variances >= np.diag(components.T @ threshold @ components)]
    found = find_artifact_patterns(np.tril(x @ x.T / 200), threshold)
    assert found.shape == (n_channels, n_artifacts)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-9)


@pytest.mark.parametrize("max_flat", [0.02, 0.3, 5])
def test_a_flat_span_just_over_the_limit_is_found_wherever_it_starts(rng, max_flat):
    x, limit = rng.standard_normal((162, 2000)).astype(np.float32), int(max_flat * 128)
    for start in range(81):
        x[start, start : start + limit + 2] = x[81 + start, start : start + limit + 1] = 7
    signal = Signal(x, 128, tuple(Channel(str(row)) for row in range(len(x))))
    assert list(BadChannels(max_flat=max_flat).screen(signal).bad) == [str(row) for row in range(81)]
