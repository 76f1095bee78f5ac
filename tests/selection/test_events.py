"""Events tables and sidecars with the irregularities of real datasets."""

import json
import math

import pytest

import bidsdl
from bidsdl import BidsdlWarning
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import CAP, EYES, FAST, add_subject, tsv

COLUMNS = ("onset", "duration", "value")


def test_rows_are_sorted_and_events_without_an_onset_are_skipped_and_counted(tagged, spans):
    hed = {"a": "Red", "b": "Blue", "off": "(Def/X, Offset)", "d": "(Definition/X, (Green))"}
    ds = tagged([(50, None, "a"), (None, 5, "a"), (10, None, "b"), (10, None, "a"), (30, None, "off")], hed)
    with pytest.warns(BidsdlWarning) as caught:
        assert spans(ds, "Red") == [(10, 30), (50, 100)]
    assert {str(each.message) for each in caught} == {
        "Skipped 1 event with no onset.",
        "Skipped 1 Offset with no Onset.",
    }


def test_events_outside_the_recording_are_clipped_or_counted(ds, spans, caplog):
    ds.add([(-9, 4, "open"), (-2, 12, "open"), (40, 1, "closed"), (95, 8, "open"), (104, None, "open")])
    assert spans(ds, "Eyes-open") == [(0, 10), (95, 100)]
    assert "2 events that lie outside" in caplog.text


@pytest.mark.parametrize(("cell", "key"), [("1.0", "1"), ("1", "1.0"), ("1,0", "1"), ("01", "1"), ("1", " 1")])
def test_a_number_matches_in_any_format(tagged, spans, cell, key):
    ds = tagged([(10, 5, cell), (20, 5, "10")], {key: "Red", "10": "Blue"})
    assert spans(ds, "Red") == spans(ds, where="value=1") == [(10, 15)]


def test_short_values_in_two_letter_cases_in_one_table_stay_distinct_and_are_reported(tagged, spans, caplog):
    ds = tagged([(10, 5, "a"), (20, 5, "A")], {"a": "Red"})
    assert spans(ds, "Red") == [(10, 15)]
    assert 'The value "A" is treated as different from "a"' in caplog.text
    with pytest.warns(BidsdlWarning, match='does not cover "A".* Add "value=A"'):
        assert spans(ds, where="value=a") == [(10, 15)]


def test_a_word_that_the_sidecar_lists_once_matches_in_any_case_and_a_near_miss_is_reported(ds, caplog):
    ds.add([(10, 5, "Open"), (20, 5, "open"), (30, 5, "open.")])
    assert bidsdl.select(ds, hed="Eyes-open", label="value")["label"].tolist() == ["open", "open"]
    assert 'The value "open." has no HED, but "open" does' in caplog.text


def test_a_non_numeric_cell_gives_a_warning_in_a_numeric_comparison(ds):
    ds.add().add(stem="sub-02_task-rest")
    ds.write("participants.tsv", tsv([("sub-01", 9, 20), ("sub-02", "nine", "<5")], ("participant_id", "age", "score")))
    with pytest.warns(BidsdlWarning) as caught:
        assert bidsdl.select(ds, where="score<30")["subject"].tolist() == ["01"]
    age, score = (str(each.message) for each in caught)
    assert "nine in age cannot be read as age" in age
    assert "leaves out values that are not numbers: <5" in score


def test_values_that_a_sidecar_lists_in_two_letter_cases_stay_distinct(ds):
    ds.write("events.json", {"value": {"Levels": {"a": "Small", "A": "Capital"}, "HED": {"a": "Red"}}})
    ds.add([(10, 5, "a")]).add([(20, 5, "A")], stem="sub-02_task-rest")
    assert bidsdl.select(ds, hed="Red")["subject"].tolist() == ["01"]
    assert bidsdl.select(ds, label="value")["label"].tolist() == ["a", "A"]


