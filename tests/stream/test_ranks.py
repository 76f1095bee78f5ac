"""Two real ranks under DDP, accelerate, Fabric and Lightning. frameworks_job.py runs every scenario in one job."""

import json
import os
import re
import sys
from pathlib import Path

import pytest

import bidsdl
from tests.support.commands import python
from tests.support.stores import checked_rows

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The ranks are forked.")

EXACT = [
    "peek, then set_epoch",
    "whole pass, then set_epoch",
    "one rank reads alone first",
    "accelerate, loader",
    "accelerate, plain",
    "accelerate, workers",
    "accelerate, spawned",
    "accelerate, split batches",
    "accelerate, no dispatch",
    "accelerate, no dispatch, workers",
    "accelerate, skipping",
    "accelerate, no dispatch, skipping",
    "fabric",
    "lightning, peek",
    "lightning, plain",
    "lightning, resume",
    "lightning, predict",
]
LOUD = {
    "accelerate, padding": "repeats 20 epochs.*without passing it",
    "accelerate, odd": "repeats 1 epoch ",
    "accelerate, stateful": "register_for_checkpointing",
    "accelerate, seeds": "same seed",
    "lightning, uneven": "Add shuffle=True or drop_last=True",
    "seeds": r"the seed is (\d) on rank \1.*same seed",
    "seeds, plain": "same seed",
    "seeds, workers": "same seed",
    "seeds, balance": "same seed",
    "seeds, lightning": "same seed",
    "filters": "same store and options",
    "workers": "same num_workers",
    "state": "same state",
    "peek": r"the pass is .*set_epoch\(n\) on every rank",
}


def test_each_pass_is_exact_and_quiet_or_else_the_fix_is_named(folder, tmp_path):
    """This is one test, so that the job runs once however the tests are spread over processes."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    job = python("-m", "tests.stream.frameworks_job", folder, tmp_path, env=environment, cwd=Path(__file__).parents[2])
    assert job.returncode == 0, job.stderr
    one, other = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert one.keys() == {*EXACT, *LOUD, "inherited"}

    for name in EXACT:
        assert one[name]["said"] == other[name]["said"] == [], name
        passes = list(zip(one[name]["passes"], other[name]["passes"], strict=True))
        assert len({frozenset(rows) for rows, _ in passes}) == len(passes) > 0, name
        for rows, other_rows in passes:
            assert len(rows) == len(other_rows), name
            assert sorted(rows + other_rows) == list(range(300)), name
    for name, pattern in LOUD.items():
        assert re.search(pattern, " ".join(one[name]["said"] + other[name]["said"])), name

    reference = bidsdl.loader(folder, target="row", shuffle=True)
    assert one["inherited"]["passes"] == [checked_rows(reference)]
    assert other["inherited"]["passes"] == [checked_rows(reference)]
