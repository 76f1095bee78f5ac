"""A signal to a job's whole process group gives a checkpoint, from which the run ends as an uninterrupted one does."""

import contextlib
import multiprocessing
import multiprocessing.util
import os
import signal
import sys
import time

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import bidsdl
from bidsdl.runs.objective import Supervised
from bidsdl.store.reader import StoreReader
from bidsdl.training.checkpoint import Checkpoint
from bidsdl.training.job import TrainingJob

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks the test process")

OPTIONS = {"epochs": 2, "batch_size": 16, "checkpoint_every": 600, "progress": False}
STEPS_IN_A_PASS = 12


def during_the_third_step(send):
    steps = []

    def after_step(*_):
        steps.append(None)
        if len(steps) == 3:
            send()

    register_optimizer_step_post_hook(after_step)


def during_validation(send):
    loss = Supervised.loss

    def signalled_loss(*arguments):
        if not torch.is_grad_enabled():
            send()
        return loss(*arguments)

    Supervised.loss = signalled_loss


def as_a_worker_is_forked(send):
    os.register_at_fork(after_in_parent=send)


def as_a_worker_is_spawned(send):
    """The worker has not yet read what its parent is about to write to it."""
    spawn = multiprocessing.util.spawnv_passfds

    def signalled_spawn(path, arguments, descriptors):
        pid = spawn(path, arguments, descriptors)
        if "--multiprocessing-fork" in arguments:
            send()
        return pid

    multiprocessing.util.spawnv_passfds = signalled_spawn


def during_a_read_that_never_ends(send):
    def fetch(*_):
        send()
        time.sleep(3600)

    StoreReader.fetch = fetch


def during_the_baseline(send):
    TrainingJob._fit_baseline = lambda *_: send()


def signalled_job(store, output, start_method, signum, moment):
    os.setsid()
    group = os.getpid()
    signal.signal(signal.SIGINT, lambda *_: sys.exit(130))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    multiprocessing.set_start_method(start_method, force=True)

    def send():
        os.killpg(group, signum)
        time.sleep(0.2)  # This is time for a worker to die.

    moment(send)
    bidsdl.train(store, output, num_workers=1, **OPTIONS)


@pytest.fixture(scope="module")
def uninterrupted(alpha, tmp_path_factory):
    output = tmp_path_factory.mktemp("uninterrupted")
    bidsdl.train(alpha, output, **OPTIONS)
    return output


@pytest.mark.parametrize(
    ("start_method", "signum", "moment", "steps"),
    [
        ("fork", signal.SIGTERM, during_the_third_step, 3),
        ("fork", signal.SIGINT, during_the_third_step, 3),
        ("fork", signal.SIGTERM, during_validation, STEPS_IN_A_PASS),
        ("fork", signal.SIGTERM, as_a_worker_is_forked, 0),
        ("fork", signal.SIGTERM, during_a_read_that_never_ends, 0),
        ("fork", signal.SIGTERM, during_the_baseline, 2 * STEPS_IN_A_PASS),
        ("spawn", signal.SIGINT, as_a_worker_is_spawned, 0),
        ("forkserver", signal.SIGTERM, during_the_third_step, 3),
    ],
)
def test_a_signal_to_the_process_group(alpha, uninterrupted, out, start_method, signum, moment, steps):
    arguments = (alpha, out, start_method, signum, moment)
    job = multiprocessing.get_context("fork").Process(target=signalled_job, args=arguments)
    job.start()
    try:
        job.join(120)
        assert job.exitcode == 128 + signum
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
    assert Checkpoint.from_bytes((out / "checkpoint.safetensors").read_bytes()).progress.steps == steps
    bidsdl.train(alpha, out, **OPTIONS)
    for name in ("model.safetensors", "metrics.tsv"):
        assert (out / name).read_bytes() == (uninterrupted / name).read_bytes()
