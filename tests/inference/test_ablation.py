"""In the simulated stores, `closed` epochs have a rhythm of a known frequency on known channels."""

import numpy as np
import pytest
import torch
from matplotlib.image import imread

import bidsdl
from bidsdl.inference.ablation import Ablation, bands_in, choose_donors, in_band
from bidsdl.montage.regions import scalp_regions
from bidsdl.runs.objective import Classify
from bidsdl.stream.sources.opening import open_epochs
from bidsdl.viz.ablation_figure import ablation_maps
from tests.support.caps import TEN_TWENTY, cap_store, positions_of
from tests.support.stores import store_from_arrays

CAP = ["Fp1", "F3", "F4", "C3", "C4", "P7", "P3", "O2"]
QUICK = {"model": "spectrum-net", "epochs": 12, "batch_size": 16, "patience": 0, "augment": "none", "progress": False}
TWO_CLASSES = Classify(classes=("closed", "open"), weights=(1, 1))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return cap_store(tmp_path_factory.mktemp("ablation") / "store", CAP, each=60, effect=["P7", "P3"], hz=20)


@pytest.fixture(scope="module")
def run(store, tmp_path_factory):
    return bidsdl.train(store, tmp_path_factory.mktemp("ablation") / "run", **QUICK)


@pytest.fixture(scope="module")
def methods(run):
    return bidsdl.explain(run, progress=False)


def planted_and_elsewhere(ablation, band, channels):
    """Return the smallest drop at the planted effect, and the largest in any other single band or place."""
    drop = ablation["drop"][:-1]
    is_planted = np.outer(ablation["bands"][:-1] == band, np.isin(ablation["channels"], channels))
    return drop[is_planted].min(), np.abs(drop[~is_planted]).max()


def test_the_score_falls_in_the_band_and_at_the_place_of_the_effect_and_nowhere_else(methods, store):
    ablation = methods["ablation"]
    planted, elsewhere = planted_and_elsewhere(ablation, "beta", ["P7", "P3"])
    assert planted > 0.25
    assert elsewhere < 0.03
    assert ablation["regions"][5:7].tolist() == ["left parietal"] * 2
    assert np.abs(ablation["band_drop"][:3]).max() < 0.03
    # Without anything of its own, an epoch is classified at chance.
    assert ablation["score"] - ablation["band_drop"][-1] == pytest.approx(0.5, abs=0.03)
    assert set(bidsdl.open_store(store).index["split"].iloc[ablation["scored_rows"]]) == {"val"}


def test_its_epochs_are_the_best_samples_with_the_effect_moved_to_the_other_class(methods):
    before, after = methods["best_samples"]["spectra"], methods["ablation"]["spectra"]
    np.testing.assert_allclose(after[:, 5:7, 20], before[::-1, 5:7, 20], rtol=0.2)
    np.testing.assert_array_equal(after[:, :5], before[:, :5])


def test_the_maps_of_a_network_trained_on_shuffled_labels_are_nearly_flat(store, methods, out):
    control = bidsdl.explain(bidsdl.train(store, out, shuffle_labels=True, **QUICK), progress=False)["ablation"]
    planted, elsewhere = planted_and_elsewhere(control, "beta", ["P7", "P3"])
    assert elsewhere < 0.04
    # By chance, such a network leans a little on the strongest rhythm, and then scores above or below one half.
    assert planted == pytest.approx(control["score"] - 0.5, abs=0.05)
    assert abs(planted) < methods["ablation"]["drop"].max() / 3


def test_the_error_of_a_regression_rises_on_channels_without_positions(tmp_path, out):
    names = ["A", "B", "C"]
    store = cap_store(tmp_path / "store", names, each=60, positions=[None] * 3, effect=["B"], hz=6)
    run = bidsdl.train(store, tmp_path / "run", target="size", **QUICK)
    ablation = bidsdl.explain(run, out, progress=False)["ablation"]
    planted, elsewhere = planted_and_elsewhere(ablation, "theta", ["B"])
    assert (ablation["measure"], ablation["regions"].tolist()) == ("mae", names)
    assert planted > 5 * elsewhere
    assert planted > 3
    assert [label.get_text() for label in ablation_maps(ablation).axes[0].get_yticklabels()] == names
    assert imread(out / "ablation.png").shape[1] == 1575
    np.testing.assert_array_equal(np.load(out / "ablation.npz", allow_pickle=False)["drop"], ablation["drop"])


