"""Which rows of events.tsv are breaks, bad segments or an amplifier's status, and which only look like them."""

import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.bids.dataset import open_dataset
from bidsdl.bids.events.recording_events import read_events
from tests.support.datasets import FAST

TIMES = ("onset", "duration")


def read(ds, rows, *columns):
    """Return the events of a table whose rows are 10 s apart and last 1 s."""
    ds.add([(10 * i, 1, *row) for i, row in enumerate(rows, 1)], columns=(*TIMES, *columns))
    return read_events(open_dataset(ds).recordings[0])


@pytest.mark.parametrize("column", ["trial_type", "value", "description"])
def test_bad_segments_and_breaks_count_in_any_spelling_and_column(ds, column):
    bad = ["BAD", "bad", "BAD-muscle", "BADblink", "bad_move", "Bad Interval/UserDefined"]
    breaks = ["boundary", "DC Correction/", "EDGE", "discontinuity"]
    events = read(ds, [(text,) for text in [*bad, *breaks, "badger"]], column)
    assert events.timeline.bad_segments == tuple((10 * i, 10 * i + 1) for i in range(1, 7))
    assert events.timeline.gaps == tuple((10 * i, 10 * i) for i in range(7, 11))
    assert [event.cells[column] for event in events.events] == ["badger"]


@pytest.mark.parametrize(
    ("cells", "is_break"),
    [
        ({"value": -99}, True),
        ({"trial_type": "-99.0", "value": 1}, True),
        ({"trial_type": "STATUS", "value": -99}, True),
        ({"event_code": -99}, True),
        ({"trial_type": "rest", "value": -99}, False),
        ({"value": 4, "rt": -99}, False),
        ({"rating": -99}, False),
    ],
)
def test_minus_99_is_a_break_as_an_event_code_and_not_as_a_missing_value(ds, cells, is_break):
    events = read(ds, [tuple(cells.values())], *cells)
    assert (len(events.timeline.gaps), len(events.events)) == (is_break, not is_break)


@pytest.mark.parametrize(
    ("rows", "columns", "entry"),
    [
        ([("bad_outcome",), ("good_outcome",)], ["value"], {}),
        ([("BAD",), ("GOOD",)], ["value"], {}),
        ([("bad_outcome",)], ["value"], {"Levels": {"bad_outcome": "Money is lost"}}),
        ([("bad",)], ["value"], {"HED": {"bad": "Penalty"}}),
        ([("target", "bad")], ["trial_type", "quality"], {}),
        ([("word", "BAD")], ["trial_type", "value"], {}),
        ([("bad",), *[("x" * n,) for n in range(1, 60)]], ["word"], {}),
    ],
)
def test_a_condition_that_starts_with_bad_stays_an_event(ds, rows, columns, entry):
    ds.write("events.json", {"value": entry})
    events = read(ds, rows, *columns)
    assert (len(events.events), events.timeline.bad_segments) == (len(rows), ())


def test_a_level_that_describes_an_artifact_is_a_bad_segment(ds):
    ds.write("events.json", {"value": {"Levels": {"bad_x": "A noisy stretch"}}})
    assert read(ds, [("bad_x",)], "value").timeline.bad_segments == ((10, 11),)


def test_a_bad_segment_or_a_break_is_a_class_only_if_it_is_asked_for(ds, spans):
    ds.add([(10, 4, "BAD_blink"), (20, 4, "open"), (22, 0, "boundary")])
    assert bidsdl.select(ds, label="value", tmin=0, tmax=1)["label"].tolist() == ["open"]
    asked = bidsdl.select(ds, label="value", where={"value": ["bad_blink", "open"]}, tmin=0, tmax=1)
    assert asked[["label", "epochs"]].to_numpy().tolist() == [["BAD_blink", 1], ["open", 1]]
    assert spans(ds, where={"value": ["boundary", "open"]}) == [(20, 22), (22, 100)]


def test_the_signal_files_copy_of_a_bad_segment_that_is_asked_for_drops_nothing(ds, out):
    ds.add([(4, 2, "BAD_blink")], data=True, seconds=10, markers=[(4, 2, "BAD_blink")])
    assert len(bidsdl.convert(ds, out, where="value=BAD_blink", tmin=0, tmax=1, **FAST)) == 1


@pytest.fixture
def with_status(ds):
    rows = [(10, None, "closed", 1), (12, None, "SyncStatus/Sync On", 10001), (20, None, "STATUS", 7)]
    rows += [(30, None, "closed", 1), (35, None, "Impedance check", 2)]
    ds.write("events.json", {"trial_type": {"HED": {"closed": "Eyes-closed"}}})
    return ds.add(rows, columns=(*TIMES, "trial_type", "value"))


def test_a_status_is_no_class_in_any_column_unless_it_is_asked_for(with_status, caplog):
    def labels(**selection):
        return bidsdl.select(with_status, tmin=0, tmax=1, **selection)["label"].tolist()

    assert labels(label="trial_type") == ["closed", "closed"]
    assert "3 markers of the amplifier's status" in caplog.text
    assert labels(label="value") == ["1", "7", "1"]
    assert labels(hed="~Eyes-closed", label="value") == ["7"]
    assert labels(label="trial_type", where={"trial_type": ["STATUS", "Impedance check"]}) == [
        "STATUS",
        "Impedance check",
    ]
    with pytest.raises(BidsdlError, match="labeled with an amplifier's status"):
        labels(label="trial_type", where="value=7")


def test_a_status_does_not_end_an_event_but_a_trigger_and_an_impedance_check_do(with_status, spans):
    assert spans(with_status, "Eyes-closed") == [(10, 20), (30, 35)]


@pytest.mark.parametrize(("other", "gaps"), [("STATUS", ((20, 20),)), ("Trial", ())])
def test_an_epoch_row_is_a_restart_only_among_biosemi_triggers(ds, other, gaps):
    assert read(ds, [(other, 4), ("Epoch", None)], "type", "value").timeline.gaps == gaps


def test_zero_bytes_that_pad_a_markers_name_do_not_stop_the_table(ds):
    assert [event.cells["value"] for event in read(ds, [("go\0\0",), ("stop",)], "value").events] == ["go", "stop"]
