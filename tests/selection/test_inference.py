"""Inferred HED in a selection: when it applies, how long its states last, and what a store and a starter keep."""

import csv
import json
import re
import shutil
import tarfile

import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.hed.inference import eyes
from tests.support.commands import bidsdl_command
from tests.support.datasets import FAST, Bids


@pytest.fixture
def plain(tmp_path):
    return Bids(tmp_path / "ds", None)


def markers(*pairs, duration=None):
    return [(onset, duration, value) for onset, value in pairs]


def selected(dataset, query, column="task", **options):
    return bidsdl.select(dataset, hed=query, **options)[column].tolist()


def assert_no_match(dataset, query, **options):
    with pytest.raises(BidsdlError, match="No event of"):
        bidsdl.select(dataset, hed=query, **options)


@pytest.mark.parametrize("stem", ["task-eyesclosed", "task-a_acq-EyesClosed", "ses-closedeyes_task-a"])
def test_an_entity_tags_the_whole_recording_and_says_so(plain, spans, caplog, stem):
    plain.add(markers((40, "boundary"), (50, "beep")), stem=f"sub-01_{stem}").add(stem="sub-02_task-eyesopen")
    assert spans(plain, "Eyes-closed") == [(0, 40), (40, 100)]
    assert re.search(r'Inferred HED.*auto_annotate=False.*\n  Eyes-closed for the \w+ "\w+"$', caplog.messages[0])
    assert_no_match(plain, "Eyes-closed", auto_annotate=False)


def test_a_task_name_counts_unless_it_was_copied_to_other_tasks(plain):
    plain.add(stem="sub-01_task-a", TaskName="Eyes closed").add(stem="sub-01_task-b", TaskName="Counting")
    assert selected(plain, "Eyes-closed") == ["a"]
    plain.add(stem="sub-01_task-b", TaskName="Eyes closed")
    assert_no_match(plain, "Eyes-closed")


def test_nothing_is_inferred_for_a_query_that_matches_the_datasets_own_tags(ds, spans, caplog):
    ds.add(markers((10, "closed"), (20, "x")), stem="sub-01_task-a").add(stem="sub-01_task-eyesclosed")
    assert spans(ds, "Eyes-closed") == [(10, 20)]
    assert "Inferred" not in caplog.text
    ds.add(stem="sub-01_task-eyesopen")
    assert selected(ds, ["Eyes-closed", "Eyes-open"]) == ["a", "eyesopen"]


def test_the_datasets_own_hed_overrules_its_words(tagged):
    assert_no_match(tagged(markers((0, "eyes closed")), {"eyes closed": "Eyes-open"}), "Eyes-closed")


def test_inferred_tags_add_to_the_datasets_own(tagged, spans):
    ds = tagged(markers((10, "target"), (20, "standard"), duration=1), {"target": "Tone", "standard": "Tone"})
    assert spans(ds, "Tone && Target") == [(10, 11)]


def test_a_recording_that_cannot_be_read_does_not_stop_inference(plain, out):
    plain.add(stem="sub-01_task-eyesclosed", data=True, seconds=10).add(stem="sub-02_task-eyesclosed")
    plain.write("sub-02/eeg/sub-02_task-eyesclosed_events.tsv", "value\nx\n")
    with pytest.warns(bidsdl.BidsdlWarning, match="1 recording failed"):
        assert bidsdl.convert(plain, out, hed="Eyes-closed", **FAST).index["subject"].tolist() == ["01"] * 2