def test_one_table_in_upper_case_does_not_create_an_extra_class(ds, caplog):
    for number, value in enumerate(["OPEN", "open", "open"]):
        ds.add([(10, 5, value)], stem=f"sub-0{number}_task-rest")
    assert bidsdl.select(ds, where="value=open", label="value")["label"].tolist() == ["open"] * 3
    assert '"open" for "OPEN" (sub-00' in caplog.text


@pytest.mark.parametrize(
    "malformed", [None, True, "#", ["a"], {"open": ["x"]}, {"open": "Label/\ud800"}, "9" * 5000], ids=range(7)
)
def test_json_of_the_wrong_shape_never_ends_in_a_traceback(ds, tmp_path, malformed):
    ds.add([(0, 5, "open")]).write(
        "events.json", {"value": dict.fromkeys(["HED", "Levels", "Join", "Units"], malformed)}
    )
    ds.write("dataset_description.json", {"Name": "Odd", "HEDVersion": malformed})
    assert bidsdl_command("inspect", ds, "--starter", tmp_path / "starter.json").returncode == 0
    assert_refused(bidsdl_command("select", ds, "--hed", "Red"), 'matches "Red"')


def test_a_duplicate_key_in_a_sidecar_is_reported(ds, spans, caplog):
    ds.add([(10, 5, "a")]).write("events.json", '{"value": {"HED": {"a": "Red", "a": "Blue"}}}')
    assert spans(ds, "Blue") == [(10, 15)]
    assert 'events.json gives "a" twice' in caplog.text


@pytest.mark.parametrize(
    ("units", "rows", "taken"),
    [
        (("ms", "ms"), [(10_000, 20_000), (50_000, 5_000)], "taken as ms"),
        (("ms", "ms"), [(10, 20), (50, 5)], "taken as seconds"),
        (("milliseconds", None), [(10_000, 20_000), (50_000, 5_000)], "taken as ms"),
        (("ms", "s"), [(10_000, 20), (50_000, 5)], "taken as ms"),
        (("s", "ms"), [(10, 20_000), (50, 5_000)], "durations in ms"),
        (("samples", "samples"), [(1280, 2560), (6400, 640)], "taken as samples"),
    ],
)
def test_stated_time_units_are_checked_against_the_recording_length(ds, spans, caplog, units, rows, taken):
    ds.write("events.json", EYES | {"onset": {"Units": units[0]}, "duration": {"Units": units[1]}})
    assert spans(ds.add([(*row, "open") for row in rows]), "Eyes-open") == [(10, 30), (50, 55)]
    assert taken in caplog.text


def test_onsets_that_cannot_be_seconds_are_an_error_until_their_unit_is_given(ds, spans):
    ds.add([(10_000, None, "open"), (50_000, None, "closed")])
    assert_refused(bidsdl_command("select", ds, "--hed", "Eyes-open"), "events.tsv", "not seconds", '"Units": "ms"')
    assert spans(ds, "Eyes-open", annotate=ds.write("code/a.json", {"onset": {"Units": "ms"}})) == [(10, 50)]


def test_a_duration_in_ms_that_hed_refers_to_is_converted_once(tagged, spans):
    sidecar = {"duration": {"Units": "ms", "HED": "Duration/# ms"}}
    assert spans(tagged([(10, 2500, "a")], {"a": "({duration}, (Red))"}, sidecar), "Red") == [(10, 12.5)]


def test_the_length_falls_back_to_the_signal_header_and_is_otherwise_unknown(ds, spans):
    ds.add([(5, None, "open")], data=True, seconds=20, RecordingDuration=None)
    assert spans(ds, "Eyes-open") == [(5, 20)]
    ds.add([(0, 9, "open"), (10, None, "open")], stem="sub-02_task-rest", RecordingDuration="n/a")
    result = bidsdl_command("select", ds, "--hed", "Eyes-open", "--where", "subject=02")
    assert [line.split("\t")[4:6] for line in result.stdout.splitlines()[1:]] == [["9.0", "1"], ["n/a", "n/a"]]
    assert "no RecordingDuration" in result.stderr


