"""HED's model of time: `Delay`, `Inset` and rows of one onset, and the algebra that queries must obey."""

from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bidsdl
from bidsdl import BidsdlError
from bidsdl.bids.dataset import open_dataset
from bidsdl.core.timeline import union
from bidsdl.hed.annotator import Annotator
from bidsdl.planning.request import Request
from bidsdl.selection.cutting import place_epochs
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.extents import Extents
from bidsdl.selection.metadata import read_metadata
from bidsdl.selection.search import RecordingSearch
from bidsdl.selection.segments import LabeledMatch, RecordingMatches
from tests.support.datasets import Bids, tsv

COLUMNS = ("onset", "duration", "HED")
DEFINITIONS = {"definitions": {"HED": {"movie": "(Definition/Movie, (Green))"}}}


@pytest.fixture
def rows(tmp_path):
    return lambda *rows: Bids(tmp_path / "rows", DEFINITIONS).add([(t, 0, hed) for t, hed in rows], columns=COLUMNS)


def locked(ds, hed, **selection):
    table = bidsdl.select(ds, hed=hed, tmin=0, tmax=1, **selection)
    return list(zip(table["label"], table["event_onset"], strict=True))


def times(ds, query):
    return [time for _, time in locked(ds, query)]


def test_a_delay_group_is_an_event_of_its_own(rows):
    ds = rows(
        (5, "Sensory-event, Cross, (Delay/2 s, (Press)), (Delay/3000 ms, (Sensory-event, Feedback))"),
        (25, "(Delay/-1 s, (Beep)), (Delay/3 s, Duration/1 s, (Beep))"),
    )
    assert times(ds, "Sensory-event") == [5, 8]
    assert times(ds, "Beep") == [24, 28]
    assert times(ds, "~Sensory-event") == [7, 24, 28]
    assert locked(ds, {"cue": "Cross && ~Press", "press": "Press"}) == [("cue", 5), ("press", 7)]
    with pytest.raises(BidsdlError, match="never in that combination"):
        times(ds, "Cross && Press")


def test_a_delay_from_a_column_reference_times_each_row(tagged):
    sidecar = {"rt": {"HED": "(Delay/# s, (Press))"}}
    ds = tagged(
        [(5, 0, "a", 0.5), (9, 0, "a", None)], {"a": "Cue, {rt}"}, sidecar, columns=("onset", "duration", "value", "rt")
    )
    assert locked(ds, ["Cue", "Press"]) == [("Cue", 5), ("Press", 5.5), ("Cue", 9)]


@pytest.mark.parametrize("anchor", ["Def/Movie", "(Def-expand/Movie, (Green))"])
def test_an_inset_is_a_point_in_its_span_and_no_new_start(rows, spans, anchor):
    ds = rows((5, "(Def/Movie, Onset)"), (12, f"({anchor}, Inset, (Face))"), (20, f"({anchor}, Offset)"))
    for query in ("Def/Movie", "Green", "[Green]", "Green && ~Face", "Green && ~Onset || Green"):
        assert times(ds, query) == [5], query
    for query in ("Face", "Inset", "Def/Movie && Face", "{Def/Movie, Inset}"):
        assert times(ds, query) == [12], query
    assert spans(ds, "Def/Movie") == [(5, 20)]


def test_an_event_context_is_no_new_start(rows):
    assert times(rows((5, "Green"), (12, "Face, (Event-context, (Green))")), "Green") == [5]


def test_rows_of_one_onset_are_one_event(rows, caplog):
    ds = rows((5, "Red"), (5, "Target"), (15, "Red"), (18, "(Delay/2 s, (Target))"), (20, "Red"))
    assert times(ds, "Red && ~Target") == [15]
    assert times(ds, "Red && Target") == [5, 20]
    assert times(ds, "Red || Target") == [5, 15, 20]
    assert locked(ds, ["Red", "Target"]) == [("Red", 15)]
    assert "2 events that two labels match" in caplog.text


def test_a_key_press_that_coincides_with_a_stimulus_stays_an_event_of_its_own(rows):
    ds = rows((5, "Sensory-event, Red"), (5, "Agent-action, Press"), (5, "Target"), (9, "Sensory-event, Red"))
    assert times(ds, "~Sensory-event") == times(ds, "Red && Target") == [5]
    assert times(ds, "Sensory-event && ~Press") == [5, 9]
    assert locked(ds, ["Red", "Press"]) == [("Red", 9)]


def test_without_hed_the_same_samples_are_stored_once_or_not_at_all(ds, caplog):
    ds.add([(5, 0, "a"), (5, 0, "a"), (10, 0, "a"), (10.001, 0, "a"), (15, 0, "a"), (15.001, 0, "b")])
    assert locked(ds, None, label="value") == [("a", 5), ("a", 10)]
    assert "2 events that two labels match" in caplog.text
    assert "1 events that fall on the same sample" in caplog.text


def test_a_negation_cuts_only_its_own_event_out_of_a_tagged_recording(rows, spans):
    ds = rows((10, "(Def/Movie, Onset)"), (10, "Cough"), (12, "Beep"), (50, "(Def/Movie, Offset)"))
    path = ds.write("code/a.json", {"task": {"HED": {"rest": "Rest"}}})
    assert spans(ds, "Rest && ~Cough", annotate=path) == [(0, 10), (12, 100)]


