"""A run applied to recordings gives what it gives on the store made from them."""

import json
import shutil
import tempfile

import mne
import numpy as np
import pandas as pd
import pytest
import torch

import bidsdl
from bidsdl.montage import standard
from bidsdl.prediction.recordings import job
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import CAP, FAST, Bids, eeg, resting_dataset, tsv, write_signal

EYES = {"open": "Eyes-open", "closed": "Eyes-closed"}
QUICK = {"model": "shallow-fbcsp", "epochs": 1, "progress": False}
EVENTS = [(0, None, "open"), (14, None, "closed")]

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")


def predict(*arguments, **options):
    return bidsdl.predict(*arguments, progress=False, **options)


def assert_same(actual, expected, columns=("onset",), atol=0.0):
    """By default the probabilities must be equal to the last bit."""
    assert len(actual) == len(expected) > 0
    for name in columns:
        assert actual[name].tolist() == expected[name].tolist()
    results = [table.filter(regex="^(probability|embedding)_").to_numpy() for table in (actual, expected)]
    assert np.ptp(results[1], axis=0).max() > 100 * max(atol, 1e-7)
    np.testing.assert_allclose(*results, rtol=0, atol=atol)


def store_like(run, dataset, folder, **options):
    """Convert a dataset with the pipeline in a run's file."""
    pipeline = folder.with_suffix(".yaml")
    pipeline.write_text(json.dumps(json.loads((run / "run.json").read_text())["store"]["pipeline"]))
    return bidsdl.convert(dataset, folder, pipeline=pipeline, jobs=0, progress=False, **options)


def signal_file(dataset, subject="01"):
    return dataset.root / f"sub-{subject}" / "eeg" / f"sub-{subject}_task-rest_eeg.vhdr"


def as_raw(data, names=CAP, rate=128):
    return mne.io.RawArray(data * 1e-6, mne.create_info(list(names), rate, "eeg"), verbose="error")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("recordings")


@pytest.fixture(scope="module")
def four(folder):
    return resting_dataset(folder / "ds", subjects=4)


@pytest.fixture(scope="module")
def store(four, folder):
    return bidsdl.convert(four, folder / "store", hed=EYES, **FAST)


@pytest.fixture(scope="module")
def run(store, folder):
    bidsdl.train(store, folder / "run", cv=2, **QUICK)
    return folder / "run"


@pytest.fixture(scope="module")
def cleaning_run(four, folder):
    """Its pipeline is the default one, with RANSAC and ASR, and its store is of float16."""
    store = bidsdl.convert(four, folder / "cleaned", hed=EYES, dtype="float16", jobs=0, progress=False)
    bidsdl.train(store, folder / "cleaning-run", **QUICK)
    return folder / "cleaning-run"


def test_a_dataset_gives_the_table_of_its_store(run, four, store):
    expected = predict(run, store).drop(columns="split")
    pd.testing.assert_frame_equal(predict(run, four), expected, check_exact=True)


@pytest.mark.parametrize("format", ["edf", "bdf", "vhdr", "set", "set+fdt"])
def test_a_signal_file_gives_exactly_what_its_store_gives(cleaning_run, ds, tmp_path, format):
    data = eeg(24, 200, seed=5)
    data[CAP.index("C3")] = 0
    ds.add(stem="sub-new_task-rest", data=data, rate=200, format=format, markers=[(8.2, 0.5, "BAD_move")])
    store = store_like(cleaning_run, ds, tmp_path / "store", dtype="float16")
    expected = predict(cleaning_run, store)
    file = ds.path(f"_eeg.{format[:3] if format.startswith('set') else format}")
    assert 7 not in expected["onset"].tolist()
    assert_same(predict(cleaning_run, file), expected, ["onset", "recording", "subject", "label"])

    shutil.copytree(file.parent, tmp_path / "alone", ignore=shutil.ignore_patterns("*.tsv", "*.json"))
    assert_same(predict(cleaning_run, tmp_path / "alone" / file.name), expected)


def test_a_real_recording_gives_exactly_what_its_store_gives(eegmmi, tmp_path):
    where = ["subject=001", "subject=002", "run=1", "run=2"]
    splits = tmp_path / "splits.tsv"
    splits.write_text(tsv([("001", "train"), ("002", "val")], ("subject", "split")))
    store = bidsdl.convert(eegmmi, tmp_path / "store", hed=EYES, where=where, splits=splits, jobs=0, progress=False)
    bidsdl.train(store, run := tmp_path / "run", **QUICK)
    (file,) = eegmmi.glob("sub-003/eeg/*run-2_eeg.edf")
    own = store_like(run, eegmmi, tmp_path / "own", hed="closed=Eyes-closed", where=["subject=003", "run=2"])
    expected = predict(run, own)
    assert_same(predict(run, file), expected, ["onset", "label", "subject"])
    assert_same(predict(run, mne.io.read_raw(file, verbose="error")), expected, atol=1e-5)


