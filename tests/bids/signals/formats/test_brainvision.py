import numpy as np
import pytest

from bidsdl.errors import RecordingError
from tests.support.datasets import eeg
from tests.support.signal_files import NAMES, add_sidecars, open_first_signal, write_brainvision

X = eeg(8, names=NAMES)
ALL = list(range(len(NAMES)))


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "<i2", "resolution": 0.01, "BinaryFormat": "INT_16"},
        {"dtype": ">i2", "resolution": 0.01, "BinaryFormat": "INT_16", "UseBigEndianOrder": "YES"},
        {"dtype": "<i4", "resolution": 0.001, "BinaryFormat": "INT_32", "DataOrientation": "VECTORIZED"},
        {"DataOrientation": "VECTORIZED", "DataPoints": 1024},
        {"DataOffset": 10},
        {"units": ""},
    ],
    ids=str,
)
def test_each_binary_layout_gives_the_samples(ds, options):
    write_brainvision(add_sidecars(ds), X, **options)
    np.testing.assert_allclose(open_first_signal(ds).read([4, 1]), X[[4, 1]], atol=0.006)


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
def test_text_data_may_have_names_and_decimal_commas(ds, orientation):
    by_channel = orientation == "VECTORIZED"
    entries = {"DecimalSymbol": ",", "SkipLines": int(not by_channel), "SkipColumns": int(by_channel)}
    path = write_brainvision(add_sidecars(ds), X, DataFormat="ASCII", DataOrientation=orientation, **entries)
    table = np.column_stack([NAMES, np.char.replace(np.char.mod("%.3f", X), ".", ",")])
    path.with_suffix(".eeg").write_text("\n".join(" ".join(row) for row in (table if by_channel else table.T)))
    np.testing.assert_allclose(open_first_signal(ds).read(ALL), X, atol=0.001)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_sections_that_are_not_used_change_nothing(ds, encoding):
    path = write_brainvision(add_sidecars(ds), X)
    unused = [
        "[Coordinates]\nCh1=0,0,0\nCh2=1,x\nCh9=1,0,0",
        "[Comment]\nChannels\n--------\n#  Name  Phys. Chn.\n1  Renamed  1\nImpedance [kOhm] at 25:61:00 :\n[Comment]",
    ]
    path.write_text("\n".join([path.read_text("utf-8"), *unused]), encoding, newline="\r\n")
    file = open_first_signal(ds)
    assert file.stated_units(0).header == "µV"
    np.testing.assert_allclose(file.read(ALL), X, atol=1e-4)


def test_breaks_and_bad_segments_count_in_either_field_and_odd_markers_are_skipped(ds):
    markers = [
        "New Segment,,129,1,0,99999999999999999999",
        "Stimulus,boundary,257,1,0",
        "boundary,,385,,",
        "DC Correction,,513,1,0",
        "Bad Interval,Userdefined,641,64,0",
        "Comment,bad,769.0,128,0",
        "Stimulus,bad_outcome,900,1,0",
        "Comment,no position",
        "Comment,a,b,c,d",
        "Bad Interval,,99999,1,0",
    ]
    write_brainvision(add_sidecars(ds), X, markers=markers)
    timeline = open_first_signal(ds).read_timeline()
    assert timeline.gaps == ((1, 1), (2, 2), (3, 3), (4, 4))
    assert timeline.bad_segments == ((5, 5.5), (6, 7))


def test_the_segments_of_an_export_from_analyzer_are_apart(ds):
    write_brainvision(add_sidecars(ds), X, SegmentationType="MARKERBASED", SegmentDataPoints=512)
    assert open_first_signal(ds).read_timeline().stretches == [(0, 4), (4, 8)]


def test_truncated_vectorized_data_is_an_error_since_its_channels_would_shift(ds):
    path = write_brainvision(add_sidecars(ds), X, DataOrientation="VECTORIZED", DataPoints=1024).with_suffix(".eeg")
    path.write_bytes(path.read_bytes()[: -4 * len(NAMES)])
    with pytest.raises(RecordingError, match=r"do not fit.*truncated"):
        open_first_signal(ds)


def test_a_number_of_channels_that_the_list_and_the_data_contradict_is_an_error(ds):
    write_brainvision(add_sidecars(ds), X, NumberOfChannels=5)
    with pytest.raises(RecordingError, match="5 channels do not fit the size"):
        open_first_signal(ds)


@pytest.mark.parametrize("entry", [{"DataType": "FREQUENCYDOMAIN"}, {"BinaryFormat": "INT_64"}, {"ChannelOffset": 2}])
def test_an_unsupported_variant_is_not_called_corrupted(ds, entry):
    write_brainvision(add_sidecars(ds), X, **entry)
    with pytest.raises(RecordingError, match=r"not supported\. Export it"):
        open_first_signal(ds)
