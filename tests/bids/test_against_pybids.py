"""On valid datasets, the recordings, their entities and their inherited sidecars are those that pybids finds."""

import itertools
import random
from pathlib import Path

import pytest
from bids.layout import BIDSLayout

from bidsdl.bids.dataset import open_dataset

EXTENSIONS = [".edf", ".bdf", ".set", ".vhdr"]
LABELS = {
    "sub": ["01", "1", "10", "NDARab12", "control+2"],
    "ses": ["1", "01", "pre", "Post"],
    "task": ["rest", "rest2", "go", "go+stop", "N400"],
    "acq": ["dry", "dry2", "256"],
    "run": ["1", "2", "10", "12"],
}


def write_random_dataset(ds, seed):
    """Write recordings, and at each level sidecars of which at most one applies to a recording, as BIDS demands."""
    rng = random.Random(seed)
    keys = [key for key in LABELS if key in ("sub", "task") or rng.random() < 0.6]
    combinations = list(itertools.product(*(rng.sample(LABELS[key], 2) for key in keys)))
    recordings = [dict(zip(keys, each, strict=True)) for each in rng.sample(combinations, min(len(combinations), 10))]

    def path(entities, depth, optional_keys):
        parts = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
        folder = [*parts, "eeg"][:depth]
        rest = [f"{key}-{entities[key]}" for key in keys if key in optional_keys]
        return "/".join([*folder, "_".join([*parts[:depth], *rest])])

    inner_keys = [key for key in keys if key not in ("sub", "ses")]
    n_levels = 3 + ("ses" in keys)
    for entities in recordings:
        ds.write(f"{path(entities, n_levels, inner_keys)}_eeg{rng.choice(EXTENSIONS)}", "")
    for ending, depth in itertools.product(("eeg.json", "events.json", "events.tsv", "channels.tsv"), range(n_levels)):
        chosen_keys = ["task", *(key for key in inner_keys if rng.random() < 0.7)]
        for entities in rng.sample(recordings, rng.randrange(len(recordings))):
            name = f"{path(entities, depth, chosen_keys)}_{ending}"
            ds.write(name, dict.fromkeys(rng.sample("abcd", 2), name) if ending.endswith("json") else "")
    for other in ("sub-01/anat/sub-01_T1w.nii", "sub-01/beh/sub-01_task-rest_events.tsv", "sourcedata/a_eeg.edf"):
        ds.write(other, "")


def inherited(layout, file, suffix, extension):
    """Return the files that pybids finds to apply, from the most general to the most specific."""
    paths = layout.get_nearest(
        file.path,
        suffix=suffix,
        extension=extension,
        all_=True,
        strict=True,
        ignore_strict_entities=["suffix", "extension"],
    )
    return tuple(map(Path, reversed(paths or ())))


def assert_agrees_with_pybids(root):
    layout = BIDSLayout(Path(root).resolve(), validate=False)
    files = layout.get(suffix="eeg", datatype="eeg", extension=EXTENSIONS)
    recordings = {str(recording.signal): recording for recording in open_dataset(root).recordings}
    assert files
    assert recordings.keys() == {file.path for file in files}
    for file in files:
        recording = recordings[file.path]
        entities = {key: str(label) for key, label in file.get_entities(metadata=False).items()}
        assert (
            recording.entities | {"suffix": "eeg", "datatype": "eeg", "extension": recording.signal.suffix} == entities
        )
        assert recording.metadata() == {key.lower(): value for key, value in file.get_metadata().items()}
        for ending in ("events.json", "events.tsv", "channels.tsv"):
            suffix, extension = ending.split(".")
            assert recording.sidecars.get(ending, ()) == inherited(layout, file, suffix, f".{extension}")


@pytest.mark.parametrize("seed", range(8))
def test_a_random_dataset(ds, seed):
    (ds.root / "events.json").unlink()
    write_random_dataset(ds, seed)
    assert_agrees_with_pybids(ds.root)


@pytest.mark.parametrize("name", ["eegmmi", "eegmat"])
def test_a_real_dataset(shared, name):
    assert_agrees_with_pybids(shared / name)
