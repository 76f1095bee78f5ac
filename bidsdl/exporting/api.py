"""`export`: writes a run or a store in the format of another program, choosing by what the source is."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location
from bidsdl.store.api import Store
from bidsdl.store.manifest import RUN

if TYPE_CHECKING:
    from bidsdl.runs.api import Run


def export(
    source: "str | Path | Run | Store",
    output: str | Path,
    *,
    fold: int | None = None,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
) -> str:
    """Write a trained run as an ONNX model, which runs without bidsdl or PyTorch.

    The model takes `epochs` [batch, channel, time] in µV, in batches of any size. It returns `logits` and
    `probabilities` for classes, and otherwise a `prediction` in the unit of the target.

    Args:
        source: Path or URL of a run, or an open Run.
        output: Path or URL of the file to write, which ends in `.onnx`.
        fold: For a cross-validated run, the fold whose network to write, counting from 0. By default the model
            averages all folds, as `predict` does for a new subject.
        storage_options: Options passed to the fsspec file systems of the source and the output.
        trust_code: Whether to import a run's `package.module:Class` model that is not part of an installed package.

    Returns:
        The path or URL of the written file.

    Raises:
        BidsdlError: If the source cannot be opened, the model cannot be expressed in ONNX, or `output` has another
            extension or is an existing file that `export` did not write.

    Example:
        >>> bidsdl.export("run", "model.onnx").endswith("model.onnx")
        True
    """
    if not _is_run(source, storage_options):
        raise BidsdlError(f"{source} is not a bidsdl run: it has no {RUN}. Pass the folder that train wrote.")
    # These imports load PyTorch, which a store does not need.
    from bidsdl.exporting.onnx import export_run
    from bidsdl.runs.api import open_run_reader

    assert not isinstance(source, Store)
    run = open_run_reader(source, storage_options=storage_options, trust_code=trust_code, device="cpu")
    return export_run(run, output, fold, storage_options)


def _is_run(source: object, storage_options: dict[str, Any] | None) -> bool:
    if isinstance(source, str | os.PathLike):
        return Location(str(source), storage_options).size(RUN) is not None
    return not isinstance(source, Store)
