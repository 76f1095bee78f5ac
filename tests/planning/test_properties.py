"""Properties that hold for any events table, checked against a simple reimplementation of the rules."""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bidsdl
from bidsdl import BidsdlError
from bidsdl.bids.dataset import open_dataset
from bidsdl.planning.plan import make_plan
from bidsdl.planning.request import Request
from tests.support.datasets import Bids, tsv

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")

SECONDS, RATE = 30, 128
COLUMNS = ("onset", "duration", "value")
HED = {
    "open": "Eyes-open",
    "closed": "Eyes-closed",
    "start": "(Def/Shut, Onset)",
    "stop": "(Def/Shut, Offset)",
    "late": "(Delay/1 s, Duration/4 s, (Eyes-open))",
    "definition": "(Definition/Shut, (Eyes-closed))",
}
BREAKS = ("boundary", "BAD_ACQ_SKIP")
QUERIES = {"open": "Eyes-open", "closed": "Eyes-closed"}

# In ms. Most times are near whole seconds, where segments touch and epochs only just fit.
TIMES = st.builds(lambda s, ms: 1000 * s + ms, st.integers(0, SECONDS), st.sampled_from([0, 0, 0, 3, -4, -19, 21, 437]))
DURATIONS = st.none() | st.builds(lambda s, ms: max(1000 * s - ms, 0), st.integers(0, 9), st.sampled_from([0, 7, 19]))
VALUES = st.sampled_from(["open", "closed", "start", "stop", "late", "other", *BREAKS, "BAD_move"])
TABLES = (
    st.lists(st.tuples(TIMES, DURATIONS, VALUES), max_size=10)
    .flatmap(
        lambda rows: st.tuples(
            st.just(rows), st.tuples(TIMES, DURATIONS, st.just("open")), st.tuples(TIMES, DURATIONS, st.just("closed"))
        )
    )
    .map(lambda parts: [*parts[0], *parts[1:]])
)
TILINGS = st.fixed_dictionaries(
    {
        "epochs.trim": st.sampled_from([0, 0, 0.5]),
        "epochs.length": st.sampled_from([1, 2, 0.7]),
        "epochs.overlap": st.sampled_from([0, 0.25]),
    }
)
WINDOWS = st.sampled_from([(0, 1), (-0.2, 0.8), (-2, 3), (0.5, 1)]).map(
    lambda window: {"epochs.tmin": window[0], "epochs.tmax": window[1]}
)


@pytest.fixture(scope="module")
def clock(tmp_path_factory):
    """A recording in which each sample encodes its own index."""
    ds = Bids(tmp_path_factory.mktemp("clock"), {"value": {"HED": HED}})
    return ds.add([], data=np.arange(SECONDS * RATE)[None] * [[0.1], [-0.1]], names=["Cz", "Pz"], format="set")


@pytest.fixture(scope="module")
def dataset(clock):
    return open_dataset(clock)


def write(ds, rows):
    in_seconds = [(onset / 1000, duration and duration / 1000, value) for onset, duration, value in rows]
    ds.path("events.tsv").write_text(tsv(in_seconds, COLUMNS))


def options(overrides):
    skip = ["baseline", "filter", "bad_channels", "reference", "asr"]
    return {"hed": QUERIES, "extent": "duration", "pipeline": "own-channels", "skip": skip, "set": overrides}


def plan_epochs(clock, dataset, rows, overrides):
    """Return the segments, each with the first and the last sample of its epochs."""
    write(clock, rows)
    request = Request.from_options(options(overrides))
    try:
        epoch_positions = make_plan(dataset, request).recordings[0].epoch_positions
    except BidsdlError as error:
        if "No time in" not in str(error):
            raise
        return []
    size = request.pipeline.epochs.n_times(RATE)
    return [
        (segment, [(first, first + size - 1) for first in starts])
        for segment, starts in zip(epoch_positions.segments, epoch_positions.starts, strict=True)
    ]


