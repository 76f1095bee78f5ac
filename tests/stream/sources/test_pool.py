"""A list of stores is one stream, with every promise of a single store."""

import pickle
import shutil
import threading
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.errors import CorruptedStoreError
from bidsdl.fs.s3_signing import make_signer
from bidsdl.store.fetch import Fetcher
from tests.support.proxy import Proxy
from tests.support.stores import checked_rows, edit_manifest, store_from_arrays

SIZES = (120, 60, 20)
STORE_OF_ROW = np.repeat([0, 1, 2], SIZES)
EPOCHS = np.random.default_rng(0).normal([[100], [0], [-50]], 10, (200, 3, 16)).astype("f2").astype("f4")
LABELS = ["open", "closed"] * 60 + ["task", "closed", "closed"] * 20 + ["open"] * 20


def subjects(count, each=10):
    return [f"{number // each:02d}" for number in range(count)]


@pytest.fixture(scope="module")
def urls(tmp_path_factory):
    """Three datasets, which differ in layout, sample type, order of channels, classes and columns."""
    root = tmp_path_factory.mktemp("pool")
    first = {"split": ["train"] * 100 + ["val"] * 20, "age": [30.0] * 120, "site": [1.0] * 120, "stage": [2.0] * 120}
    second = {"sex": ["F"] * 60, "site": ["Oslo"] * 60, "stage": [0.0] * 60, "store": ["own"] * 60}
    return [
        store_from_arrays(
            root / "z",
            EPOCHS[:120],
            {"subject": subjects(120), "label": LABELS[:120]} | first,
            source={"name": "A"},
            classes={"stage": ["2"]},
        ),
        store_from_arrays(
            root / "b",
            EPOCHS[120:180, [2, 0, 1]],
            {"subject": subjects(60), "label": LABELS[120:180]} | second,
            channels=["e2", "E0", "E1"],
            source={"name": "B"},
            classes={"stage": ["0"]},
            format="webdataset",
        ),
        store_from_arrays(
            root / "c",
            EPOCHS[180:],
            {"subject": subjects(20), "label": LABELS[180:]},
            source={"name": "C"},
            dtype="float16",
        ),
    ]


def small_store(folder, seed=0, split="train", shape=(3, 16), **metadata):
    epochs = np.random.default_rng(seed).normal(size=(4, *shape))
    return store_from_arrays(folder, epochs, {"subject": subjects(4, 2), "split": [split] * 4}, **metadata)


def test_stores_of_any_layout_type_and_channel_order_are_one_stream(urls):
    assert checked_rows(bidsdl.loader(urls, target="row", batch_size=33), EPOCHS) == list(range(200))
    stream = bidsdl.EpochStream(tuple(map(Path, urls)), target="row", shuffle=True)
    assert sorted(checked_rows(pickle.loads(pickle.dumps(stream)), EPOCHS)) == list(range(200))
    data = bidsdl.EpochDataset([bidsdl.open_store(urls[0]), *urls[1:]], target="row")
    assert checked_rows(data.__getitems__([199, 0, 130, 0]), EPOCHS) == [199, 0, 130, 0]
    assert [store.url for store in data.store] == urls


def test_each_shuffled_batch_mixes_the_stores(urls):
    batches = [y.tolist() for _, y in bidsdl.loader(urls, target="store", shuffle=True, batch_size=50)]
    assert [set(batch) for batch in batches] == [{0, 1, 2}] * 4


def test_classes_are_joined_by_name(urls):
    data = bidsdl.EpochDataset(urls)
    assert data.classes == ["open", "closed", "task"]
    assert [data.classes[number] for number in data.arrays()[1]] == LABELS


def test_the_index_has_the_store_and_every_column_and_distinct_subjects(urls):
    index = bidsdl.EpochStream(urls).index
    assert index["store"].tolist() == [urls[number] for number in STORE_OF_ROW]
    assert index["subject"].iloc[[0, 120, 199]].tolist() == ["A/00", "B/00", "C/01"]
    assert index["subject"].nunique() == index["recording"].nunique() == 20
    assert index["subject"].dtype == bidsdl.open_store(urls[0]).index["subject"].dtype
    some = index.iloc[[0, 120, 199]].astype(object).fillna("-")
    assert some[["age", "sex", "site", "index_store"]].to_numpy().tolist() == [
        [30, "-", "1", "-"],
        ["-", "F", "Oslo", "own"],
        ["-"] * 4,
    ]
    pd.testing.assert_frame_equal(bidsdl.EpochStream(urls, where="label=task").index, index[index["label"] == "task"])


