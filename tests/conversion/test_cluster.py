"""A real Dask cluster: a scheduler and two worker processes, on the loopback address."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import distributed
import psutil
import pytest

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.conversion.executors.dask import DaskExecutor
from tests.support.commands import bidsdl_command
from tests.support.conversions import QUICK_FLAGS, assert_same, on_opening, quick, scratch, wait_for, with_hook
from tests.support.datasets import resting_dataset
from tests.support.seaweed import free_ports

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def cluster(folder, hook="", *flags):
    """Yield a client and the cluster's processes, of which the first is the scheduler."""
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    environment = with_hook(folder / "hook", hook) | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"}
    scheduler = ["scheduler", *LOOPBACK, "--port", address.rpartition(":")[2]]
    worker = ["worker", address, *LOOPBACK, "--local-directory", str(folder), *flags]
    with (folder / "log").open("w") as log:
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *words], stdout=log, stderr=log, env=environment)
            for words in (scheduler, worker, worker)
        ]
    try:
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes
    finally:
        for process in processes:
            children = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
            for each in (process, *children):
                each.kill()
            process.wait()


@pytest.fixture(scope="module")
def six_subjects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("six_subjects")
    dataset = resting_dataset(folder / "ds", subjects=6)
    return dataset, bidsdl.convert(dataset, folder / "local", label="value", jobs=1, progress=False)


def hang_once(folder):
    """Return a hook that hangs the first worker that opens the fourth signal, after it has recorded its process ID."""
    action = f"os.listdir({str(folder)!r}) or (os.mkdir({str(folder)!r} + f'/{{os.getpid()}}'), time.sleep(1000))"
    folder.mkdir()
    return on_opening(r"04_task-rest_eeg\.eeg", action)


def test_s3_to_s3_matches_a_local_conversion_even_if_a_worker_is_killed(six_subjects, s3, tmp_path, monkeypatch):
    (dataset, expected), sizes = six_subjects, []
    source, output = s3.upload(dataset), s3.url()
    submit, outcome = DaskExecutor.submit, DaskExecutor.outcome

    def measured(message):
        sizes.append(len(pickle.dumps(message)))
        return message

    monkeypatch.setattr(DaskExecutor, "submit", lambda self, task: submit(self, measured(task)))
    monkeypatch.setattr(DaskExecutor, "outcome", lambda self, future: measured(outcome(self, future)))
    with (
        cluster(tmp_path, hang_once(tmp_path / "stuck"), "--no-nanny", "--nthreads", "2") as (client, processes),
        ThreadPoolExecutor(1) as pool,
    ):
        options = {"label": "value", "storage_options": s3.options, "progress": False}
        converting = pool.submit(bidsdl.convert, source, output, scheduler=client, **options)
        (stuck,) = wait_for(lambda: os.listdir(tmp_path / "stuck"))
        next(process for process in processes if process.pid == int(stuck)).kill()
        assert_same(converting.result(), expected)
        assert len(client.nthreads()) == 1

        again = s3.url()
        flags = ("--label", "value", "--format", "webdataset", "--scheduler", client.scheduler.address)
        assert bidsdl_command("convert", source, "-o", again, *flags).returncode == 0
    assert_same(bidsdl.open_store(again), expected)
    assert scratch(output) == []
    assert len(sizes) >= 2 * (6 + 1)
    assert max(sizes) < 24 * 256 * 4
    assert s3.options["secret"] not in (tmp_path / "log").read_text()


def test_a_recording_that_kills_every_worker_fails_alone(resting, tmp_path, out):
    hook = on_opening(r"02_task-rest_eeg\.eeg", "os.kill(os.getpid(), 9)")
    with (
        cluster(tmp_path, hook, "--nthreads", "1") as (client, _),
        pytest.warns(BidsdlWarning, match="1 recording failed"),
    ):
        store = quick(resting, out, scheduler=client, jobs=None)
    assert store.index["subject"].unique().tolist() == ["01", "03"]
    assert "worker died" in bidsdl.info(store)["recordings"][1]["reason"]


def test_a_scheduler_that_dies_is_an_error_and_the_next_run_finishes(six_subjects, tmp_path, out):
    with (
        cluster(tmp_path, hang_once(tmp_path / "stuck"), "--no-nanny", "--nthreads", "1") as (client, processes),
        ThreadPoolExecutor(1) as pool,
    ):
        converting = pool.submit(quick, six_subjects[0], out, scheduler=client.scheduler.address, jobs=None)
        wait_for(lambda: os.listdir(tmp_path / "stuck"))
        client.close()
        processes[0].kill()
        with pytest.raises(BidsdlError, match="Lost the connection to the Dask scheduler"):
            converting.result(120)
    assert bidsdl_command("convert", six_subjects[0], "-o", out, "--jobs", 0, *QUICK_FLAGS).returncode == 0
    assert len(bidsdl.open_store(out)) == 54