def test_the_sidecars_of_a_file_count_in_a_dataset_and_beside_it(run, ds, tmp_path):
    data = eeg(20, seed=1)
    rows = [(name, "EOG" if name == "Fp1" else "EEG", "good") for name in CAP]
    ds.add([(7.5, 1, "BAD_move")], stem="sub-new_task-rest", data=data, channels=rows)
    expected = predict(run, store_like(run, ds, tmp_path / "store"))
    file = signal_file(ds, "new")
    assert_same(predict(run, file), expected)
    shutil.copytree(file.parent, tmp_path / "alone")
    assert_same(predict(run, tmp_path / "alone" / file.name), expected)

    (tmp_path / "alone" / "sub-new_task-rest_channels.tsv").unlink()
    without = predict(run, tmp_path / "alone" / file.name)
    assert not np.allclose(without["probability_open"], expected["probability_open"])


def test_a_known_subject_is_predicted_by_its_fold_and_a_new_one_by_all(run, four, store, tmp_path):
    expected = predict(run, store).query("subject == '02'")
    assert_same(predict(run, signal_file(four, "02")), expected, ["onset", "label"], atol=1e-6)

    raw = mne.io.read_raw(signal_file(four, "02"), verbose="error")
    whole = predict(run, signal_file(four, "02"), whole=True)
    assert_same(predict(run, raw), whole, ["onset", "subject"], atol=1e-5)

    x = torch.from_numpy(store.read(expected["row"]))
    with torch.no_grad():
        mean = sum(bidsdl.open_run(run).model(fold)(x).softmax(1)[:, 0] for fold in range(2)) / 2
    stranger = predict(run, as_raw(raw.get_data() * 1e6)).set_index("onset").loc[expected["onset"]]
    np.testing.assert_allclose(stranger["probability_open"], mean, atol=1e-5)
    assert not np.allclose(mean, expected["probability_open"], atol=1e-3)


def test_a_raw_is_not_changed_and_its_bad_channels_and_spans_count(cleaning_run, ds, tmp_path):
    data = eeg(30, seed=2)
    raw = as_raw(data).crop(4)
    raw.info["bads"] = ["Cz"]
    raw.set_annotations(mne.Annotations([7.5], [1], ["BAD_move"]))
    before = raw.copy()
    table, recordings = predict(cleaning_run, raw, summary=True)
    assert not mne.utils.object_diff(raw.info, before.info)
    assert (raw.annotations, raw.filenames, raw.first_samp) == (before.annotations, before.filenames, 512)
    np.testing.assert_array_equal(raw.get_data(), before.get_data())
    assert recordings[["epochs", "dropped"]].values.tolist() == [[9, 1]]

    rows = [(name, "EEG", "bad" if name == "Cz" else "good") for name in CAP]
    ds.add([(7.5, 1, "BAD_move")], stem="sub-new_task-rest", data=data[:, 512:], channels=rows, format="set")
    store = store_like(cleaning_run, ds, tmp_path / "store", dtype="float16")
    assert_same(table, predict(cleaning_run, store), atol=1e-4)
    raw.info["bads"] = []
    assert not np.allclose(predict(cleaning_run, raw)["probability_open"], table["probability_open"], atol=3e-4)


def test_the_montage_of_a_raw_places_channels_with_other_names(run):
    data, names = eeg(12, seed=3), [f"Ch{number}" for number in range(len(CAP))]
    raw = as_raw(data, names)
    average = {"set": "reference.to=average"}
    with pytest.raises(bidsdl.BidsdlError, match="neither standard names nor electrode positions"):
        predict(run, raw, **average)
    positions = {name: np.array(standard.standard_positions()[site]) for name, site in zip(names, CAP, strict=True)}
    raw.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    assert_same(predict(run, raw, **average), predict(run, as_raw(data), **average), atol=1e-5)


def test_own_channels_are_found_in_another_order_and_spelling(four, tmp_path):
    store = bidsdl.convert(four, tmp_path / "store", hed=EYES, pipeline="own-channels", **FAST)
    run, data = bidsdl.train(store, tmp_path / "run", **QUICK), eeg(12, seed=4)
    old = {new: old for old, new in standard.OLD_NAMES.items()}
    names = [f"EEG {old.get(name, name).upper()}" for name in CAP]
    assert_same(predict(run, as_raw(data[::-1], names[::-1])), predict(run, as_raw(data)), atol=1e-5)


