"""Annotation files: the user's, the starter that `inspect` writes, and the bundled ones."""

import json

import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.core import bundled
from bidsdl.hed.hedtools import hed
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import FAST, Bids

CLOSED, OPEN = "Eyes Closed: Every 1000 ms", "Eyes Open: Every 1000 ms"


@pytest.fixture
def annotation(tmp_path):
    def write(content):
        path = tmp_path / "mine.json"
        path.write_text(json.dumps(content))
        return path

    return write


def test_a_file_replaces_or_extends_the_hed_of_the_values_that_it_lists(ds, spans, annotation):
    ds.add([(0, 5, "open"), (10, 5, "closed"), (20, 5, "1.0")])
    content = {"Value": {"hed": {"OPEN": "Red", "closed": "", "1": "Eyes-open"}}}
    assert spans(ds, "Eyes-open", annotate=annotation(content)) == [(20, 25)]
    assert spans(ds, "Red || Eyes-closed", annotate=annotation(content)) == [(0, 5), (10, 15)]
    content["bidsdl"] = {"keep_existing": True}
    assert spans(ds, "Eyes-open && Red", annotate=annotation(content)) == [(0, 5)]


def test_unlisted_values_keep_the_hed_of_a_value_column(tagged, spans, annotation):
    ds = tagged([(0, 5, "a"), (10, 5, "b"), (20, 5, "c")], "Label/#")
    path = annotation({"value": {"HED": {"a": "Red", "b": ""}}})
    assert spans(ds, "Red", annotate=path) == [(0, 5)]
    assert spans(ds, "Label/b || Label/c", annotate=path) == [(10, 15), (20, 25)]


@pytest.mark.parametrize("capital", ["Blue", ""])
def test_values_listed_in_two_letter_cases_stay_distinct(tagged, annotation, capital):
    ds = tagged([(0, 5, "a")], {"a": "Green"}).add([(10, 5, "A")], stem="sub-02_task-rest")
    path = annotation({"value": {"HED": {"a": "Red", "A": capital}}})
    assert bidsdl.select(ds, hed="Red", annotate=path)["subject"].tolist() == ["01"]


def test_an_entity_tags_whole_recordings_with_or_without_events(ds, annotation):
    ds.add(stem="sub-01_task-eyesclosed").add(stem="sub-01_task-music")
    ds.add([(5, 9000, "sync"), (40, None, "boundary"), (50, 9000, "sync")], stem="sub-02_task-eyesclosed")
    table = bidsdl.select(ds, hed="Eyes-closed", annotate=annotation({"task": {"HED": {"eyesclosed": "Eyes-closed"}}}))
    assert table[["subject", "onset", "duration"]].to_numpy().tolist() == [
        ["01", 0, 100],
        ["02", 0, 40],
        ["02", 40, 60],
    ]


def test_the_events_of_a_tagged_recording_have_its_tags_and_a_negation_cuts_them_out(tagged, spans, annotation):
    ds = tagged([(10, 2, "tone"), (30, 5, "cough")], {"tone": "Tone", "cough": "Cough"})
    path = annotation({"task": {"HED": {"rest": "Eyes-closed"}}})
    assert spans(ds, "Eyes-closed && Tone", annotate=path) == [(10, 12)]
    assert spans(ds, "Tone", during="Eyes-closed", annotate=path, tmin=0, tmax=1) == [(10, 11)]
    assert spans(ds, "Eyes-closed && ~Cough", annotate=path) == [(0, 30), (35, 100)]


def test_a_run_of_markers_is_one_span_that_a_pause_a_break_or_another_state_ends(ds, spans, annotation):
    times = {"closed": [*range(10, 20), *range(30, 50)], "open": [49.5, 50.5, 51.5], "boundary": [40.5], "x": [15.2]}
    ds.add([(time, None, value) for value in times for time in times[value]])
    path = annotation({"value": {"Join": {"closed": 1.5, "open": 1}}})
    for extent in (None, "next"):
        assert spans(ds, "Eyes-closed", annotate=path, extent=extent) == [(10, 20), (30, 40.5), (41, 49.5)]
    assert spans(ds, "Eyes-open", annotate=path) == [(49.5, 52.5)]


