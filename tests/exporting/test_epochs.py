"""A store becomes a file for EEGLAB, MNE or MATLAB, which other libraries read back."""

import tracemalloc

import fsspec
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from eeglabio.utils import cart_to_eeglab_sph

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.exporting import epochs as exporting
from bidsdl.store.reader import StoreReader
from tests.support.commands import assert_refused, bidsdl_command, python
from tests.support.stores import make_store, store_from_arrays

EPOCHS = 50 * np.random.default_rng(0).standard_normal((5, 4, 32), np.float32)
POSITIONS = [(-0.03, 0.09, 0.01), (0.08, 0.0, -0.01), (0.01, -0.07, 0.06), None]
NAMES = ["Fp1", "T8", "PO2", "VEOG"]
COLUMNS = {
    "subject": ["01", "01", "02", "03", "03"],
    "label": ["zu", "geöffnet", "zu", "geöffnet", "zu"],
    "split": ["train", "train", "val", "test", "test"],
    "age": [10.5, 10.5, None, 30, 30],
    "sex": ["F", "F", "M", None, None],
    "epoch": [0, 1, 0, 0, 1],
    "stim-type": list("abcde"),
}
FILES = ["x.set", "x-epo.fif", "x.mat"]


def write(url, columns=None, names=NAMES, **metadata):
    channels = [
        {"name": name, "type": "eeg" if position else "eog", "position": position}
        for name, position in zip(names, POSITIONS, strict=True)
    ]
    return store_from_arrays(url, EPOCHS, COLUMNS | (columns or {}), channels=channels, **{"tmin": -0.125} | metadata)


def load(path):
    return scipy.io.loadmat(path, simplify_cells=True)


def microvolts(path):
    if path.endswith(".mat"):
        return scipy.io.loadmat(path)["X"][:, :, 0].transpose(2, 0, 1)
    read = mne.read_epochs_eeglab if path.endswith(".set") else mne.read_epochs
    return 1e6 * read(path, verbose="error").get_data()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write(tmp_path_factory.mktemp("export") / "store")


@pytest.fixture
def no_reading(monkeypatch):
    monkeypatch.setattr(StoreReader, "read", lambda *_: pytest.fail("Epochs were read."))


@pytest.mark.parametrize(("name", "read"), [("x.set", mne.read_epochs_eeglab), ("x-epo.fif", mne.read_epochs)])
def test_mne_reads_volts_times_labels_and_positions(store, tmp_path, name, read):
    epochs = read(bidsdl.export(store, tmp_path / name), verbose="error")
    np.testing.assert_allclose(epochs.get_data(), 1e-6 * EPOCHS, rtol=1e-6)
    np.testing.assert_allclose(epochs.times, np.arange(-16, 16) / 128)
    assert (epochs.ch_names, epochs.get_channel_types()) == (NAMES, ["eeg", "eeg", "eeg", "eog"])
    labels = {number: label for label, number in epochs.event_id.items()}
    assert [labels[number] for number in epochs.events[:, 2]] == COLUMNS["label"]
    np.testing.assert_allclose([channel["loc"][:3] for channel in epochs.info["chs"][:3]], POSITIONS[:3], atol=1e-7)


def test_a_fif_file_has_the_index_as_metadata(store, tmp_path):
    metadata = mne.read_epochs(bidsdl.export(store, tmp_path / "x_epo.fif"), verbose="error").metadata
    index = bidsdl.open_store(store).index
    pd.testing.assert_frame_equal(metadata.reset_index(drop=True), index, check_dtype=False)


def test_names_that_fif_cannot_store_are_escaped_with_a_warning(tmp_path):
    labels = ["a;b", "開", "a:1", "a;b", "開"]
    odd = write(tmp_path / "odd", {"label": labels}, names=["α", *NAMES[1:]])
    with pytest.warns(BidsdlWarning, match="FIF cannot store") as warned:
        epochs = mne.read_epochs(bidsdl.export(odd, tmp_path / "x-epo.fif"), verbose="error")
    assert [each.category for each in warned].count(BidsdlWarning) == 2
    assert epochs.event_id == {r"a\x3bb": 0, r"\u958b": 1, "a:1": 2}
    assert (epochs.ch_names[0], epochs.metadata["label"].tolist()) == (r"\u03b1", labels)