def test_the_selection_is_the_runs_unless_the_user_gives_one(run, four, ds, caplog):
    file = signal_file(four)
    assert predict(run, file)["onset"].tolist() == [3, 5, 7, 9, 17, 19, 21, 23, 25]
    assert "Selecting as for the run's training data" in caplog.text
    assert predict(run, file, whole=True)["onset"].tolist() == list(range(3, 27, 2))
    assert predict(run, four, hed="x=Eyes-closed", where="subject=03")["label"].tolist() == ["x"] * 5
    assert set(predict(run, four, where="age>23")["subject"]) == {"04"}

    ds.add([(2, None, "closed")], stem="sub-a_task-rest", seconds=14, data=True)
    ds.add(stem="sub-b_task-other", seconds=14, data=True)
    table, recordings = predict(run, ds, summary=True)
    assert table["onset"].tolist() == [5, 7, 9]
    assert recordings["status"].tolist() == ["predicted", "not selected"]
    named = predict(run, sorted(ds.root.glob("*/eeg/*.vhdr")))
    assert named["label"].tolist() == ["closed"] * 3 + ["other"] * 4
    assert predict(run, ds, where="task=other")["onset"].tolist() == [3, 5, 7, 9]


def test_a_subject_whose_label_is_unknown_or_who_was_filtered_out_is_predicted(four, ds, tmp_path):
    store = bidsdl.convert(four, tmp_path / "store", label="sex", where=["age<30", "subject!=new"], **FAST)
    run = bidsdl.train(store, tmp_path / "run", **QUICK)
    for subject in ("new", "old"):
        ds.add(stem=f"sub-{subject}_task-rest", seconds=10, data=True)
    ds.write("participants.tsv", tsv([("sub-old", "F", 70)], ("participant_id", "sex", "age")))
    table = predict(run, ds)
    assert table["subject"].tolist() == ["new", "new", "old", "old"]
    assert table["label"].fillna("unknown").tolist() == ["unknown", "unknown", "F", "F"]


def test_event_locked_epochs_come_from_events_or_from_markers(ds, tmp_path):
    events = [(onset, 0, ("left", "right", "cue")[onset % 3]) for onset in range(1, 11)]
    for subject in "abc":
        ds.add(events, stem=f"sub-{subject}_task-rest", seconds=12, data=True)
    selection = {"label": "value", "where": "value!=cue", "tmin": -0.2, "tmax": 0.8, "baseline": (-0.2, 0)}
    store = bidsdl.convert(ds, tmp_path / "store", **selection, **FAST)
    run = bidsdl.train(store, tmp_path / "run", **QUICK)
    expected = predict(run, store).query("subject == 'b'")
    assert_same(predict(run, signal_file(ds, "b")), expected, ["onset", "label"], atol=1e-6)

    raw = mne.io.read_raw(signal_file(ds, "b"), verbose="error")
    with pytest.raises(bidsdl.BidsdlError, match="locked to events, and no events are selected"):
        predict(run, raw)
    raw.set_annotations(mne.Annotations(*zip(*events, strict=True)))
    assert_same(predict(run, raw), expected, ["onset", "label"], atol=1e-5)
    assert predict(run, raw, where="trial_type=cue", label="trial_type")["label"].tolist() == ["cue"] * 3


def test_a_run_on_windows_predicts_windows(four, store, ds, tmp_path):
    run = bidsdl.train(store, tmp_path / "run", window=4, **QUICK)
    assert_same(predict(run, four), predict(run, store), ["onset", "epoch", "recording"])
    ds.add(stem="sub-a_task-rest", seconds=9, data=True).add(stem="sub-b_task-rest", seconds=12, data=True)
    _, recordings = predict(run, ds, summary=True)
    assert recordings[["status", "epochs"]].values.tolist() == [["no epochs", 0], ["predicted", 1]]


