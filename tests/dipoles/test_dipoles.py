import json

import mne
import numpy as np
import pytest
import torch

import bidsdl
from bidsdl.dipoles.music import scan
from bidsdl.runs.objective import Localize
from bidsdl.store.api import get_reader
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import snapshot

XYZ = ["x1", "y1", "z1"]


def simulate(output, count=20, **options):
    return bidsdl.simulate_sources(output, count=count, progress=False, **options)


def scan_errors(store):
    truth = torch.tensor(store.index[list(get_reader(store).manifest.position_columns)].to_numpy())
    objective = Localize(sources=truth.shape[1] // 3, centre=(0, 0, 0), spread=1)
    return objective.scores(torch.tensor(scan(get_reader(store), np.arange(len(store)))), truth).numpy()


@pytest.fixture(scope="module")
def sphere():
    return mne.make_sphere_model((0, 0, 0), 0.095, verbose="error")


@pytest.mark.parametrize("orientation", ["fixed", "free"])
def test_mnes_dipole_fit_recovers_the_position(out, sphere, orientation):
    store = simulate(out, snr=100, orientation=orientation)
    epochs = store.to_mne(range(3)).set_eeg_reference(projection=True, verbose="error")
    strongest = np.stack([x[:, np.abs(x).sum(0).argmax()] for x in epochs.get_data()], 1)
    evoked = mne.EvokedArray(strongest, epochs.info)
    dipoles, _ = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(epochs.info), sphere, min_dist=1, verbose="error")
    truth = store.index[XYZ][:3].to_numpy()
    assert np.linalg.norm(1000 * dipoles.pos - truth, axis=1).max() < 0.5
    radial = np.abs((dipoles.ori * truth).sum(1)) / np.linalg.norm(truth, axis=1)
    assert (radial.min() > 0.99) == (orientation == "fixed")


def test_the_default_store_has_the_documented_shape_splits_and_positions(out):
    store = simulate(out, count=1000)
    index, radii = store.index, np.linalg.norm(store.index[XYZ], axis=1)
    assert store.read().shape == (1000, 97, 16)
    assert np.abs(store.read().mean(1)).max() < 1e-5
    assert index["split"].value_counts().to_dict() == {"train": 800, "val": 100, "test": 100}
    assert not index.duplicated(XYZ).any()
    assert radii.mean() == pytest.approx(62, abs=1.5)
    assert bidsdl.verify(store) == []


def test_the_snr_is_the_one_in_the_index(tmp_path):
    clean, noisy = simulate(tmp_path / "a", snr=200).read(), simulate(tmp_path / "b", snr="0:30", format="webdataset")
    snr = 20 * np.log10(np.linalg.norm(clean, axis=(1, 2)) / np.linalg.norm(noisy.read() - clean, axis=(1, 2)))
    np.testing.assert_allclose(snr, noisy.index["snr"], atol=0.01)
    assert np.ptp(snr) > 15


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sources": 2},
        {"sources": 2, "orientation": "free", "region": "shell"},
        {"samples": 1, "montage": "biosemi32"},
    ],
    ids=str,
)
def test_the_scan_finds_clean_sources(out, options):
    store = simulate(out, snr=80, **options)
    assert np.median(scan_errors(store)) < 0.05
    assert (np.linalg.norm(store.index[XYZ], axis=1).min() > 72) == ("region" in options)


@pytest.mark.parametrize("options", [{"skull_conductivity": 0.02}, {"electrode_error": 8}], ids=str)
def test_the_scan_uses_the_default_head_not_each_subjects(out, options):
    assert np.median(scan_errors(simulate(out, snr=80, **options))) > 0.5