def test_the_last_marker_of_a_run_lasts_for_the_median_period(ds, spans, annotation):
    ds.add([(time, None, "closed") for time in (10, 10.5, 11.5, 12.5, 13.5, 16.5)])
    assert spans(ds, "Eyes-closed", annotate=annotation({"value": {"Join": {"closed": 4}}})) == [(10, 17.5)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"value": {"HED": {"open": "Eyes-opn"}}}, "Did you mean Eyes-open?"),
        ({"value": {"HED": {"open": "(Red"}}}, "never closes"),
        ({"value": {"HED": {"open": ["Red"]}}}, "must be text"),
        ({"value": {"open": "Red"}}, 'has no "HED" entry'),
        ({"open": "Red"}, "must describe a column"),
        ({"Value": {"HED": "Red"}, "VALUE": {"HED": "Blue"}}, "one column twice"),
        ({"value": {"Join": {"open": "often"}}}, "longest pause"),
        ({"bidsdl": {"format_version": 3}}, "Upgrade bidsdl"),
        ({}, "is empty"),
        (["Red"], "one JSON object"),
    ],
)
def test_an_invalid_file_is_an_error_with_its_path_and_the_cause(ds, annotation, content, cause):
    path = annotation(content)
    result = bidsdl_command("select", ds.add([(0, 5, "open")]), "--hed", "Eyes-open", "--annotate", path)
    assert_refused(result, path, cause)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"valu": {"HED": {"open": "Red"}}}, '"valu", which is neither an event column nor an entity'),
        ({"value": {"HED": {"open": "Eyes-open"}}, "VALUE": {"HED": "Red"}}, '"VALUE", which is neither an event'),
        ({"value": {"HED": {"opn": "Red"}}}, "do not occur in value: opn. Did you mean open"),
        ({"task": {"HED": {"task-rest": "Red"}}}, "do not occur in task: task-rest"),
    ],
)
def test_a_column_or_value_that_the_dataset_lacks_gives_a_warning(ds, annotation, content, message):
    with pytest.warns(BidsdlWarning, match=message):
        bidsdl.select(ds.add([(0, 5, "open")]), hed="Eyes-open", annotate=annotation(content))


def test_a_tilde_is_expanded_and_a_missing_file_is_an_error(ds, spans, annotation, monkeypatch):
    monkeypatch.setenv("HOME", str(annotation({"value": {"HED": {"open": "Red"}}}).parent))
    assert spans(ds.add([(0, 5, "open")]), "Red", annotate="~/mine.json") == [(0, 5)]
    for name in ("hbm", "x" * 5000):
        with pytest.raises(BidsdlError, match=r"does not exist.*hbn"):
            spans(ds, "Red", annotate=name)


def test_a_starter_lists_the_values_changes_nothing_and_works_once_filled_in(tmp_path, out):
    ds = Bids(tmp_path / "ds", {"value": {"Levels": {"go": "The start"}, "HED": {"go": "Cue"}}})
    rows = [(0, None, "go", 20, 0.31), (2, None, "é", 3, 0.52), (14, None, "boundary", None, None)]
    ds.add(rows, columns=("onset", "duration", "value", "code", "rt"), data=True, seconds=20)
    path = tmp_path / "starter.json"
    assert bidsdl_command("inspect", ds, "--starter", path).returncode == 0
    content = json.loads(path.read_text(encoding="utf-8"))
    assert {key: entry for key, entry in content.items() if key != "bidsdl"} == {
        "task": {"HED": {"rest": "Rest"}},
        "value": {"Levels": {"go": "The start"}, "HED": {"go": "", "é": ""}},
        "code": {"HED": {"3": "", "20": ""}},
    }
    assert bidsdl.select(ds, hed="Cue", annotate=path).equals(bidsdl.select(ds, hed="Cue"))

    content["code"]["HED"]["3"] = "Eyes-closed"
    path.write_text(json.dumps(content))
    assert bidsdl.convert(ds, out, hed="Eyes-closed", annotate=path, **FAST).index["onset"].tolist() == [5, 7, 9]
    assert_refused(bidsdl_command("inspect", ds, "--starter", path), path, "Name a new file")
    assert json.loads(path.read_text()) == content