def test_a_run_on_a_pool_uses_the_pipeline_of_the_same_dataset(four, store, tmp_path):
    other = Bids(tmp_path / "other", Name="Other")
    for subject in "abc":
        other.add(EVENTS, stem=f"sub-{subject}_task-rest", seconds=24, data=True, markers=[(5.2, 0.5, "BAD_move")])
    second = bidsdl.convert(other, tmp_path / "second", hed=EYES, set="filter.lowpass=8", **FAST)
    run = bidsdl.train([store, second], tmp_path / "run", **QUICK)
    assert_same(predict(run, other), predict(run, second))

    table, recordings = predict(run, [four, other], summary=True)
    expected_table, expected_recordings = predict(run, [store, second], summary=True)
    assert_same(table, expected_table, ["recording", "subject"], atol=1e-6)
    columns = ["recording", "subject", "epochs", "dropped"]
    pd.testing.assert_frame_equal(recordings[columns], expected_recordings[columns])
    assert recordings[columns].values.tolist()[-1] == ["Other/sub-c_task-rest_eeg", "Other/c", 5, 1]


def test_a_run_that_does_not_re_reference_warns_about_recordings_of_other_datasets(four, ds, tmp_path, recwarn):
    store = bidsdl.convert(four, tmp_path / "store", hed=EYES, **FAST | {"skip": ["bad_channels", "asr", "reference"]})
    run = bidsdl.train(store, tmp_path / "run", **QUICK)
    linked = Bids(tmp_path / "linked", Name="Linked").add(seconds=10, data=True, EEGReference="linked mastoids")
    predict(run, [signal_file(four), linked])
    assert not [each for each in recwarn if "keeps the reference" in str(each.message)]
    with pytest.warns(bidsdl.BidsdlWarning, match="keeps the reference of each recording"):
        predict(run, Bids(tmp_path / "vertex", Name="Vertex").add(seconds=10, data=True, EEGReference="Cz"))


def test_an_aligned_run_aligns_each_subject_on_all_of_their_recordings(ds, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "_STORE_BYTES", 1)
    dense = list(dict.fromkeys([*CAP, *(name for name in standard.standard_positions() if name.endswith("h"))]))[:70]
    for subject in "ab":
        for task in ("open", "closed"):
            names = dense if (subject, task) == ("b", "open") else CAP
            ds.add(stem=f"sub-{subject}_task-{task}", seconds=16, data=True, names=names)
    store = bidsdl.convert(ds, tmp_path / "store", **FAST)
    run = bidsdl.train(store, tmp_path / "run", align="subject", **QUICK)
    expected = predict(run, store)
    assert_same(predict(run, ds), expected, ["recording", "onset"], atol=1e-6)

    files = sorted(ds.root.glob("sub-a/eeg/*.vhdr"))
    raws = [as_raw(mne.io.read_raw(file, verbose="error").get_data() * 1e6) for file in files]
    for raw in raws:
        raw.info["subject_info"] = {"his_id": "sub-a"}
    for sources in (files, raws):
        assert_same(predict(run, sources), expected[:10], ["subject", "onset"], atol=1e-5)
    with pytest.warns(bidsdl.BidsdlWarning, match="mix of states"):
        predict(run, files[0])


def test_montage_net_takes_each_cap_of_a_dataset_as_it_is(store, ds, tmp_path):
    run = bidsdl.train(store, tmp_path / "run", **QUICK | {"model": "montage-net"})
    caps = {"a": ["O2", "Cz", "Fp1", "T7", "Pz", "T8"], "b": ["AF3", "AF4", "PO7", "PO8", "C1"]}
    for subject, names in caps.items():
        ds.add(stem=f"sub-{subject}_task-rest", seconds=12, rate=200, data=True, names=names)
    with pytest.warns(bidsdl.BidsdlWarning, match="trained against the mastoids"):
        table = predict(run, ds)
    for subject in caps:
        own = bidsdl.convert(ds, tmp_path / subject, pipeline="own-channels", where=f"subject={subject}", **FAST)
        assert own.channels == caps[subject]
        assert_same(table[table["subject"] == subject], predict(run, own))


def test_a_recording_that_cannot_be_used_does_not_lose_the_others(run, ds, tmp_path):
    for subject in "abcd":
        ds.add(stem=f"sub-{subject}_task-rest", seconds=5 if subject == "d" else 12, data=True)
    ds.add(stem="sub-e_task-rest", seconds=12, data=True, names=["Cz", "Pz"])
    signal_file(ds, "b").with_suffix(".eeg").unlink()
    result = bidsdl_command("predict", run, ds, "-o", tmp_path / "a.tsv")
    assert result.returncode == 3
    assert "(failed)" in result.stdout
    assert bidsdl_command("embed", run, ds, "-o", tmp_path / "b.tsv").returncode == 3
    table, recordings = (pd.read_csv(tmp_path / name, sep="\t") for name in ("a.tsv", "a_recordings.tsv"))
    assert recordings["status"].tolist() == ["predicted", "failed", "predicted", "no epochs", "failed"]
    assert recordings["epochs"].tolist() == [3, 0, 3, 0, 0]
    for row, phrase in ((1, "eeg is missing"), (3, "too short"), (4, "mastoid")):
        assert phrase in recordings["reason"][row]
    means = table.groupby("recording")[["probability_open", "probability_closed"]].mean()
    predicted = recordings.query("status == 'predicted'")
    np.testing.assert_allclose(predicted[means.columns], means)
    assert predicted["prediction"].tolist() == means.idxmax(axis=1).str.removeprefix("probability_").tolist()