def test_a_set_file_has_eeglabs_axes_and_the_index_in_its_events(store, tmp_path):
    eeg = load(bidsdl.export(store, tmp_path / "x.set"))
    np.testing.assert_array_equal(eeg["data"], EPOCHS.transpose(1, 2, 0), strict=True)
    places = pd.DataFrame(eeg["chanlocs"][:3])
    np.testing.assert_allclose(places[["X", "Y", "Z"]], [(90, 30, 10), (0, -80, -10), (-70, -10, 60)])
    angles = cart_to_eeglab_sph(places[["X", "Y", "Z"]].to_numpy())[:, :5]
    np.testing.assert_allclose(places[["sph_theta", "sph_phi", "sph_radius", "theta", "radius"]], angles)
    assert eeg["chanlocs"][3]["X"].size == 0
    events = pd.DataFrame(eeg["event"])
    assert events["latency"].tolist() == [17, 49, 81, 113, 145]
    assert (events["epoch"].tolist(), events["index_epoch"].tolist()) == ([1, 2, 3, 4, 5], COLUMNS["epoch"])
    assert (events["subject"].tolist(), events["stim_type"].tolist()) == (COLUMNS["subject"], list("abcde"))
    np.testing.assert_array_equal(events["age"], [10.5, 10.5, np.nan, 30, 30])
    assert [len(sex) for sex in events["sex"]] == [1, 1, 1, 0, 0]
    assert [(epoch["eventlatency"], epoch["eventsubject"]) for epoch in eeg["epoch"][1:3]] == [(0, "01"), (0, "02")]


@pytest.mark.parametrize(("tmin", "sample", "milliseconds"), [(None, 1, 0), (0.5, 1, 500), (-1, 32, -757.8125)])
def test_an_event_stays_inside_its_epoch(tmp_path, tmin, sample, milliseconds):
    eeg = load(bidsdl.export(write(tmp_path / "store", tmin=tmin), tmp_path / "x.set"))
    assert eeg["xmin"] == (tmin or 0)
    assert (eeg["event"][1]["latency"], eeg["epoch"][1]["eventlatency"]) == (32 + sample, milliseconds)


@pytest.mark.parametrize(("where", "reference"), [("subject=01", "average"), ("subject=03", "M1 M2"), (None, "common")])
def test_a_set_file_names_the_reference_that_its_recordings_share(tmp_path, where, reference):
    references = {"01": ["average"], "02": [], "03": ["M1", "M2"]}
    outcomes = [{"name": f"sub-{name}_eeg", "status": "converted", "reference": to} for name, to in references.items()]
    path = bidsdl.export(write(tmp_path / "store", recordings=outcomes), tmp_path / "x.set", where=where)
    assert load(path)["ref"] == reference


def test_one_epoch_that_eeglab_would_shift_gets_a_warning(store, tmp_path):
    with pytest.warns(BidsdlWarning, match="start at 0"):
        bidsdl.export(store, tmp_path / "x.set", split="val")


def test_a_mat_file_has_images_and_labels_for_matlabs_networks(store, tmp_path):
    path = bidsdl.export(store, tmp_path / "x.mat")
    shapes = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    assert (shapes["X"], shapes["Y"]) == (((4, 32, 1, 5), "single"), ((5, 1), "cell"))
    np.testing.assert_array_equal(microvolts(path), EPOCHS, strict=True)
    mat = load(path)
    assert [list(mat[name]) for name in ("Y", "classes", "channels")] == [COLUMNS["label"], ["zu", "geöffnet"], NAMES]
    np.testing.assert_array_equal(mat["positions"], [*POSITIONS[:3], [np.nan] * 3])
    np.testing.assert_array_equal(mat["times"], np.arange(-16, 16) / mat["sfreq"])
    np.testing.assert_array_equal(mat["index"]["age"], [10.5, 10.5, np.nan, 30, 30])
    assert list(mat["index"]["subject"]) == COLUMNS["subject"]
    assert {column.shape for column in scipy.io.loadmat(path)["index"].item()} == {(5, 1)}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        (["--split", "test"], [3, 4]),
        (["--where", "label=zu", "--where", "age>5"], [0, 4]),
        (["--split", "train", "--where", "sex=F"], [0, 1]),
    ],
)
def test_a_part_is_exported(store, tmp_path, name, flags, rows):
    assert bidsdl_command("export", store, "-o", tmp_path / name, *flags).returncode == 0
    np.testing.assert_allclose(microvolts(str(tmp_path / name)), EPOCHS[rows], rtol=1e-6)


