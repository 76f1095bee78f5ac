"""The BIDS App interface, `bidsdl-app`."""

import json
import subprocess
import sys

import bidsdl
from bidsdl.cli import bids_app
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import QUICK_FLAGS, quick


def app(*arguments):
    return bidsdl_command(*arguments, "--jobs", 0, *QUICK_FLAGS, program=bids_app.main)


def subjects(out):
    return bidsdl.open_store(out).index["subject"].unique().tolist()


def test_each_call_adds_the_participants_that_it_names(resting, tmp_path, out):
    assert app(resting, out, "participant", "--participant-label", "03", "sub-01").returncode == 0
    assert subjects(out) == ["01", "03"]
    assert app(resting, out, "participant", "--participant_label", "02").returncode == 0
    assert subjects(out) == ["01", "03", "02"]
    stores = bidsdl.open_store(out), quick(resting, tmp_path / "at once")
    assert len({store.index.groupby("subject")["split"].first().to_json() for store in stores}) == 1
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert (description["GeneratedBy"][0]["Name"], description["GeneratedBy"][0]["Version"]) == (
        "bidsdl",
        bidsdl.__version__,
    )
    assert app(resting, out, "group").returncode == 0
    assert "sub-02" in (out / "report.html").read_text(encoding="utf-8")


def test_concurrent_jobs_wait_for_each_other(resting, out):
    command = [sys.executable, "-m", "bidsdl.cli.bids_app", resting, out, "participant", "--jobs", "0", *QUICK_FLAGS]
    jobs = [subprocess.Popen([*command, "--participant-label", label]) for label in ("01", "02")]
    assert [job.wait() for job in jobs] == [0, 0]
    assert sorted(subjects(out)) == ["01", "02"]


def test_an_unknown_participant_or_a_foreign_dataset_description_is_an_error(resting, out):
    assert_refused(app(resting, out, "participant", "--participant-label", "7"), '"7"', "01, 02, 03")
    assert not out.exists()
    assert_refused(app(resting, resting, "participant"), "describes another dataset")
