"""The commands that apply a run to stores or recordings."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import bidsdl
from bidsdl.cli import options, text
from bidsdl.cli.app import app
from bidsdl.cli.learning import Device, Fold, Run, Split
from bidsdl.core.formatting import pluralize

if TYPE_CHECKING:
    import pandas as pd

Sources = Annotated[
    list[str] | None,
    Argument(
        metavar="[STORE|DS|SIGNAL_FILE...]",
        help="Paths or URLs of stores, BIDS datasets or signal files. Defaults to the run's training stores.",
    ),
]
OutputTable = Annotated[str, Option("-o", "--output", metavar="FILE", help="Path or URL of a .parquet or .tsv file.")]
Whole = Annotated[bool, Option("--whole", help="Take whole recordings, and not the selection of the run's store.")]
SourceOptions = Annotated[
    list[str] | None,
    Option("--source-option", metavar="NAME=VALUE", help="Like --storage-option, but for the recordings only."),
]

_MAX_LISTED = 20
_SOME_FAILED = 3


@app.command()
def predict(
    run: Run,
    output: OutputTable,
    store: Sources = None,
    split: Split = "all",
    summary: Annotated[bool, Option("--summary", help="Summarize each recording of a store too.")] = False,
    whole: Whole = False,
    hed: options.Hed = None,
    during: options.During = None,
    where: options.Where = None,
    label: options.Label = None,
    extent: options.Extent = None,
    annotate: options.Annotate = None,
    auto_annotate: options.AutoAnnotate = True,
    schema: options.Schema = None,
    set: options.Set = None,
    skip: options.Skip = None,
    device: Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    source_options: SourceOptions = None,
) -> None:
    """Write a run's prediction for each epoch. Recordings go through the run's pipeline, and each gets a summary."""
    arguments = options.to_keywords(locals())
    from bidsdl.inference.predict import predict_and_write

    result = predict_and_write(**arguments)
    lines = [_written(len(result.epochs), output)]
    if result.recordings is not None:
        summarized = (
            f"Wrote the summary of {pluralize(len(result.recordings), 'recording')} to {result.recordings_url}."
        )
        lines = [*_summary_lines(result.recordings), *lines, summarized]
    print(text.join_lines(lines))
    if result.recordings is not None and (result.recordings["status"] == "failed").any():
        raise Exit(_SOME_FAILED)


@app.command()
def embed(
    run: Run,
    output: OutputTable,
    store: Sources = None,
    split: Split = "all",
    fold: Fold = None,
    whole: Whole = False,
    hed: options.Hed = None,
    during: options.During = None,
    where: options.Where = None,
    label: options.Label = None,
    extent: options.Extent = None,
    annotate: options.Annotate = None,
    auto_annotate: options.AutoAnnotate = True,
    schema: options.Schema = None,
    set: options.Set = None,
    skip: options.Skip = None,
    device: Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    source_options: SourceOptions = None,
) -> None:
    """Write the model's last hidden layer for each epoch of stores or recordings."""
    print(text.join_lines([_written(len(bidsdl.embed(**options.to_keywords(locals()))), output)]))


def _written(epochs: int, output: str) -> str:
    return f"Wrote {pluralize(epochs, 'epoch')} to {output}."


def _summary_lines(recordings: "pd.DataFrame") -> list[str]:
    """Format the first recordings that something was selected in."""
    selected = recordings[recordings["status"] != "not selected"]
    rows: list[tuple[str, ...]] = [("recording", "epochs", "dropped", "prediction")]
    for row in selected.head(_MAX_LISTED).to_dict("records"):
        prediction = row.get("prediction", "")
        if row["status"] != "predicted":
            prediction = f"({row['status']})"
        elif isinstance(prediction, float):
            prediction = f"{prediction:.4g}"
        elif prediction:
            prediction = f"{prediction} (mean probability {row[f'probability_{prediction}']:.2f})"
        rows.append((row["recording"], f"{row['epochs']:,}", f"{row['dropped']:,}", prediction))
    lines = text.align_columns(rows, indent="")
    if len(selected) > _MAX_LISTED:
        lines.append(f"and {len(selected) - _MAX_LISTED:,} more")
    if n_others := len(recordings) - len(selected):
        lines.append(f"Nothing is selected in {pluralize(n_others, 'other recording')}.")
    return lines
