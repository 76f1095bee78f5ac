"""With `--json`, standard output holds JSON and nothing else."""

import json

import bidsdl
from tests.support.commands import assert_refused, bidsdl_command, python
from tests.support.datasets import Bids, resting_dataset

QUICK = ("--skip", "bad_channels", "--skip", "asr", "--jobs", 0, "--json")


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def test_select_prints_a_list_of_segments_with_null_for_missing_values(tmp_path):
    ds = Bids(tmp_path / "ds").add([(0, None, "open"), (14, None, "closed")], stem="sub-01_task-rest_run-02", seconds=0)
    result = bidsdl_command("select", ds, "--label", "value", "--json")
    shared = {"recording": "sub-01_task-rest_run-02_eeg", "subject": "01", "session": None, "task": "rest", "run": "02"}
    assert strict_json(result.stdout) == [
        shared | {"label": "open", "onset": 0, "duration": 14, "epochs": 4, "event_onset": 0},
        shared | {"label": "closed", "onset": 14, "duration": None, "epochs": None, "event_onset": 14},
    ]
    assert "Warning" in result.stderr


def test_convert_prints_the_estimate_and_then_the_store(resting, out):
    estimate = strict_json(
        bidsdl_command("convert", resting, "-o", out, "--label", "value", "--dry-run", *QUICK).stdout
    )
    assert (estimate["epochs"], out.exists()) == (27, False)
    summary = strict_json(bidsdl_command("convert", resting, "-o", out, "--label", "value", *QUICK).stdout)
    assert summary["labels"] == {"closed": 15, "open": 12}
    assert summary == json.loads(json.dumps(bidsdl.info(out)))


def test_a_failed_recording_still_gives_json_and_exit_status_3(tmp_path, out):
    ds = resting_dataset(tmp_path / "ds", subjects=2)
    ds.path("sub-02_task-rest_eeg.eeg").write_bytes(b"")
    result = bidsdl_command("convert", ds, "-o", out, *QUICK)
    assert result.returncode == 3
    assert [each["status"] for each in strict_json(result.stdout)["recordings"]] == ["converted", "failed"]


def test_an_error_leaves_standard_output_empty(resting):
    assert_refused(bidsdl_command("select", resting, "--where", "subject=99", "--json"), "99")


def test_what_this_process_or_a_child_prints_meanwhile_goes_to_stderr():
    source = """
import subprocess, sys
from bidsdl.cli.stdout import reserve_stdout
with reserve_stdout(True):
    print("here", flush=True)
    subprocess.run([sys.executable, "-c", "print('child')"])
print("[]")
"""
    result = python("-c", source, check=True)
    assert (result.stdout.split(), result.stderr.split()) == (["[]"], ["here", "child"])
