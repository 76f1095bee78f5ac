"""The band-power baseline matches scikit-learn, with its penalty chosen on held-out subjects."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import bidsdl
from bidsdl.runs.baselines.band_power import BandPowerBaseline
from bidsdl.runs.objective import Classify, Regress

TWO_CLASSES = Classify(classes=("a", "b"), weights=(1, 1))
PENALTIES = np.logspace(0, 5, 6)


def simulate_subjects(count, each=40):
    """Return features, targets and subjects. The features depend more on the subject than on the target."""
    rng = np.random.default_rng(0)
    subjects, y = np.repeat(np.arange(count), each), np.tile([0.0, 1.0], count * each // 2)
    features = rng.standard_normal((len(y), 30)) + 2 * rng.standard_normal((count, 30))[subjects] + y[:, None]
    return features, y, subjects


@pytest.mark.parametrize(
    ("objective", "model", "grid", "scoring"),
    [
        (TWO_CLASSES, LogisticRegression(), {"model__C": 1 / PENALTIES}, "neg_log_loss"),
        (Regress(mean=0, deviation=1), Ridge(), {"model__alpha": PENALTIES}, "neg_mean_squared_error"),
    ],
)
def test_the_baseline_matches_a_grid_search_over_subjects(objective, model, grid, scoring):
    features, y, subjects = simulate_subjects(5)
    pipeline = Pipeline([("scale", StandardScaler()), ("model", model)])
    search = GridSearchCV(pipeline, grid, scoring=scoring, cv=LeaveOneGroupOut()).fit(features, y, groups=subjects)
    assert search.best_index_ > 0
    expected = search.predict_proba(features) if objective is TWO_CLASSES else search.predict(features)[:, None]
    np.testing.assert_allclose(
        BandPowerBaseline.fit(features, y, subjects, objective).prediction(features), expected, atol=1e-3
    )


@pytest.mark.parametrize("count", [1, 2])
def test_the_baseline_fits_when_no_subject_can_be_held_out(count):
    features, y, subjects = simulate_subjects(count)
    y = y if count == 1 else subjects.astype(float)
    predicted = BandPowerBaseline.fit(features, y, subjects, TWO_CLASSES).prediction(features).argmax(1)
    assert (predicted == y).mean() > 0.95


def test_the_baseline_detects_a_simulated_rhythm_in_new_subjects(alpha_run):
    assert bidsdl.evaluate(alpha_run, split="val", progress=False)["baselines"]["band_power"]["accuracy"] > 0.95