@pytest.mark.parametrize("orientation", ["fixed", "free"])
def test_a_forward_solution_has_separate_positions_for_each_split(tmp_path, out, sphere, orientation):
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
    head = mne.make_sphere_model("auto", "auto", info, verbose="error")
    space = mne.setup_volume_source_space(pos=25, sphere=head, exclude=10, verbose="error")
    forward = mne.make_forward_solution(info, None, space, head, verbose="error")
    forward.save(tmp_path / "own-fwd.fif", verbose="error")
    store = simulate(out, count=400, snr=80, forward=tmp_path / "own-fwd.fif", orientation=orientation)
    assert store.channels == montage.ch_names
    assert store.index.groupby(XYZ)["split"].nunique().max() == 1
    distances = np.linalg.norm(store.index[XYZ].to_numpy()[:, None] - 1000 * forward["source_rr"], axis=2)
    assert distances.min(1).max() < 1e-3
    assert scan_errors(store).max() < 1e-3
    assert str(tmp_path) not in (out / "bidsdl.json").read_text()


def test_the_loss_ignores_the_order_of_two_sources():
    objective, truth = Localize(sources=2, centre=(0, 0, 0), spread=10), torch.tensor([[10.0, 0, 0, 0, 20, 0]])
    assert objective.losses(torch.tensor([[0.0, 2, 0, 1, 0, 0]]), truth) == 0
    assert objective.scores(torch.tensor([[0.0, 20, 4, 10, 0, 2]]), truth) == 3


def test_train_needs_no_flag_to_learn_positions(tmp_path, out):
    assert bidsdl_command("simulate-sources", "-o", tmp_path / "store", "--count", 3000).returncode == 0
    assert bidsdl_command("train", tmp_path / "store", "-o", out, "--epochs", 3).returncode == 0
    result = json.loads(bidsdl_command("evaluate", out, "--json").stdout)
    table = bidsdl.predict(out, split="test", progress=False)
    errors = np.linalg.norm(table[XYZ].to_numpy() - table.filter(like="prediction_").to_numpy(), axis=1)
    assert result["mean_error_mm"] == pytest.approx(errors.mean())
    assert result["p90_error_mm"] == pytest.approx(np.quantile(errors, 0.9), rel=0.02)
    assert result["mean_error_mm"] < 25 < 55 < result["baselines"]["centre"]["mean_error_mm"]
    assert result["baselines"]["music"]["mean_error_mm"] < 1
    assert_refused(bidsdl_command("explain", out, "-o", tmp_path / "explained"), "predicts source positions")
    for source in (out, tmp_path / "store"):
        bidsdl.report(source, tmp_path / "report.html")
        assert "imulated" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        (["--sources", "3"], "--sources cannot be 3"),
        (["--snr", "0-30"], "LOW:HIGH"),
        (["--montage", "biosemi-64"], "Did you mean biosemi64?"),
        (["--forward", __file__], "as a forward solution"),
        (["--forward", "a-fwd.fif", "--electrode-error", "2"], "its own electrodes"),
    ],
)
def test_an_invalid_flag_is_an_error_and_writes_nothing(out, flags, phrase):
    assert_refused(bidsdl_command("simulate-sources", "-o", out, *flags), phrase)
    assert not out.exists()


def test_an_error_names_arguments_not_flags_for_python_callers(out):
    with pytest.raises(bidsdl.BidsdlError, match=r"^electrode_error cannot be -1"):
        simulate(out, electrode_error=-1)
    with pytest.raises(bidsdl.BidsdlError, match="With forward, leave out montage, skull_conductivity and electrode_"):
        simulate(out, forward="a-fwd.fif", montage="biosemi32")


def test_only_a_store_is_replaced_and_only_on_request(tmp_path, out):
    simulate(out)
    before = snapshot(out)
    assert_refused(bidsdl_command("simulate-sources", "-o", out), "--overwrite")
    assert_refused(bidsdl_command("simulate-sources", "-o", tmp_path, "--overwrite"), "not a bidsdl store")
    assert snapshot(out) == before
    assert bidsdl.verify(simulate(out, count=10, format="webdataset", overwrite=True)) == []
    assert not any("zarr" in name for name in snapshot(out))
