"""The scripts in `examples/` run as their docstrings say."""

import os
import re
import runpy
from pathlib import Path
from unittest import mock

import pytest
from torch.optim.optimizer import register_optimizer_step_post_hook

import bidsdl
from tests.support.commands import python

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_plain_loop_learns(alpha):
    printed = python(EXAMPLES / "plain_loop.py", alpha, check=True).stdout
    assert float(re.findall(r"Pass 5: ([\d.]+)%", printed)[0]) > 90


def run_here(name, capsys, *arguments):
    """Run an example in this process, which saves importing its framework again, and return what it printed."""
    with mock.patch("sys.argv", [name, *map(str, arguments)]), mock.patch.dict(os.environ):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.filterwarnings("ignore", "error::bidsdl.BidsdlWarning")
def test_the_lightning_example_learns_and_resumes(alpha, tmp_path, capsys):
    for n_steps in (30, 10):
        with register_optimizer_step_post_hook(step := mock.Mock()):
            printed = run_here("with_lightning.py", capsys, alpha, tmp_path)
        assert float(re.findall(r"After 30 steps, ([\d.]+)%", printed)[0]) > 90
        assert step.call_count == n_steps


def test_the_accelerate_example_learns_and_does_not_repeat_finished_passes(alpha, tmp_path, capsys):
    printed = run_here("with_accelerate.py", capsys, alpha, tmp_path)
    assert float(re.findall(r"Pass 5: ([\d.]+)% of 90 ", printed)[0]) > 90
    assert "Pass" not in run_here("with_accelerate.py", capsys, alpha, tmp_path)


def test_the_study_runs_on_simulated_signals_and_says_that_its_scores_mean_nothing(shared, tmp_path, s3):
    python(shared.parent / "tools" / "make_hbn_like.py", tmp_path / "ds", "--subjects", 4, check=True)
    output = s3.url()
    result = python(EXAMPLES / "hbn_study.py", tmp_path / "ds", output, "--epochs", 1)
    assert result.returncode == 0, result.stderr
    names = re.findall(r"^(\S+) +[\d.]+% +[\d.]+%$", result.stdout, re.MULTILINE)
    assert names == ["r-scnn", "r-vgg", "s-scnn", "s-vgg", "chance", "band_power", "tangent_space"]
    assert "these scores mean nothing" in result.stdout
    epochs = bidsdl.open_store(f"{output}/store").index["sex"].value_counts()
    assert epochs["F"] == epochs["M"]
