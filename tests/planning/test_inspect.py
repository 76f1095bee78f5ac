"""The counts that `inspect` reports, and the command that it suggests."""

import json
import re
import shlex

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bidsdl
from bidsdl.cli.text.dataset import dataset_summary
from tests.support.commands import bidsdl_command
from tests.support.datasets import CAP, EYES, Bids, eeg, tsv


def test_everything_is_counted_in_recordings_and_seconds(tagged):
    hed = {"on": "(Def/Block, Onset)", "off": "(Def/Block, Offset)", "d": "(Definition/Block, (Rest))", "tone": "Tone"}
    ds = tagged([(10, None, "on"), (15, 2, "tone"), (16, 2, "tone"), (40, None, "off")], hed)
    ds.add([(50, 1, "tone")], stem="sub-02_task-count", seconds=60, rate=250, names=["Cz", "Pz", "VEOG"])
    ds.write("participants.tsv", tsv([("sub-01", "a", 30), ("sub-02", "b", None)], ("participant_id", "group", "age")))
    report = json.loads(bidsdl_command("inspect", ds, "--json").stdout)
    first, second = {"recordings": 1, "seconds": 100}, {"recordings": 1, "seconds": 60}
    assert (report["subjects"], report["recordings"], report["seconds"]) == (2, 2, 160)
    assert report["tags"] == {
        "Tone": {"recordings": 2, "seconds": 4, "events": 3},
        "Rest": {"recordings": 1, "seconds": 30, "events": 1},
    }
    assert report["definitions"] == {"Def/Block": report["tags"]["Rest"]}
    assert report["event_values"]["value"]["tone"] == report["tags"]["Tone"]
    assert report["tasks"] == {"rest": first, "count": second}
    assert report["rates"] == {"128": first, "250": second}
    assert report["channel_sets"][1].pop("name").endswith("(2)")
    assert report["channel_sets"][1] == {"channels": {"Cz": "eeg", "Pz": "eeg", "VEOG": "eog"}} | second
    assert report["participant_columns"] == {
        "group": {"recordings": 2, "seconds": 160, "values": {"a": 1, "b": 1}},
        "age": first | {"range": [30, 30]},
    }


def test_each_listed_tag_selects_the_listed_number_of_events(shared):
    root = shared / "hed" / "faces"
    report = bidsdl.inspect(root)
    listed = list((report["tags"] | report["definitions"]).items())
    assert len(listed) > 50
    for tag, entry in listed[::6]:
        query = tag if "/" in tag else f'"{tag}" || {tag}/*'
        assert len(bidsdl.select(root, hed=query, tmin=0, tmax=0.1)) == entry["events"], tag


def _eyes(ds):
    ds.write("events.json", EYES)
    ds.add([(0, None, "open"), (10, None, "closed")], data=True, seconds=20)


def _brief_open_eyes(ds):
    ds.write("events.json", EYES)
    ds.add([(0, None, "open"), (4, None, "closed")], data=True, seconds=20)


def _one_broken(ds):
    _eyes(ds)
    ds.add([("soon", None, "open")], stem="sub-02_task-rest", data=True, seconds=20)
    ds.add([(0, None, "open")], stem="sub-03_task-rest")


def _blocks_in_samples(ds):
    ds.add([(0, 1280, "a"), (10, 1280, "b")], data=True, seconds=20)


def _trials(ds):
    ds.add([(i, 0, i % 2) for i in range(1, 15)], columns=("onset", "duration", "Code"), data=True, seconds=20)


def _clinical_cap(ds):
    ds.add(data=True, seconds=12, names=CAP[:19])


def _unknown_cap(ds):
    channels = [(f"ch{i}", "EEG", "good" if i else "bad") for i in range(4)]
    ds.add(data=eeg(12)[:4], names=[row[0] for row in channels], channels=channels)


def _short_and_without_a_task(ds):
    ds.add(stem="sub-01", data=True, seconds=3)


@pytest.mark.parametrize(
    ("build", "labels"),
    [
        (_eyes, ["open", "closed"]),
        (_brief_open_eyes, ["open", "closed"]),
        (_one_broken, ["open", "closed"]),
        (_blocks_in_samples, ["a", "b"]),
        (_trials, ["0", "1"]),
        (_clinical_cap, ["rest"]),
        (_unknown_cap, ["rest"]),
        (_short_and_without_a_task, ["01"]),
    ],
)
def test_the_last_line_is_a_command_that_converts_the_dataset(tmp_path, out, build, labels):
    ds = Bids(tmp_path / "l'été 2", None)
    build(ds)
    program, *command = shlex.split(bidsdl_command("inspect", ds).stdout.splitlines()[-1])
    result = bidsdl_command(*command, "-o", out, "--jobs", 0)
    assert (program, result.returncode) == ("bidsdl", 0), result.stderr
    assert list(dict.fromkeys(sorted(bidsdl.open_store(out).index["label"], key=labels.index))) == labels