def test_labels_and_index_follow_the_chosen_rows(store, tmp_path):
    mat = load(bidsdl.export(bidsdl.open_store(store), tmp_path / "x.mat", where=lambda index: index["row"] % 3 == 1))
    assert (list(mat["Y"]), mat["index"]["row"].tolist()) == (["geöffnet", "zu"], [1, 4])


def test_the_output_can_be_a_url(store):
    with fsspec.open(bidsdl.export(store, "memory://exports/x.mat")) as file:
        assert load(file)["X"].shape == (4, 32, 5)


@pytest.mark.usefixtures("no_reading")
@pytest.mark.parametrize(
    ("name", "flags", "phrase"),
    [
        ("x.fif", [], "-epo.fif for MNE"),
        ("x.onnx", [], "only a run becomes an ONNX model"),
        ("x.set", ["--fold", "0"], "only a run has folds"),
        ("x.set", ["--split", "tset"], "Did you mean test?"),
        ("x.set", ["--where", "agee>3"], "Did you mean age?"),
        ("x.set", ["--split", "test", "--where", "subject=01"], "No epoch in the test split"),
    ],
)
def test_a_wrong_request_writes_nothing(store, tmp_path, name, flags, phrase):
    assert_refused(bidsdl_command("export", store, "-o", tmp_path / name, *flags), phrase)
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(store, tmp_path):
    file = tmp_path / "out" / "x.mat"
    file.parent.mkdir()
    file.write_text("mine")
    assert_refused(bidsdl_command("export", store, "-o", file), "exists already", "--overwrite")
    corrupted = write(tmp_path / "corrupted")
    (tmp_path / "corrupted/data.zarr/x/c/0/0/0").write_bytes(b"")
    with pytest.raises(BidsdlError):
        bidsdl.export(corrupted, file, overwrite=True)
    assert [path.read_text() for path in file.parent.iterdir()] == ["mine"]
    bidsdl.export(store, file, overwrite=True)
    np.testing.assert_array_equal(microvolts(str(file)), EPOCHS)


@pytest.mark.usefixtures("no_reading")
@pytest.mark.parametrize("name", FILES)
def test_more_than_2_gib_is_an_error_before_reading(store, tmp_path, monkeypatch, name):
    monkeypatch.setattr(StoreReader, "n_times", 2**25)
    with pytest.raises(BidsdlError, match=r"5 epochs \(2.7 GB\) do not fit .* or 3 of them.* where=\"subject=01\""):
        bidsdl.export(store, tmp_path / name)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("each", "shape"), [(20, (32, 1024)), (500, (2, 4))], ids=["signal", "index"])
def test_an_export_is_refused_if_less_memory_is_free_than_it_takes(store, tmp_path, monkeypatch, name, each, shape):
    large = bidsdl.open_store(make_store(tmp_path / "large", 10, each, shape))
    bidsdl.export(store, tmp_path / f"imports-{name}")
    tracemalloc.start()
    bidsdl.export(large, tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(exporting, "allowed_memory", lambda: peak)
    monkeypatch.setattr(StoreReader, "read", lambda *_: pytest.fail("Epochs were read."))
    with pytest.raises(BidsdlError, match="Not enough memory to export"):
        bidsdl.export(large, tmp_path / name, overwrite=True)


def test_exporting_for_matlab_loads_neither_torch_nor_mne(store, tmp_path):
    source = "import bidsdl, sys; bidsdl.export(*sys.argv[1:]); print({'torch', 'mne'} & set(sys.modules))"
    assert python("-c", source, store, tmp_path / "x.set").stdout == "set()\n"


def test_a_run_has_no_epochs_to_choose(tmp_path):
    (tmp_path / "run.json").write_text("{}")
    assert_refused(bidsdl_command("export", tmp_path, "-o", tmp_path / "x.onnx", "--split", "test"), "of a store")
