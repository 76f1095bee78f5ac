"""A loader state that the release saved resumes with the rows that the release gave, in the same order.

`loader-states-1/make_states.py` wrote the states.
"""

import json
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import bidsdl
from tests.support.stores import checked_rows

FOLDER = Path(__file__).parent
CASES = json.loads((FOLDER / "loader-states-1" / "states.json").read_text(encoding="utf-8"))
EPOCHS = np.load(FOLDER / "format-1" / "epochs.npy")

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def make_loaders(case, layout):
    store = bidsdl.open_store(FOLDER / "format-1" / "zarr")
    return [bidsdl.loader(store, rank=rank, **case["options"], **layout) for rank in range(layout["world_size"])]


@every_case
def test_a_released_state_resumes_with_the_same_rows_and_goes_on_to_the_same_next_pass(case):
    for rank, batches in enumerate(make_loaders(case, case["last_layout"])):
        batches.load_state_dict(case["state"])
        rows = checked_rows(batches, EPOCHS)
        assert rows == case["after"][rank]
        assert set(rows).isdisjoint(np.concatenate(case["before"]))
        assert checked_rows(batches, EPOCHS) == case["next_pass"][rank]


@every_case
def test_a_whole_pass_has_the_released_order(case):
    for rank, batches in enumerate(make_loaders(case, case["first_layout"])):
        batches.set_epoch(case["pass"])
        assert checked_rows(batches, EPOCHS) == case["whole_pass"][rank]


@every_case
def test_the_same_interruptions_save_the_released_state(case):
    state = None
    for leg in case["state"]["legs"]:
        # One process and one worker are the same layout.
        num_workers = leg["workers"] if leg["workers"] > 1 else 0
        layout = {"world_size": leg["ranks"], "num_workers": num_workers, "batch_size": leg["batch_size"]}
        batches = make_loaders(case, layout)[0]
        if state:
            batches.load_state_dict(state)
        batches.set_epoch(case["pass"])
        list(islice(batches, leg["batches"]))
        state = batches.state_dict()
    assert state == case["state"]