def test_the_suggested_command_converts_real_eeg(eegmmi, out):
    _, *command = shlex.split(bidsdl.inspect(eegmmi)["command"])
    assert bidsdl_command(*command, "--where", "subject=002", "-o", out, "--jobs", 0).returncode == 0
    assert bidsdl.info(out)["labels"] == {"open": 27, "closed": 27}


def test_a_recording_that_cannot_be_read_is_listed_with_the_cause(tmp_path):
    ds = Bids(tmp_path / "ds", None)
    _one_broken(ds)
    ((name, cause),) = bidsdl.inspect(ds)["unreadable"].items()
    assert name == "sub-02_task-rest_eeg"
    assert '"soon" is not a number' in cause


def rows_under(text, heading):
    """Return the lines of a section of what `inspect` prints."""
    (section,) = (part for part in text.split("\n\n") if part.startswith(heading))
    return section.splitlines()[1:]


_CELLS = st.text(" \u00a0=<>!,;'\"*\\/-.aA01éß", min_size=1, max_size=6) | st.sampled_from(["1.1", "1.10", "01", "NA"])


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(values=st.lists(_CELLS, min_size=3, max_size=6, unique=True))
@example(values=["S  4", "S 4", "s 4", "=5", "=", "tab\tand bell\x07", "a long value " * 9])
def test_each_printed_value_can_be_pasted_into_where(tmp_path_factory, values):
    ds = Bids(tmp_path_factory.mktemp("pasted"), None)
    quoted = ['"{}"'.format(value.replace('"', '""')) for value in [*values, "word"]]
    ds.add([(10 + i, 1, cell) for i, cell in enumerate(quoted)])
    onsets = []
    for row in rows_under(dataset_summary(bidsdl.inspect(ds)), "Event values (--where 'value=…')"):
        value, n_events = re.fullmatch(r"  (.*?) +1 recording .* (\d+) events?", row).groups()
        selected = bidsdl.select(ds, where=f"value={value}", tmin=0, tmax=1)["event_onset"].tolist()
        assert len(selected) == int(n_events), value
        onsets += selected
    assert len(onsets) == len(set(onsets))


def test_a_value_has_its_description_for_each_task(tmp_path):
    ds = Bids(tmp_path / "ds", None)
    for task, meaning in (("a", "Red light"), ("b", {"Description": "Green\nlight"})):
        ds.add([(1, 1, "S  4"), (2, 1, "S  5"), (3, 1, "S  6")], stem=f"sub-01_task-{task}")
        ds.write(f"task-{task}_events.json", {"value": {"Levels": {"S 4": meaning, "S 5": "A bell"}}})
    rows = rows_under(bidsdl_command("inspect", ds).stdout, "Event values")
    assert [re.sub("  +2 recordings.*events *", ": ", row) for row in rows] == [
        "  S  4: a: Red light; b: Green light",
        "  S  5: A bell",
        "  S  6: ",
    ]


def test_each_participant_column_is_shown_once_with_its_levels(tmp_path):
    ds = Bids(tmp_path / "ds", None).add().add(stem="sub-02_task-rest")
    rows = [("sub-01", "female", 30, "A"), ("sub-02", "male", 1234567, "C")]
    ds.write("participants.tsv", tsv(rows, ("participant_id", "Gender", "Age", "Group")))
    ds.write("participants.json", {"Group": {"Levels": {"A": "Alzheimer's disease", "C": "Control"}}})
    rows = [" ".join(row.split()) for row in rows_under(bidsdl_command("inspect", ds).stdout, "Participant")]
    assert sorted(row.split()[0] for row in rows if "recordings" in row) == ["Group", "age", "sex"]
    assert {"A 1 subject Alzheimer's disease", "age 2 recordings 3.3 min 30 to 1234567"} <= set(rows)


def test_inferred_tags_are_listed_apart_from_the_datasets_own(tmp_path):
    ds = Bids(tmp_path / "ds", {"value": {"HED": {"beep": "Tone"}}})
    ds.add([(1, 2, "beep")], stem="sub-01_task-eyesclosed", seconds=40).add(stem="sub-01_task-eyesopen")
    report = bidsdl.inspect(ds)
    assert list(report["tags"]) == ["Tone"]
    assert (report["inferred_tags"]["Eyes-closed"]["seconds"], report["inferred_tags"]["Eyes-open"]["seconds"]) == (
        40,
        100,
    )
    assert any('the task "eyesclosed"' in row for row in rows_under(bidsdl_command("inspect", ds).stdout, "Inferred"))
    assert report["command"].endswith("ds --hed open=Eyes-open --hed closed=Eyes-closed")
    assert bidsdl.inspect(ds, auto_annotate=False)["inferred_tags"] == {}


def test_a_bipolar_cap_is_named_and_needs_no_flag(tmp_path):
    ds = Bids(tmp_path / "ds", None).add(names=["Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fz-Cz", "Cz-Pz"])
    text = bidsdl_command("inspect", ds).stdout
    assert "bipolar" in rows_under(text, "Caps")[0].casefold()
    assert "the reference as recorded" in text
    assert text.splitlines()[-1] == f"  bidsdl convert {ds}"
