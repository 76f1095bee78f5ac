"""The tangent-space baseline matches pyRiemann, and is part of every score."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pyriemann.estimation import Covariances, Shrinkage
from pyriemann.tangentspace import TangentSpace
from scipy import fft
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut

import bidsdl
from bidsdl.cli.text.run import evaluation_summary, run_summary
from bidsdl.runs.baselines import tangent_space
from bidsdl.runs.baselines.tangent_space import TangentSpaceBaseline, tangent_vectors
from bidsdl.runs.objective import Classify, Regress
from bidsdl.stream.sources.opening import open_epochs
from tests.support.stores import store_from_arrays

TWO_CLASSES = Classify(classes=("a", "b"), weights=(1, 1))
BANDS = ((1, 4), (4, 8), (8, 13), (13, 25))


def correlated_epochs(n_channels=8, subjects=5, each=20, effect=1.5):
    """Return epochs whose first two channels are correlated in class 1, and anticorrelated in class 0."""
    rng = np.random.default_rng(0)
    y, subject = np.tile([0.0, 1.0], subjects * each // 2), np.repeat(np.arange(subjects), each)
    x, source = rng.standard_normal((len(y), n_channels, 128)), effect * rng.standard_normal((len(y), 128))
    x[:, 0] += source
    x[:, 1] += source * (2 * y[:, None] - 1)
    return (x * rng.uniform(5, 10, (subjects, n_channels, 1))[subject]).astype(np.float32), y, subject


def fit_and_predict(folder, x, y, subjects, objective=TWO_CLASSES, n_fitted=None):
    store = open_epochs(store_from_arrays(folder, x, {"subject": subjects.astype(str).tolist()}), None)
    rows = np.arange(len(x))
    baseline = TangentSpaceBaseline.fit(store, rows[:n_fitted], y[:n_fitted], subjects[:n_fitted], objective)
    return baseline, TangentSpaceBaseline.from_bytes(baseline.to_bytes()).prediction(store, rows)


def band_covariances(x, low, high):
    frequencies = np.arange(128) / 2
    filtered = fft.idct(fft.dct(x.astype(float)) * ((low <= frequencies) & (frequencies < high)))
    return Covariances("scm").transform(filtered)


def pyriemann_features(x, filters):
    parts = []
    for band, own in zip(BANDS, filters, strict=True):
        covariances = Shrinkage(0.1).transform(own @ band_covariances(x, *band) @ own.T)
        parts.append(TangentSpace("riemann").fit(np.eye(len(own))[None]).transform(covariances))
    return np.hstack(parts)


@pytest.mark.parametrize(
    ("objective", "model", "grid", "scoring"),
    [
        (TWO_CLASSES, LogisticRegression(), lambda penalties: {"C": 1 / penalties}, "neg_log_loss"),
        (Regress(mean=0, deviation=1), Ridge(), lambda penalties: {"alpha": penalties}, "neg_mean_squared_error"),
    ],
)
def test_it_matches_pyriemann_with_a_grid_search_over_subjects(out, objective, model, grid, scoring):
    x, y, subjects = correlated_epochs(effect=0.4)
    baseline, predicted = fit_and_predict(out, x, y, subjects, objective)
    features = pyriemann_features(x, baseline.filters)
    np.testing.assert_allclose(tangent_vectors(x, 128, baseline.filters), features, atol=1e-4)

    features = (features - features.mean(0)) / np.sqrt(features.var(0).sum())
    per_epoch = np.logspace(-1, -5, 5)
    search = GridSearchCV(model, grid(80 * per_epoch), scoring=scoring, cv=LeaveOneGroupOut(), refit=False)
    best = search.fit(features, y, groups=subjects).best_index_
    assert 0 < best < 4
    model.set_params(**grid(100 * per_epoch[best])).fit(features, y)
    expected = model.predict_proba(features) if objective is TWO_CLASSES else model.predict(features)[:, None]
    np.testing.assert_allclose(predicted, expected, atol=5e-3)


def test_the_tangent_space_touches_the_mean_of_the_training_epochs(out):
    x, y, subjects = correlated_epochs()
    x[60:, 3] *= 10
    baseline, _ = fit_and_predict(out, x, y, subjects, n_fitted=60)
    for band, filters in zip(BANDS, baseline.filters, strict=True):
        np.testing.assert_allclose(filters @ band_covariances(x[:60], *band).mean(0) @ filters.T, np.eye(8), atol=0.2)


def test_it_handles_an_average_reference_a_flat_channel_and_flat_or_huge_epochs(out):
    x, y, subjects = correlated_epochs()
    x[:, :7] -= x[:, :7].mean(1, keepdims=True)
    x[:, 7], x[3] = 0, 0
    x[4] *= 1e4
    baseline, predicted = fit_and_predict(out, x, y, subjects, n_fitted=60)
    assert baseline.filters.shape == (4, 6, 8)
    assert np.isfinite(predicted).all()
    assert (predicted.argmax(1) == y)[60:].mean() > 0.95


def test_a_store_without_any_signal_gives_chance(out):
    x, y, subjects = correlated_epochs(2)
    np.testing.assert_allclose(fit_and_predict(out, 0 * x, y, subjects)[1], 0.5, atol=1e-3)


def test_many_channels_are_reduced_to_their_largest_components(out):
    x, y, subjects = correlated_epochs(256, subjects=3, each=12, effect=6)
    baseline, predicted = fit_and_predict(out, x, y, subjects, n_fitted=24)
    assert baseline.filters.shape == (4, 64, 256)
    assert (predicted.argmax(1) == y)[24:].mean() > 0.9


def test_many_epochs_are_sampled_without_losing_a_rare_class(out, monkeypatch):
    x, y, subjects = correlated_epochs(3, each=200)
    is_kept = (y == 0) | (np.arange(len(y)) % 100 == 1)
    is_kept[800:] = True
    fitted = []
    fit = tangent_space.fit_linear
    monkeypatch.setattr(tangent_space, "fit_linear", lambda x, y, *rest: fitted.append(y) or fit(x, y, *rest))
    monkeypatch.setattr(tangent_space, "_MAX_FIT_VALUES", 40 * 24)
    objective = Classify(classes=("a", "b"), weights=(408 / 800, 408 / 16))
    _, predicted = fit_and_predict(out, x[is_kept], y[is_kept], subjects[is_kept], objective, n_fitted=408)
    assert np.bincount(fitted[-1].astype(int)).tolist() == [32, 8]
    assert (predicted.argmax(1) == y[is_kept])[408:].mean() > 0.95


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, (x, y, subjects) = tmp_path_factory.mktemp("tangent"), correlated_epochs(3, subjects=4, each=40)
    columns = {"subject": subjects.astype(str).tolist(), "label": np.where(y, "b", "a").tolist()}
    store = store_from_arrays(folder / "store", x, columns)
    return bidsdl.train(store, folder / "run", model="spectrum-net", cv=2, epochs=1, progress=False)


def test_every_score_has_it_and_it_sees_what_band_power_cannot(run):
    saved, result = run.scores["test"]["baselines"], bidsdl.evaluate(run, progress=False)
    assert saved["band_power"] < 0.7 < 0.95 < saved["tangent_space"]
    assert result["baselines"]["tangent_space"]["accuracy"] == pytest.approx(saved["tangent_space"])
    assert result["per_subject"]["baselines"]["tangent_space"]["accuracy"] == 1
    assert min(each["baselines"]["tangent_space"] for each in result["by_subject"]) > 0.9
    assert "tangent space" in run_summary(run)
    assert all(f"model minus {name}" in evaluation_summary(result) for name in ("band power", "tangent space"))


def test_the_control_with_shuffled_labels_applies_to_it_too(run, out):
    store = Path(run.url).with_name("store")
    control = bidsdl.train(store, out, cv=2, shuffle_labels=True, epochs=1, progress=False)
    assert control.scores["test"]["baselines"]["tangent_space"] < 0.8


def test_its_weights_are_in_a_file_with_a_checksum(run, out):
    shutil.copytree(run.url, out)
    digest = json.loads((out / "run.json").read_text())["networks"][1]["tangent_space"]
    assert digest["bytes"] == (out / "baseline-fold1.safetensors").stat().st_size
    shutil.copy(Path(run.url) / "baseline-fold0.safetensors", out / "baseline-fold1.safetensors")
    with pytest.raises(bidsdl.BidsdlError, match=r"baseline-fold1\.safetensors is missing or does not match"):
        bidsdl.evaluate(out, progress=False)
