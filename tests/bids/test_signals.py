import edfio
import mne
import mne_bids
import numpy as np
import pytest

import bidsdl
from bidsdl.bids.dataset import open_dataset
from bidsdl.bids.signals import open_signal
from bidsdl.errors import RecordingError
from tests.support.datasets import CAP, FAST, FORMATS, eeg


def open_first_signal(dataset):
    return open_signal(open_dataset(dataset).recordings[0])


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_reads_as_mne_reads_it(ds, format):
    data = eeg(10, 250)
    marker = "New Segment" if format == "vhdr" else "boundary"
    file = open_first_signal(ds.add(data=data, rate=250, format=format, markers=[(4, 0, marker), (6, 1, "BAD_move")]))
    assert (file.names, file.rate, file.timeline.length) == (CAP, 250, 10)
    np.testing.assert_allclose(file.timeline.gaps, [(4, 4)], atol=0.0021)
    np.testing.assert_allclose(file.timeline.bad_segments, [(6, 7)])
    for rows in (list(range(len(CAP))), [3, 7]):
        values = file.read(rows)
        assert values.dtype == np.float32
        np.testing.assert_allclose(values, data[rows], atol=0.01)
        np.testing.assert_allclose(values, mne.io.read_raw(file.path, verbose="error").get_data(rows) * 1e6, rtol=1e-6)


def test_real_edf_reads_as_mne_bids_reads_it(eegmmi):
    path = mne_bids.BIDSPath(subject="001", task="motion", run="1", datatype="eeg", root=eegmmi)
    expected = mne_bids.read_raw_bids(path, verbose="error").get_data() * 1e6
    np.testing.assert_allclose(open_first_signal(eegmmi).read(list(range(64))), expected, rtol=1e-6)


def test_slower_channels_of_an_edf_have_no_artifacts_at_block_edges(ds):
    slow = np.sin(np.arange(300_000) / 5)
    signals = [edfio.EdfSignal(np.repeat(slow, 10), 1000, label="Cz"), edfio.EdfSignal(slow, 100, label="Pz")]
    edfio.Edf(signals).write(ds.add().path("eeg.json").with_suffix(".edf"))
    expected = mne.io.read_raw(ds.path(".edf"), preload=True, verbose="error").get_data() * 1e6
    np.testing.assert_allclose(open_first_signal(ds).read([0, 1]), expected, rtol=1e-5, atol=1e-3)


def test_an_edf_with_pauses_between_its_records_is_an_error(ds):
    path = ds.add(data=eeg(5), format="edf", markers=[(1, 0, "x")]).path(".edf")
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(content)
    assert open_first_signal(ds).timeline.length == 5
    path.write_bytes(content.replace(b"+4\x14\x14", b"+9\x14\x14"))
    with pytest.raises(RecordingError, match="pauses between its records"):
        open_first_signal(ds)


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
