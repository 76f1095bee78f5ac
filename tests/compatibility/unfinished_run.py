"""Writes a run that was interrupted in the middle of a pass, and the result of the same run without interruption.

Run `python -m tests.compatibility.unfinished_run FOLDER` with the release installed. Commit 7376617 wrote
`unfinished-run-1`.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

from torch import nn

import bidsdl
from tests.training.steps import optimizer_steps

STORE = Path(__file__).resolve().parent / "format-1" / "zarr"
# The nine training epochs make batches of 4, 4 and 1, so the run has 15 steps and stops in its third pass.
OPTIONS = {
    "model": "tests.compatibility.unfinished_run:TinyNet",
    "epochs": 5,
    "batch_size": 4,
    "learning_rate": 0.02,
    "augment": "gain",
    "progress": False,
}
TOTAL_STEPS = 15
INTERRUPTED_AT = 7


class TinyNet(nn.Sequential):
    """A network without dropout, because PyTorch draws different dropout masks on different platforms."""

    def __init__(self, n_channels, n_outputs):
        convolution = nn.Conv1d(n_channels, 4, 5, bias=False)
        pooling = nn.AdaptiveAvgPool1d(1)
        super().__init__(convolution, nn.BatchNorm1d(4), nn.ELU(), pooling, nn.Flatten(), nn.Linear(4, n_outputs))


def summarize(run):
    """Return the metrics, scores and weights of a finished run, as values that JSON can hold."""
    weights = {name: tensor.flatten().tolist() for name, tensor in run.model().state_dict().items()}
    return {"metrics": run.metrics.to_dict("list"), "scores": run.scores, "weights": weights}


def main(folder):
    with optimizer_steps(interrupt_at=INTERRUPTED_AT), contextlib.suppress(KeyboardInterrupt):
        bidsdl.train(STORE, folder / "run", **OPTIONS)
    # A run records the absolute path of its store.
    metadata = folder / "run" / "run.json"
    metadata.write_text(metadata.read_text().replace(str(STORE), "format-1/zarr"))
    with tempfile.TemporaryDirectory() as temporary:
        result = summarize(bidsdl.train(STORE, temporary, **OPTIONS))
    (folder / "result.json").write_text(json.dumps(result) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
