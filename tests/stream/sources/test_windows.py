"""Windows are cut from neighbouring epochs at read time. In `ramp_store`, each sample holds its own time."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.errors import CorruptedStoreError
from tests.support.conversions import quick
from tests.support.datasets import Bids
from tests.support.stores import store_from_arrays

RATE = 4
EPOCH = 8


def ramp_store(folder, segments, first_subject=0, **metadata):
    """Write epochs of 2 s. `segments` has the first samples of each segment's epochs, and two make a recording."""
    segment = np.repeat(np.arange(len(segments)), list(map(len, segments)))
    starts, subject = np.concatenate(segments), first_subject + segment // 2
    time = starts[:, None] + np.arange(EPOCH)
    epochs = np.stack([time, np.broadcast_to((2 * first_subject + segment)[:, None], time.shape)], 1)
    columns = {
        "subject": list(map(str, subject)),
        "label": np.where(segment % 2, "closed", "open").tolist(),
        "segment": segment % 2,
        "onset": starts / RATE,
    }
    return store_from_arrays(folder, epochs, columns, sfreq=RATE, **metadata)


def places(batches):
    """Return the segment and the first sample of each window, having checked that it is continuous."""
    found = []
    for x, _ in batches:
        for time, segment in x.numpy().astype(int):
            assert (np.diff(time) == 1).all()
            assert len(set(segment)) == 1
            found.append((int(segment[0]), int(time[0])))
    return found


def stretches(segments, is_kept=None):
    """Yield the segment, first sample and end of each stretch, by marking its samples one by one."""
    keeps = iter(np.ones(10_000, bool) if is_kept is None else is_kept)
    for number, starts in enumerate(segments):
        covered = np.zeros(max(starts) + EPOCH, bool)
        for start in starts:
            covered[start : start + EPOCH] |= next(keeps)
        for begin, end in np.flatnonzero(np.diff(covered, prepend=False, append=False)).reshape(-1, 2).tolist():
            yield number, begin, end


def random_segments(rng, step):
    """Segments that follow each other without a pause, and from which a sixth of the epochs were dropped."""
    segments, start = [], 0
    for _ in range(6):
        starts = start + np.round(step * np.arange(rng.integers(8, 25))).astype(int)
        segments.append(starts[rng.random(len(starts)) > 1 / 6])
        start = starts[-1] + EPOCH
    return segments


def test_windows_of_6_s_equal_a_store_converted_with_6_s_epochs(tmp_path):
    dataset = Bids(tmp_path / "ds")
    for number in (1, 2):
        events = [(0.3, None, "open"), (24.71 + number, None, "closed"), (48, None, "open")]
        dataset.add(events, stem=f"sub-0{number}_task-rest", seconds=62, data=True)
    short, long = quick(dataset, tmp_path / "2"), quick(dataset, tmp_path / "6", set=["epochs.length=6"])
    data = bidsdl.EpochDataset(short, window=6)
    x, y = data.arrays()
    assert len(x) == 12
    np.testing.assert_array_equal(x, long.read(), strict=True)
    assert [data.classes[number] for number in y] == long.index["label"].tolist()
    pd.testing.assert_frame_equal(data.index.drop(columns="checksum"), long.index.drop(columns="checksum"))
    options = {"split": "train", "where": "label=open", "target": ["row", "onset", "label"], "shuffle": True}
    for ours, theirs in zip(bidsdl.loader(short, window=6, **options), bidsdl.loader(long, **options), strict=True):
        np.testing.assert_array_equal(ours[0], theirs[0])
        np.testing.assert_equal(*({name: each.tolist() for name, each in y.items()} for _, y in (ours, theirs)))


