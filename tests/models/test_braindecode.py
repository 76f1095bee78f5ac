"""braindecode's models train, reopen and start from saved weights."""

import json
import shutil
import sys

import mne
import numpy as np
import pytest
import safetensors.torch
import torch

import bidsdl
from bidsdl.models import build, external
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import FAST

CHANNELS = ["Fp1", "T3", "Cz", "C4", "O1", "Pz"]
TINY_LABRAM = {"num_layers": 1, "num_heads": 2, "embed_dim": 200, "mlp_ratio": 0.25}
QUICK = {"epochs": 1, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning", "ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def models():
    import braindecode.models

    return braindecode.models


@pytest.fixture(scope="module")
def store(resting, tmp_path_factory):
    settings = {"resample.rate": 200, "channels.names": ",".join(CHANNELS)}
    folder = tmp_path_factory.mktemp("braindecode")
    return bidsdl.convert(resting, folder / "store", label="value", set=settings, **FAST)


def small(name, n_outputs=2, channels=CHANNELS, sfreq=200, **options):
    name = f"braindecode.models:{name}"
    return build(name, channels=channels, sfreq=sfreq, n_times=400, n_outputs=n_outputs, **options)


def mne_channels(names):
    montage = "colin27_1005" if "colin27_1005" in mne.channels.get_builtin_montages() else "standard_1005"
    return mne.create_info(names, 200, "eeg").set_montage(montage)["chs"]


@pytest.mark.parametrize(
    ("name", "options", "target"),
    [
        ("EEGNet", {"activation": "ReLU"}, "label"),
        ("ShallowFBCSPNet", {}, "age"),
        ("DGCNN", {}, "label"),
        ("Labram", TINY_LABRAM, "label"),
    ],
)
def test_a_model_trains_reopens_predicts_and_embeds(store, out, name, options, target):
    rows = {"cv": 3} if target == "age" else {}
    bidsdl.train(store, out, model=f"braindecode.models:{name}", model_options=options, target=target, **rows, **QUICK)
    run, x = bidsdl.open_run(out), torch.from_numpy(store.read())
    network = run.model().network
    assert (network.n_chans, network.n_times, network.sfreq) == (6, 400, 200)
    assert any(isinstance(layer, torch.nn.ReLU) for layer in network.modules()) or "activation" not in options
    with torch.no_grad():
        outputs = run.model()(x)
        torch.testing.assert_close(run.model()(x[:1]), outputs[:1], atol=1e-4, rtol=1e-4)
    if target == "label":
        table = bidsdl.predict(run, progress=False)
        np.testing.assert_allclose(table.filter(like="probability_"), outputs.softmax(1), atol=1e-5)
    embeddings = bidsdl.embed(run, progress=False).filter(like="embedding_").to_numpy()
    assert len(np.unique(embeddings, axis=0)) == len(store)


def test_channels_have_their_names_and_mnes_head_positions(store, out):
    options = {"n_filters_time": 2, "n_filters_spat": 2}
    run = bidsdl.train(store, out, model="braindecode.models:ShallowFBCSPNet", model_options=options, **QUICK)
    for network in (run.model().network, small("ShallowFBCSPNet")):
        assert [channel["ch_name"] for channel in network.chs_info] == CHANNELS
        positions = [[channel["loc"][:3] for channel in each] for each in (network.chs_info, mne_channels(CHANNELS))]
        np.testing.assert_allclose(*positions, atol=1e-4)
    assert "saliency" in bidsdl.explain(run, progress=False)

    # Format version 1 gave no model its channels, and some compute otherwise with them.
    description = json.loads((out / "run.json").read_text())
    assert description["format_version"] == 2
    (out / "run.json").write_text(json.dumps(description | {"format_version": 1}))
    with pytest.raises(ValueError, match="chs_info not specified"):
        _ = bidsdl.open_run(out).model().network.chs_info


def test_a_foundation_model_starts_from_a_folder_and_reopens_without_it(models, store, tmp_path):
    folder = tmp_path / "weights"
    saved = models.Labram(n_outputs=5, chs_info=mne_channels(["Fz", "Oz"]), n_times=400, sfreq=200, **TINY_LABRAM)
    saved.save_pretrained(folder)
    arguments = ["train", store.url, "-o", tmp_path / "run", "--model", "braindecode.models:Labram", "--epochs", "1"]
    arguments += ["--model-option", f"pretrained={folder}", "--learning-rate", "1e-7"]
    assert bidsdl_command(*arguments).returncode == 0
    assert bidsdl_command(*arguments).returncode == 0
    shutil.rmtree(folder)

    trained = bidsdl.open_run(tmp_path / "run").model().network.state_dict()
    assert trained["final_layer.weight"].shape[0] == 2
    for key, tensor in saved.state_dict().items():
        if not key.startswith("final_layer"):
            torch.testing.assert_close(trained[key], tensor, atol=1e-5, rtol=0)
    assert len(bidsdl.predict(tmp_path / "run", progress=False)) == len(store)


@pytest.fixture
def eegnet(models, tmp_path):
    saved = models.EEGNet(n_outputs=2, chs_info=mne_channels(CHANNELS), n_times=400, sfreq=200, F1=4).eval()
    saved.save_pretrained(tmp_path)
    return saved


@pytest.mark.parametrize("unused", ["model.safetensors", "pytorch_model.bin"])
def test_a_head_of_the_same_size_is_kept(eegnet, tmp_path, unused):
    (tmp_path / unused).unlink()
    x = torch.randn(3, 6, 400)
    torch.testing.assert_close(small("EEGNet", pretrained=tmp_path).eval()(x), eegnet(x))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("EEGNet", {"F1": 8}, "do not fit"),
        ("EEGNet", {"channels": CHANNELS[:5]}, "do not fit"),
        ("EEGNet", {"channels": CHANNELS[::-1]}, "in that order"),
        ("EEGNet", {"sfreq": 100}, "are for 200 Hz"),
        ("EEGNet", {"pretrained": "braindecode/labram-pretrained"}, "does not download weights"),
        ("EEGNet", {"activation": "os.system"}, "Name a layer of torch.nn"),
        ("ShallowFBCSPNet", {}, "Cannot build"),
    ],
)
@pytest.mark.usefixtures("eegnet")
def test_weights_that_do_not_fit_are_an_error(tmp_path, name, changes, message):
    with pytest.raises(bidsdl.BidsdlError, match=message):
        small(name, **{"pretrained": tmp_path} | changes)