def _simulate_known_dataset(root, name, **description):
    """Return a simulated dataset with the layout of a known one."""
    ds = Bids(root, None, HEDVersion=None, **description)
    if name == "hbn":
        return ds.add([(10, None, "instructed_toCloseEyes"), (50, None, "instructed_toOpenEyes")])
    if name == "ds003490":
        rows = [(t, None, CLOSED if t < 50 else OPEN, f"S  {3 + t % 2}") for t in [*range(10, 50), *range(60, 80)]]
        rows += [(0, None, "STATUS", "boundary"), (90, None, "Target Tone", "S200")]
        return ds.add(rows, columns=("onset", "duration", "trial_type", "value"))
    return ds.add(stem="sub-01_task-eyesclosed", seconds=50).add(stem="sub-01_task-music")


@pytest.mark.parametrize(
    ("name", "description", "closed"),
    [
        ("hbn", {"Name": "Healthy Brain Network (HBN) EEG - Release 7"}, (10, 50)),
        ("ds003490", {"DatasetDOI": "10.18112/openneuro.ds003490.v1.0.0"}, (10, 50)),
        ("ds004148", {"DatasetDOI": "doi:10.18112/openneuro.ds004148.v1.0.0"}, (0, 50)),
        ("ds004504", {"DatasetDOI": "doi:10.18112/openneuro.ds004504.v1.0.7"}, (0, 50)),
    ],
)
def test_a_bundled_annotation_applies_only_to_its_dataset_and_is_reported(
    tmp_path, spans, caplog, name, description, closed
):
    known, other = (
        _simulate_known_dataset(tmp_path / "known", name, **description),
        _simulate_known_dataset(tmp_path / "other", name),
    )
    assert spans(known, "Eyes-closed") == [closed]
    assert f"bundled annotation {name} (model-labelled)" in caplog.text
    assert_refused(bidsdl_command("select", known, "--hed", "Eyes-closed", "--no-auto-annotate"), "none has")
    caplog.clear()
    bidsdl.inspect(other)
    assert "bundled" not in caplog.text
    assert spans(other, "Eyes-closed", annotate=name, auto_annotate=False) == [closed]


@pytest.mark.parametrize("path", sorted(bundled.ANNOTATIONS.glob("*.json")), ids=lambda path: path.stem)
def test_a_bundled_annotation_is_valid_hed_and_says_where_it_came_from(path):
    content = json.loads(path.read_text(encoding="utf-8"))
    header = content.pop("bidsdl")
    assert header["labels"] == "model-labelled"
    assert "OpenNeuro" in header["source"]
    schema = hed.load_schema(f"{hed.__path__[0]}/schema/schema_data/HED8.3.0.xml")
    if "Sleep-stage" in str(content):
        schema = hed.load_schema(f"{hed.__path__[0]}/schema/schema_data/HED_score_2.0.0.xml")
    for text in (text for entry in content.values() for text in entry["HED"].values()):
        assert hed.HedString(text, schema).validate() == []


def test_columns_that_differ_only_in_case_are_annotated_apart(ds, spans, annotation):
    ds.add([(0, 5, "a", "b"), (10, 5, "b", "a")], columns=("onset", "duration", "value", "VALUE"))
    path = annotation({"value": {"HED": {"a": "Red"}}, "VALUE": {"HED": {"a": "Blue"}}})
    assert [spans(ds, colour, annotate=path) for colour in ("Red", "Blue")] == [[(0, 5)], [(10, 15)]]
