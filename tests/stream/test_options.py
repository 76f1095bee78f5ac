"""Filters, targets, balancing, channels, normalisation and transforms, compared with plain arrays."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.utils.data import DataLoader, Subset, WeightedRandomSampler

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.store.api import get_reader
from bidsdl.stream.normalization import Normalization, pooled_statistics
from tests.support.stores import all_epochs, checked_rows, edit_manifest, make_store, rename_classes

pytestmark = pytest.mark.filterwarnings("ignore:Leaving out")

ROWS = np.arange(300)
SUBJECT, CLOSED = ROWS // 30, ROWS % 30 < 10
FEMALE = (SUBJECT % 3 == 0) & (SUBJECT < 9)
EPOCHS = all_epochs()


def through_loader(store, **options):
    return list(bidsdl.loader(store, batch_size=1000, shuffle=True, **options))


def through_stream(store, **options):
    return list(DataLoader(bidsdl.EpochStream(store, shuffle=True, **options), 1000))


def through_dataset(store, **options):
    return list(DataLoader(bidsdl.EpochDataset(store, **options), 1000, shuffle=True))


@pytest.fixture(params=[through_loader, through_stream, through_dataset])
def batches(request, store):
    """A whole pass as one batch, through the loader and through each dataset."""
    return lambda **options: request.param(store, **{"target": "row"} | options)


def by_age(index):
    return index.sort_values("age", ascending=False)["age"] > 15


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"split": "val"}, (SUBJECT >= 6) & (SUBJECT < 9)),
        ({"split": "train", "where": "label=closed"}, (SUBJECT < 6) & CLOSED),
        ({"where": ["age>12", "age<=15.5", "sex!=F"]}, np.isin(SUBJECT, [2, 4, 5])),
        ({"where": {"subject": ["001", 4], "label": "open"}}, np.isin(SUBJECT, [1, 4]) & ~CLOSED),
        ({"where": {"age": 11.5}}, SUBJECT == 1),
        ({"where": "sex=n/a"}, SUBJECT == 9),
        ({"where": by_age}, (SUBJECT > 4) & (SUBJECT < 9)),
        ({"where": ROWS % 7 == 0}, ROWS % 7 == 0),
        ({"where": pd.Series(CLOSED)[::-1]}, CLOSED),
    ],
)
def test_a_filter_keeps_only_the_epochs_that_meet_it(batches, options, expected):
    assert sorted(checked_rows(batches(**options))) == ROWS[expected].tolist()


@pytest.mark.parametrize("where", ["subject=01", "subject=sub-01"])
def test_a_subject_filter_tells_labels_apart_that_are_the_same_number(tmp_path, where):
    rename_classes(make_store(tmp_path), "subject", {"002": "01", "003": "1"})
    assert bidsdl.EpochStream(tmp_path, where=where).index["row"].tolist() == ROWS[SUBJECT == 2].tolist()


def test_several_targets_each_belong_to_their_epoch_and_missing_ones_are_counted(batches):
    with pytest.warns(BidsdlWarning, match="Leaving out 30 of 300 epochs, which have no value for sex, age"):
        [(x, y)] = batches(target=["row", "label", "sex", "age"])
    rows = checked_rows([(x, y["row"])])
    assert sorted(rows) == list(range(270))
    assert y["label"].tolist() == CLOSED[rows].tolist()
    assert y["sex"].tolist() == (~FEMALE[rows]).tolist()
    assert y["age"].tolist() == (10.5 + SUBJECT[rows]).tolist()
    assert [values.dtype for values in y.values()] == [torch.int64] * 3 + [torch.float32]


def test_a_class_keeps_its_number_where_others_are_absent(store):
    batches = bidsdl.loader(store, target="subject", split="test", num_workers=2, batch_size=8)
    assert {number for _, y in batches for number in y.tolist()} == {9}
    assert batches.stream.classes[9] == "009"


@pytest.mark.parametrize(
    ("options", "groups", "counts"),
    [
        ({"balance": "label"}, CLOSED, [100, 100]),
        ({"balance": "sex"}, FEMALE, [90, 90]),
        ({"balance": True, "target": ["sex", "row"], "split": "train"}, FEMALE, [60, 60]),
        ({"balance": "subject", "where": "row>24"}, SUBJECT, [5] * 10),
    ],
)
def test_balancing_makes_classes_equally_common_without_repeats(batches, options, groups, counts):
    [(_, y)] = batches(**options)
    rows = (y["row"] if isinstance(y, dict) else y).tolist()
    assert np.bincount(groups[rows]).tolist() == counts
    assert len(set(rows)) == len(rows)


def test_balancing_by_subject_keeps_equally_many_whole_subjects_of_each_sex(store):
    chosen = [bidsdl.EpochStream(store, balance="sex", balance_unit="subject", seed=seed).index for seed in (0, 0, 1)]
    assert chosen[0].groupby("sex")["subject"].nunique().to_dict() == {"F": 3, "M": 3}
    assert set(chosen[0]["subject"].value_counts()) == {30}
    assert set(chosen[0]["subject"]) == set(chosen[1]["subject"]) != set(chosen[2]["subject"])


def test_balancing_counts_only_the_epochs_that_have_every_target(batches):
    [(_, y)] = batches(target=["row", "sex"], balance="label")
    rows = y["row"].numpy()
    assert SUBJECT[rows].max() == 8  # Subject 9 has no sex.
    assert np.bincount(CLOSED[rows]).tolist() == [90, 90]


def test_balancing_a_single_class_warns(store):
    with pytest.warns(BidsdlWarning, match="nothing to balance"):
        bidsdl.EpochStream(store, balance="sex", where="sex=F")


def test_channels_come_in_the_order_asked_for(batches):
    assert len(checked_rows(batches(channels=["E2", "e0"]), EPOCHS[:, [2, 0]])) == 300


def test_channels_that_differ_only_in_case_are_not_confused(tmp_path):
    channels = [{"name": name, "type": "eeg", "position": None} for name in ("Cz", "CZ", "Pz")]
    edit_manifest(make_store(tmp_path), channels=channels)
    assert len(checked_rows(through_loader(tmp_path, target="row", channels="Cz"), EPOCHS[:, :1])) == 300
    with pytest.raises(BidsdlError, match='no channel "cz"'):
        bidsdl.loader(tmp_path, channels=["cz"])


@pytest.mark.parametrize("kind", ["epoch", "recording", "train"])
def test_normalisation_uses_the_statistics_that_it_names(batches, kind):
    [(x, y)] = batches(normalize=kind, split="val", channels=["E2", "E1"])
    for epoch, row in zip(x.numpy(), y.tolist(), strict=True):
        basis = EPOCHS[{"epoch": row == ROWS, "recording": SUBJECT[row] == SUBJECT, "train": SUBJECT < 6}[kind]]
        expected = (EPOCHS[row] - basis.mean((0, 2), float)[:, None]) / basis.std((0, 2), float)[:, None]
        np.testing.assert_allclose(epoch, expected[[2, 1]], atol=1e-5)


def test_pooled_statistics_weight_each_recording_by_its_number_of_epochs(store):
    mean, variance = pooled_statistics(get_reader(store), np.r_[0:30, 120:130])
    # Ten of a recording's thirty epochs give it a third of the weight of a whole recording.
    epochs = np.concatenate([EPOCHS[SUBJECT == 0]] * 3 + [EPOCHS[SUBJECT == 4]])
    np.testing.assert_allclose(mean, epochs.mean((0, 2), float), rtol=1e-5)
    np.testing.assert_allclose(variance, epochs.var((0, 2), float), rtol=1e-5)


def test_a_flat_channel_is_normalised_to_zeros():
    x = np.linspace(-900, 900, 50, dtype=np.float32)[None, :, None].repeat(250, 2)
    Normalization().apply(x, np.arange(1))
    assert not x.any()


def test_a_transform_gets_each_epoch_after_channels_and_normalisation(batches):
    [(x, y)] = batches(channels=["E1"], normalize="epoch", transform=lambda epoch: epoch.numpy().clip(0).T)
    one = EPOCHS[y, 1]
    expected = (one - one.mean(1, keepdims=True)) / one.std(1, keepdims=True)
    np.testing.assert_allclose(x, expected.clip(0)[:, :, None], atol=1e-5)


def test_changing_a_batch_or_the_index_changes_nothing_that_comes_later(store):
    store.index["label"] = "open"
    batches = bidsdl.loader(store, target=["row", "label"], batch_size=300)
    for x, y in batches:
        x.zero_(), y["row"].zero_(), y["label"].zero_()
    [(x, y)] = batches
    assert checked_rows([(x, y["row"])]) == ROWS.tolist()
    assert y["label"].tolist() == CLOSED.tolist()


def test_the_map_style_dataset_follows_a_sampler(store):
    data = bidsdl.EpochDataset(store, target="row", split="val")
    positions = list(WeightedRandomSampler(np.ones(len(data)), 200, generator=torch.Generator().manual_seed(0)))
    assert checked_rows(DataLoader(data, 32, sampler=positions)) == [180 + position for position in positions]
    assert checked_rows(DataLoader(Subset(data, [5, 3]), 2)) == [185, 183]
    assert checked_rows([data[-1], data[np.int64(0)]]) == [269, 180]
    with pytest.raises(IndexError):
        data[90]


def test_scikit_learn_fits_the_arrays(store):
    x, y = bidsdl.EpochDataset(store, target="subject", where={"subject": ["000", "006"]}).arrays()
    np.testing.assert_array_equal(x, EPOCHS[np.isin(SUBJECT, [0, 6])])
    assert LogisticRegression().fit(x.mean(2)[::2], y[::2]).predict(x.mean(2)[1::2]).tolist() == [0] * 15 + [6] * 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "validation"}, "Choose from: train, val, test"),
        ({"target": "lable"}, "Did you mean label"),
        ({"target": []}, "must name a column"),
        ({"target": {"sex", "age"}}, "cannot be a set"),
        ({"target": "age", "split": "test"}, "None of the 30 epochs has a value for age"),
        ({"where": "agee>3"}, "Did you mean age"),
        ({"where": "label=close"}, "Did you mean closed"),
        ({"where": "age>99"}, "No epoch of .* meets"),
        ({"where": lambda index: index["age"]}, "300 booleans"),
        ({"where": [3, 4]}, "300 booleans"),
        ({"where": pd.Series(CLOSED, index=ROWS + 1)}, "300 booleans"),
        ({"balance": "age"}, "holds numbers"),
        ({"balance": "label", "balance_unit": "subject"}, "some subjects have several values"),
        ({"balance": True, "balance_unit": "session"}, '"epoch" or "subject"'),
        ({"balance_unit": "subject"}, "no effect without balance"),
        ({"channels": ["E7"]}, "Choose from: E0, E1, E2"),
        ({"channels": {"E0", "E1"}}, "cannot be a set"),
        ({"normalize": True}, "epoch, recording, train"),
        ({"transform": "flip"}, "must be a function"),
        ({"seed": 1.5}, "seed must be an integer"),
        ({"batch_size": 0}, "batch_size must be an integer of at least 1"),
        ({"batch_size": None}, "batch_size must be an integer of at least 1"),
        ({"num_workers": -1}, "num_workers must be"),
        ({"rank": 1}, "rank and world_size"),
        ({"rank": 2, "world_size": 2}, "rank and world_size"),
        ({"cache": "somewhere"}, "open already|already open"),
    ],
)
def test_a_wrong_option_is_an_error_that_suggests_a_fix(store, options, message):
    with pytest.raises(BidsdlError, match=message):
        bidsdl.loader(store, **options)


def test_a_misspelt_option_is_not_ignored(store):
    with pytest.raises(TypeError, match="Did you mean shuffle"):
        bidsdl.loader(store, shufle=True)


def test_an_empty_split_is_an_error_that_lists_the_fixes(tmp_path):
    with pytest.raises(BidsdlError, match=r'split_by="session".*splits.*cv'):
        bidsdl.EpochStream(make_store(tmp_path, subjects=2), split="val")
