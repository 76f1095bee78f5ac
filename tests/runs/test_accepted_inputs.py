"""A model says how epochs may differ from its training data, and a run is applied to exactly the stores it accepts."""

import shutil

import numpy as np
import pytest
import torch
from torch import nn

import bidsdl
from bidsdl import BidsdlError
from bidsdl.models import build
from bidsdl.models.base import Accepts, Inputs, Network
from bidsdl.models.layers.common import Lambda
from bidsdl.models.layers.spectra import band_power
from bidsdl.models.recipe import Recipe
from bidsdl.models.registry import MODELS
from tests.support.stores import alpha_epochs, edit_manifest, make_store


class AnyCap(Network):
    """A linear layer on the highest alpha power of any channel, relative to the mean."""

    recipe = Recipe(learning_rate=0.1, passes=8, patience=0)
    accepts = Accepts(any_channels=True)

    def __init__(self, inputs, n_outputs):
        super().__init__(inputs, n_outputs)
        self.front = nn.Sequential(band_power([(8, 13)], inputs.n_times, inputs.sfreq), Lambda(peak_over_mean))
        self.body = nn.Sequential(nn.BatchNorm1d(1))
        self.add_output()


def peak_over_mean(power):
    return power.amax(1) - power.mean(1)


class AnyInput(Network):
    """Its embedding shows the inputs that it was built for."""

    recipe = Recipe(passes=1)
    accepts = Accepts(any_channels=True, any_sfreq=True, any_length=True)
    min_shape = (2, 16)

    def __init__(self, inputs, n_outputs):
        super().__init__(inputs, n_outputs)
        first_x = inputs.positions[0][0] if inputs.positions else 0
        facts = torch.tensor([len(inputs.channels), inputs.sfreq, inputs.n_times, first_x])
        self.front = Lambda(lambda x: facts.expand(len(x), -1))
        self.add_output()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(MODELS, "any-cap", AnyCap)
    monkeypatch.setitem(MODELS, "any-input", AnyInput)


def other_store(folder, shape, **manifest):
    make_store(folder, shape=shape, epochs_of=alpha_epochs)
    edit_manifest(folder, **manifest)
    return bidsdl.open_store(folder)


def test_a_model_that_takes_any_cap_is_applied_to_other_channels(alpha, tmp_path, out, caplog):
    run = bidsdl.train(alpha, out, model="any-cap", progress=False)
    store = other_store(tmp_path / "other", (9, 128))
    x = torch.from_numpy(store.read(np.arange(300)))
    with torch.no_grad():
        model = run.model()
        probabilities, embeddings = model(x).softmax(1), model.network.embed(model.scaled(x))

    table = bidsdl.predict(run, store, progress=False)
    np.testing.assert_allclose(table["probability_closed"], probabilities[:, 1], atol=1e-5)
    np.testing.assert_allclose(bidsdl.embed(run, store, progress=False)[["embedding_0"]], embeddings, atol=1e-5)

    result = bidsdl.evaluate(run, store, progress=False)
    tested = table[table["split"] == "test"]
    assert result["accuracy"] == pytest.approx((tested["prediction"] == tested["label"]).mean())
    assert result["accuracy"] > 0.9
    assert list(result["baselines"]) == ["chance"]
    assert "Leaving out the band-power baseline" in caplog.text
    assert list(bidsdl.evaluate(run, progress=False)["baselines"]) == ["chance", "band_power", "tangent_space"]
    assert bidsdl.explain(run, store=store, progress=False)["saliency"]["channel_saliency"].shape == (2, 9)

    with pytest.raises(BidsdlError, match="a length of 128 samples, but the store has a length of 64") as error:
        bidsdl.predict(run, other_store(tmp_path / "short", (9, 64)))
    assert "has the channels" not in str(error.value)


