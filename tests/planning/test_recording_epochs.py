"""One recording gives the same epochs in memory as it does in a store."""

import numpy as np
import pytest

import bidsdl
from bidsdl.bids.dataset import open_dataset
from bidsdl.planning.output_spec import resolve_output_spec
from bidsdl.planning.plan import make_plan
from bidsdl.planning.recording_epochs import NO_SIGNAL, NOT_IN_FILE, REJECTED, compute_epochs
from bidsdl.planning.request import Request
from tests.support.conversions import EYES, snapshot
from tests.support.datasets import CAP, eeg


def epochs_in_memory(dataset, **options):
    request = Request.from_options(options)
    (plan,) = make_plan(open_dataset(dataset.root), request).recordings
    return compute_epochs(plan, resolve_output_spec([plan], request.pipeline).pipeline)


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
@pytest.mark.parametrize(
    ("options", "reasons"),
    [
        ({}, {NOT_IN_FILE, NO_SIGNAL}),
        ({"skip": "asr", "set": "reject.max_amplitude=400"}, {NOT_IN_FILE, NO_SIGNAL, REJECTED}),
        ({"pipeline": "erp"}, set()),
    ],
    ids=["resting", "reject", "erp"],
)
def test_the_epochs_equal_those_of_a_converted_store(ds, out, tmp_path, options, reasons):
    x = eeg(60, rate=160)
    x[0, 8 * 160 : 8 * 160 + 20] += 900
    x[:, 40 * 160 : 41 * 160] = np.nan
    ds.add([(1, None, "open"), (30, None, "closed")], data=x, rate=160, format="set", markers=[(20, 1, "BAD_move")])

    files = snapshot(tmp_path)
    epochs = epochs_in_memory(ds, hed=EYES, **options)
    assert snapshot(tmp_path) == files

    store = bidsdl.convert(ds, out, hed=EYES, jobs=0, progress=False, **options)
    np.testing.assert_array_equal(epochs.data, store.read(), strict=True)
    assert [channel.name for channel in epochs.signal.channels] == store.channels
    assert [origin.start / store.sfreq for origin in epochs.origins] == store.index["onset"].tolist()
    assert [epochs.segments[origin.segment].label for origin in epochs.origins] == store.index["label"].tolist()
    assert epochs.dropped == bidsdl.info(store)["recordings"][0]["dropped"]
    assert set(epochs.dropped) == reasons


def test_each_epoch_is_the_signal_at_its_origin_after_others_are_rejected(ds):
    x = eeg(20)
    x[0, 300] = 900
    skip = ["baseline", "filter", "bad_channels", "reference", "asr"]
    settings = ["channels.names=own", "epochs.trim=0", "reject.max_amplitude=400"]
    epochs = epochs_in_memory(ds.add(data=x), skip=skip, set=settings)
    starts = [0, *range(512, 20 * 128, 256)]
    assert [origin.start for origin in epochs.origins] == starts
    np.testing.assert_allclose(epochs.data, [x[: len(CAP), start : start + 256] for start in starts], atol=1e-3)
