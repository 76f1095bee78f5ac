"""Translates a PyTorch module into an ONNX graph with a free batch size, and checks it with ONNX Runtime."""

import contextlib
import io
import logging
import re
import warnings
from collections.abc import Iterator

import numpy as np
import onnx
import onnxruntime
import torch
from torch import nn

from bidsdl.core.garbage import collecting_rarely
from bidsdl.errors import BidsdlError
from bidsdl.exporting.onnx_operators import OPSET, TRANSLATIONS

INPUT = "epochs"
_TOLERANCE = 1e-3
"""The largest difference from PyTorch that is accepted, relative to the largest output, or to 1 if that is less."""
_MAX_BYTES = 2**31 - 2**24
"""One file of protocol buffers ends at 2 GiB."""
_LOGGERS = ("torch.onnx", "torch.export", "torch._export", "onnxscript", "onnx_ir")


def to_checked_onnx(module: nn.Module, shape: tuple[int, int], output_names: list[str], name: str) -> onnx.ModelProto:
    """Export a module that maps epochs of one shape to a tuple of tensors.

    Raises:
        BidsdlError: If the model `name` cannot be translated, or the result does not compute what PyTorch does.
    """
    instead = "To apply it, use predict, or the module that Run.model() returns."
    if sum(tensor.nbytes for tensor in module.state_dict().values()) > _MAX_BYTES:
        raise BidsdlError(f"The weights of {name} do not fit in an ONNX file of 2 GiB. Export one fold. {instead}")
    epochs = _simulated_epochs(5, shape)
    try:
        with _quiet(), collecting_rarely(), torch.no_grad():
            # This runs first, so that what a model caches is not made of the exporter's stand-ins for tensors.
            expected = [output.numpy() for output in module(epochs)]
            model = _translate(module, epochs[:2], output_names)
            options = onnxruntime.SessionOptions()
            options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
            session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
            # Neither batch has the size that was traced.
            batches = [session.run(None, {INPUT: batch.numpy()}) for batch in epochs.split([1, 4])]
    except (BidsdlError, MemoryError):
        raise
    except Exception as error:
        raise BidsdlError(f"{name} cannot be exported to ONNX: {_first_cause(error)}. {instead}") from error
    for wanted, parts in zip(expected, zip(*batches, strict=True), strict=True):
        actual = np.concatenate(parts)
        error_size = np.abs(actual - wanted).max() if actual.shape == wanted.shape else np.inf
        if not error_size <= _TOLERANCE * max(np.abs(wanted).max(), 1):
            raise BidsdlError(
                f"{name} cannot be exported to ONNX: ONNX Runtime's outputs differ from PyTorch's by {error_size:.2g}, "
                f"as they do if a model draws random numbers or mixes the epochs of a batch. {instead}"
            )
    return model


def _translate(module: nn.Module, example: torch.Tensor, output_names: list[str]) -> onnx.ModelProto:
    traced = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},), strict=False)
    program = torch.onnx.export(
        traced,
        dynamo=True,
        input_names=[INPUT],
        output_names=output_names,
        opset_version=OPSET,
        custom_translation_table=TRANSLATIONS,
        verbose=False,
    )
    assert program is not None
    model = program.model_proto
    graph = model.graph
    for value in (*graph.input, *graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "batch"
    # The exporter's notes hold the paths of this machine's source files, and name the batch size otherwise.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        part.ClearField("metadata_props")
    graph.ClearField("value_info")
    return model


def _simulated_epochs(count: int, shape: tuple[int, int]) -> torch.Tensor:
    """Return noise of about the size and the spectrum of EEG, in µV."""
    steps = np.random.default_rng(0).standard_normal((2, count, *shape))
    return torch.from_numpy(10 * steps[0] + 30 * steps[1].cumsum(2) / shape[1] ** 0.5).float()


def _first_cause(error: BaseException) -> str:
    """Return the first sentences of the innermost error. The exporter wraps it in pages of advice."""
    while error.__cause__:
        error = error.__cause__
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().partition("\n")[0][:300].rstrip(". ")
    if "data-dependent" in text:
        return f"its code branches on the values of its input, which a fixed graph cannot do ({text})"
    if "Constraints violated" in text:
        return "its code fixes the batch size, as len(x) does in place of x.shape[0]"
    return text or type(error).__name__


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide the exporter's warnings, and the graphs that it prints when it fails."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)
