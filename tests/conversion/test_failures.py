"""Bad recordings, killed processes, full disks and servers that stop responding."""

import contextlib
import json
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.conversion.executors import resources
from tests.support.commands import assert_refused, bidsdl_command, python
from tests.support.conversions import (
    QUICK_FLAGS,
    assert_same,
    on_opening,
    quick,
    scratch,
    snapshot,
    start,
    wait_for,
    with_hook,
)
from tests.support.datasets import resting_dataset
from tests.support.launcher import launcher
from tests.support.proxy import Proxy


@pytest.fixture
def broken(tmp_path):
    ds = resting_dataset(tmp_path / "ds")
    ds.path("02_task-rest_eeg.vhdr").write_text("nonsense")
    return ds


def failure_reasons(store):
    return {outcome["name"][4:6]: outcome["reason"] for outcome in bidsdl.info(store)["recordings"]}


def test_an_unreadable_recording_fails_alone(broken, out):
    result = bidsdl_command("convert", broken, "-o", out, "--jobs", 0, *QUICK_FLAGS)
    assert result.returncode == 3
    assert "2 converted, 1 failed" in result.stdout
    assert failure_reasons(out)["02"].startswith("Cannot read sub-02/eeg/sub-02_task-rest_eeg.vhdr")
    assert len(bidsdl.open_store(out)) == 18


def test_strict_stops_at_the_first_failure_and_keeps_finished_recordings(broken, out):
    assert_refused(
        bidsdl_command("convert", broken, "-o", out, "--jobs", 0, "--strict", *QUICK_FLAGS), "sub-02", "--strict"
    )
    assert not (out / "bidsdl.json").exists()
    assert quick(broken, out, dry_run=True)["recordings_to_read"] == 2


def test_if_no_recording_converts_no_store_is_written(broken, out):
    result = bidsdl_command("convert", broken, "-o", out, "--jobs", 0, "--where", "subject=02", *QUICK_FLAGS)
    assert_refused(result, "No recording converts", broken.path("02_task-rest_eeg.vhdr"))
    assert not out.exists()


@pytest.mark.parametrize(
    ("jobs", "action", "reason"),
    [
        (1, "os.kill(os.getpid(), 11)", "crashed"),
        (2, "os.kill(os.getpid(), 9)", "memory"),
        (2, "raise MemoryError", "memory"),
    ],
)
def test_a_recording_that_crashes_or_exhausts_its_worker_fails_alone(resting, tmp_path, out, jobs, action, reason):
    environment = with_hook(tmp_path / "hook", on_opening(r"02_task-rest_eeg\.eeg", action))
    result = python("-m", "bidsdl", "convert", resting, "-o", out, "--jobs", jobs, *QUICK_FLAGS, env=environment)
    assert result.returncode == 3, result.stderr
    assert reason in failure_reasons(out)["02"]
    assert bidsdl.open_store(out).index["subject"].unique().tolist() == ["01", "03"]


def test_a_recording_is_retried_if_its_worker_is_killed(resting, tmp_path, out):
    once = (
        f"os.path.isdir({str(tmp_path / 'died')!r}) or (os.mkdir({str(tmp_path / 'died')!r}), os.kill(os.getpid(), 9))"
    )
    environment = with_hook(tmp_path / "hook", on_opening(r"02_task-rest_eeg\.eeg", once))
    python("-m", "bidsdl", "convert", resting, "-o", out, "--jobs", 2, *QUICK_FLAGS, env=environment, check=True)
    assert (tmp_path / "died").exists()
    assert_same(bidsdl.open_store(out), quick(resting, tmp_path / "undisturbed"))


def all_ended(processes):
    def is_running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(is_running, processes))


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGTERM, 143), (os.kill, signal.SIGKILL, -9)],
)
def test_a_signal_stops_the_workers_at_once_and_leaves_no_process(resting, tmp_path, out, send, number, status):
    stuck = tmp_path / "stuck"
    hook = on_opening(r"03_task-rest_eeg\.eeg", f"os.mkdir({str(stuck)!r}), time.sleep(1000)")
    process = start("convert", resting, "-o", out, "--jobs", 2, *QUICK_FLAGS, env=with_hook(tmp_path / "hook", hook))
    wait_for(stuck.exists)
    children = psutil.Process(process.pid).children(recursive=True)
    send(process.pid, number)
    _, errors = process.communicate(timeout=60)
    assert process.returncode == status
    assert "Traceback" not in errors
    assert len(children) >= 2
    wait_for(lambda: all_ended(children))
    assert quick(resting, out, dry_run=True)["recordings_to_read"] < 3
    assert len(quick(resting, out)) == 27
    assert scratch(out) == []


@pytest.fixture
def running():
    with launcher() as running:
        yield running


