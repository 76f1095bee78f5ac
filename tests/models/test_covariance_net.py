import numpy as np
import pytest
import torch
from scipy import linalg, signal

import bidsdl
from bidsdl.models import build
from bidsdl.models.layers.covariances import LogCovariances, permuted_pairs, traceless_log
from tests.support.stores import store_from_arrays

N_SUBJECTS, EACH = 8, 30
SUBJECTS = np.repeat(np.arange(N_SUBJECTS), EACH)


def network(n_channels, n_times=128, sfreq=128, **options):
    names = [f"E{i}" for i in range(n_channels)]
    return build("covariance-net", channels=names, sfreq=sfreq, n_times=n_times, n_outputs=2, **options)


def exact_traceless_log(matrix):
    values, vectors = linalg.eigh(matrix)
    return vectors * (np.log(values) - np.log(values).mean()) @ vectors.T


@pytest.mark.parametrize(("size", "smallest"), [(2, 0.02), (19, 1e-3), (64, 1e-4)])
def test_the_logarithm_from_products_is_that_from_eigenvalues(size, smallest):
    vectors = linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    values = np.geomspace(smallest, 1, size)
    matrix = 37 * vectors * values @ vectors.T
    result = traceless_log(torch.tensor(matrix[None]).float(), smallest / values.sum())
    assert linalg.norm(result[0].numpy() - exact_traceless_log(matrix), 2) < 0.03


def test_the_features_are_the_logarithms_of_scipys_cross_spectra():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 4)) @ rng.standard_normal((4, 256)) + 100
    bands = [(4, 8), (8, 13), (70, 90)]
    (features,) = LogCovariances(bands, 4, 256, 128, shrinkage=0.05)(torch.tensor(x[None]).float())
    assert len(features) == 2
    frequencies, cross = signal.csd(x[:, None], x, 128, window=("tukey", 0.25), nperseg=256)
    for (low, high), band in zip(bands, features, strict=False):
        covariance = cross.real[..., (low <= frequencies) & (frequencies < high)].sum(2)
        expected = exact_traceless_log(covariance + 0.05 * np.trace(covariance) / 4 * np.eye(4))
        expected[np.diag_indices(4)] /= np.sqrt(2)
        np.testing.assert_allclose(band, expected[np.triu_indices(4)], atol=0.04)


def test_reordering_the_channels_reorders_the_pairs():
    x, order = torch.randn(2, 5, 128, generator=torch.Generator().manual_seed(0)), torch.tensor([3, 0, 4, 1, 2])
    layer = LogCovariances([(4, 30)], 5, 128, 128, shrinkage=0.05)
    torch.testing.assert_close(layer(x[:, order]), layer(x)[..., permuted_pairs(order)], atol=1e-4, rtol=0)


def test_features_are_shared_with_the_other_side_of_the_head_also_after_loading_without_positions():
    # Two pairs, of which one is a little askew, a channel on the midline, one without a partner, and one off the scalp.
    positions = [(-1, 0, 1), (0, 1, 1), (1, 0, 1), (2, -2, 0.2), (-1, -1, 0), (1, 1, 0), (np.nan,) * 3]
    with_positions, plain, loaded = network(7, positions=positions), network(7), network(7)
    loaded.load_state_dict(with_positions.state_dict())
    x = torch.randn(2, 7, 128, generator=torch.Generator().manual_seed(0))
    own, mirrored = plain.front(x), plain.front(x[:, [2, 1, 0, 4, 3, 5, 6]])
    for model in (with_positions, loaded):
        for name, features in model.front(x).items():
            torch.testing.assert_close(1.3 * features, own[name] + 0.3 * mirrored[name], atol=1e-4, rtol=0)


def test_the_features_are_centred_by_all_training_epochs_whatever_the_batches():
    x = torch.randn(9, 3, 128, generator=torch.Generator().manual_seed(0)) * torch.arange(1, 10)[:, None, None]
    model = network(3)
    for batch in x.split([1, 5, 3]):
        model(batch)
    model.eval()(10 * x)
    for name, features in model.front(x).items():
        torch.testing.assert_close(model.body[0][name].mean, features.mean(0))
        torch.testing.assert_close(model.body[0][name].variance, features.var(0, correction=0))