@pytest.mark.parametrize(
    ("target", "classes", "values"),
    [
        ("age", None, [30] * 120),
        ("site", ["1", "Oslo"], ["1"] * 120 + ["Oslo"] * 60),
        ("stage", ["2", "0"], ["2"] * 120 + ["0"] * 60),
    ],
)
def test_a_target_that_only_some_stores_have_leaves_out_the_others(urls, target, classes, values):
    with pytest.warns(BidsdlWarning, match=f"Leaving out {200 - len(values)} of 200"):
        data = bidsdl.EpochDataset(urls, target=target)
    assert (data.classes and sorted(data.classes)) == (classes and sorted(classes))
    assert [data.classes[y] if classes else y for y in data.arrays()[1]] == values


def test_filters_and_balance_apply_to_the_whole_pool(urls):
    def rows(**options):
        return checked_rows(bidsdl.loader(urls, target="row", **options), EPOCHS)

    assert rows(split="val") == list(range(100, 120))
    assert rows(where={"store": urls[2]}) == rows(where=STORE_OF_ROW == 2) == list(range(180, 200))
    assert rows(where="subject=B/01") == list(range(130, 140))
    assert Counter(LABELS[row] for row in rows(balance="label")) == {"open": 20, "closed": 20, "task": 20}
    assert np.bincount(STORE_OF_ROW[rows(balance="store", balance_unit="subject")]).tolist() == [20, 20, 20]


def test_normalization_uses_the_statistics_of_the_right_recordings_and_channels(urls):
    by_recording = EPOCHS.reshape(20, 10, 3, 16)
    expected = (by_recording - by_recording.mean((1, 3), keepdims=True)) / by_recording.std((1, 3), keepdims=True)
    x, _ = bidsdl.EpochDataset(urls, normalize="recording").arrays()
    np.testing.assert_allclose(x, expected.reshape(x.shape), atol=1e-4)
    train = np.delete(EPOCHS, range(100, 120), 0)
    x, _ = bidsdl.EpochDataset(urls, normalize="train").arrays()
    np.testing.assert_allclose(x, (EPOCHS - train.mean((0, 2))[:, None]) / train.std((0, 2))[:, None], atol=1e-4)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"channels": ["E0", "E1", "Cz"]}, "only one store has E2, Cz"),
        ({"shape": (4, 16)}, "3 and 4 channels"),
        ({"sfreq": 64}, "128 and 64 Hz"),
        ({"shape": (3, 32)}, "epochs of 0.125 and 0.25 s"),
    ],
)
def test_another_shape_is_an_error_that_names_the_preset_common(urls, tmp_path, other, cause):
    with pytest.raises(BidsdlError, match=f'{cause}.*pipeline="common"'):
        bidsdl.loader([urls[0], small_store(tmp_path, **other)])


def test_a_list_that_is_no_pool_is_an_error(urls, tmp_path):
    for stores, message in [
        ([], "empty"),
        ([urls[0], urls[1], f"{urls[1]}/../z"], "twice"),
        (set(urls), "fixed order"),
        ([urls], "not a list"),
        ([urls[0], tmp_path], f"{tmp_path.name} is not a bidsdl store"),
    ]:
        with pytest.raises(BidsdlError, match=message):
            bidsdl.loader(stores)


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ({"name": "N", "folder": "f"}, {"name": "N", "folder": "f"}, True),
        ({"doi": "doi:10.18112/openneuro.ds000001.v1.0.0"}, {"accession": "ds000001", "name": "Renamed"}, True),
        ({"doi": "https://doi.org/10.1234/AB", "folder": "f"}, {"doi": "10.1234/ab", "folder": "g"}, True),
        ({"name": "N", "doi": "10.1234/a"}, {"name": "N", "doi": "10.1234/b"}, False),
        ({"name": "N", "doi": "n/a", "folder": "bids"}, {"name": "M", "doi": "n/a", "folder": "bids"}, False),
        ({}, {}, False),
    ],
)
def test_subjects_are_the_same_only_within_a_dataset_where_they_keep_one_split(tmp_path, first, second, is_same):
    a, b = small_store(tmp_path / "a", source=first), small_store(tmp_path / "b", 1, source=second)
    assert bidsdl.EpochStream([a, b]).index["subject"].nunique() == (2 if is_same else 4)
    test = small_store(tmp_path / "test", 1, "test", source=second)
    if is_same:
        with pytest.raises(BidsdlError, match=r"Subject 00 is in train in .*a, but in test in .*test\. .*splits"):
            bidsdl.loader([a, test], split="train")
    else:
        assert len(bidsdl.EpochStream([a, test], split="test")) == 4


