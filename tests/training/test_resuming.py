"""Training processes that are killed or stopped resume to the same weights."""

import functools
import signal

import psutil
import pytest

import bidsdl
from bidsdl.fs.location import Location
from bidsdl.training.checkpoint import Checkpoint
from tests.support.conversions import snapshot, start, wait_for
from tests.support.stores import make_alpha_store
from tests.support.torchrun import torchrun

# 12 steps a pass, with dropout, batch normalization, augmentation and a learning rate schedule.
FLAGS = ("--model", "spectrum-net", "--epochs", "7", "--batch-size", "16", "--augment", "stretch,noise")


@pytest.fixture(scope="module")
def url(s3):
    return make_alpha_store(s3.url())


cached_location = functools.cache(Location)
"""Creating an S3 client takes as long as many training steps."""


def checkpointed_steps(run):
    content = cached_location(run).read_if_present("checkpoint.safetensors", 2**30)
    checkpoint = content and Checkpoint.from_bytes(content)
    return checkpoint.progress.steps if checkpoint else 0


def wait_until(job, run, steps):
    """Wait until a job has checkpointed `steps` steps. Pause it during each check, so that it cannot finish early."""

    def has_reached_steps():
        processes = [psutil.Process(job.pid), *psutil.Process(job.pid).children()]
        for process in processes:
            process.suspend()
        try:
            return checkpointed_steps(run) >= steps
        finally:
            for process in processes:
                process.resume()

    wait_for(has_reached_steps, every=0.1)


def same_file(name, *runs):
    return len({cached_location(run).read(name, 0, 2**30) for run in runs}) == 1


def test_a_run_on_s3_that_is_killed_twice_and_stopped_once_ends_with_the_same_weights(s3, url):
    uninterrupted, run = s3.url(), s3.url()
    assert start("train", url, "-o", uninterrupted, *FLAGS).communicate()[0]
    for steps, signum in ((5, signal.SIGKILL), (20, signal.SIGKILL), (38, signal.SIGTERM)):
        goal = max(steps, checkpointed_steps(run) + 1)
        job = start("train", url, "-o", run, *FLAGS, "--checkpoint-every", 0)
        try:
            wait_until(job, run, goal)
        finally:
            job.send_signal(signum)
        errors = job.communicate()[1]
        assert job.returncode != 0
        assert ("Resuming" in errors) == (steps > 5)
    assert "The same command resumes" in errors
    with pytest.raises(bidsdl.BidsdlError, match="has not finished"):
        bidsdl.open_run(run)
    assert "Resuming" in start("train", url, "-o", run, *FLAGS).communicate()[1]
    assert same_file("model.safetensors", run, uninterrupted)
    assert same_file("metrics.tsv", run, uninterrupted)
    assert sorted(snapshot(run)) == ["baseline.safetensors", "metrics.tsv", "model.safetensors", "run.json"]


def test_a_torchrun_job_of_two_processes_resumes(s3, url):
    uninterrupted, run = s3.url(), s3.url()
    with torchrun("train", url, "-o", uninterrupted, *FLAGS) as job:
        assert job.communicate(timeout=300)[0].count("accuracy for label") == 1
    with torchrun("train", url, "-o", run, *FLAGS, "--checkpoint-every", "0") as job:
        wait_until(job, run, 17)
        sockets = [each for process in (job, *job.children()) for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        assert len(job.children()) == 2
    assert 17 <= checkpointed_steps(run) < 84
    with torchrun("train", url, "-o", run, *FLAGS, "--checkpoint-every", "0", "--num-workers", "1") as job:
        wait_until(job, run, checkpointed_steps(run) + 1)
        job.terminate()  # torchrun passes this on to each rank and its worker.
        assert "The same command resumes" in job.communicate(timeout=300)[0]
    with torchrun("train", url, "-o", run, *FLAGS) as job:
        output, _ = job.communicate(timeout=300)
        assert job.returncode == 0, output
    assert same_file("model.safetensors", run, uninterrupted)
    assert bidsdl.open_run(run).scores["test"]["accuracy"] > 0.9
