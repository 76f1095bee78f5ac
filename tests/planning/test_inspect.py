"""The counts that `inspect` reports, and the command that it suggests."""

import json
import shlex

import pytest

import bidsdl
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