def test_the_model_is_built_for_the_channels_positions_rate_and_length_of_the_store(alpha, tmp_path, out):
    run = bidsdl.train(alpha, out, model="any-input", progress=False)
    channels = [{"name": name, "type": "eeg", "position": [0.05, 0, 0.05]} for name in "abcd"]
    store = other_store(tmp_path / "other", (4, 50), sfreq=100, channels=channels)
    embeddings = bidsdl.embed(run, store, progress=False).filter(like="embedding_")
    assert embeddings.iloc[0].tolist() == pytest.approx([4, 100, 50, 0.05])
    with torch.no_grad():
        logits = run.model().network.out(torch.tensor([4, 100, 50, 0.05])).tolist()
    first = bidsdl.predict(run, store, progress=False).iloc[0]
    assert np.log(first["probability_closed"] / first["probability_open"]) == pytest.approx(
        logits[1] - logits[0], abs=1e-3
    )
    with pytest.raises(BidsdlError, match="at least 2 channels and 16 samples"):
        bidsdl.predict(run, other_store(tmp_path / "short", (4, 8)), progress=False)


def test_statistics_of_each_channel_are_never_applied_to_other_channels(alpha, tmp_path, out):
    run = bidsdl.train(alpha, out, model="any-cap", normalize="train", epochs=1, progress=False)
    channels = [{"name": name, "type": "eeg", "position": None} for name in "abcdef"]
    with pytest.raises(BidsdlError, match=r'normalises each channel.*normalize="global"'):
        bidsdl.predict(run, other_store(tmp_path / "other", (6, 128), channels=channels))


def test_the_default_model_does_not_take_its_channels_in_another_order(alpha_run, out):
    channels = [{"name": f"E{i}", "type": "eeg", "position": None} for i in (1, 0, 2, 3, 4, 5)]
    with pytest.raises(BidsdlError, match="the store has the channels E1, E0"):
        bidsdl.predict(alpha_run, other_store(out, (6, 128), channels=channels))


@pytest.mark.parametrize(
    ("name", "accepted", "rejected"),
    [
        ("spectrum-net", [(2, 6, 128)], [(2, 5, 128), (2, 6, 100), (6, 128)]),
        ("any-cap", [(2, 6, 128), (2, 5, 128)], [(2, 6, 100), (6, 128)]),
        ("any-input", [(2, 5, 100)], [(2, 1, 128), (2, 6, 15), (6, 128)]),
    ],
)
def test_a_network_checks_the_shape_of_a_batch_against_what_it_accepts(name, accepted, rejected):
    network = build(name, channels=list("abcdef"), sfreq=128, n_times=128, n_outputs=3)
    for shape in accepted:
        assert network(torch.randn(shape)).shape == (2, 3)
    for shape in rejected:
        with pytest.raises(BidsdlError, match=r"was built for \[batch, 6, 128\]|needs at least"):
            network.embed(torch.randn(shape))


def test_a_network_checks_the_inputs_of_a_batch_against_what_it_accepts():
    network = build("any-cap", channels=list("abcdef"), sfreq=128, n_times=128, n_outputs=3)
    x, inputs = torch.randn(2, 4, 128), Inputs(channels=tuple("wxyz"), sfreq=128, n_times=128)
    assert network(x, inputs).shape == (2, 3)
    with pytest.raises(BidsdlError, match="only a rate of 128 Hz, but the batch has a rate of 64 Hz"):
        network(x, inputs.model_copy(update={"sfreq": 64}))
    with pytest.raises(BidsdlError, match=r"shape \[2, 3, 128\], but its inputs describe epochs of \[4, 128\]"):
        network(x[:, :3], inputs)


def test_an_untrusted_model_is_not_imported_to_ask_what_it_accepts(alpha_run, tmp_path, out, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "untrusted_nets.py").write_text("open('imported', 'w').close()")
    shutil.copytree(alpha_run.url, out)
    (out / "run.json").write_text((out / "run.json").read_text().replace("covariance-net", "untrusted_nets:Net"))
    with pytest.raises(BidsdlError, match="trust_code=True"):
        bidsdl.predict(out, other_store(tmp_path / "other", (9, 128)))
    assert not (tmp_path / "imported").exists()
