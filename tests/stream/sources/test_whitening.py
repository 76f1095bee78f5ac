"""Whitening makes each band's mean covariance the identity, whatever is wrong with a few channels or epochs."""

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from scipy import fft, linalg

from bidsdl.stream.sources.whitening import Whitening, reference_sample

BANDS = ((0, 1), (1, 4), (4, 8), (8, 13), (13, 25), (25, 64))


def in_band(x, low, high):
    frequencies = np.arange(x.shape[2]) * 64 / x.shape[2]
    return fft.idct(fft.dct(x.astype(float)) * ((low <= frequencies) & (frequencies < high)))


def mean_covariance(x):
    return Covariances("scm", assume_centered=True).transform(x).mean(0)


def aligned(x, reference=None):
    return Whitening.from_epochs(x if reference is None else reference, 128).apply(x)


@pytest.fixture(scope="module")
def epochs():
    """Noise that is mixed into the channels differently in each band."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((100, 5, 512))
    mixings = np.eye(5) + rng.uniform(-0.2, 0.2, (len(BANDS), 5, 5))
    return sum(30 * mixing @ in_band(noise, *band) for mixing, band in zip(mixings, BANDS, strict=True)).astype("f")


@pytest.mark.parametrize("band", BANDS[1:])
def test_each_band_gets_euclidean_alignment_to_5_microvolts(epochs, band):
    filtered = in_band(epochs, *band)
    expected = 5 * np.linalg.inv(linalg.sqrtm(mean_covariance(filtered))) @ filtered
    assert np.std(filtered * 5 / filtered.std() - expected) > 0.5
    assert np.std(in_band(aligned(epochs), *band) - expected) < 0.1


def test_the_gain_of_the_amplifier_makes_no_difference(epochs):
    np.testing.assert_allclose(aligned(epochs / 1000), aligned(epochs), atol=1e-3)


def test_a_flat_channel_and_an_average_reference_stay_as_they_are(epochs):
    x = epochs.copy()
    x[:, 0] = 0
    x[:, 1:] -= x[:, 1:].mean(1, keepdims=True)
    result = aligned(x)
    assert np.abs(result[:, 0]).max() < 1e-3
    assert np.abs(result.sum(1)).max() < 1e-2
    np.testing.assert_allclose(result[:, 1:].std((0, 2)), np.sqrt(6 * 25 * 3 / 4), rtol=0.1)
    assert not aligned(0 * x).any()


def test_a_band_that_a_filter_has_emptied_is_not_raised(epochs):
    x = (in_band(epochs, 0, 25) + 1e-4 * in_band(epochs, 25, 64)).astype("f")
    assert in_band(aligned(x), 25, 64).std() < 0.1


def test_a_huge_epoch_and_flat_ones_change_little(epochs):
    spoilt = epochs.copy()
    spoilt[0, 2] *= 1e4
    spoilt[1:6] = 0
    assert np.std(aligned(epochs, spoilt) - aligned(epochs)) < 0.05 * aligned(epochs).std()


def test_a_sample_of_many_epochs_has_both_of_two_alternating_states():
    sample = reference_sample(2048)
    assert (np.diff(sample) > 0).all()
    assert len(sample) == 1024
    assert 0.45 < (sample % 2).mean() < 0.55
