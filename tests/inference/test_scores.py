import numpy as np
import pytest
from sklearn import metrics

from bidsdl.inference.scores import SubjectBootstrap, make_metrics
from bidsdl.runs.objective import Classify, Localize, Regress


def test_a_95_percent_interval_over_nine_subjects_covers_the_truth_at_least_90_percent_of_the_time():
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(9), 5)
    bootstrap = SubjectBootstrap(subjects)
    covered = 0
    for _ in range(200):
        values = rng.standard_normal(9)[subjects]
        sample = bootstrap.sample(lambda counts, values=values: counts @ values / counts.sum())
        low, high = bootstrap.summarize({"mean": sample})["intervals"]["mean"]
        covered += low < 0 < high
    assert 180 <= covered < 200


@pytest.mark.parametrize("n_classes", [2, 3])
def test_class_metrics_of_a_resample_with_tied_probabilities_match_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    truth, counts = rng.integers(n_classes, size=80), rng.integers(4, size=80)
    votes = rng.multinomial(4, np.full(n_classes, 1 / n_classes), 80)
    probabilities = votes / 4
    objective = Classify(classes=list("abc"[:n_classes]), weights=[1] * n_classes)
    functions = make_metrics(objective, probabilities, truth.astype(float))

    y, p = np.repeat(truth, counts), np.repeat(probabilities, counts, 0)
    assert {name: function(counts) for name, function in functions.items()} == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(y, p.argmax(1)),
            "balanced_accuracy": metrics.balanced_accuracy_score(y, p.argmax(1)),
            "auc": metrics.roc_auc_score(y, p[:, 1] if n_classes == 2 else p, multi_class="ovr"),
        }
    )


def test_r2_of_a_resample_matches_scikit_learn_and_is_undefined_for_one_true_value():
    truth, prediction = np.array([0.1, 0.1, 0.1, 4, 7]), np.array([[1.0], [0], [2], [3], [9]])
    r2 = make_metrics(Regress(mean=0, deviation=1), prediction, truth)["r2"]
    counts = np.array([2.0, 0, 1, 3, 1])
    assert r2(counts) == pytest.approx(metrics.r2_score(truth, prediction, sample_weight=counts))
    assert np.isnan(r2(np.array([1.0, 1, 1, 0, 0])))


def test_error_quantiles_of_a_resample_match_numpy():
    rng = np.random.default_rng(0)
    prediction, counts = rng.standard_normal((50, 3)), rng.integers(4, size=50)
    functions = make_metrics(Localize(sources=1, centre=(0, 0, 0), spread=1), prediction, np.zeros((50, 3)))
    errors = np.repeat(np.linalg.norm(prediction, axis=1), counts)
    expected = np.quantile(errors, [0.5, 0.9], method="inverted_cdf")
    assert [functions[name](counts) for name in ("median_error_mm", "p90_error_mm")] == pytest.approx(expected)
