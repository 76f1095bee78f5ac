"""Which column `inspect` takes for the conditions, and which recordings its command leaves out."""

import shlex

import pytest

import bidsdl
from tests.support.datasets import Bids, tsv

LOCKED = "--tmin 0 --tmax 1"


def flags(ds):
    return shlex.join(shlex.split(bidsdl.inspect(ds)["command"])[3:])


def add_trials(ds, stem="sub-01_task-a", step=1, **columns):
    """Add 120 events. Each column goes through its values in turn."""
    rows = [(1 + i * step, step, *(values[i % len(values)] for values in columns.values())) for i in range(120)]
    return ds.add(rows, stem=stem, columns=("onset", "duration", *columns), seconds=125 * step)


@pytest.fixture
def ds(tmp_path):
    return Bids(tmp_path / "ds", None)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"value": [1, 2], "trial_type": ["face", "house"]}, "--label trial_type"),
        ({"trial": range(20), "value": [1, 2, 3], "instruction": ["add", "count", "read"]}, "--label instruction"),
        ({"trial_type": ["cue", "picture"], "TaskCondition": [1, 2, 3]}, "--label TaskCondition"),
        ({"block_number": [1, 2], "correct": [0, 1], "level": [1, 2, 3], "value": [7, 8, 9]}, "--label value"),
        ({"trial_type": ["image"], "funded": [0, 1], "value": [1, 2, 3]}, "--label funded"),
        (
            {"type": ["Stimulus", "Response"], "value": ["S  1", "R  1", "S  2", "R  1"]},
            "--where type=Stimulus --label value",
        ),
        (
            {"trial_type": ["stimulus", "response"], "value": ["low", "press", "high", "press"]},
            "--where trial_type=stimulus --label value",
        ),
        ({"trial_type": [f"word{i}" for i in range(50)]}, "--label trial_type"),
    ],
)
def test_trials_are_labelled_by_the_column_that_names_their_condition(ds, columns, expected):
    assert flags(add_trials(ds, **columns)) == f"{expected} {LOCKED}"


def test_described_codes_rank_as_words(ds):
    add_trials(ds, value=[1, 2, 3], kind=[4, 5, 6])
    ds.write("events.json", {"kind": {"Levels": {"4": "A face", "5": "A house", "6": "A car"}}})
    assert flags(ds) == f"--label kind {LOCKED}"


def test_groups_are_preferred_to_stimulus_and_response(ds):
    for subject in ("01", "02"):
        add_trials(ds, f"sub-{subject}_task-a", trial_type=["stimulus", "response"], value=[128, 2, 128, 4])
    ds.write(
        "participants.tsv", tsv([("01", "F", "expert"), ("02", "M", "novice")], ("participant_id", "sex", "group"))
    )
    assert flags(ds) == "--label group"


def test_tasks_are_preferred_to_trigger_names_that_only_one_task_has(ds):
    add_trials(ds, trial_type=["Stimulus/A", "Out/A", "Video/B"]).add(stem="sub-01_task-b")
    assert flags(ds) == ""


def test_codes_that_mark_only_the_start_are_no_conditions(ds):
    assert flags(ds.add([(0, 0, 65536), (15, 0, 1)])) == ""


def test_onsets_of_many_days_are_not_trusted_while_the_length_is_unknown(ds):
    ds.add([(i * 30_000, 50, "ab"[i % 2] * 4) for i in range(1, 30)], seconds=0)
    (problem,) = bidsdl.inspect(ds)["mistimed"].values()
    assert "10 days" in problem
    assert flags(ds) == ""


def test_stages_get_the_sleep_preset_and_a_scorer_is_preferred_to_a_program(ds):
    add_trials(ds, step=30, stage_ai=[0, 1, 2], stage_hum=[0, 2, 3])
    assert flags(ds) == "--label stage_hum --pipeline sleep"


def test_one_condition_leaves_out_a_whole_task_that_would_fail(ds):
    for subject in range(12):
        ds.add(stem=f"sub-{subject}_task-a", seconds=10, data=True).add(stem=f"sub-{subject}_task-b")
    report = bidsdl.inspect(ds)
    assert (flags(ds), report["problem"], len(report["excluded"])) == ("--where 'task!=b'", None, 12)


def test_a_signal_file_that_cannot_be_opened_is_a_problem(ds):
    ds.add().path("_eeg.json").with_suffix(".edf").write_bytes(b"no header" * 100)
    assert "_eeg.edf" in bidsdl.inspect(ds)["problem"]
