"""Linear probes score only what they did not train on."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bidsdl.inference.probes import probe_identity, probe_labels

SUBJECTS = np.repeat([f"s{i}" for i in range(10)], 8)
TASKS = np.tile(np.repeat(["rest", "sums"], 4), 10)


def noise(n_features, seed=0):
    return np.random.default_rng(seed).standard_normal((len(SUBJECTS), n_features))


def one_hot(values):
    return (values[:, None] == np.unique(values)).astype(float)


def test_a_label_is_read_from_the_features_that_hold_it():
    result = probe_labels(
        {"good": 8 * one_hot(TASKS) + noise(2), "band_power": noise(2, 1)}, TASKS, SUBJECTS, n_folds=2
    )
    good, band_power = result.pop("methods").values()
    assert result == {"epochs": 80, "subjects": 10, "classes": 2, "chance": 0.5}
    assert good["accuracy"] == 1
    assert band_power["accuracy"] < 0.65
    assert good["difference"]["accuracy"] == pytest.approx(1 - band_power["accuracy"])


def test_knowing_the_subject_does_not_reveal_a_trait_of_a_held_out_one():
    trait = np.repeat(["F", "M"], 40)
    result = probe_labels({"who": one_hot(SUBJECTS)}, trait, SUBJECTS)
    assert result["methods"]["who"]["accuracy"] == 0.5


def test_identity_is_told_across_tasks_as_scikit_learn_does():
    features = 2 * one_hot(SUBJECTS) + noise(10)
    expected = [
        make_pipeline(StandardScaler(), LogisticRegression())
        .fit(features[train], SUBJECTS[train])
        .score(features[~train], SUBJECTS[~train])
        for train in (TASKS == "rest", TASKS == "sums")
    ]
    recordings = one_hot(np.char.add(SUBJECTS, TASKS))
    methods = probe_identity({"who": features, "recording": recordings}, SUBJECTS, TASKS)["methods"]
    assert methods["who"]["accuracy"] == pytest.approx(np.mean(expected))
    assert methods["recording"]["accuracy"] == pytest.approx(0.1)


def test_there_is_no_result_without_anything_to_hold_out():
    features = {"any": noise(2)}
    assert probe_labels(features, np.full(80, "rest"), SUBJECTS) is None
    assert probe_labels(features, TASKS, np.full(80, "s0")) is None
    assert probe_identity(features, SUBJECTS, np.full(80, "rest")) is None