@pytest.mark.usefixtures("eegnet")
def test_missing_surplus_and_corrupted_weights_are_errors(tmp_path):
    file = tmp_path / "model.safetensors"
    tensors = safetensors.torch.load(file.read_bytes())
    for content, message in [
        (safetensors.torch.save({key: tensors[key] for key in tensors if key != "conv_temporal.weight"}), "is missing"),
        (safetensors.torch.save(tensors | {"decoder": torch.ones(1)}), "decoder is not in the model"),
        (b"version https://git-lfs", "corrupted"),
    ]:
        file.write_bytes(content)
        with pytest.raises(bidsdl.BidsdlError, match=message):
            small("EEGNet", pretrained=tmp_path)


def test_epochs_that_do_not_suit_a_model_get_its_reason(store, out):
    assert_refused(bidsdl_command("train", store.url, "-o", out, "--model", "braindecode.models:USleep"), "odd number")


def test_a_failure_to_import_braindecode_ends_with_the_fix(monkeypatch, tmp_path):
    for name in [name for name in sys.modules if name.partition(".")[0] == "braindecode"]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.syspath_prepend(tmp_path)
    for source, fix in [
        ("raise ModuleNotFoundError('absent', name='braindecode')", r"bidsdl\[braindecode\]"),
        ("raise OSError('Could not load this library: torchaudio/lib/_torchaudio.abi3.so')", "the same build"),
    ]:
        (tmp_path / "braindecode.py").write_text(source)
        with pytest.raises(bidsdl.BidsdlError, match=fix):
            external.import_model("braindecode.models:EEGNet")
