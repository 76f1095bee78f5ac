import numpy as np
import pytest

from tests.support.datasets import eeg
from tests.support.signal_files import NAMES, add_sidecars, convert_unprocessed, joined, open_first_signal, write_eeglab

X = eeg(12, names=NAMES)
ALL = list(range(len(NAMES)))
LAYOUTS = ["flat", "nested", "7.3"]


@pytest.mark.parametrize("fdt", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_epoch_holds_two_trials_of_an_epoched_file(ds, out, layout, fdt):
    write_eeglab(add_sidecars(ds), X.reshape(6, 4, -1).transpose(0, 2, 1), fdt=fdt, layout=layout)
    store, _ = convert_unprocessed(ds, out)
    assert store.index["onset"].tolist() == [0, 3, 6, 9]
    np.testing.assert_allclose(store.read(), [X[:, start : start + 256] for start in range(0, 1536, 384)], atol=1e-4)


@pytest.mark.parametrize("boundary", ["boundary", -99.0, "-99"])
def test_a_boundary_may_be_a_number(ds, out, boundary):
    write_eeglab(add_sidecars(ds), X, events=[(1.0, 129.0, 0.0), (boundary, 5 * 128 + 0.5, 300.0)])
    assert convert_unprocessed(ds, out)[0].index["onset"].tolist() == [0, 2, 5, 7, 9]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_odd_events_and_unused_fields_change_nothing(ds, layout):
    empty = np.zeros((0, 0))
    events = [
        ("early", -500.0, 0.0),
        (empty, 3.0, empty),
        ("x", empty, 1.0),
        ("y", np.nan, "n/a"),
        ("BAD_a", 129.0, 64.0),
    ]
    write_eeglab(
        add_sidecars(ds), X, events=events, layout=layout, chaninfo={"nodatchans": {"datachan": 0.0}}, pnts=7.0
    )
    file = open_first_signal(ds)
    assert (file.names, file.read_timeline().bad_segments) == (NAMES, ((1, 1.5),))
    np.testing.assert_allclose(file.read(ALL), X, atol=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_channel_and_one_event(ds, layout):
    write_eeglab(add_sidecars(ds, names=["Cz"]), X[:1], ["Cz"], [("boundary", 129.0, 0.0)], layout=layout)
    file = open_first_signal(ds)
    assert (file.names, file.read_timeline().stretches) == (["Cz"], [(0, 1), (1, 12)])
    np.testing.assert_allclose(file.read([0]), X[:1], atol=1e-4)


def test_an_old_dat_file_holds_one_channel_after_the_other(ds, out):
    path = add_sidecars(ds).with_suffix(".dat")
    X.astype("<f4").tofile(path)
    write_eeglab(path, X, data=path.name)
    np.testing.assert_allclose(joined(convert_unprocessed(ds, out)[0]), X, atol=1e-4)
