"""Writes `states.json`: loader states saved in mid-pass, with the rows that were given before and after.

Commit 7376617 wrote the file, with this script. Do not write it again: it records what that release did.
The script uses only the public interface, so that any release can run it.
"""

import json
from itertools import islice
from pathlib import Path

import bidsdl

FOLDER = Path(__file__).parent
STORE = FOLDER.parent / "format-1" / "zarr"

SHUFFLED = {"target": "row", "shuffle": True, "seed": 3}
ONE_PROCESS = {"world_size": 1, "num_workers": 0, "batch_size": 4}
TWO_WORKERS = {"world_size": 1, "num_workers": 2, "batch_size": 4}
TWO_RANKS = {"world_size": 2, "num_workers": 0, "batch_size": 3}
FOUR_RANKS = {"world_size": 4, "num_workers": 0, "batch_size": 2}
RANKS_WITH_WORKERS = {"world_size": 2, "num_workers": 2, "batch_size": 2}

# Each case has the loader's options, the index of the pass, the (layout, batches) before each interruption, and the
# layout that finishes the pass.
CASES = {
    "one process": (SHUFFLED, 0, [(ONE_PROCESS, 3)], ONE_PROCESS),
    "a later pass": (SHUFFLED, 2, [(ONE_PROCESS, 2)], ONE_PROCESS),
    "workers": (SHUFFLED, 0, [(TWO_WORKERS, 3)], TWO_WORKERS),
    "ranks that drop two epochs": (SHUFFLED, 1, [(FOUR_RANKS, 2)], FOUR_RANKS),
    "ranks with workers": (SHUFFLED, 0, [(RANKS_WITH_WORKERS, 3)], RANKS_WITH_WORKERS),
    "a new layout each time": (SHUFFLED, 1, [(TWO_WORKERS, 1), (FOUR_RANKS, 1)], TWO_RANKS),
    "not shuffled": ({"target": "row"}, 0, [(TWO_RANKS, 2)], ONE_PROCESS),
    "filtered": (SHUFFLED | {"where": "sex=M"}, 0, [(ONE_PROCESS, 2)], TWO_RANKS),
    "balanced": (SHUFFLED | {"balance": "label"}, 0, [(ONE_PROCESS, 2)], ONE_PROCESS),
    "balanced by subject": (SHUFFLED | {"balance": "sex", "balance_unit": "subject"}, 0, [(TWO_RANKS, 1)], TWO_RANKS),
}


def make_loaders(options, layout):
    return [bidsdl.loader(STORE, rank=rank, **options, **layout) for rank in range(layout["world_size"])]


def take_rows(loaders, n_batches=None):
    """Return the rows that each rank gives, in order."""
    return [[row for _, rows in islice(batches, n_batches) for row in rows.tolist()] for batches in loaders]


def record_case(options, pass_index, interruptions, last_layout):
    case = {"options": options, "pass": pass_index, "first_layout": interruptions[0][0], "last_layout": last_layout}
    loaders = make_loaders(options, case["first_layout"])
    for batches in loaders:
        batches.set_epoch(pass_index)
    case["whole_pass"] = take_rows(loaders)

    state = None
    case["before"] = []
    for layout, n_batches in interruptions:
        loaders = make_loaders(options, layout)
        for batches in loaders:
            if state:
                batches.load_state_dict(state)
            batches.set_epoch(pass_index)
        case["before"] += take_rows(loaders, n_batches)
        state = loaders[0].state_dict()
    case["state"] = state

    loaders = make_loaders(options, last_layout)
    for batches in loaders:
        batches.load_state_dict(state)
    case["after"] = take_rows(loaders)
    case["next_pass"] = take_rows(loaders)
    return case


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(record_case(*case))}" for name, case in CASES.items()]
    (FOLDER / "states.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
