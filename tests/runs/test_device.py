"""There is no GPU here, so PyTorch is told that there are two, and a network that is sent to one stays where it is."""

import json

import pytest
import torch

import bidsdl
from bidsdl.runs.device import choose_device
from bidsdl.runs.predictor import Predictor
from tests.support.commands import assert_refused, bidsdl_command
from tests.training.steps import optimizer_steps


@pytest.fixture
def two_gpus(monkeypatch):
    """Return the list of the devices that networks are sent to."""
    devices = []
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setattr("torch.cuda.set_device", lambda device: None)
    monkeypatch.setattr(Predictor, "to", lambda self, device: devices.append(str(device)) or self)
    return devices


def test_names_become_devices(two_gpus, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: True)
    names = [None, "cuda", "cuda:0", "CPU", torch.device("cpu"), "mps"]
    assert [str(choose_device(name)) for name in names] == ["cuda:1", "cuda:1", "cuda:0", "cpu", "cpu", "mps"]
    with pytest.raises(bidsdl.BidsdlError, match=r'sees 2 GPUs.*device="cuda:1"'):
        choose_device("cuda:2")


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "", "cuda", "cuda:0", "mps"])
def test_a_misspelt_or_absent_device_is_an_error_before_anything_is_written(alpha, alpha_run, out, name, monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: False)
    hint = "Use --device cpu" if name in ("cuda", "cuda:0", "mps") else "--device must be cpu, cuda, cuda:N"
    assert_refused(bidsdl_command("train", alpha, "-o", out, "--device", name), hint)
    assert_refused(bidsdl_command("evaluate", alpha_run.url, "--device", name), hint)
    for command in ("predict", "embed", "explain"):
        assert_refused(bidsdl_command(command, alpha_run.url, "-o", out / "a.tsv", "--device", name), hint)
    assert not out.exists()


@pytest.mark.parametrize("function", [bidsdl.evaluate, bidsdl.predict, bidsdl.embed, bidsdl.explain])
def test_a_run_is_applied_on_the_given_device(alpha_run, two_gpus, function):
    function(alpha_run, device="cuda:1", progress=False)
    assert set(two_gpus) == {"cuda:1"}


def test_a_run_resumes_and_is_scored_on_another_device(alpha, out, request):
    with optimizer_steps(interrupt_at=2), pytest.raises(KeyboardInterrupt):
        bidsdl.train(alpha, out, epochs=2, progress=False)
    devices = request.getfixturevalue("two_gpus")
    result = bidsdl_command("train", alpha, "-o", out, "--epochs", 2, "--device", "cpu", "--json")
    assert "after 2 steps" in result.stderr
    assert set(devices) == {"cpu"}
    run, printed = bidsdl.open_run(out), json.loads(result.stdout)
    assert "device" not in printed["settings"]
    assert (printed["url"], printed["classes"], printed["scores"]) == (run.url, run.classes, run.scores)
    assert printed["metrics"] == run.metrics.to_dict("records")


def test_ranks_cannot_share_one_gpu(alpha, out, two_gpus, monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    with pytest.raises(bidsdl.BidsdlError, match="cannot share"):
        bidsdl.train(alpha, out, device="cuda:1")