@pytest.mark.parametrize("seed", range(16))
def test_the_windows_are_exactly_those_that_fit_between_the_gaps(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("bidsdl.stream.sources.windows._CHUNK_BYTES", 2**20 if seed % 2 else 400)
    rng = np.random.default_rng(seed)
    segments = random_segments(rng, [8, 8, 4, 5.6][seed % 4])
    store, length = ramp_store(tmp_path, segments), int(rng.integers(3, 30))
    stride = int(rng.integers(1, 35)) if seed % 3 else None
    expected = [
        (number, start)
        for number, begin, end in stretches(segments)
        for start in range(begin, end - length + 1, stride or length)
    ]
    options = {"window": length / RATE, "stride": stride and stride / RATE}
    assert places(bidsdl.loader(store, batch_size=7, **options)) == expected
    assert sorted(places(bidsdl.loader(store, shuffle=True, **options))) == expected
    data = bidsdl.EpochDataset(store, **options)
    assert (data.index["onset"] * RATE).tolist() == [start for _, start in expected]
    assert [data.classes[y] for y in data.arrays()[1]] == ["closed" if number % 2 else "open" for number, _ in expected]
    assert data[-1][0].shape == (2, length)


def test_no_window_has_an_epoch_that_a_filter_leaves_out(tmp_path):
    store = ramp_store(tmp_path, [np.arange(12) * EPOCH])
    assert places(bidsdl.loader(store, window=6, where="row!=4")) == [(0, 0), (0, 48), (0, 72)]
    assert places(bidsdl.loader(store, window=6, where=np.arange(12) < 8)) == [(0, 0), (0, 24)]
    with pytest.raises(BidsdlError, match="No window of"):
        bidsdl.loader(store, window=6, where=lambda index: index["row"] % 2 == 0)


@pytest.mark.parametrize("seed", range(8))
def test_jitter_moves_the_windows_in_each_pass_but_never_into_a_gap(tmp_path, seed):
    rng = np.random.default_rng(seed)
    segments = random_segments(rng, [8, 4][seed % 2])
    is_kept = rng.random(sum(map(len, segments))) > 0.1
    length, allowed = int(rng.integers(6, 18)), list(stretches(segments, is_kept))
    options = {"window": length / RATE, "where": is_kept, "shuffle": True, "target": "onset"}
    store = ramp_store(tmp_path, segments)
    fixed, batches = sorted(places(bidsdl.loader(store, **options))), bidsdl.loader(store, jitter=True, **options)
    passes = [list(batches) for _ in range(4)]
    assert len({tuple(sorted(places(each))) for each in passes} | {tuple(fixed)}) == 5
    for each in passes:
        moved = places(each)
        assert len(set(moved)) == len(fixed)
        assert [RATE * onset for _, y in each for onset in y.tolist()] == [start for _, start in moved]
        for number, start in moved:
            assert any(number == own and begin <= start <= end - length for own, begin, end in allowed)


def test_jitter_moves_windows_that_fill_their_segment(tmp_path):
    batches = bidsdl.loader(ramp_store(tmp_path, [np.arange(9) * EPOCH]), window=6, shuffle=True, jitter=True)
    middles = {sorted(places(batches))[1][1] for _ in range(20)}
    assert len(middles) > 8
    assert 12 <= min(middles) < 24 < max(middles) <= 36


@pytest.mark.parametrize("workers", [0, 2])
def test_a_weighted_pool_of_jittered_windows_resumes_exactly_with_other_ranks_and_workers(tmp_path, workers):
    rng = np.random.default_rng(workers)
    stores = [ramp_store(tmp_path / "a", random_segments(rng, 8)), ramp_store(tmp_path / "b", [np.arange(9) * 8], 3)]
    options = {"window": 3, "stride": 2, "shuffle": True, "jitter": True, "weights": [1, 1]}
    whole = bidsdl.loader(stores, **options)
    whole.set_epoch(3)
    state, found = whole.state_dict(), []
    for rank in range(3):
        batches = bidsdl.loader(stores, rank=rank, world_size=3, batch_size=4, **options)
        batches.load_state_dict(state)
        found += places(islice(batches, 2))
    rest = bidsdl.loader(stores, batch_size=5, num_workers=workers, **options)
    rest.load_state_dict(batches.state_dict())
    found += places(rest)
    assert sorted(found) == sorted(places(whole))
    assert sum(segment == 6 for segment, _ in found) == len(found) // 2
    with pytest.raises(BidsdlError, match="other epochs"):
        bidsdl.loader(stores, **options | {"window": 3.25}).load_state_dict(state)


def test_a_window_never_joins_two_stores_of_one_recording(tmp_path):
    parts = [
        ramp_store(tmp_path / str(start), [[start, start + 8, start + 16]], source={"name": "N"}) for start in (0, 24)
    ]
    assert places(bidsdl.loader(parts, window=4)) == [(0, 0), (0, 24)]


def test_windows_are_normalized_with_their_recording_and_checked_against_checksums(tmp_path):
    store = ramp_store(tmp_path, [[0, 8], [16, 24], [100, 108, 116, 124]])
    x, _ = bidsdl.EpochDataset(store, window=4, normalize="recording", channels=["E0"]).arrays()
    expected = (np.arange(32) - 15.5) / np.arange(32).std()
    np.testing.assert_allclose(x.reshape(2, 32), [expected] * 2, atol=1e-5)
    (shard,) = tmp_path.glob("data.zarr/x/c/*/*/*")
    shard.write_bytes(shard.read_bytes()[:70] + b"\1" + shard.read_bytes()[71:])
    with pytest.raises(CorruptedStoreError, match="checksum for row 1"):
        list(bidsdl.loader(store, window=4))


def test_what_cannot_give_windows_is_an_error_with_the_fix(tmp_path, folder):
    store = ramp_store(tmp_path / "tiled", [[0, 8, 16], [24, 32]])
    for source, options, message in [
        (store, {"window": 8}, "longest stretch without a gap lasts 6 s"),
        (store, {"window": 0}, "window must be a number of seconds"),
        (store, {"window": "4"}, "window must be a number of seconds"),
        (store, {"window": 4, "stride": np.nan}, "stride must be a number of seconds"),
        (store, {"stride": 2}, "without window"),
        (store, {"window": 4, "jitter": True}, "shuffle=True"),
        (store, {"shuffle": True, "jitter": True}, "both window"),
        (ramp_store(tmp_path / "locked", [[0, 8]], tmin=0), {"window": 4}, "locked to events"),
        (folder, {"window": 1}, "not cut from continuous recordings"),
    ]:
        with pytest.raises(BidsdlError, match=message):
            bidsdl.loader(source, **options)
    with pytest.warns(BidsdlWarning, match="No window of 6 s has the label closed"):
        bidsdl.loader(store, window=6)
