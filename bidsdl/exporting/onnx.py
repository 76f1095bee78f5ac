"""Writes a run's networks as one ONNX model."""

from pathlib import Path
from typing import Any

import torch

from bidsdl.fs.location import Location
from bidsdl.runs.reader import RunReader


def export_run(run: RunReader, output: str | Path, fold: int | None, storage_options: dict[str, Any] | None) -> str:
    """Write a run as an ONNX file, and return its path or URL."""
    folder, name = Location.for_file(output, storage_options)
    example = torch.randn(2, *run.metadata.inputs.shape)
    program = torch.onnx.export(
        run.model(fold or 0),
        (example,),
        dynamo=True,
        input_names=["epochs"],
        dynamic_shapes=({0: torch.export.Dim("batch")},),
        verbose=False,
    )
    assert program is not None
    folder.write(name, program.model_proto.SerializeToString())
    return folder.url(name)
