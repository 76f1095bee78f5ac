"""A run that a release left unfinished resumes. `unfinished_run.py` wrote the files."""

import json
import shutil
from pathlib import Path

import numpy as np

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
