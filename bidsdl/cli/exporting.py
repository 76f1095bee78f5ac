"""The command that writes a run or a store in the format of another program."""

from typing import Annotated

from typer import Argument, Option

import bidsdl
from bidsdl.cli import options, text
from bidsdl.cli.app import app


@app.command()
def export(
    source: Annotated[str, Argument(metavar="STORE_OR_RUN", help="Path or URL of a store or a run.")],
    output: Annotated[
        str,
        Option(
            "-o", "--output", metavar="FILE", help="Path or URL: .set, -epo.fif or .mat for a store, .onnx for a run."
        ),
    ],
    split: Annotated[
        str | None, Option(metavar="train|val|test|all", help="Split of a store to write. Defaults to all.")
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Filter on a store's index, such as 'age>10'. Repeatable."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
    fold: Annotated[
        int | None, Option(metavar="N", help="Cross-validation fold of a run. By default all folds are averaged.")
    ] = None,
    like: Annotated[
        list[str] | None,
        Option(
            metavar="STORE|DS|SIGNAL_FILE",
            help="Epochs that a run's model is to take: one person's for an aligned run, or another cap. Repeatable.",
        ),
    ] = None,
    channels: Annotated[str | None, Option(metavar="A,B", help="Another cap's channels, for montage-net.")] = None,
    sfreq: Annotated[float | None, Option(metavar="HZ", help="Another sampling rate, for montage-net.")] = None,
    n_times: Annotated[int | None, Option(metavar="N", help="Another number of samples, for montage-net.")] = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write a store as a file for EEGLAB, MNE or MATLAB, or a run as an ONNX model."""
    arguments = options.to_keywords(locals())
    if channels is not None:
        arguments["channels"] = [name.strip() for name in channels.split(",")]
    print(text.join_lines([f"Wrote {bidsdl.export(**arguments)}."]))
