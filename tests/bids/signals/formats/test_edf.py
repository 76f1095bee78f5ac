import mne
import numpy as np
import pytest

from bidsdl.errors import RecordingError
from tests.support.datasets import eeg
from tests.support.signal_files import (
    NAMES,
    add_sidecars,
    convert_unprocessed,
    joined,
    open_first_signal,
    patch,
    patch_signal_field,
    write_edf,
)

X = eeg(8, names=NAMES)
ALL = list(range(len(NAMES)))


@pytest.mark.parametrize(
    ("offset", "content"),
    [
        (0, b"1.0     "),
        (8, b"X X X X id=site=4"),
        (8, b"\xe9\xff\x00 F 31-FEB-20XX"),
        (88, b"Startdate never"),
        (168, b"00.00.00"),
        (176, b"10:10:60"),
        (184, b"256     "),
        (236, b"-1      "),
        (236, b"        "),
        (244, b"1,000000"),
    ],
)
@pytest.mark.parametrize("bdf", [False, True])
def test_an_odd_header_field_changes_nothing(ds, offset, content, bdf):
    path = write_edf(add_sidecars(ds).with_suffix(".bdf" if bdf else ".edf"), X, bdf=bdf)
    patch(path, offset, content)
    file = open_first_signal(ds)
    assert (file.rate, file.header.timeline.length, file.reader.notes) == (128, 8, [])
    np.testing.assert_allclose(file.read(ALL), X, atol=0.01)


def test_a_channel_without_a_range_matters_only_if_it_is_read(ds):
    patch_signal_field(write_edf(add_sidecars(ds).with_suffix(".edf"), X), 104, 5, b"n/a")
    np.testing.assert_allclose(open_first_signal(ds).read([0, 4]), X[[0, 4]], atol=0.01)
    with pytest.raises(RecordingError, match="no range for O1"):
        open_first_signal(ds).read([5])


@pytest.mark.parametrize("records", [b"8       ", b"-1      "])
@pytest.mark.parametrize(("extension", "holds"), [(".edf", "BDF"), (".bdf", "EDF")])
def test_the_content_decides_between_edf_and_bdf(ds, out, extension, holds, records):
    patch(write_edf(add_sidecars(ds).with_suffix(extension), X, bdf=holds == "BDF"), 236, records)
    store, said = convert_unprocessed(ds, out)
    np.testing.assert_allclose(joined(store), X, atol=0.01)
    assert f"{extension} file holds {holds}" in said


def test_the_whole_records_of_a_truncated_file_are_read(ds, out):
    path = write_edf(add_sidecars(ds).with_suffix(".edf"), X)
    path.write_bytes(path.read_bytes()[: -len(NAMES) * 128 * 3])
    store, said = convert_unprocessed(ds, out)
    np.testing.assert_allclose(joined(store), X[:, : 6 * 128], atol=0.01)
    assert "shorter than its header says" in said


@pytest.mark.parametrize("stated", [128, None])
def test_a_faster_channel_that_is_not_kept_does_not_set_the_rate(ds, out, stated):
    names = [*NAMES, "ECG", "SpO2"]
    path = add_sidecars(ds, names=names, types={"ECG": "ECG", "SpO2": "MISC"}, SamplingFrequency=stated)
    data = [*X, eeg(8, 512, ["Cz"])[0], np.arange(90.0, 98)]
    write_edf(path.with_suffix(".edf"), data, names, ["uV"] * 7 + ["%"], [128] * 6 + [512, 1])
    store, said = convert_unprocessed(ds, out)
    assert (store.sfreq, said) == (128, "")
    np.testing.assert_allclose(joined(store), X, atol=0.01)


def test_slower_channels_are_upsampled_as_mne_does_it(ds):
    slow = np.sin(np.arange(300_000) / 5)
    path = add_sidecars(ds, names=["Cz", "Pz"]).with_suffix(".edf")
    write_edf(path, [np.repeat(slow, 10), slow], ["Cz", "Pz"], rates=[1000, 100])
    expected = mne.io.read_raw(path, preload=True, verbose="error").get_data() * 1e6
    np.testing.assert_allclose(open_first_signal(ds).read([0, 1]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("transducer", "gaps"), [(b"Triggers and Status", ((3, 3),)), (b"", ())])
def test_biosemi_marks_a_restart_in_its_status_channel(ds, transducer, gaps):
    names = [*NAMES, "Status"]
    path = write_edf(add_sidecars(ds, names=names).with_suffix(".bdf"), [*X, X[0]], names, bdf=True)
    patch_signal_field(path, 16, 6, transducer, width=80)
    status = np.full((8, 128), 0x940000)
    status[[0, 3]] |= 1 << 16
    status[5, 10:20] |= 7
    for record, values in enumerate(status):
        patch(path, 256 * 8 + 3 * 128 * (7 * record + 6), b"".join(int(each).to_bytes(3, "little") for each in values))
    file = open_first_signal(ds)
    assert file.read_timeline().gaps == gaps
    np.testing.assert_array_equal(file.read([6]), mne.io.read_raw(path, verbose="error").get_data("Status"))


def test_odd_annotations_are_skipped_and_the_others_count(ds):
    annotations = [(-4, 1, "BAD_early"), (1, None, "ünï"), (2, 1, "BAD_move@@C3"), (4, 0, "odd"), (7.5, 90, "BAD_end")]
    path = write_edf(add_sidecars(ds).with_suffix(".edf"), X, annotations=annotations)
    path.write_bytes(path.read_bytes().replace(b"odd", b"\xff\xfe\x15"))
    assert open_first_signal(ds).read_timeline().bad_segments == ((2, 3), (7.5, 8))
