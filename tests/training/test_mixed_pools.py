"""A model that takes any cap is trained on stores that differ, and applied to them."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import bidsdl
from bidsdl import BidsdlError
from bidsdl.models.base import Accepts, Network
from bidsdl.models.recipe import Recipe
from bidsdl.models.registry import MODELS
from tests.support.caps import TEN_TWENTY, cap_store, positions_of
from tests.support.stores import edit_manifest
from tests.training.steps import optimizer_steps

FEW = ["O2", "Fz", "C3", "C4", "O1"]
QUICK = {"model": "back-alpha", "progress": False}


class BackAlpha(Network):
    """The amplitude at 10 Hz of the rearmost channel, which it finds only with the right positions and rate."""

    source = "a test"
    recipe = Recipe(learning_rate=0.3, passes=4, batch_size=8, patience=0, normalize="global", augment=("tilt",))
    accepts = Accepts(any_channels=True, any_sfreq=True, any_length=True)
    calls = []  # noqa: RUF012

    def __init__(self, inputs, n_outputs):
        super().__init__(inputs, n_outputs)
        self.out = nn.Linear(1, n_outputs)

    def embed(self, x, inputs=None):
        self.check_batch(x, inputs)
        inputs = inputs or self.inputs
        if self.training:
            self.calls.append((len(x), inputs))
        rearmost = x[:, np.array(inputs.positions)[:, 1].argmin()]
        spectrum = torch.fft.rfft(rearmost, norm="forward").abs()
        return 4 * spectrum[:, [round(10 * inputs.n_times / inputs.sfreq)]] - 2


@pytest.fixture(autouse=True, scope="module")
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(MODELS, "back-alpha", BackAlpha)
        yield


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """The third has the names and the shape of the first, but its cap is back to front."""
    root, turned = tmp_path_factory.mktemp("caps"), (positions_of(FEW) * [-1, -1, 1]).tolist()
    return [
        cap_store(root / "a", FEW),
        cap_store(root / "b", TEN_TWENTY, 50, 2, each=8, seed=1),
        cap_store(root / "c", FEW, positions=turned, effect=["Fz"], seed=2),
    ]


@pytest.fixture(scope="module")
def run(stores, tmp_path_factory):
    return bidsdl.train(stores, tmp_path_factory.mktemp("runs") / "mixed", **QUICK)


def read(store):
    store = bidsdl.open_store(store)
    return store.read(np.arange(len(store)))


def test_each_store_is_learned_and_scored_with_its_own_positions_and_rate(run, stores, caplog):
    result = bidsdl.evaluate(run.url, progress=False)
    assert [(each["store"], each["epochs"], each["accuracy"]) for each in result["by_store"]] == [
        (stores[0], 12, 1),
        (stores[1], 8, 1),
        (stores[2], 12, 1),
    ]
    assert run.metrics[["train_accuracy", "val_accuracy"]].iloc[-1].tolist() == [1, 1]
    assert list(result["baselines"]) == ["chance"]
    assert caplog.text.count("Leaving out the baselines") == 1


def test_stores_that_differ_only_in_their_positions_each_keep_their_own(stores, out, caplog):
    assert bidsdl.train(stores[::2], out, **QUICK).scores["test"]["accuracy"] == 1
    assert caplog.text.count("Leaving out the baselines") == 1


def test_stores_that_differ_only_in_the_time_of_their_event_each_keep_their_own(tmp_path, recwarn):
    stores = [cap_store(tmp_path / name, FEW, seed=seed) for seed, name in enumerate("ab")]
    for store, tmin in zip(stores, (-0.25, -0.125), strict=True):
        edit_manifest(store, tmin=tmin)
    BackAlpha.calls.clear()
    run = bidsdl.train(stores, tmp_path / "run", epochs=1, **QUICK)
    assert {inputs.tmin for _, inputs in BackAlpha.calls} == {-0.25, -0.125}
    recwarn.clear()
    bidsdl.predict(run, stores[1], progress=False)
    assert not [each for each in recwarn if "another pipeline" in str(each.message)]


@pytest.mark.parametrize("function", [bidsdl.predict, bidsdl.embed])
def test_the_rows_of_a_mixed_pool_are_those_of_its_stores_in_order(function, run, stores):
    pooled = function(run, stores[::-1], split="val", progress=False)
    singles = pd.concat([function(run, store, split="val", progress=False) for store in stores[::-1]])
    columns = ["size", *pooled.filter(regex="probability_|embedding_")]
    np.testing.assert_allclose(pooled[columns], singles[columns], rtol=1e-6)
    assert pooled["store"].tolist() == [stores[2]] * 12 + [stores[1]] * 8 + [stores[0]] * 12


def test_all_stores_are_scaled_by_one_deviation_of_their_training_epochs(run, stores, out):
    variances = [each[: len(each) // 2].var((0, 2)).mean() for each in map(read, stores)]
    assert run.model().deviation.tolist() == [[pytest.approx(np.average(variances, weights=[24, 16, 24]) ** 0.5, 1e-3)]]
    with pytest.raises(BidsdlError, match=r'do not share one cap. Use normalize="global"'):
        bidsdl.train(stores, out, normalize="train", **QUICK)


def test_an_interrupted_run_ends_with_the_same_weights(run, stores, out):
    with optimizer_steps(interrupt_at=11), pytest.raises(KeyboardInterrupt):
        bidsdl.train(stores, out, **QUICK)
    with optimizer_steps() as steps:
        resumed = bidsdl.train(stores, out, **QUICK)
    assert len(steps) == 4 * 8 - 11
    assert torch.equal(resumed.model().network.out.weight, run.model().network.out.weight)


def test_filters_windows_balancing_and_folds_choose_the_rows_of_a_mixed_pool(stores, out):
    BackAlpha.calls.clear()
    run = bidsdl.train(stores[:2], out, window=2, where="onset>=2", balance="label", cv=2, epochs=1, **QUICK)
    # Each subject has 2 or 3 closed windows left, and 3 or 4 open ones.
    assert run.scores["test"]["epochs"] == sum(size for size, _ in BackAlpha.calls) == 2 * 4 * (2 + 3)
    assert {(len(each.channels), each.n_times) for _, each in BackAlpha.calls} == {(5, 128), (19, 100)}


def test_the_network_is_loaded_for_its_own_channels_or_for_others(run, stores):
    expected = bidsdl.predict(run, progress=False).groupby("store")["probability_closed"]
    turned = positions_of(FEW) * [-1, -1, 1]
    others = {"channels": TEN_TWENTY, "sfreq": 50, "n_times": 100, "positions": positions_of(TEN_TWENTY)}
    for store, model in zip(stores, [run.model(), run.model(**others), run.model(positions=turned)], strict=True):
        probabilities = model(torch.from_numpy(read(store))).softmax(1).detach()
        np.testing.assert_allclose(probabilities[:, run.classes.index("closed")], expected.get_group(store), atol=1e-5)
    inputs = run.model(channels=["C4", "O2"], sfreq=200).network.inputs
    assert inputs.n_times == 200
    np.testing.assert_array_equal(inputs.positions, positions_of(["C4", "O2"]))


def test_other_models_name_the_common_pipeline_and_the_model_that_takes_any_cap(stores, out):
    with pytest.raises(BidsdlError, match=r'cannot be pooled.*pipeline="common".*model="montage-net"'):
        bidsdl.train(stores, out, model="eegnet")
    fixed = bidsdl.train(stores[0], out, model="eegnet", epochs=1, progress=False)
    with pytest.raises(BidsdlError, match=r'cannot be pooled.*pipeline="common"'):
        bidsdl.predict(fixed, stores)
    with pytest.raises(BidsdlError, match=r'takes only a rate of 64 Hz, and not a rate of 32 Hz.*"montage-net"'):
        fixed.model(sfreq=32)
    with pytest.raises(BidsdlError, match="Leave out positions"):
        fixed.model(positions=np.ones((5, 3)))


def test_montage_net_names_a_channel_without_a_position_and_its_store_before_any_work(stores, tmp_path, out):
    unplaced = cap_store(tmp_path / "d", [*FEW, "X9"], positions=[*positions_of(FEW).tolist(), None])
    with pytest.raises(BidsdlError, match=f"montage-net cannot take {unplaced}.*X9"):
        bidsdl.train([stores[0], unplaced], out, model="montage-net")
    assert not out.exists()
    run = bidsdl.train(stores, out, model="montage-net", epochs=1, progress=False)
    with pytest.raises(BidsdlError, match=f"montage-net cannot take {unplaced}.*X9"):
        bidsdl.predict(run, [stores[0], unplaced])
    assert run.model(channels=["T7", "T8", "Oz"], sfreq=100)(torch.randn(2, 3, 100)).shape == (2, 2)


def test_an_encoder_is_pretrained_and_fine_tuned_on_stores_that_differ(stores, tmp_path):
    encoder = bidsdl.pretrain(stores[:2], tmp_path / "encoder", epochs=1, weights=[1, 1], progress=False)
    assert encoder.scores["train"]["epochs"] == 24 + 16
    tuned = bidsdl.train(stores[1:], tmp_path / "tuned", from_run=encoder, freeze=True, epochs=1, progress=False)
    before, after = (bidsdl.embed(run, stores, progress=False).filter(like="embedding_") for run in (encoder, tuned))
    np.testing.assert_allclose(after, before, atol=1e-6)


def test_a_fold_is_explained_on_one_store_of_the_pool_and_on_subjects_that_it_held_out(stores, tmp_path, caplog):
    run = bidsdl.train(stores[:2], tmp_path / "run", cv=2, where="row>=48", **QUICK)
    index = bidsdl.predict(run, progress=False)
    pooled = bidsdl.explain(run, progress=False)["ablation"]
    assert f"explains the run on {stores[1]}" in caplog.text
    assert pooled["channels"][pooled["drop"][2].argmax()] in ("O1", "O2")
    alone = bidsdl.explain(run, store=stores[1], progress=False)["ablation"]
    assert pooled["scored_rows"].tolist() == (alone["scored_rows"] + 48).tolist()
    assert index["subject"][pooled["scored_rows"]].nunique() == 2
    bidsdl.report(run, tmp_path / "report.html")
    assert 'alt="Ablation"' in (tmp_path / "report.html").read_text(encoding="utf-8")