def test_a_dataset_of_one_name_in_two_folders_is_known_by_its_epochs(tmp_path):
    a = small_store(tmp_path / "a", source={"name": "N", "folder": "here"})
    moved = {"source": {"name": "N", "folder": "there"}}
    with pytest.raises(BidsdlError, match="Subject 00"):
        bidsdl.loader([a, small_store(tmp_path / "same", 0, "test", **moved)])
    with pytest.warns(BidsdlWarning, match="4 epochs in common"):
        bidsdl.loader([a, shutil.copytree(a, tmp_path / "copy")])
    with pytest.warns(BidsdlWarning, match="count as different datasets.*Subject 00"):
        stream = bidsdl.EpochStream([a, small_store(tmp_path / "other", 1, "test", **moved)])
    assert stream.index["subject"].unique().tolist() == ["here/00", "here/01", "there/00", "there/01"]


def test_stores_that_are_split_by_session_in_one_way_may_share_subjects(tmp_path):
    source, splits = {"name": "N"}, {"by": "session", "seed": 0, "assigned": {"00/1": "train", "00/2": "test"}}
    a = small_store(tmp_path / "a", source=source, splits=splits)
    b = small_store(tmp_path / "b", 1, "test", source=source, splits=splits)
    assert len(bidsdl.EpochStream([a, b], split="test")) == 4
    edit_manifest(b, splits=splits | {"assigned": {"00/1": "test"}})
    with pytest.raises(BidsdlError, match="Subject 00"):
        bidsdl.loader([a, b])


def test_a_corrupted_store_is_named(urls, tmp_path):
    copy = Path(shutil.copytree(urls[2], tmp_path / "copy"))
    (shard,) = copy.glob("data.zarr/x/c/*/*/*")
    shard.write_bytes(b"\1" * 8 + shard.read_bytes()[8:])
    with pytest.raises(CorruptedStoreError, match=r"copy.*checksum for row 0"):
        list(bidsdl.loader([urls[0], copy], shuffle=True))


def test_the_stores_share_one_cache_of_limited_size(urls, tmp_path):
    copies = [shutil.copytree(url, tmp_path / f"copy{number}") for number, url in enumerate(urls)]
    list(bidsdl.loader(copies, cache=tmp_path / "small", cache_size=10_000))
    sizes = [path.stat().st_size for path in (tmp_path / "small").iterdir()]
    assert len(sizes) == 3
    assert 9000 < sum(sizes) <= 10_000
    list(bidsdl.loader(copies, cache=tmp_path / "large"))
    for folder in (*tmp_path.glob("copy*/data.zarr"), *tmp_path.glob("copy*/shards")):
        shutil.rmtree(folder)
    assert len(checked_rows(bidsdl.loader(copies, target="row", cache=tmp_path / "large"), EPOCHS)) == 200


def test_the_stores_share_one_pool_of_threads(urls, monkeypatch):
    threads, load = set(), Fetcher._load
    monkeypatch.setattr(Fetcher, "_load", lambda *all: threads.add(threading.current_thread()) or load(*all))
    list(bidsdl.loader(urls, shuffle=True))
    assert threading.current_thread() not in threads
    assert 1 <= len(threads) <= 2


def test_weights_give_each_store_its_share_with_even_repeats_and_a_new_sample_in_each_pass(urls):
    batches = bidsdl.loader(urls, target="row", shuffle=True, weights=[1, 2, 2], batch_size=50)
    passes = [np.bincount(checked_rows(batches, EPOCHS), minlength=200) for _ in range(6)]
    assert len(batches) == 4
    for counts in passes:
        assert np.bincount(STORE_OF_ROW, counts).tolist() == [40, 80, 80]
        assert [set(counts[store == STORE_OF_ROW]) for store in range(3)] == [{0, 1}, {1, 2}, {4}]
    assert len({tuple(counts) for counts in passes}) == 6
    assert (sum(passes[:3])[:120] == 1).all()


