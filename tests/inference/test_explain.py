"""In the simulated store, `closed` epochs have a 10 Hz rhythm on channels 1 and 2."""

import numpy as np
import pytest
import torch

import bidsdl
from bidsdl.inference.explanation_methods import explain_model, interpolate_least_salient
from bidsdl.models import build
from bidsdl.runs.api import open_run_reader
from bidsdl.runs.predictor import Predictor
from bidsdl.store.api import get_reader
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.stores import make_alpha_store


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return bidsdl.open_store(make_alpha_store(tmp_path_factory.mktemp("store"), subjects=80, each=12))


def findings(methods):
    """Return whether each method shows more 10 Hz power for `closed`, and whether saliency finds the two channels."""

    def is_at_10_hz(spectrum, other):
        peak = (spectrum - other).argmax()
        return abs(methods["saliency"]["frequencies"][peak] - 10) <= 1 and (spectrum / other)[peak] > 2

    detected = {name: is_at_10_hz(*arrays["spectra"].mean(1)[::-1]) for name, arrays in methods.items()}
    detected.pop("ablation", None)  # It has tests of its own.
    gradients, channels = methods["saliency"]["gradient_spectra"].mean((0, 1)), methods["saliency"]["channel_saliency"]
    detected["gradients"] = is_at_10_hz(gradients, np.median(gradients))
    detected["channels"] = channels.mean(0)[1:3].min() > 1.1 * np.delete(channels.mean(0), [1, 2]).max()
    return detected


@pytest.mark.parametrize("model", ["covariance-net", "spectrum-net", "eegnet"])
def test_every_method_finds_the_rhythm_but_not_in_an_untrained_network(store, out, model):
    run = bidsdl.train(store, out, model=model, epochs=15, progress=False)
    methods = bidsdl.explain(run, progress=False)
    assert findings(methods) == dict.fromkeys([*list(methods)[:3], "gradients", "channels"], True)
    for rows, label in zip(methods["best_samples"]["rows"], run.classes, strict=True):
        best = store.index.iloc[rows]
        assert (best["subject"].nunique(), set(best["split"]), set(best["label"])) == (20, {"val"}, {label})
    assert methods["activation_maximisation"]["epochs"].shape == (2, 20, 6, 128)

    torch.manual_seed(0)
    fresh = build(model, channels=store.channels, sfreq=128, n_times=128, n_outputs=2)
    untrained = Predictor(fresh, open_run_reader(run).metadata.networks[0].scaling).eval()
    rows = np.flatnonzero(store.index["split"] == "val")
    detected = findings(explain_model(untrained, run.classes, get_reader(store), rows, seed=0, progress=False))
    # Best samples are not checked. They are real epochs, which even an untrained network may rank by their power.
    assert not any(detected[name] for name in ("gradients", "channels"))
    # Random weights on a few narrow bands prefer one near 10 Hz for about every second seed.
    assert model == "covariance-net" or not detected["activation_maximisation"]


def test_the_least_salient_samples_are_interpolated():
    epoch, gradient = np.array([[0.0, 9, 9, 3, 4, 5, 9, 7, 8, 1]]), np.array([[5, 0, 1, 5, -5, 5, 0, 5, 5, 5]])
    assert interpolate_least_salient(epoch, gradient).tolist() == [[0, 1, 2, 3, 4, 5, 6, 7, 8, 1]]


def test_the_command_writes_arrays_and_figures_and_replaces_no_other_file(alpha_run, out):
    assert [bidsdl_command("explain", alpha_run.url, "-o", out).returncode for _ in range(2)] == [0, 0]
    assert len(list(out.glob("*.png"))) == len(list(out.glob("*.npz"))) == 4
    assert np.load(out / "best_samples.npz", allow_pickle=False)["epochs"].shape == (2, 3, 6, 128)
    (out / "saliency.png").write_text("mine")
    assert_refused(bidsdl_command("explain", alpha_run.url, "-o", out), "saliency.png", "not from explain")


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_a_number_is_explained_as_low_and_high(alpha, out):
    run = bidsdl.train(alpha, out, target="age", epochs=1, progress=False)
    best = bidsdl.explain(run, progress=False)["best_samples"]
    predictions = bidsdl.predict(run, progress=False)["prediction"].to_numpy()[best["rows"]]
    assert best["classes"].tolist() == ["low age", "high age"]
    assert predictions[0].max() < predictions[1].min()