@pytest.mark.parametrize(
    ("n_channels", "n_times", "sfreq"),
    [(1, 2, 128), (2, 30, 0.5), (3, 7, 5000), (19, 3000, 100), (64, 33, 250.5), (256, 128, 128)],
)
def test_outputs_and_gradients_are_finite_for_any_shape_and_rank(n_channels, n_times, sfreq):
    x = torch.randn(6, n_channels, n_times, generator=torch.Generator().manual_seed(0))
    x[0] -= x[0].mean(0)
    x[1, 0] = 3
    x[2] = x[2, 0].clone()
    x[3] = 0
    x[4] *= 1e5
    model = network(n_channels, n_times, sfreq, tmin=0)
    for batch in (x[:1], x):
        output = model(batch.requires_grad_())
        (gradient,) = torch.autograd.grad(output[:, 0].sum(), batch)
        assert output.isfinite().all()
        assert gradient.isfinite().all()
    assert sum(parameter.numel() for parameter in model.parameters()) < 1_100_000


def background(n_times=128):
    """Return noise on eight channels, which each subject mixes and scales a little differently."""
    rng = np.random.default_rng(0)
    mixing = np.eye(8) + 0.15 * rng.standard_normal((8, 8)) + 0.03 * rng.standard_normal((N_SUBJECTS, 8, 8))
    gains = 10 * np.exp(0.05 * rng.standard_normal((N_SUBJECTS, 1, 1)))
    return (gains * mixing)[SUBJECTS] @ rng.standard_normal((len(SUBJECTS), 8, n_times))


def score_in_new_subjects(folder, x, target, n_training=6, **metadata):
    columns = {
        "subject": [str(subject) for subject in SUBJECTS],
        "split": ["train" if subject < n_training else "test" for subject in SUBJECTS],
        "truth": target.tolist(),
    }
    store = store_from_arrays(folder / "store", x, columns, **metadata)
    return bidsdl.evaluate(bidsdl.train(store, folder / "run", target="truth", progress=False), progress=False)


IS_SECOND = np.arange(len(SUBJECTS)) % 2 == 1
CLASSES = np.where(IS_SECOND, "b", "a")


@pytest.mark.parametrize("channels", [slice(None), slice(3, 4)], ids=["all channels", "one channel"])
def test_the_default_learns_a_class_from_amplitude_alone_in_three_subjects(tmp_path, channels):
    x = background()
    x[IS_SECOND, channels] *= 1.6
    assert score_in_new_subjects(tmp_path, x, CLASSES, n_training=3)["accuracy"] > 0.9


def test_the_default_regresses_an_amplitude_despite_an_average_reference_and_a_flat_channel(tmp_path):
    x, gains = background(), np.random.default_rng(1).uniform(1, 3, len(SUBJECTS))
    x[:, 2] *= gains[:, None]
    x -= x.mean(1, keepdims=True)
    x[:, 5] = 0
    assert score_in_new_subjects(tmp_path, x, gains)["r2"] > 0.8


def test_the_default_learns_the_sign_of_an_evoked_response(tmp_path):
    """The sign changes neither power nor covariance."""
    x, times = background(n_times=64), np.arange(64) / 128 - 0.1
    x[:, :3] += 6 * np.where(IS_SECOND, 1, -1)[:, None, None] * np.exp(-(((times - 0.2) / 0.05) ** 2))
    assert score_in_new_subjects(tmp_path, x, CLASSES, tmin=-0.1)["accuracy"] > 0.9


@pytest.mark.parametrize("augment", ["stretch", "decimate"])
def test_an_augmentation_that_changes_the_spectrum_does_not_spoil_the_scores_of_plain_epochs(alpha, out, augment):
    run = bidsdl.train(alpha, out, epochs=7, batch_size=16, augment=augment, progress=False)
    assert run.scores["val"]["accuracy"] > 0.9
