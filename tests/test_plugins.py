"""The example plug-in, installed with pip into a folder that only these tests' commands see."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import bidsdl
from tests.support.commands import assert_refused, python
from tests.support.datasets import Bids, add_subject


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    source = shutil.copytree(Path(__file__).parents[1] / "examples" / "plugin", folder / "source")
    options = ("--no-index", "--no-build-isolation", "--target", folder / "site")
    python("-m", "pip", "install", *options, source, check=True)
    return folder / "site"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A dataset with no HED of its own."""
    dataset = Bids(tmp_path_factory.mktemp("lab") / "ds", sidecar={}, Name="Example lab")
    for number in (1, 2, 3):
        add_subject(dataset, number)
    return dataset.root


def command(site, *arguments):
    return python("-m", "bidsdl", *arguments, env=os.environ | {"PYTHONPATH": str(site)})


def test_its_annotation_preset_and_step_convert_in_parallel_and_its_model_trains(installed, lab, tmp_path, out):
    flags = ("--hed", "Eyes-open", "--hed", "Eyes-closed", "--pipeline", "clipped", "--set", "clip.limit=5")
    result = command(installed, "convert", lab, "-o", out, *flags, "--jobs", 2)
    assert "annotation example-lab of bidsdl-example 1.0" in result.stderr
    assert np.abs(bidsdl.open_store(out).read()).max() == 5
    assert bidsdl.info(out)["versions"]["step clip"] == "bidsdl-example 1.0"
    assert command(installed, "report", out, "-o", tmp_path / "report.html").returncode == 0
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Amplitudes were clipped at ±5 µV. The median fraction of clipped samples" in report
    assert command(installed, "train", out, "-o", tmp_path / "run", "--model", "log-variance", "--epochs", 2).stdout
    assert json.loads(command(installed, "evaluate", tmp_path / "run", "--json").stdout)["model"] == "log-variance"


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("data=data,", "data=data[:, 5:],", "length that it was given"),
        ("Clip(Step)", "Clip", "example 1.0"),
    ],
)
def test_a_faulty_step_is_named(installed, lab, tmp_path, out, old, new, phrase):
    steps = shutil.copytree(installed, tmp_path / "site") / "bidsdl_example" / "steps.py"
    steps.write_text(steps.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    assert_refused(command(tmp_path / "site", "convert", lab, "-o", out, "--pipeline", "clipped", "--jobs", 1), phrase)