def test_a_code_has_the_meaning_of_its_own_task_and_its_own_sidecar(plain):
    for stem in ("sub-01_task-a", "sub-01_task-b", "sub-02_task-a"):
        plain.add(markers((10, "S  2"), (50, "S  4")), stem=stem)
    plain.write("task-a_events.json", {"value": {"Levels": {"S 2": "Eyes open", "S 4": "Eyes closed"}}})
    plain.write("task-b_events.json", {"value": {"Levels": {"S 4": "A red square"}}})
    swapped = {"value": {"Levels": {"S 2": {"Description": "Eyes closed"}, "S 4": "Eyes open"}}}
    plain.write("sub-02/eeg/sub-02_task-a_events.json", swapped)
    table = bidsdl.select(plain, hed="Eyes-closed")
    assert table[["subject", "task", "onset", "duration"]].to_numpy().tolist() == [
        ["01", "a", 50, 50],
        ["02", "a", 10, 40],
    ]


def test_levels_are_found_under_matlabs_keys_and_under_another_marker_column(plain, spans):
    levels = {"value": {"Levels": {"x7": "Eyes closed"}}, "trial_type": {"Levels": {"look": "Eyes open", "8": "End"}}}
    plain.add(markers((10, "7"), (20, "8"), (30, "look"))).write("events.json", levels)
    assert spans(plain, "Eyes-closed") == [(10, 30)]


@pytest.mark.parametrize("duration", [None, 0.002, 1])
def test_a_state_outlasts_other_events_and_breaks(plain, spans, duration):
    rows = [(10, "eyes closed"), (12, "flash"), (14, "tone end"), (15, "eyes_open_end"), (30, "eyes open")]
    plain.add([*markers(*rows, (50, "eyes closed"), duration=duration), (60, None, "boundary")])
    assert spans(plain, "Eyes-closed") == [(10, 30), (50, 60), (60, 100)]


@pytest.mark.parametrize(
    "end", ["eyes_closed_end", "EC stop", "end", "Block End", "EndOfRest", "instruction: open eyes", "ojos abiertos"]
)
def test_a_state_ends_at_a_marker_of_its_end(plain, spans, end):
    assert spans(plain.add(markers((10, "eyes closed"), (20, "flash"), (30, end))), "Eyes-closed") == [(10, 30)]


def test_a_state_with_a_real_duration_keeps_it(plain, spans):
    assert spans(plain.add(markers((10, "eyes closed"), (70, "eyes open"), duration=20)), "Eyes-closed") == [(10, 30)]


@pytest.mark.parametrize(("description", "stop"), [("Eyes closed, start", 60), ("Eyes closed", 100)])
def test_a_start_marker_ends_at_a_code_that_only_ever_follows_it(plain, spans, description, stop):
    plain.write("events.json", {"value": {"Levels": {"4": description}}})
    assert spans(plain.add(markers((9, "1"), (10, "4"), (60, "11"))), "Eyes-closed") == [(10, stop)]
    assert spans(plain.add(markers((10, "4"), (20, "11"), (60, "11"))), "Eyes-closed") == [(10, 100)]


def test_repeated_markers_of_several_values_are_one_span_that_ends_with_the_last(plain, spans):
    times = [*range(10, 30), *range(40, 50)]
    rows = [(time, "closed eyes, odd" if time % 2 else "closed eyes, even") for time in times]
    assert spans(plain.add(markers(*rows, (15.5, "key"))), "Eyes-closed") == [(10, 30), (40, 50)]


def test_a_marker_that_is_noted_again_now_and_then_is_not_a_run(plain, spans):
    plain.add(markers((10, "eyes closed"), (13, "eyes closed"), (40, "eyes closed"), (90, "eyes open")))
    assert spans(plain, "Eyes-closed") == [(10, 90)]


def test_trials_that_each_name_the_state_stay_apart(plain, spans):
    rows = [(time, 1, "target" if time == 14 else "standard", "eyes closed") for time in range(10, 20, 2)]
    plain.add(rows, columns=("onset", "duration", "value", "condition"))
    assert spans(plain, "Target && Eyes-closed") == [(14, 15)]


def test_a_column_that_labels_every_row_of_a_trial_is_not_the_stimulus(plain):
    rows = [(10, 1, "target", "stimulus"), (11, 1, "target", "response"), (20, 1, "standard", "stimulus")]
    assert_no_match(plain.add(rows, columns=("onset", "duration", "trial_type", "value")), "Target")


