"""Exported models give in ONNX Runtime what they give in PyTorch."""

import functools
import json
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

import bidsdl
from bidsdl.exporting.onnx import Deployed
from bidsdl.exporting.onnx_graph import to_checked_onnx
from bidsdl.models.registry import MODELS
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import FAST, STUDY_CHANNELS, eeg

QUICK = {"model": "shallow-cnn", "epochs": 1, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")


class Runtime:
    def __init__(self, model):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(model, options)
        self.metadata = self.session.get_modelmeta().custom_metadata_map

    def __call__(self, epochs):
        names = [output.name for output in self.session.get_outputs()]
        return dict(zip(names, self.session.run(None, {"epochs": epochs}), strict=True))


@pytest.fixture(scope="module", autouse=True)
def _one_table_of_operators():
    """The exporter builds its table of operators again in each call, which takes a third of its time."""
    from torch.onnx._internal.exporter._registration import ONNXRegistry

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ONNXRegistry, "from_torchlib", staticmethod(functools.cache(ONNXRegistry.from_torchlib)))
        yield


@pytest.mark.parametrize("name", MODELS)
def test_every_bundled_model_gives_the_same_in_onnx_runtime(name):
    torch.manual_seed(0)
    n_channels, n_times = np.maximum(MODELS[name].min_shape, (5, 20)).tolist()
    channels = STUDY_CHANNELS[-n_channels:]
    network = bidsdl.models.build(name, channels=channels, sfreq=64, n_times=n_times, n_outputs=2, tmin=0)
    for parameter in network.parameters():
        if not parameter.any():  # A layer that starts at zero would hide all that comes before it.
            nn.init.normal_(parameter, std=0.05)
    model = to_checked_onnx(Deployed([network], [], nn.Identity()).eval(), (n_channels, n_times), ["y"], name)
    x = np.stack([eeg(n_times / 64, 64, seed=seed)[:n_channels] for seed in range(7)]).astype(np.float32)
    expected = network(torch.from_numpy(x)).detach().numpy()
    # An untrained network's output is mostly its bias, so the tolerance is a share of what depends on the epoch.
    spread = np.ptp(expected, axis=0).max()
    assert spread > 0
    np.testing.assert_allclose(Runtime(model.SerializeToString())(x)["y"], expected, rtol=0, atol=0.005 * spread)


@pytest.fixture(scope="module")
def store(resting, tmp_path_factory):
    folder = tmp_path_factory.mktemp("onnx")
    return bidsdl.convert(resting, folder / "store", hed={"open": "Eyes-open", "closed": "Eyes-closed"}, **FAST)


def test_a_model_takes_microvolts_averages_its_folds_and_describes_itself(store, tmp_path):
    run = bidsdl.train(store, tmp_path / "run", cv=2, normalize="train", **QUICK)
    assert bidsdl_command("export", run.url, "-o", tmp_path / "model.onnx").returncode == 0
    runtime, x = Runtime(tmp_path / "model.onnx"), store.read()
    with torch.no_grad():
        expected = sum(run.model(fold)(torch.from_numpy(x)).softmax(1) for fold in range(2)) / 2
    np.testing.assert_allclose(runtime(x)["probabilities"], expected, atol=1e-5)
    np.testing.assert_allclose(runtime(x[:1])["logits"], expected[:1].log(), atol=1e-5)
    assert runtime.session.get_inputs()[0].shape == ["batch", 24, 256]
    described = {key: json.loads(runtime.metadata[key]) for key in ("channels", "sfreq", "n_times", "classes")}
    assert described == {"channels": store.channels, "sfreq": 128, "n_times": 256, "classes": ["open", "closed"]}
    assert bidsdl.__path__[0].encode() not in (tmp_path / "model.onnx").read_bytes()


def test_one_fold_of_a_regression_predicts_in_the_unit_of_the_target(store, tmp_path):
    run = bidsdl.train(store, tmp_path / "run", cv="subject", target="age", **QUICK)
    (subject,) = json.loads((tmp_path / "run" / "run.json").read_text())["folds"][1]["test"]
    expected = bidsdl.predict(run, progress=False).query("subject == @subject")
    runtime = Runtime(bidsdl.export(run, tmp_path / "model.onnx", fold=1))
    np.testing.assert_allclose(runtime(store.read(expected["row"]))["prediction"][:, 0], expected["prediction"], 1e-5)
    assert expected["subject"].tolist() == [subject] * 9


def test_an_aligned_run_is_exported_for_one_person_only(store, resting, tmp_path):
    run, file = bidsdl.train(store, tmp_path / "run", align="subject", **QUICK), tmp_path / "model.onnx"
    assert_refused(bidsdl_command("export", run.url, "-o", file), "one ONNX model serves one subject", "--like")
    for source in (store, resting):
        with pytest.raises(bidsdl.BidsdlError, match="exactly one subject"):
            bidsdl.export(run, file, like=source)
    runtime = Runtime(bidsdl.export(run, file, like=resting, where="subject=02"))
    expected = bidsdl.predict(run, progress=False).query("subject == '02'")
    actual = runtime(store.read(expected["row"]))["probabilities"]
    np.testing.assert_allclose(actual, expected.filter(like="probability_"), atol=1e-5)
    assert "02" in runtime.metadata["aligned_to"]


def test_a_pretrained_encoder_gives_embeddings_on_another_cap(store, tmp_path):
    run = bidsdl.pretrain(store, tmp_path / "run", epochs=1, progress=False)
    channels, file = ["Oz", "C3", "Fp2", "T8", "Pz"], tmp_path / "model.onnx"
    result = bidsdl_command("export", run.url, "-o", file, "--channels", ",".join(channels), "--sfreq", "100")
    assert result.returncode == 0, result.stderr
    runtime, x = Runtime(file), np.stack([eeg(2, 100, channels, seed) for seed in range(3)]).astype(np.float32)
    with torch.no_grad():
        expected = run.model(channels=channels, sfreq=100)(torch.from_numpy(x))
    np.testing.assert_allclose(runtime(x)["embedding"], expected, atol=1e-3)
    assert (json.loads(runtime.metadata["channels"]), runtime.metadata["n_times"]) == (channels, "200")


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x if x.sum() > 0 else -x, "branches on the values of its input"),
        (lambda x: x.reshape(len(x), -1), "fixes the batch size"),
        (lambda x: x - x.mean(0), "differ from PyTorch's"),
    ],
)
def test_a_model_that_cannot_be_exported_says_why(function, cause):
    class Own(nn.Module):
        def forward(self, x):
            return (function(x),)

    with pytest.raises(bidsdl.BidsdlError, match=f"Own cannot be exported to ONNX: .*{cause}"):
        to_checked_onnx(Own(), (2, 4), ["y"], "Own")


def test_wrong_requests_get_a_clear_error(alpha_run, tmp_path, monkeypatch):
    (tmp_path / "other.onnx").write_text("a model of another program")
    for arguments, phrase in [
        (["-o", tmp_path / "a.pt"], "must end in .onnx"),
        (["-o", tmp_path / "other.onnx"], "is not a model of bidsdl"),
        (["-o", tmp_path / "a.onnx", "--fold", "3"], "has no fold 3"),
        (["-o", tmp_path / "a.onnx", "--sfreq", "50"], "tied to the epochs that it was trained on"),
    ]:
        assert_refused(bidsdl_command("export", alpha_run.url, *arguments), phrase)
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    assert_refused(bidsdl_command("export", alpha_run.url, "-o", tmp_path / "a.onnx"), 'pip install "bidsdl[onnx]"')
