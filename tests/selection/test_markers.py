"""States that markers start, repeat and end: `Until` and `Join` in annotation files."""

import math

import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning


@pytest.fixture
def annotation(ds):
    return lambda **entry: ds.write("code/mine.json", {"bidsdl": {"format_version": 2}, "value": entry})


def at(**events):
    return [(onset, 0, value) for value, onsets in events.items() for onset in onsets]


def test_a_state_lasts_through_other_events_and_breaks_until_a_marker_that_ends_it(ds, spans, annotation):
    ds.add(at(closed=[10, 15, 40, 80], open=[30], stop=[60], flash=[11, 12, 41], boundary=[50]))
    path = annotation(Until={"closed": ["open", "stop"], "open": "closed"})
    for extent in (None, "next"):
        assert spans(ds, "Eyes-closed", annotate=path, extent=extent) == [(10, 30), (40, 50), (50, 60), (80, 100)]
    assert spans(ds, "Eyes-open", annotate=path) == [(30, 40)]
    assert spans(ds, "Eyes-closed", annotate=path, tmin=0, tmax=1) == [(10, 11), (40, 41), (80, 81)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_state_that_starts_as_its_end_marker_comes_is_not_ended_by_it(ds, spans, annotation, order):
    ds.add(at(closed=[10, 30], stop=[30, 45])[::order])
    assert spans(ds, "Eyes-closed", annotate=annotation(Until={"closed": "stop"})) == [(10, 30), (30, 45)]


def test_a_state_without_an_end_lasts_to_the_end_of_a_recording_of_unknown_length(ds, annotation):
    ds.add(at(closed=[10], flash=[20]), RecordingDuration=None)
    with pytest.warns(BidsdlWarning, match="duration n/a"):
        table = bidsdl.select(ds, hed="Eyes-closed", annotate=annotation(Until={"closed": []}))
    assert table["onset"].tolist() == [10]
    assert math.isnan(table["duration"][0])


@pytest.mark.parametrize("join", [[{"Values": ["fast", "slow"], "Pause": 3}], {"fast": 3, "slow": 3}])
def test_interleaved_markers_of_several_values_are_one_run(ds, spans, annotation, join):
    ds.add(at(fast=[*range(10, 30), *range(50, 60)], slow=[9.5, 12.5, 15.5, 51.5], flash=[20.2]))
    path = annotation(HED={"fast": "Eyes-closed", "slow": "Eyes-closed"}, Join=join)
    assert spans(ds, "Eyes-closed", annotate=path) == [(9.5, 30), (50, 60)]
    assert bidsdl.select(ds, hed="Eyes-closed", label="value", annotate=path)["label"].tolist() == ["fast", "fast"]


def test_runs_of_separately_joined_values_that_follow_each_other_stay_apart(ds, spans, annotation):
    ds.add(at(a=range(10, 20), b=range(20, 30)))
    path = annotation(HED={"a": "Eyes-closed", "b": "Eyes-closed"}, Join={"a": 2, "b": 2})
    assert spans(ds, "Eyes-closed", annotate=path) == [(10, 20), (20, 30)]


def test_an_end_marker_splits_a_run(ds, spans, annotation):
    ds.add(at(closed=range(10, 30), stop=[19.5]))
    path = annotation(Join={"closed": 2}, Until={"closed": "stop"})
    assert spans(ds, "Eyes-closed", annotate=path) == [(10, 19.5), (20, 30)]


def test_an_end_marker_that_the_dataset_lacks_gives_a_warning(ds, annotation):
    with pytest.warns(BidsdlWarning, match="do not occur in value: opne"):
        bidsdl.select(
            ds.add(at(closed=[1], open=[9])), hed="Eyes-closed", annotate=annotation(Until={"closed": "opne"})
        )


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"Until": ["open"]}, "the values that end it"),
        ({"Until": {"closed": None}}, "the values that end it"),
        ({"Join": [["a", "b"]]}, "longest pause"),
        ({"Join": [{"Values": ["a", "b"]}]}, "longest pause"),
        ({"Join": [{"Values": ["a", "b"], "Pause": 1}, {"Values": ["a"], "Pause": 2}]}, "longest pause"),
    ],
)
def test_an_entry_of_the_wrong_form_is_an_error_with_an_example(ds, annotation, entry, cause):
    with pytest.raises(BidsdlError, match=f"mine.json.*{cause}.*as in"):
        bidsdl.select(ds.add(at(closed=[1])), hed="Eyes-closed", annotate=annotation(**entry))
