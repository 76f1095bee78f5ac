import mne
import mne_bids
import numpy as np
import pytest

import bidsdl
from bidsdl.errors import RecordingError
from tests.support.datasets import CAP, FAST, FORMATS, eeg
from tests.support.signal_files import open_first_signal


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_reads_as_mne_reads_it(ds, format):
    data = eeg(10, 250)
    marker = "New Segment" if format == "vhdr" else "boundary"
    file = open_first_signal(ds.add(data=data, rate=250, format=format, markers=[(4, 0, marker), (6, 1, "BAD_move")]))
    timeline = file.read_timeline()
    assert (file.names, file.rate, timeline.length) == (CAP, 250, 10)
    np.testing.assert_allclose(timeline.gaps, [(4, 4)], atol=0.0021)
    np.testing.assert_allclose(timeline.bad_segments, [(6, 7)])
    for rows in (list(range(len(CAP))), [3, 7]):
        values = file.read(rows)
        assert values.dtype == np.float32
        np.testing.assert_allclose(values, data[rows], atol=0.01)
        np.testing.assert_allclose(values, mne.io.read_raw(file.path, verbose="error").get_data(rows) * 1e6, rtol=1e-6)


def test_real_edf_reads_as_mne_bids_reads_it(eegmmi):
    path = mne_bids.BIDSPath(subject="001", task="motion", run="1", datatype="eeg", root=eegmmi)
    expected = mne_bids.read_raw_bids(path, verbose="error").get_data() * 1e6
    np.testing.assert_allclose(open_first_signal(eegmmi).read(list(range(64))), expected, rtol=1e-6)


@pytest.mark.parametrize(("format", "ending"), [("set", ".set"), ("set+fdt", ".fdt"), ("set7.3", ".set")])
def test_a_truncated_eeglab_file_is_named_in_the_error(ds, format, ending):
    path = ds.add(data=eeg(10), format=format).path(ending)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(RecordingError, match=r"Cannot read .*_eeg\.set"):
        open_first_signal(ds).read([0])


@pytest.mark.parametrize("format", ["edf", "set", "vhdr"])
def test_epochs_that_overlap_a_bad_annotation_in_the_signal_file_are_dropped(ds, out, format):
    ds.add([(0, 20, "open")], data=eeg(20), format=format, markers=[(7.5, 2, "BAD_move")])
    store = bidsdl.convert(ds, out, where="value=open", **FAST)
    # Without the annotation, 2 s epochs start at 3, 5, ..., 15 s. It overlaps those at 7 and 9 s.
    assert store.index["onset"].tolist() == [3, 5, 11, 13, 15]
    reason = "epochs lost to breaks, BAD spans or an early end that only the signal file shows"
    assert bidsdl.info(store)["dropped"] == {reason: 2}


@pytest.mark.parametrize("format", ["edf", "set", "vhdr"])
def test_a_condition_with_hed_is_no_bad_segment_in_the_signal_file_either(tagged, out, format):
    events = [(3, 1, "bad_outcome"), (8, 1, "bad_outcome"), (13, 1, "bad_outcome")]
    dataset = tagged(
        events, {"bad_outcome": "Penalty"}, data=eeg(20), format=format, markers=[*events, (8, 1, "BAD_x")]
    )
    assert bidsdl.convert(dataset, out, hed="Penalty", tmin=0, tmax=1, **FAST).index["onset"].tolist() == [3, 13]