def label_masks(rows):
    """Return, for each label, a mask of the milliseconds that it matches."""
    end = 1000 * SECONDS
    skips = [(t, t + (d or 0) * (value == "BAD_ACQ_SKIP")) for t, d, value in rows if value in BREAKS]
    onsets = [t for t, _, value in rows if value not in (*BREAKS, "BAD_move")]
    onsets += [t + 1000 for t, _, value in rows if value == "late"]
    edges = sorted({t for t, _, value in rows if value in ("start", "stop")})
    starts, stops = ({t for t, _, value in rows if value == edge} for edge in ("start", "stop"))

    def next_break(time):
        inside = any(a <= max(time, 0) < b for a, b in skips)
        return time if inside else min((a for a, _ in skips if a > max(time, 0)), default=end)

    spans = [("open", t + 1000, t + 5000) for t, _, value in rows if value == "late"]
    for t, duration, value in rows:
        if value in QUERIES:
            following = min([onset for onset in onsets if onset > t] + [next_break(t)])
            spans.append((value, t, t + duration if duration else following))
    running = False
    for t, following in zip(edges, [*edges[1:], None], strict=False):
        running = t in starts and (running or t not in stops)
        if running:
            spans.append(("closed", t, next_break(t) if following is None else following))
    masks = {label: np.zeros(end, bool) for label in QUERIES}
    for label, start, stop in spans:
        masks[label][max(start, 0) : max(stop, 0)] = True
    for mask in masks.values():
        for start, stop in skips:
            mask[max(start, 0) : max(stop, 0)] = False
    return masks


def in_ms(first, last):
    """Return the times of an epoch's first and last sample, plus 0.5 ms of tolerance for rounded tables."""
    return 1000 * first / RATE + 0.5, 1000 * last / RATE + 0.5


@settings(max_examples=400)
@given(TABLES, TILINGS)
def test_tiled_epochs_stay_in_their_segment_and_share_no_time_with_another_label(clock, dataset, rows, overrides):
    masks = label_masks(rows)
    covered = {label: np.zeros_like(mask) for label, mask in masks.items()}
    other_label = {"open": masks["closed"], "closed": masks["open"]}
    for segment, epochs in plan_epochs(clock, dataset, rows, overrides):
        covered[segment.label][round(1000 * segment.onset) : round(1000 * segment.stop)] = True
        for first, last in epochs:
            assert segment.onset - 0.0005 <= first / RATE
            assert (last + 1) / RATE <= segment.stop + 0.020001
            start, stop = in_ms(first, last)
            assert not other_label[segment.label][int(start) : int(stop) + 1].any()
    for label, mask in masks.items():
        np.testing.assert_array_equal(covered[label], mask & ~other_label[label])


@settings(max_examples=400)
@given(TABLES, TILINGS | WINDOWS)
def test_no_epoch_crosses_a_break_a_bad_span_or_an_end(clock, dataset, rows, overrides):
    forbidden = [(t, t + (d or 0) * (value != "boundary")) for t, d, value in rows if value in (*BREAKS, "BAD_move")]
    for _, epochs in plan_epochs(clock, dataset, rows, overrides):
        for first, last in epochs:
            assert 0 <= first <= last < SECONDS * RATE
            start, stop = in_ms(first, last)
            assert not any(start < end and begin <= stop for begin, end in forbidden)


@settings(max_examples=150)
@given(TABLES.flatmap(lambda rows: st.tuples(st.just(rows), st.permutations(rows))), TILINGS | WINDOWS)
def test_the_order_of_rows_does_not_matter(clock, dataset, orders, overrides):
    assert plan_epochs(clock, dataset, orders[0], overrides) == plan_epochs(clock, dataset, orders[1], overrides)


@settings(max_examples=60)
@given(TABLES, TILINGS | WINDOWS)
def test_select_and_convert_agree(clock, dataset, rows, overrides):
    expected = [
        (segment.label, first)
        for segment, epochs in plan_epochs(clock, dataset, rows, overrides)
        for first, _ in epochs
    ]
    with tempfile.TemporaryDirectory() as folder:
        arguments = {"output": Path(folder) / "store", "jobs": 0, "progress": False, **options(overrides)}
        if not expected:
            with pytest.raises(BidsdlError):
                bidsdl.convert(clock, **arguments)
            return
        store = bidsdl.convert(clock, **arguments)
        index, samples = store.index, np.rint(store.read()[:, 0, 0] * 10)
    assert list(zip(index["label"], samples, strict=True)) == expected
    np.testing.assert_array_equal(index["onset"] * RATE, samples)
    table = bidsdl.select(clock, **options(overrides))
    assert Counter(zip(index["segment"], index["label"], strict=True)) == {
        (row.Index, row.label): row.epochs for row in table.itertuples() if row.epochs
    }
