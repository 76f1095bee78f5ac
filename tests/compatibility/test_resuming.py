"""A run that a release left unfinished resumes. `unfinished_run.py` wrote the files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bidsdl
from tests.compatibility.unfinished_run import INTERRUPTED_AT, OPTIONS, STORE, TOTAL_STEPS, summarize
from tests.training.steps import optimizer_steps

FOLDER = Path(__file__).parent / "unfinished-run-1"


def test_a_released_run_resumes_where_it_stopped_and_ends_as_the_release_did(out):
    shutil.copytree(FOLDER / "run", out)
    with optimizer_steps() as steps:
        result = summarize(bidsdl.train(STORE, out, **OPTIONS))
    assert len(steps) == TOTAL_STEPS - INTERRUPTED_AT

    expected = json.loads((FOLDER / "result.json").read_text(encoding="utf-8"))
    assert result["scores"] == expected["scores"]
    for part in ("metrics", "weights"):
        assert list(result[part]) == list(expected[part])
        for name, values in expected[part].items():
            # Other processors round differently.
            np.testing.assert_allclose(result[part][name], values, atol=1e-4, err_msg=name)


def test_a_released_run_of_the_earlier_default_is_found_finished_when_no_model_is_named(out):
    shutil.copytree(STORE.with_name("run"), out)
    with optimizer_steps() as steps:
        run = bidsdl.train(STORE, out, epochs=3, progress=False)
    assert (run.settings["model"], steps) == ("spectrum-net", [])
    with pytest.raises(bidsdl.BidsdlError, match="model was spectrum-net, and is now covariance-net"):
        bidsdl.train(STORE, out, model="covariance-net", epochs=3, progress=False)

    assert bidsdl.train(STORE, out, epochs=3, overwrite=True, progress=False).settings["model"] == "covariance-net"
    assert json.loads((out / "run.json").read_text(encoding="utf-8"))["format_version"] == 2


def test_an_unfinished_run_of_the_earlier_default_resumes_when_no_model_is_named(out):
    with optimizer_steps(interrupt_at=2), pytest.raises(KeyboardInterrupt):
        bidsdl.train(STORE, out, model="spectrum-net", epochs=3, progress=False)
    with optimizer_steps() as steps:
        run = bidsdl.train(STORE, out, epochs=3, progress=False)
    assert (run.settings["model"], len(steps)) == ("spectrum-net", 1)
