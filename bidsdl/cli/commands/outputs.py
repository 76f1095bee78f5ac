"""The commands that write a store or a run as one file, for a browser or for another program."""

from typing import Annotated

from typer import Argument, Option

import bidsdl
from bidsdl.cli import options
from bidsdl.cli.app import app
from bidsdl.cli.stdout import print_lines

Source = Annotated[str, Argument(metavar="STORE|RUN", help="Path or URL of a store or a run.")]


@app.command()
def report(
    source: Source,
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", help="Path or URL of the HTML file.")
    ] = "report.html",
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write an HTML report on a store or a run.

    The report is one file, which needs no network to be viewed.
    """
    print_lines(f"Wrote {bidsdl.report(**options.to_keywords(locals()))}.")


@app.command()
def export(
    source: Source,
    output: Annotated[
        str,
        Option(
            "-o", "--output", metavar="FILE", help="Path or URL: .set, -epo.fif or .mat for a store, .onnx for a run."
        ),
    ],
    split: options.Split = "all",
    where: options.IndexWhere = None,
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
    channels: Annotated[
        list[str] | None, Option(metavar="A,B", help="Another cap's channels, for montage-net.")
    ] = None,
    sfreq: Annotated[float | None, Option(metavar="HZ", help="Another sampling rate, for montage-net.")] = None,
    n_times: Annotated[int | None, Option(metavar="N", help="Another number of samples, for montage-net.")] = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write a store for EEGLAB, MNE or MATLAB, or a run as ONNX."""
    print_lines(f"Wrote {bidsdl.export(**options.to_keywords(locals()))}.")