def test_without_targets_the_predictions_stand_in_for_them(run, store, methods, tmp_path, caplog):
    rows = methods["ablation"]["scored_rows"]
    unlabelled = store_from_arrays(
        tmp_path / "new", bidsdl.open_store(store).read(rows), {"subject": ["9"] * len(rows)}, channels=CAP, sfreq=64
    )
    ablation = bidsdl.explain(run, store=unlabelled, progress=False)["ablation"]
    assert ablation["bands"][ablation["band_drop"][:-1].argmax()] == "beta"
    assert "how the network's predictions change" in caplog.text


def test_a_network_that_only_dislikes_unnatural_input_shows_no_drop(tmp_path):
    """The last two channels are always equal. The network reads the first, but gives up if those two differ."""
    epochs = np.random.default_rng(0).standard_normal((40, 3, 16))
    epochs[:, 2], epochs[:20, 0] = epochs[:, 1], epochs[:20, 0] + 5
    store = open_epochs(store_from_arrays(tmp_path / "store", epochs, {"subject": ["1"] * 40}), None)

    def network(x):
        evidence = 10 * (x[:, 0].mean(1) - 2.5) * ((x[:, 1] - x[:, 2]).abs().amax(1) < 1e-3)
        return torch.stack([evidence, -evidence], 1)

    arrays = Ablation(network, TWO_CLASSES, store).measure(np.arange(40), np.repeat([0, 1], 20), 0, lambda: None)
    np.testing.assert_allclose(arrays["drop"][[0, -1]], [[0.5, 0, 0]] * 2, atol=1e-6)
    np.testing.assert_allclose(arrays["drop"][1:-1], 0, atol=1e-6)


def test_the_cost_is_bounded_on_a_large_store_and_a_dense_cap_and_a_rare_class_is_sampled(tmp_path):
    rng, sizes = np.random.default_rng(0), []
    names, positions = [f"E{i}" for i in range(100)], rng.standard_normal((100, 3)).tolist()
    store = open_epochs(cap_store(tmp_path / "store", names, 8, each=250, positions=positions), None)
    truth = np.arange(1000) % 50 == 0

    def network(x):
        sizes.append(len(x))
        return x[:, 0, :2]

    arrays = Ablation(network, TWO_CLASSES, store).measure(np.arange(1000), truth, 0, lambda: None)
    assert arrays["bands"].tolist() == ["delta", "all"]
    assert sum(sizes) <= 128 * (2 * 2 * 16 + 1)
    assert (len(arrays["scored_rows"]), truth[arrays["scored_rows"]].sum()) == (128, 20)


def test_fewer_epochs_are_sampled_if_they_are_large(tmp_path):
    store = open_epochs(store_from_arrays(tmp_path / "store", np.zeros((70, 1, 2**14)), {"subject": ["1"] * 70}), None)
    ablation = Ablation(lambda x: x[:, 0, :2], TWO_CLASSES, store)
    assert len(ablation.measure(np.arange(70), np.arange(70) % 2, 0, lambda: None)["scored_rows"]) == 64


def test_donors_come_from_the_same_subject_only_if_the_target_varies_within_subjects():
    subjects, rng = np.repeat(list("abcd"), 10), np.random.default_rng(0)
    for truth, is_own in ((np.arange(40) % 2, True), (np.arange(40) // 20, False)):
        alike, unlike, _ = choose_donors(truth, subjects, True, rng)
        assert (truth[alike] == truth).all()
        assert (truth[unlike] != truth).all()
        assert (alike != np.arange(40)).all()
        assert set(subjects[alike] == subjects) == set(subjects[unlike] == subjects) == {is_own}


def test_the_bands_of_an_epoch_add_up_to_it_and_hold_their_own_frequencies():
    times = np.arange(200) / 100
    waves = np.stack([np.cos(2 * np.pi * hz * times + 1) for hz in (2, 6, 10.5, 20, 40)])
    parts = np.stack([in_band(waves, edges, 100) for edges in list(bands_in(200, 100).values())[:-1]])
    np.testing.assert_allclose(parts.sum(0), waves, atol=1e-9)
    np.testing.assert_allclose(2 * np.square(parts).mean(2), np.eye(5), atol=0.06)


def test_regions_follow_positions_and_group_many_channels_without_any():
    positions = np.vstack([10 * positions_of(TEN_TWENTY), np.full((30, 3), np.nan)])
    regions = scalp_regions([f"X{i}" for i in range(49)], positions)
    named = dict(zip(TEN_TWENTY, regions, strict=False))
    assert [named[site] for site in ("Fp2", "F7", "Cz", "T8")] == [
        "frontal pole",
        "left frontal",
        "mid central",
        "right temporal",
    ]
    assert regions[19:22].tolist() == ["X19 to X20", "X19 to X20", "X21 to X22"]