TAGS = st.sampled_from(["Red", "Blue", "Beep", "Buzz"])
ELEMENTS = st.one_of(
    TAGS,
    st.builds("({}, {})".format, TAGS, TAGS),
    st.builds("(Duration/{} s, ({}))".format, st.integers(0, 9), TAGS),
    st.builds("(Delay/{} s, ({}))".format, st.integers(-1, 4), TAGS),
    st.builds("(Delay/{} s, Duration/{} s, ({}))".format, st.integers(1, 4), st.integers(1, 5), TAGS),
    st.builds("(Def/Movie, {}, ({}))".format, st.sampled_from(["Onset", "Inset"]), TAGS),
    st.just("(Def/Movie, Offset)"),
)
ONSETS = st.builds(lambda second, rest: second + rest, st.integers(1, 14), st.sampled_from([0, 0, 0, 0.001]))
TABLES = st.lists(
    st.tuples(ONSETS, st.none() | st.integers(1, 6), st.lists(ELEMENTS, max_size=5)), min_size=3, max_size=8
)
QUERIES = st.recursive(
    TAGS | st.sampled_from(["Green", "Def/Movie", "Rest", "[Red, Blue]"]),
    lambda inner: (
        st.builds("~({})".format, inner) | st.builds("({}) {} ({})".format, inner, st.sampled_from(["&&", "||"]), inner)
    ),
    max_leaves=3,
)
REQUESTS = {
    "tiled": Request.from_options({"set": {"epochs.trim": 0, "epochs.length": 1}}),
    "locked": Request.from_options({"tmin": 0, "tmax": 1}),
}
modes = pytest.mark.parametrize("mode", REQUESTS)


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """A function that places the epochs of each list of queries, one label a query, in a recording tagged `Rest`."""
    ds = Bids(tmp_path_factory.mktemp("algebra"), DEFINITIONS).add([], columns=COLUMNS, seconds=25)
    path = ds.write("code/a.json", {"task": {"HED": {"rest": "Rest"}}})
    dataset, selection = open_dataset(ds), replace(REQUESTS["tiled"].selection, annotate=(path,), auto_annotate=False)
    hed = DatasetHed(read_metadata(dataset, selection), selection)

    def place(table, mode, *selections):
        ds.path("events.tsv").write_text(tsv([(t, length, ", ".join(tags)) for t, length, tags in table], COLUMNS))
        (recording,), metadata = dataset.recordings, read_metadata(dataset, selection)
        events = metadata.events[recording.name]
        annotations = Annotator(hed.vocabulary).annotate(events, recording.entities)
        search = RecordingSearch(events, annotations, Extents(events, annotations.events, use_durations=True))
        for queries in selections:
            hits = [(text, hit) for text in queries for hit in search.find(hed.query(text), mode == "locked")]
            matches = RecordingMatches(tuple(LabeledMatch(text, hit.extents, hit.event, {}) for text, hit in hits))
            yield place_epochs(matches, events.timeline, REQUESTS[mode].pipeline.epochs, 128)

    return place


def covered(positions, mode):
    """Return the first samples of locked epochs, or the milliseconds of tiled segments."""
    if mode == "locked":
        return {start for starts in positions.starts for start in starts}
    spans = union((segment.onset, segment.stop) for segment in positions.segments)
    return {ms for start, stop in spans for ms in range(round(1000 * start), round(1000 * stop))}


@modes
@settings(max_examples=200)
@given(TABLES, TAGS | QUERIES, TAGS | QUERIES)
@example([(1, None, ["Red", "(Duration/2 s, (Blue))"])], "Red", "Blue")
@example([(1, 5, ["Red"]), (2, 1, ["Blue"])], "Rest && ~Red", "Blue")
def test_an_or_covers_what_each_side_covers(place, mode, table, a, b):
    results = place(table, mode, [a], [b], [f"({a}) || ({b})"], [f"({b}) || ({a})"])
    first, second, either, swapped = (covered(each, mode) for each in results)
    assert first | second <= either == swapped
    if mode == "locked":
        assert first | second == either


@modes
@settings(max_examples=100)
@given(TABLES, st.sampled_from([("Color", "Red", "Blue", "Green"), ("Sound", "Beep", "Buzz")]))
def test_a_tag_covers_just_what_its_descendants_cover(place, mode, table, family):
    ancestor, *descendants = (covered(each, mode) for each in place(table, mode, *([tag] for tag in family)))
    assert ancestor == set().union(*descendants)


@modes
@settings(max_examples=150)
@given(TABLES, st.lists(QUERIES, min_size=1, max_size=3))
def test_no_epoch_is_placed_twice_and_no_tiled_sample_has_two_labels(place, mode, table, queries):
    (positions,) = place(table, mode, queries)
    pairs = zip(positions.segments, positions.starts, strict=True)
    epochs = sorted((start, segment.label) for segment, starts in pairs for start in starts)
    for (before, label), (after, next_label) in pairwise(epochs):
        assert after - before >= (128 if mode == "tiled" and label != next_label else 1)


@modes
@settings(max_examples=100)
@given(TABLES, TAGS, TAGS)
def test_a_row_split_into_one_row_for_each_element_selects_the_same(place, mode, table, a, b):
    split = [(onset, duration, [element]) for onset, duration, elements in table for element in elements or [""]]
    queries = [[a], [f"{a} && {b}"], [f"{a} && ~{b}"]]
    whole, parts = ([covered(each, mode) for each in place(rows, mode, *queries)] for rows in (table, split))
    assert whole == parts
