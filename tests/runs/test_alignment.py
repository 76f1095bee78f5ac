"""An aligned run whitens each person's epochs in every use, and says when that cannot work."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import bidsdl
from bidsdl.runs.alignment import align_epochs
from bidsdl.stream.sources.opening import open_epochs
from bidsdl.stream.sources.whitening import Whitening
from bidsdl.training.job import TrainingJob
from tests.support.stores import store_from_arrays

OPTIONS = {"model": "eegnet", "epochs": 2, "batch_size": 32, "progress": False}
SPLITS = ["train"] * 4 + ["val", "test", "test"]


def simulate(gains=(1, 2, 4, 8, 3, 40, 0.1), each=24):
    """Return epochs that are twice as large when `closed`, and their index. Subjects differ by more than that."""
    subject, number = np.divmod(np.arange(len(gains) * each), each)
    is_closed = number < each // 2
    x = np.random.default_rng(0).standard_normal((len(subject), 3, 128))
    x *= (np.array(gains)[subject] * (1 + is_closed))[:, None, None]
    label = np.where(is_closed, "closed", "open")
    columns = {
        "subject": subject.astype(str),
        "session": (number % 2).astype(str),
        "label": label,
        "recording": np.char.add(subject.astype(str), label),
        "split": np.array(SPLITS)[subject],
        "sex": np.where(subject % 2, "F", "M"),
        "age": 20.5 + subject,
        "exact_age": 20.5 + subject + 0.1 * (number % 2),
        "reaction_time": subject + 0.5 * is_closed,
        "segment": np.zeros(len(subject), int),
        "onset": number.astype(float),
    }
    return x.astype(np.float32), columns


X, COLUMNS = simulate()


def write(folder, keep=slice(None), x=X, source=None, **changes):
    columns = {name: values[keep].tolist() for name, values in (COLUMNS | changes).items() if values is not None}
    return store_from_arrays(folder, x[keep], columns, source=source or {})


def by_hand(x, groups):
    result = np.empty_like(x)
    for group in np.unique(groups):
        result[groups == group] = Whitening.from_epochs(x[groups == group], 128).apply(x[groups == group])
    return result


def read(source):
    return source.read(np.arange(len(source)))


def weights(run):
    return (Path(run.url) / "model.safetensors").read_bytes()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write(tmp_path_factory.mktemp("alignment") / "store")


@pytest.fixture(scope="module")
def run(store):
    return bidsdl.train(store, Path(store).parent / "run", align="subject", **OPTIONS)


@pytest.mark.parametrize("unit", ["subject", "session"])
def test_each_person_is_whitened_with_their_own_epochs(store, unit):
    groups = COLUMNS["subject"] if unit == "subject" else np.char.add(COLUMNS["subject"], COLUMNS["session"])
    source, expected = align_epochs(open_epochs(store, None), unit), by_hand(X, groups)
    np.testing.assert_allclose(source.read(np.array([30, 2, 30])), expected[[30, 2, 30]], atol=1e-3)
    for x, rows in bidsdl.loader(pickle.loads(pickle.dumps(source)), target="row", shuffle=True, batch_size=50):
        np.testing.assert_allclose(x, expected[rows], atol=1e-3)


def test_windows_are_whitened_as_long_epochs_are(store):
    windows = open_epochs(store, None, 2)
    expected = by_hand(read(windows), windows.column("subject").to_numpy(str))
    np.testing.assert_allclose(read(align_epochs(windows, "subject")), expected, atol=1e-3)


@pytest.mark.parametrize("other", ["first", "second"])
def test_a_pool_joins_a_subjects_stores_only_within_one_dataset(tmp_path, other):
    is_closed = COLUMNS["label"] == "closed"
    stores = [
        write(tmp_path / "a", is_closed, source={"name": "first", "folder": "first"}),
        write(tmp_path / "b", ~is_closed, source={"name": other, "folder": other}),
    ]
    order = np.argsort(~is_closed, kind="stable")
    expected = by_hand(X[order], COLUMNS["subject" if other == "first" else "recording"][order])
    np.testing.assert_allclose(read(align_epochs(open_epochs(stores, None), "subject")), expected, atol=1e-3)


def test_stores_of_different_shapes_are_whitened_apart(tmp_path):
    is_closed, source = COLUMNS["label"] == "closed", {"name": "one", "folder": "one"}
    stores = [
        write(tmp_path / "a", is_closed, source=source),
        write(tmp_path / "b", x=X[:, :2], source=source),
        write(tmp_path / "c", ~is_closed, source=source),
    ]
    parts = align_epochs(open_epochs(stores, None, may_differ=True), "subject").parts
    np.testing.assert_allclose(read(parts[1]), by_hand(X[:, :2], COLUMNS["subject"]), atol=1e-3)
    np.testing.assert_allclose(read(parts[2]), by_hand(X, COLUMNS["subject"])[~is_closed], atol=1e-3)


@pytest.mark.parametrize("unit", ["subject", "session"])
def test_every_use_of_the_run_equals_that_of_a_plain_run_on_aligned_epochs(tmp_path, unit):
    groups = COLUMNS["subject"] if unit == "subject" else np.char.add(COLUMNS["subject"], COLUMNS["session"])
    options = OPTIONS | {"normalize": "none", "where": "onset>3"}
    stores = write(tmp_path / "raw"), write(tmp_path / "whitened", x=by_hand(X, groups))
    options["num_workers"] = int(unit == "subject")
    aligned = bidsdl.train(stores[0], tmp_path / "aligned", align=unit, **options)
    plain = bidsdl.train(stores[1], tmp_path / "plain", **options)
    np.testing.assert_allclose(aligned.metrics, plain.metrics, atol=1e-4)
    assert aligned.scores == plain.scores
    for function, prefix in ((bidsdl.predict, "probability_"), (bidsdl.embed, "embedding_")):
        ours, theirs = (function(each.url, progress=False).filter(like=prefix) for each in (aligned, plain))
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_explanations_show_aligned_epochs(run):
    best = bidsdl.explain(run, progress=False)["best_samples"]
    np.testing.assert_allclose(best["epochs"], by_hand(X, COLUMNS["subject"])[best["rows"]], atol=1e-3)


def test_the_baselines_carry_over_to_new_people_only_with_alignment(store, run, out):
    plain = bidsdl.train(store, out, **OPTIONS).scores["test"]["baselines"]
    scores = bidsdl.evaluate(run.url, progress=False)["baselines"]
    for name in ("band_power", "tangent_space"):
        assert plain[name] < 0.7 < 0.95 < scores[name]["accuracy"]
    versions = [json.loads((Path(url) / "run.json").read_text())["format_version"] for url in (out, run.url)]
    assert versions == [1, 2]


def test_the_model_warns_unless_its_user_aligns_the_epochs(run):
    with pytest.warns(bidsdl.BidsdlWarning, match=r"run\.align"):
        run.model()
    x, expected = torch.from_numpy(X[-24:]), bidsdl.predict(run, progress=False).filter(like="probability_")[-24:]
    with torch.no_grad():
        np.testing.assert_allclose(run.model(aligned=True)(run.align(x)).softmax(1), expected, atol=1e-5)
    np.testing.assert_allclose(run.align(X[-1:], reference=X[-24:]), run.align(x)[-1:], atol=1e-4)
    with pytest.warns(bidsdl.BidsdlWarning, match="too few"):
        run.align(X[:3])
    for wrong in ({"epochs": X[0]}, {"epochs": X, "reference": X[:, :2]}, {"epochs": X * np.nan}):
        with pytest.raises(bidsdl.BidsdlError, match="epoch"):
            run.align(**wrong)


def test_a_run_resumes_exactly_after_its_subjects_have_gained_epochs(run, tmp_path, monkeypatch):
    checkpoints = TrainingJob._train_with_checkpoints

    def stop_after_two_steps(job, trainer, advance):
        def count(**_):
            if trainer.progress.steps == 2:
                raise KeyboardInterrupt

        checkpoints(job, trainer, count)

    with monkeypatch.context() as patch:
        patch.setattr(TrainingJob, "_train_with_checkpoints", stop_after_two_steps)
        with pytest.raises(KeyboardInterrupt):
            bidsdl.train(write(tmp_path / "store"), tmp_path / "run", align="subject", checkpoint_every=0, **OPTIONS)
    rows = np.r_[: len(X), :24]
    x = X[rows] * np.float32(np.where(np.arange(len(rows)) < len(X), 1, 9))[:, None, None]
    grown = write(tmp_path / "grown", x=x, **{name: values[rows] for name, values in COLUMNS.items()})
    with pytest.raises(bidsdl.BidsdlError, match="align was subject, and is now None"):
        bidsdl.train(grown, tmp_path / "run", **OPTIONS)
    assert weights(bidsdl.train(grown, tmp_path / "run", align="subject", **OPTIONS)) == weights(run)


def test_fine_tuning_keeps_the_alignment_of_its_source(store, run, out):
    assert bidsdl.train(store, out, from_run=run, epochs=1, progress=False).settings["align"] == "subject"
    with pytest.raises(bidsdl.BidsdlError, match=r"erase the target.*give from_run a run that was trained without it"):
        bidsdl.train(store, out, from_run=run, target="sex", overwrite=True)


def test_a_number_that_varies_within_people_can_be_aligned_even_if_they_differ_more(store, out):
    assert "mae" in bidsdl.train(store, out, align="subject", target="reaction_time", **OPTIONS).scores["test"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": "subject", "target": "sex"}, "erase the target.*sex is constant within 4 of the 4.*Leave out align"),
        ({"align": "session", "target": "age"}, "erase the target.*8 training sessions. Leave out align"),
        ({"align": "subject", "target": "exact_age"}, "exact_age is constant or nearly so within 4 of the 4"),
        ({"align": "session", "target": "session"}, 'erase the target.*Use align="subject"'),
        ({"align": "person"}, "align cannot be 'person'.*'subject' or 'session'"),
    ],
)
def test_a_target_that_alignment_would_erase_is_refused(store, out, options, message):
    with pytest.raises(bidsdl.BidsdlError, match=message):
        bidsdl.train(store, out, **options, **OPTIONS)
    assert not out.exists()


@pytest.mark.filterwarnings("error::bidsdl.BidsdlWarning")
def test_each_dataset_of_a_pool_may_have_its_own_classes(tmp_path):
    others = np.char.add("other ", COLUMNS["label"])
    stores = [
        write(tmp_path / "a", source={"name": "first"}),
        write(tmp_path / "b", slice(24), source={"name": "second"}, label=others),
    ]
    bidsdl.train(stores, tmp_path / "run", align="subject", **OPTIONS)
    mixes = json.loads((tmp_path / "run" / "run.json").read_text())["state_mix"]["shares"]
    assert mixes == [{"closed": 0.5, "open": 0.5}, {"other closed": 0.5, "other open": 0.5}]


def test_training_warns_about_a_subject_with_one_class(tmp_path):
    store = write(tmp_path / "store", COLUMNS["recording"] != "1open")
    with pytest.warns(bidsdl.BidsdlWarning, match=r"another mix of values in 1 subject \(1\)"):
        bidsdl.train(store, tmp_path / "run", align="subject", **OPTIONS)


@pytest.mark.parametrize(
    ("keep", "changes", "message"),
    [
        (np.r_[:24, 34:38], {}, r"too few epochs to align 1 subject \(1\)"),
        (np.r_[:38], {}, r"another mix of values in 1 subject \(1\).*50 % closed, 50 % open"),
        (np.r_[:36], {"label": None}, r"a single recording of 1 subject \(1\)"),
    ],
)
def test_prediction_warns_about_people_whom_alignment_serves_badly(run, out, keep, changes, message):
    with pytest.warns(bidsdl.BidsdlWarning, match=message):
        bidsdl.predict(run, write(out, keep, **changes), progress=False)


@pytest.mark.filterwarnings("error::bidsdl.BidsdlWarning")
def test_labels_have_no_say_in_a_prediction(run, out):
    tables = (bidsdl.predict(run, store, progress=False) for store in (None, write(out, label=None)))
    np.testing.assert_array_equal(*(table.filter(like="probability_") for table in tables))
