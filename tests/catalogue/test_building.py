"""The script that builds the catalogue from clones without signal files."""

import pytest

from bidsdl.catalogue import table
from scripts.build_catalogue import build_entry, main
from tests.support.datasets import CAP, EYES, Bids, tsv

EVENTS = [(0, None, "open"), (90, None, "closed")]


def clone(root, subjects=2, events=EVENTS, sidecar=EYES, task="one", **description):
    """Return a dataset whose signal files are links to nothing, as git-annex leaves them."""
    ds = Bids(root, sidecar, **description)
    for number in range(1, subjects + 1):
        add(ds, f"sub-{number:02d}_task-{task}", events)
    return ds


def add(ds, stem, events):
    ds.add(events, stem=stem, seconds=180, rate=250, names=[*CAP, "VEOG"])
    ds.path(f"{stem}_eeg.json").with_suffix(".edf").symlink_to("not-fetched")


def test_counts_cover_all_subjects_and_the_sample_covers_all_tasks(tmp_path):
    ds = clone(tmp_path / "ds000001", 19, Name="Two\nlines ", License="CC0", DatasetDOI="doi:10.1/a.v1.0.2")
    add(ds, "sub-02_task-two", [(5, None, "beep")])
    ds.write("task-two_events.json", {"value": {"HED": {"beep": "Beep, Label/mine"}}})
    rows = [(f"sub-{n:02d}", "ab"[n == 7], 20 + n, "x", f"person {n}") for n in range(1, 20)]
    ds.write("participants.tsv", tsv(rows, ("participant_id", "group", "Age", "site", "alias")))
    entry = build_entry(ds.root)
    assert entry.pop("cap")
    assert entry == {
        "id": "ds000001",
        "title": "Two lines",
        "license": "CC0",
        "doi": "10.1/a.v1.0.2",
        "subjects": 19,
        "recordings": 20,
        "hours": 1.0,
        "channels": 32,
        "rate": 250,
        "tasks": ["one", "two"],
        "targets": ["value", "task", "group", "age"],
        "tags": ["Beep", "Eyes-closed", "Eyes-open", "Label"],
        "inferred_tags": [],
        "command": "bidsdl convert openneuro:ds000001 --hed open=Eyes-open --hed closed=Eyes-closed",
        "checked_subjects": 9,
    }


@pytest.mark.parametrize("name", ["Simulated", "A test-retest resting and cognitive state EEG dataset"])
def test_inferred_and_bundled_tags_are_not_the_datasets_own(tmp_path, name):
    entry = build_entry(clone(tmp_path / "ds000001", events=None, sidecar=None, task="eyesclosed", Name=name).root)
    assert entry["tags"] == []
    assert "Eyes-closed" in entry["inferred_tags"]


def test_one_failure_in_the_sample_has_every_subject_checked(tmp_path):
    ds = clone(tmp_path / "ds000001", 12)
    for subject in ("01", "04"):  # The sample has only the first of them.
        ds.path(f"sub-{subject}_task-one_events.tsv").write_text("onset\nsoon\n")
    entry = build_entry(ds.root)
    assert entry["command"].endswith("--where 'subject!=01' --where 'subject!=04'")
    assert entry["checked_subjects"] == 12


def test_a_missing_signal_file_is_found_in_any_subject(tmp_path):
    ds = clone(tmp_path / "ds000001", 12)
    ds.path("sub-04_task-one_eeg.edf").unlink()
    assert build_entry(ds.root)["command"].endswith("--where 'subject!=04'")


def test_a_dataset_that_cannot_be_read_is_left_out_with_a_reason_and_no_local_path(tmp_path):
    entry = build_entry(clone(tmp_path / "ds000001", events=[("soon", None, "open")]).root)
    assert entry["left_out"].startswith("sub-01/eeg/sub-01_task-one_events.tsv, line 2")


def test_a_build_resumes_and_rebuilds_what_is_named(tmp_path):
    def build(*arguments):
        main([str(tmp_path), *arguments, "-o", str(tmp_path / "table.jsonl")])
        return {entry["id"]: entry["subjects"] for entry in table.read_entries(tmp_path / "table.jsonl")}

    clone(tmp_path / "ds000002", 1)
    assert build() == {"ds000002": 1}
    clone(tmp_path / "ds000001", 1)
    add(Bids(tmp_path / "ds000002"), "sub-02_task-one", EVENTS)
    assert build() == {"ds000001": 1, "ds000002": 1}
    add(Bids(tmp_path / "ds000001"), "sub-02_task-one", EVENTS)
    assert build("ds000002") == {"ds000001": 1, "ds000002": 2}
    assert build("--rebuild") == {"ds000001": 2, "ds000002": 2}
