"""`export`: writes a run or a store in the format of another program, choosing by what the source is."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.store.api import Store, is_run, open_reader

if TYPE_CHECKING:
    from bidsdl.runs.api import Run
    from bidsdl.stream.filtering import Where


def export(
    source: "str | Path | Run | Store",
    output: str | Path,
    *,
    fold: int | None = None,
    like: Any = None,
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    n_times: int | None = None,
    split: str | None = None,
    where: "Where | None" = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    trust_code: bool = False,
) -> str:
    """Write a trained run as an ONNX model, or the epochs of a store as a file for EEGLAB, MNE or MATLAB.

    The model runs without bidsdl or PyTorch. It takes `epochs` [batch, channel, time] in µV, in batches of any size.
    It returns `logits` and `probabilities` for classes, and otherwise a `prediction` in the unit of the target. A
    pre-trained encoder returns an `embedding`. The model is compared with PyTorch before it is written.

    A store's file has the epochs, the electrode positions, the labels and the columns of the index.

    Args:
        source: Path or URL of a run or a store, or an open Run or Store.
        output: Path or URL of the file to write. For a run, it ends in `.onnx`. For a store, it ends in `.set`
            (EEGLAB), `-epo.fif` (MNE) or `.mat` (MATLAB).
        fold: For a cross-validated run, the fold whose network to write, counting from 0. By default the model
            averages all folds, as `predict` does for a new subject.
        like: For a run, a store or recordings, as in `predict`, whose epochs the model is to take. An aligned run
            needs those of one person, and the model then aligns that person. `montage-net` takes their cap.
        channels: For a run of `montage-net`, the standard names of another cap's channels, in order.
        sfreq: For a run of `montage-net`, another sampling rate in Hz.
        n_times: For a run of `montage-net`, another number of samples. Defaults to the duration of the run's epochs.
        split: For a store, the split to write: `"train"`, `"val"` or `"test"`. Defaults to all epochs.
        where: For a store, a filter on the index: conditions such as `"age>10"`, a boolean mask, or a function from
            the index to a mask. For a run, a filter on `like`.
        overwrite: Whether an existing file may be replaced. An ONNX model of bidsdl always may.
        storage_options: Options passed to the fsspec file systems of the source and the output.
        trust_code: Whether to import a run's `package.module:Class` model that is not part of an installed package.

    Returns:
        The path or URL of the written file.

    Raises:
        BidsdlError: If the source cannot be opened, the model cannot be expressed in ONNX, or `output` has another
            extension or is an existing file that `export` did not write. For a store, also if the file exists and
            `overwrite` is not set, or if no epochs are chosen, or more than fit in memory or in the format.

    Examples:
        >>> bidsdl.export("run", "model.onnx").endswith("model.onnx")
        True
        >>> bidsdl.export("rest.bidsdl", "closed.set", where="label=closed").endswith("closed.set")
        True
    """
    if not is_run(source, storage_options):
        from bidsdl.exporting.epochs import export_store

        store = open_reader(source if isinstance(source, Store) else str(source), storage_options=storage_options)
        if fold is not None:
            raise BidsdlError(f"{store.url} is a store, and only a run has folds. Remove {option('fold')}.")
        for name, value in {"like": like, "channels": channels, "sfreq": sfreq, "n_times": n_times}.items():
            if value is not None:
                raise BidsdlError(f"{store.url} is a store, and {option(name)} is for a run. Remove it.")
        return export_store(store, output, split, where, overwrite, storage_options)
    if split not in (None, "all") or (where is not None and like is None):
        raise BidsdlError(f"{option('split')} and {option('where')} choose epochs of a store. Remove them for a run.")
    # These imports load PyTorch, which a store does not need.
    from bidsdl.exporting.onnx import Target, export_run
    from bidsdl.runs.api import open_run_reader

    assert not isinstance(source, Store)
    run = open_run_reader(source, storage_options=storage_options, trust_code=trust_code, device="cpu")
    return export_run(run, output, fold, Target(like, where, channels, sfreq, n_times), overwrite, storage_options)
