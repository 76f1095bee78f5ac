"""The recording stores 30 s, and was paused after the first 15."""

import numpy as np
import pytest

from bidsdl.errors import BidsdlError
from tests.support.datasets import eeg
from tests.support.signal_files import NAMES, add_sidecars, convert_unprocessed, insert_pause, write_edf

X = eeg(30, names=NAMES)
LOCKED = {"label": "value", "tmin": 0, "tmax": 1}


def add_paused(ds, rows=None, annotations=((0, None, "start"),), pause=40, bdf=False, **options):
    path = add_sidecars(ds, rows, **options).with_suffix(".bdf" if bdf else ".edf")
    insert_pause(write_edf(path, X, annotations=annotations, bdf=bdf), 15, pause)


def assert_epochs_start_at(store, stored_times, seconds=1):
    expected = [X[:, round(time * 128) :][:, : seconds * 128] for time in stored_times]
    np.testing.assert_allclose(store.read(), expected, atol=0.01)


@pytest.mark.parametrize("bdf", [False, True])
@pytest.mark.parametrize("stated", [None, 30, 70])
def test_a_pause_splits_the_recording_and_later_annotations_keep_their_samples(ds, out, bdf, stated):
    add_paused(ds, annotations=[(19.5, 1, "BAD_move")], bdf=bdf, RecordingDuration=stated)
    store, _ = convert_unprocessed(ds, out)
    assert_epochs_start_at(store, [*range(0, 14, 2), 15, 17, *range(21, 29, 2)], seconds=2)


def test_a_file_that_only_allows_pauses_is_continuous(ds, out):
    add_paused(ds, pause=0)
    assert_epochs_start_at(convert_unprocessed(ds, out)[0], range(0, 30, 2), seconds=2)


@pytest.mark.parametrize("stated", [None, 30, 70])
@pytest.mark.parametrize("onsets", [(5, 58, 65), (5, 18, 25)], ids=["past the stored time", "in the pause"])
def test_onsets_that_fit_only_one_time_axis_are_placed_on_it(ds, out, onsets, stated):
    add_paused(ds, [(onset, 0, "open") for onset in onsets], RecordingDuration=stated)
    store, _ = convert_unprocessed(ds, out, **LOCKED)
    assert_epochs_start_at(store, [5, 18, 25])
    assert store.index["event_onset"].tolist() == list(onsets)


@pytest.mark.parametrize("onsets", [(5, 22, 27), (5, 20, 25)], ids=["clock", "stored"])
@pytest.mark.parametrize("witness", ["annotations", "sample column"])
def test_onsets_that_fit_both_axes_are_placed_by_a_witness(ds, out, onsets, witness):
    stored = [5, 20, 25]
    samples = [128 * time if witness == "sample column" else None for time in stored]
    rows = [(onset, 0, "open", sample) for onset, sample in zip(onsets, samples, strict=True)]
    annotations = [(time, None, "open") for time in (stored if witness == "annotations" else [0])]
    add_paused(ds, rows, annotations, pause=2, columns=("onset", "duration", "value", "sample"))
    assert_epochs_start_at(convert_unprocessed(ds, out, **LOCKED)[0], stored)


def test_without_a_witness_only_a_selection_that_uses_the_events_is_an_error(ds, out):
    add_paused(ds, [(5, 0, "open"), (22, 0, "open")], pause=2)
    with pytest.raises(BidsdlError, match=r"_eeg.edf has a pause of 2 s after 15 s.*_events.tsv count it"):
        convert_unprocessed(ds, out, **LOCKED)
    assert_epochs_start_at(convert_unprocessed(ds, out)[0], [*range(0, 14, 2), *range(15, 29, 2)], seconds=2)


def test_a_span_on_the_clock_goes_on_after_the_pause_on_s3_too(ds, out, s3):
    add_paused(ds, [(10, 50, "open")])
    store, _ = convert_unprocessed(s3.upload(ds), out, hed="Eyes-open")
    assert store.index["onset"].tolist() == [10, 12, 55, 57]
    assert_epochs_start_at(store, [10, 12, 15, 17], seconds=2)


def test_the_table_of_another_acquisition_is_placed_too(ds, out):
    add_paused(ds)
    ds.write("sub-01/eeg/sub-01_task-rest_acq-scoring_events.tsv", "onset\tduration\tvalue\n5\t0\topen\n58\t0\topen\n")
    assert_epochs_start_at(convert_unprocessed(ds, out, **LOCKED)[0], [5, 18])