def test_rest_lasts_to_its_end_marker_or_else_like_any_event(plain, spans):
    assert spans(plain.add(markers((10, "rest_start"), (20, "x"), (30, "rest_end"))), "Rest") == [(10, 30)]
    assert spans(plain.add(markers((10, "rest"), (20, "cue"), (30, "rest"), (35, "cue"))), "Rest") == [
        (10, 20),
        (30, 35),
    ]


def test_events_overrule_the_name_of_their_recording(plain, spans):
    plain.add(markers((10, "standard"), (11, "deviant")), stem="sub-01_task-rest")
    plain.add(markers((0, "eyes closed"), (60, "eyes open")), stem="sub-01_task-eyesclosed")
    plain.add(stem="sub-01_task-eyesclosed_acq-eyesopen")
    assert spans(plain, "Eyes-closed") == [(0, 60)]
    assert_no_match(plain, "Rest")


def test_a_sleep_stage_ends_at_the_next_score_and_not_at_an_arousal(plain, spans):
    scores = ["Wake", "N2", "N2", "N2", "Artefact", "N2", "REM", "REM", "REM"]
    plain.add(markers(*((30 * i, score) for i, score in enumerate(scores)), (70, "Arousal")), seconds=400)
    assert spans(plain, "Sleep-stage-N2") == [(30, 120), (150, 180)]
    assert spans(plain, "Sleep-stage-REM") == [(180, 270)]
    assert spans(plain, "Awake") == [(0, 30)]


def test_a_side_and_a_limb_form_a_group(plain, spans):
    plain.add(markers((10, "left_hand"), (20, "right_hand"), (30, "feet"), duration=4), stem="sub-01_task-MI")
    assert spans(plain, "Imagined-action && {Left, Hand}") == [(10, 14)]
    assert spans(plain, "To-left-of") == [(10, 14)]
    assert spans(plain, "Imagined-action && To-right-of") == [(20, 24)]
    assert spans(plain, "Imagined-action && Foot") == [(30, 34)]


def test_a_store_records_its_inferred_tags_and_keeps_them_when_it_grows(ds, out, monkeypatch):
    ds.add(stem="sub-01_task-eyesclosed", data=True, seconds=10)
    bidsdl.convert(ds, out, hed="Eyes-closed", **FAST)
    (tag,) = json.loads((out / "bidsdl.json").read_text())["source"]["inferred_hed"]
    assert (tag["column"], tag["value"], tag["hed"]) == ("task", "eyesclosed", "Eyes-closed")

    # The query now matches the dataset's own HED, and the rules no longer know the word.
    ds.add(markers((0, "closed")), stem="sub-02_task-a", data=True, seconds=10)
    ds.add(stem="sub-03_task-eyesclosed", data=True, seconds=10)
    monkeypatch.setattr(eyes, "find_state", lambda words: None)
    store = bidsdl.convert(ds, out, hed="Eyes-closed", **FAST)
    assert store.index["subject"].tolist() == ["01", "01", "02", "02", "03", "03"]
    assert json.loads((out / "bidsdl.json").read_text())["source"]["inferred_hed"] == [tag]
    assert set(bidsdl.convert(ds, out, hed="Eyes-closed", overwrite=True, **FAST).index["subject"]) == {"02"}


def test_a_starter_is_filled_in_and_selects_the_same(plain, spans, tmp_path):
    rows = markers(*((time, "eyes closed") for time in range(10, 20)), (30, "eyes open"), (40, "x"), (50, "end"))
    plain.add(rows, stem="sub-01_task-a").add(stem="sub-01_task-a_acq-eyesclosed")
    path = tmp_path / "starter.json"
    assert bidsdl_command("inspect", plain, "--starter", path).returncode == 0
    assert spans(plain, "Eyes-open", annotate=path, auto_annotate=False) == [(30, 50)]
    closed = spans(plain, "Eyes-closed", annotate=path, auto_annotate=False)
    assert sorted(closed) == sorted(spans(plain, "Eyes-closed"))
    assert (10, 20) in closed