def test_subjects_are_processed_a_few_at_a_time_and_nothing_is_left_behind(run, four, store, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(job, "_STORE_BYTES", 1)
    on_disk, usual = [], job.Converter.store
    monkeypatch.setattr(
        job.Converter,
        "store",
        lambda *arguments: on_disk.append(len(list(tmp_path.rglob("*.f32")))) or usual(*arguments),
    )
    assert_same(predict(run, four), predict(run, store), ["row", "recording", "onset"], atol=1e-6)
    assert on_disk == [1, 1, 1, 1]
    assert not list(tmp_path.iterdir())


def test_files_of_one_name_stay_different_recordings(run, tmp_path):
    files = [tmp_path / name / "rest.edf" for name in "ab"]
    for seed, file in enumerate(files):
        file.parent.mkdir()
        write_signal(file, "edf", eeg(12, seed=seed), 128, CAP)
    table = predict(run, files)
    assert table["recording"].tolist() == [str(file) for file in files for _ in range(3)]
    assert_same(table[3:], predict(run, files[1]), atol=1e-6)


def test_embed_takes_recordings_too(run, four, store):
    tables = [bidsdl.embed(run, source, fold=1, progress=False) for source in (four, store)]
    assert_same(*tables, ["recording", "onset"])


def test_the_summary_of_a_store_and_of_a_number(store, four, tmp_path):
    run = bidsdl.train(store, tmp_path / "run", target="age", **QUICK)
    table, recordings = predict(run, store, summary=True)
    np.testing.assert_allclose(recordings["prediction"], table.groupby("recording")["prediction"].mean())
    pd.testing.assert_frame_equal(predict(run, four, summary=True)[1], recordings)


def test_remote_datasets_and_files_give_what_local_ones_give(run, four, s3):
    url, file = s3.url(), signal_file(four)
    s3.fs.put(f"{four}/", f"{url}/ds/", recursive=True)
    s3.fs.put([str(each) for each in file.parent.glob("*_eeg.[ve]*")], f"{url}/alone/")
    columns = ["recording", "onset", "label"]
    assert_same(predict(run, f"{url}/ds"), predict(run, four), columns)
    assert_same(predict(run, f"{url}/ds/sub-01/eeg/{file.name}"), predict(run, file), columns)
    assert_same(predict(run, f"{url}/alone/{file.name}"), predict(run, file, whole=True), columns)


def test_a_run_that_does_not_know_its_selection_predicts_whole_recordings(run, four, out):
    shutil.copytree(run, out)
    description = json.loads((out / "run.json").read_text())
    del description["store"]["conversions"]
    (out / "run.json").write_text(json.dumps(description))
    assert_same(predict(out, signal_file(four)), predict(run, signal_file(four), whole=True))


def test_changing_the_pipeline_changes_the_epochs_and_warns(run, four):
    with pytest.warns(bidsdl.BidsdlWarning, match="differ from the one that the run was trained on"):
        assert len(predict(run, signal_file(four), set="epochs.trim=0")) == 15


def test_what_cannot_be_predicted_gets_a_clear_error(run, four, store, alpha_run, tmp_path):
    (tmp_path / "a.cnt").write_text("x")
    for arguments, phrase in [
        ((run, tmp_path / "absent.edf"), "does not exist"),
        ((run, tmp_path / "a.cnt"), "not a signal file that bidsdl reads"),
        ((run, four, store.url), "separate calls"),
        ((run, four, "--split", "test"), "Only a store has splits"),
        ((run, store.url, "--hed", "Eyes-open"), "--hed applies to recordings"),
        ((run, four, "--hed", "Eyes-opn"), "Did you mean Eyes-open"),
        ((alpha_run.url, four), "no pipeline has cut from recordings"),
    ]:
        assert_refused(bidsdl_command("predict", *arguments, "-o", tmp_path / "a.tsv"), phrase)
    with pytest.raises(bidsdl.BidsdlError, match="cannot be applied to an object of type ndarray"):
        predict(run, np.zeros((2, 24, 256)))
