"""Counts on real datasets, against answers that come from their plain columns, and against hedtools."""

import json

import numpy as np
import pandas as pd
import pytest

import bidsdl
from bidsdl.bids.dataset import open_dataset
from bidsdl.hed import parsing
from bidsdl.hed.hedtools import hed
from bidsdl.selection.criteria import Selection
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.metadata import read_metadata
from tests.support.commands import assert_refused, bidsdl_command

FISTS = {"left": "Imagined-action && To-left-of", "right": "Imagined-action && To-right-of"}


def test_queries_select_the_known_counts(shared):
    answers = json.loads((shared / "hed" / "answers.json").read_text())
    assert answers
    for answer in answers:
        root, query = shared / "hed" / answer["dataset"], answer["query"]
        locked = bidsdl.select(root, hed=query, tmin=0, tmax=0.5)
        assert len(locked) == locked["epochs"].sum() == answer["events"], answer
        if "segments" in answer:
            tiled = bidsdl.select(root, hed=query)
            assert (len(tiled), round(tiled["duration"].sum(), 3)) == (answer["segments"], answer["seconds"])


def test_hbn_gives_five_closed_blocks_of_17_epochs_and_five_open_ones_of_7(hbn_sidecars, caplog):
    closed = bidsdl.select(hbn_sidecars, hed="Eyes-closed")
    assert (len(closed), closed["epochs"].sum()) == (680, 11_560)
    assert caplog.text.count("bundled annotation hbn (model-labelled); auto_annotate=False") == 1
    assert bidsdl.select(hbn_sidecars, hed="Eyes-open")["epochs"].sum() == 4_760

    tables = [pd.read_csv(path, sep="\t") for path in sorted(hbn_sidecars.glob("sub-*/eeg/*events.tsv"))]
    cues = pd.concat(tables).query("value == 'instructed_toCloseEyes'")["onset"]
    np.testing.assert_allclose(sorted(closed["onset"]), sorted(cues))


def test_hbn_keeps_its_own_tags_and_has_no_closed_eyes_without_the_annotation(hbn_sidecars):
    few = ["--where", "age<6"]
    assert bidsdl_command("select", hbn_sidecars, "--hed", "Eyes-closed && Loudspeaker", *few).returncode == 0
    result = bidsdl_command("select", hbn_sidecars, "--hed", "Eyes-closed", "--no-auto-annotate", *few)
    assert_refused(result, "instructed_toCloseEyes")


def test_each_imagined_fist_has_its_trials(eegmmi, out):
    trials = bidsdl.select(eegmmi, hed=FISTS, tmin=0, tmax=4)
    assert trials.groupby("label")["epochs"].sum().to_dict() == {"left": 77, "right": 73}
    result = bidsdl_command("convert", eegmmi, *(f"--hed={side}={query}" for side, query in FISTS.items()), "-o", out)
    assert_refused(result, "All 150 segments (4.1 s or so) are too short", "--set epochs.trim=0", "--tmin 0 --tmax 4")


def test_durations_in_samples_are_detected_in_the_sternberg_dataset(shared):
    root = shared / "hed" / "sternberg"
    assert_refused(bidsdl_command("select", root, "--hed", "Fixate"), "--extent next")
    assert bidsdl.select(root, hed="Fixate", extent="next")["duration"].between(5, 5.5).sum() == 25


@pytest.mark.parametrize(
    ("pipeline", "queries", "runs", "shape"),
    [
        ("resting", ["Eyes-open", "Eyes-closed"], [1, 2], (54, 24, 256)),
        ("own-channels", ["Eyes-closed"], [2], (27, 64, 256)),
        ("motor-imagery", FISTS, [4], (15, 22, 512)),
        ("erp", FISTS, [4], (15, 64, 250)),
    ],
)
def test_each_preset_converts_real_eeg(eegmmi, out, pipeline, queries, runs, shape):
    where = {"subject": "001", "run": runs}
    x = bidsdl.convert(eegmmi, out, hed=queries, where=where, pipeline=pipeline, jobs=0, progress=False).read()
    assert x.shape == shape
    assert 3 < np.median(x.std(2)) < 80


def _unordered(tree, vocabulary):
    if isinstance(tree, str):
        tag = vocabulary.resolve(tree)
        return f"{tag.name}/{tag.value}".casefold()
    return "(" + ",".join(sorted(_unordered(child, vocabulary) for child in tree)) + ")"


@pytest.mark.parametrize("name", ["hed/faces", "hed/faces-hed-column", "hed/sternberg", "eegmmi", "hbn"])
def test_annotations_are_assembled_and_searched_as_hedtools_does_it(shared, hbn_sidecars, name):
    selection = Selection(auto_annotate=False)
    metadata = read_metadata(open_dataset(hbn_sidecars if name == "hbn" else shared / name), selection)
    recording, dataset_hed = metadata.recordings[2 if name == "eegmmi" else 0], DatasetHed(metadata, selection)
    events = metadata.events[recording.name].events
    assembled = dataset_hed.annotate(recording).events

    vocabulary = dataset_hed.vocabulary
    table = hed.TabularInput(str(recording.nearest("events.tsv")), sidecar=str(recording.nearest("events.json")))
    definitions = table.get_def_dict(vocabulary.schema)
    # bidsdl does not treat discontinuities as events, and may order simultaneous events differently.
    rows = zip(table.onsets, table.series_a, strict=True)
    strings = [
        (float(onset), hed.HedString(text, vocabulary.schema, definitions).expand_defs()) for onset, text in rows
    ]
    theirs = [(onset, _unordered(parsing.parse(str(string)), vocabulary)) for onset, string in strings if string]
    ours = [
        (event.onset, _unordered([element.expanded for element in elements], vocabulary))
        for event, elements in zip(events, assembled, strict=True)
        if elements
    ]
    assert len(ours) >= 12
    assert sorted(ours) == sorted(theirs)

    # An Offset group can match in hedtools, but never in bidsdl.
    string_of = dict(zip(theirs, (string for _, string in strings if string), strict=True))
    pairs = [
        (elements, string_of[key])
        for key, elements in zip(ours, filter(None, assembled), strict=True)
        if not any(element.marker == "offset" for element in elements)
    ]
    matched = 0
    for text in ["Sensory-event && Item", "Press || Hand", "{Face, Famous}", "[Hand, Torso]", "{Press, ?}", "{Cue:?}"]:
        query, handler = dataset_hed.query(text), hed.models.QueryHandler(text)
        expected = [bool(handler.search(string)) for _, string in pairs]
        assert [bool(query.match(elements, lambda element: None)) for elements, _ in pairs] == expected, text
        matched += sum(expected)
    assert matched