def test_a_broken_table_stops_select_with_a_workaround_and_fails_one_recording_in_convert(ds, out):
    for number in (1, 2):
        add_subject(ds, number)
    broken = ds.write("sub-02/eeg/sub-02_task-rest_events.tsv", tsv([("soon", 1, "open")], COLUMNS))
    workaround = "recording!=sub-02_task-rest_eeg"
    assert_refused(bidsdl_command("select", ds, "--hed", "Eyes-open"), broken, "line 2", workaround)
    assert len(bidsdl.select(ds, hed="Eyes-open", where=workaround)) == 1
    assert bidsdl_command("convert", ds, "--hed", "Eyes-open", "-o", out, "--jobs", 0).returncode == 3
    assert set(bidsdl.open_store(out).index["subject"]) == {"01"}


def test_subjects_without_participant_data_convert_and_a_stream_leaves_them_out(ds, out, caplog, recwarn):
    for number in (1, 2, 3):
        add_subject(ds, number)
    ds.write("participants.tsv", tsv([("sub-01", 20), ("sub-02", None)], ("participant_id", "age")))
    store = bidsdl.convert(ds, out, hed="Eyes-open", **FAST)
    assert [math.isnan(age) for age in store.index["age"]] == [False] * 4 + [True] * 8
    assert [float(age) for _, age in bidsdl.EpochStream(out, target="age")] == [20] * 4
    messages = caplog.text + " ".join(str(each.message) for each in recwarn)
    assert "does not list sub-03" in messages
    assert " 8 " in messages.replace("does not list", "")


@pytest.mark.parametrize("links", [False, True])
def test_without_signal_files_inspect_and_select_work_and_convert_says_to_fetch_them(ds, out, links):
    ds.add([(0, None, "closed")])
    if links:
        ds.path("eeg.json").with_suffix(".edf").symlink_to("../../.git/annex/objects/absent")
    assert bidsdl.select(ds, hed="Eyes-closed")["epochs"].tolist() == [47]
    report = json.loads(bidsdl_command("inspect", ds, "--json").stdout)
    assert report["tags"]["Eyes-closed"]["seconds"] == 100
    assert "datalad get" in report["problem"]
    assert_refused(bidsdl_command("convert", ds, "--hed", "Eyes-closed", "-o", out, "--jobs", 0), "datalad get")


def test_recordings_of_other_rates_and_caps_make_one_store_of_one_shape(ds, out):
    ds.add(data=True, seconds=12, rate=250).add(stem="sub-02_task-rest", data=True, seconds=12, names=CAP[:1:-1])
    assert bidsdl.convert(ds, out, **FAST).read().shape == (6, 24, 256)


@pytest.mark.parametrize("table", [None, "", "onset\tduration\n0\t20\n", "onset\tduration\tThe value\n0\t20\tclosed\n"])
def test_a_recording_without_matches_is_reported_if_other_subjects_have_some(ds, caplog, table):
    ds.add([(0, 20, "closed")]).add([(0, 20, "open")], stem="sub-01_task-other").add(stem="sub-02_task-rest")
    if table is not None:
        ds.write("sub-02/eeg/sub-02_task-rest_events.tsv", table)
    assert len(bidsdl.select(ds.root, hed="Eyes-closed")) == 1
    assert "Nothing is selected in 1 recording (sub-02_task-rest_eeg)" in caplog.text


@pytest.mark.parametrize("where", ["subject=01", "sex=F"])
def test_a_recording_that_is_filtered_out_is_not_reported(ds, caplog, where):
    ds.add([(0, 20, "closed")]).add([(0, 20, "closed")], stem="sub-02_task-rest")
    ds.write("participants.tsv", "participant_id\tsex\nsub-01\tF\nsub-02\tM\n")
    assert len(bidsdl.select(ds.root, hed="Eyes-closed", where=where)) == 1
    assert "Nothing is selected" not in caplog.text