def test_resuming_after_sigkill_at_twenty_random_moments_gives_the_same_store(tmp_path, running):
    """Each kill comes shortly after a random number of files exist, so that every phase is hit on any machine."""
    ds, rng = resting_dataset(tmp_path / "ds", subjects=4), random.Random(0)
    expected, unfinished = quick(ds, tmp_path / "undisturbed"), 0
    for trial in range(20):
        out, objects = tmp_path / f"out{trial}", rng.randint(1, 15)
        with running("convert", ds, "-o", out, "--jobs", int(trial % 4 == 0), *QUICK_FLAGS) as is_alive:
            while is_alive() and sum(len(files) for _, _, files in os.walk(out)) < objects:
                time.sleep(0.0005)
            time.sleep(rng.uniform(0, 0.003))
        if (out / "bidsdl.json").exists():
            assert_same(bidsdl.open_store(out), expected)
        else:
            unfinished += 1
            with pytest.raises(BidsdlError, match="run that command again"):
                bidsdl.open_store(out)
        assert_same(quick(ds, out), expected)
        assert snapshot(out).keys() == snapshot(expected.url).keys()
    assert unfinished >= 5


def test_a_corrupted_scratch_file_is_detected_and_recreated(broken, tmp_path, out):
    with pytest.raises(BidsdlError):
        quick(broken, out, strict=True)
    (saved,) = out.rglob("*.f32")
    saved.write_bytes(bytes(saved.stat().st_size))
    with pytest.raises(BidsdlError, match="Run the same command again"):
        quick(broken, out, where="subject=01")
    assert_same(quick(broken, out, where="subject=01"), quick(broken, tmp_path / "fresh", where="subject=01"))


@pytest.mark.parametrize("kilobytes", [300, 1000], ids=["converting", "packing"])
def test_a_full_disk_is_a_clear_error_and_the_next_run_finishes(resting, tmp_path, out, kilobytes):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = f"mount -t tmpfs -o size={kilobytes}k none {shlex.quote(str(disk))}"
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "sh", "-c", mount]).returncode:
        pytest.skip("needs a mount namespace of its own, for a small disk")
    convert = shlex.join(
        [sys.executable, "-m", "bidsdl", "convert", str(resting), "-o", f"{disk}/s", "--jobs", "0", *QUICK_FLAGS]
    )
    script = f"{mount}; {convert}; status=$?; {shlex.join(['cp', '-a', f'{disk}/s', str(out)])}; exit $status"
    result = subprocess.run(["unshare", "-rm", "sh", "-c", script], capture_output=True, text=True)
    assert_refused(result, disk, "the disk is full")
    assert quick(resting, out, dry_run=True)["recordings_to_read"] < 3
    assert_same(quick(resting, out), quick(resting, tmp_path / "undisturbed"))
    assert scratch(out) == []


def outage(requests, after):
    """Return a proxy fault that drops a number of requests, starting with the first whose path ends in `after`."""
    left = []

    def fault(seen):
        if not left and seen.path.endswith(after):
            left.append(requests)
        if left and left[0]:
            left[0] -= 1
            return "drop"
        return None

    return fault


@pytest.mark.parametrize("after", ["02_task-rest_eeg.eeg", ".f32", "/c/0/0/0", "index.parquet"])
def test_a_short_outage_is_retried_and_a_long_one_can_be_resumed(resting, s3, out, monkeypatch, after):
    monkeypatch.setattr("bidsdl.fs.retry.ATTEMPTS", 4)
    monkeypatch.setattr("bidsdl.fs.retry._FIRST_PAUSE", 0.001)
    monkeypatch.setattr("bidsdl.conversion.lease.RENEWAL_SECONDS", 0.1)
    source, output, expected = s3.upload(resting), s3.url(), quick(resting, out)
    with Proxy(s3.port, fault=outage(3, after)) as proxy:
        options = {"endpoint_url": proxy.endpoint}
        assert_same(quick(source, s3.url(), storage_options=options), expected)
        proxy.fault = outage(10**6, after)
        with pytest.raises(BidsdlError, match="Check the network and the server"):
            quick(source, output, storage_options=options)
    assert_same(quick(source, output), expected)
    assert scratch(output) == []


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slurm/job/step",
            "sys/fs/cgroup/slurm/job/memory.max": 2**26,
            "sys/fs/cgroup/slurm/job/step/memory.max": "max",
        },
        {"proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc", "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**26},
    ],
)
def test_the_memory_limit_comes_from_the_cgroup(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert resources.allowed_memory(tmp_path) == 2**26


def test_the_default_jobs_follow_memory_and_cores(monkeypatch):
    monkeypatch.setattr(resources, "allowed_cores", lambda: 16)
    monkeypatch.setattr(resources, "allowed_memory", lambda: 8 * 2**30)
    assert [resources.default_jobs(size * 2**20) for size in (10, 500, 5000)] == [16, 4, 1]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_a_process_pinned_to_one_core_runs_one_job(resting, out):
    source = (
        "import json, os, sys, bidsdl; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);"
        "print(json.dumps(bidsdl.convert(*sys.argv[1:], dry_run=True)))"
    )
    assert json.loads(python("-c", source, resting, out, check=True).stdout)["jobs"] == 1
