"""A new model is one class and one entry in the registry. Nothing else needs to know about it."""

import pytest
from torch import nn

import bidsdl
from bidsdl.models import catalogue, registry
from bidsdl.models.base import Network, ReferenceSize
from bidsdl.models.layers.spectra import band_power
from bidsdl.models.recipe import Recipe


class AlphaNet(Network):
    """One hidden layer on alpha power."""

    source = "Berger (1929)"
    note = "It ignores everything <8 Hz."
    recipe = Recipe(optimizer="SGD", learning_rate=0.2, batch_size=30, passes=4, patience=0, augment=("noise",))
    reference_size = ReferenceSize(channels=10, n_times=128, sfreq=128, n_outputs=2)

    def __init__(self, inputs, n_outputs, hidden=5):
        super().__init__(inputs, n_outputs)
        self.front = band_power([(8, 13)], inputs.n_times, inputs.sfreq)
        self.body = nn.Sequential(nn.Flatten(), nn.Linear(len(inputs.channels), hidden), nn.BatchNorm1d(hidden))
        self.add_output()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "MODELS", {"alpha-net": AlphaNet})


def test_a_registered_model_is_listed_with_what_its_class_says():
    entry = catalogue()[0]
    assert (entry["name"], entry["description"]) == ("alpha-net", "One hidden layer on alpha power.")
    assert entry["options"] == {"hidden": 5}
    assert entry["parameters"] == (10 * 5 + 5) + 2 * 5 + (5 * 2 + 2)


def test_a_registered_model_is_trained_scored_and_reported_with_its_own_settings_and_text(alpha, tmp_path, out):
    run = bidsdl.train(alpha, out, model="alpha-net", model_options={"hidden": 3}, progress=False)
    assert run.settings["recipe"] == AlphaNet.recipe.model_dump(mode="json")
    assert run.metrics["pass"].tolist() == [1, 2, 3, 4]
    assert run.model().network.out.in_features == 3
    assert bidsdl.evaluate(out, progress=False)["accuracy"] > 0.9

    bidsdl.report(out, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "One hidden layer on alpha power. Source: Berger (1929). It ignores everything &lt;8 Hz." in page
    assert page.count("<img ") == 7