def test_weights_in_a_map_style_dataset_and_of_zero(urls):
    data = bidsdl.EpochDataset(urls, target="row", weights=np.array([0, 0.25, 0.75]))
    rows = checked_rows(data, EPOCHS)
    assert np.bincount(STORE_OF_ROW[rows]).tolist() == [0, 20, 60]
    assert data.index["row"].tolist() == rows


def test_weights_apply_to_a_balance_that_is_drawn_in_each_pass(urls):
    batches = bidsdl.loader(urls[:2], target="row", balance="label", balance_each_pass=True, weights=[2, 1])
    passes = [checked_rows(batches, EPOCHS) for _ in range(2)]
    assert [np.bincount(STORE_OF_ROW[rows]).tolist() for rows in passes] == [[40, 20]] * 2
    assert passes[0] != passes[1]


def test_invalid_weights_are_an_error(urls):
    for weights in ([1, 1], [1, -1, 1], [0, 0, 0], [1, np.nan, 1], "111", {0: 1, 1: 1, 2: 1}, 3):
        with pytest.raises(BidsdlError, match="list of 3 numbers"):
            bidsdl.loader(urls, weights=weights)
    with pytest.raises(BidsdlError, match="Give a list"):
        bidsdl.loader(urls[0], weights=[1])
    with pytest.raises(BidsdlError, match="b has the weight 1, but none of its epochs"):
        bidsdl.loader(urls, split="val", weights=[1, 1, 0])


@pytest.mark.parametrize("seed", range(12))
def test_a_pass_is_exact_when_it_resumes_with_other_ranks_and_batches(urls, seed):
    rng = np.random.default_rng(seed)
    options = {"target": "row", "shuffle": seed % 4 > 0, "seed": seed}
    options["weights"] = rng.integers(1, 6, 3).tolist() if seed % 3 else None
    whole = bidsdl.loader(urls, **options)
    whole.set_epoch(seed)
    state, rows = whole.state_dict(), []
    for count in (2, 1, None):
        layout = {"world_size": int(rng.integers(1, 4)) if count else 1, "batch_size": int(rng.integers(3, 15))}
        for rank in range(layout["world_size"]):
            batches = bidsdl.loader(urls, rank=rank, num_workers=2 * (seed < 3 and not count), **layout, **options)
            batches.load_state_dict(state)
            rows += checked_rows(islice(batches, count), EPOCHS)
        state = batches.state_dict()
    assert sorted(rows) == sorted(checked_rows(whole, EPOCHS))
    assert len(rows) == 200


def test_a_state_needs_the_same_stores_in_the_same_order_and_the_same_shares(urls):
    state = bidsdl.loader(urls, weights=[1, 1, 2]).state_dict()
    bidsdl.loader(urls, weights=[0.25, 0.25, 0.5]).load_state_dict(state)
    for stores, weights in [(urls, None), (urls, [1, 2, 1]), (urls[::-1], [1, 1, 2])]:
        with pytest.raises(BidsdlError, match="other epochs"):
            bidsdl.loader(stores, weights=weights).load_state_dict(state)


def test_the_stores_of_a_bucket_open_together_and_look_up_credentials_once(s3, urls, monkeypatch):
    remote, lookups, together = [s3.upload(url) for url in urls], [], threading.Barrier(3, timeout=60)
    monkeypatch.setattr("bidsdl.fs.s3_direct.make_signer", lambda *all: lookups.append(all) or make_signer(*all))

    def wait_for_all_manifests(request):
        if "bidsdl.json" in request.path:
            together.wait()

    with Proxy(s3.port, fault=wait_for_all_manifests) as proxy:
        options = {"target": "row", "shuffle": True, "storage_options": {"endpoint_url": proxy.endpoint}}
        batches = bidsdl.loader(remote, **options)
        assert sorted(checked_rows(batches, EPOCHS)) == list(range(200))
        assert not together.broken
        assert sum("bidsdl.json" in seen.path for seen in proxy.seen) == 3
        assert len(lookups) == 1
    spawned = bidsdl.loader([*remote[:2], urls[2]], target="row", num_workers=1, multiprocessing_context="spawn")
    assert checked_rows(spawned, EPOCHS) == list(range(200))
    with pytest.raises(BidsdlError, match=f"{remote[0]}-typo is not a bidsdl store"):
        bidsdl.loader([f"{remote[0]}-typo", remote[1]])