def test_a_starter_leaves_out_a_code_that_means_something_else_in_another_task(plain, tmp_path):
    for task, meaning in (("a", "Eyes closed"), ("b", "A red square")):
        plain.add(markers((10, "4")), stem=f"sub-01_task-{task}")
        plain.write(f"task-{task}_events.json", {"value": {"Levels": {"4": meaning}}})
    path = tmp_path / "starter.json"
    assert "leaves out inferred tags" in bidsdl_command("inspect", plain, "--starter", path).stderr
    assert json.loads(path.read_text())["value"]["HED"] == {"4": ""}
    assert selected(plain, "Eyes-closed", annotate=path) == ["a"]


def test_a_bundled_annotation_of_prose_gives_way_to_the_users_own(tmp_path, spans):
    ds = Bids(tmp_path / "ds", None, DatasetDOI="doi:10.18112/openneuro.ds003061.v1.1.0")
    ds.add(markers((10, "a"), (20, "b")), stem="sub-01_task-P300")
    for tag, expected in (("Red", (0, 100)), ("Eyes-closed", (10, 20))):
        path = ds.write("code/mine.json", {"value": {"HED": {"a": tag}}})
        assert spans(ds, "Eyes-closed", annotate=path) == [expected]


@pytest.fixture(scope="module")
def public(shared, tmp_path_factory):
    """The rows of a table of where the eyes are closed in public datasets, and a folder with their sidecars."""
    table = shared.parent / "cases" / "eyes.tsv"
    if not table.exists():
        pytest.skip(f"needs {table}")
    rows = list(csv.reader(table.read_text(encoding="utf-8").splitlines(), delimiter="\t", quoting=csv.QUOTE_NONE))[1:]
    root, names = tmp_path_factory.mktemp("public"), {row[0] for row in rows}
    with tarfile.open(shared / "openneuro.tar.xz") as archive:
        archive.extractall(root, (each for each in archive if names & set(each.name.split("/"))), filter="data")
    return [(next(root.glob(f"**/{row[0]}/")), *row[1:5]) for row in rows]


def without_names(source, target):
    shutil.copytree(source, target, symlinks=True)
    path = target / "dataset_description.json"
    description = json.loads(path.read_text(encoding="utf-8-sig"))
    description.pop("DatasetDOI", None)
    path.write_text(json.dumps(description | {"Name": "Unnamed"}))
    return target


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
@pytest.mark.parametrize("named", [True, False])
def test_closed_eyes_in_public_datasets(public, tmp_path, named):
    assert len(public) >= 18
    for i, (folder, encoding, _, recording, answer) in enumerate(public):
        dataset = folder if named else without_names(folder, tmp_path / str(i))
        where = f"subject={recording.split('_')[0].removeprefix('sub-')}"
        needs_name = encoding == "prose only" or folder.name == "ds005420"
        if answer.startswith("none") or (needs_name and not named):
            with pytest.raises(BidsdlError, match="No event of") as error:
                bidsdl.select(dataset, hed="Eyes-closed", where=where)
            assert ("this is a guess" in str(error.value)) == (encoding == "prose only"), error.value
            continue

        table = bidsdl.select(dataset, hed="Eyes-closed", where=where)
        table = table[table["recording"] == f"{recording}_eeg"]
        if answer.startswith("whole"):
            length = float(re.search(r"[\d.]+", answer)[0])
            assert table["onset"].min() == 0, folder.name
            assert table["duration"].sum() == pytest.approx(length, abs=0.05), folder.name
        else:
            expected = [float(number) for number in re.findall(r"[\d.]+", answer)]
            found = table[["onset", "duration"]].to_numpy().ravel().tolist()
            assert found == pytest.approx(expected, abs=0.02), folder.name
