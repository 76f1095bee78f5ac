"""The commands that apply a trained run to stores or recordings."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import bidsdl
from bidsdl.cli import options
from bidsdl.cli.app import EXIT_SOME_FAILED, app
from bidsdl.cli.stdout import print_lines, print_result, reserve_stdout
from bidsdl.cli.text.predictions import recordings_summary
from bidsdl.cli.text.run import evaluation_summary
from bidsdl.core.formatting import pluralize

if TYPE_CHECKING:
    from bidsdl.prediction.api import Results

Run = Annotated[str, Argument(metavar="RUN", help="Path or URL of a run, which train or pretrain wrote.")]
OptionalStores = Annotated[
    list[str] | None,
    Argument(metavar="STORE", help="Paths or URLs of stores. Defaults to the run's training stores."),
]
Sources = Annotated[
    list[str] | None,
    Argument(
        metavar="STORE|DS|SIGNAL_FILE",
        help="Paths or URLs of stores, BIDS datasets or signal files. Defaults to the run's training stores.",
    ),
]
OutputTable = Annotated[str, Option("-o", "--output", metavar="FILE", help="Path or URL of a .parquet or .tsv file.")]
Fold = Annotated[int | None, Option(metavar="N", help="Cross-validation fold whose model is used. Defaults to 0.")]
Whole = Annotated[bool, Option("--whole", help="Take whole recordings, and not the selection of the run's store.")]


@app.command()
def evaluate(
    run: Run,
    store: OptionalStores = None,
    split: options.Split = "test",
    device: options.Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Score a run against chance and classical baselines.

    Each score comes with a 95 % confidence interval over subjects.
    """
    with reserve_stdout(as_json):
        result = bidsdl.evaluate(**options.to_keywords(locals()))
    print_result(result, as_json, evaluation_summary)


@app.command()
def predict(
    run: Run,
    output: OutputTable,
    store: Sources = None,
    split: options.Split = "all",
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
    device: options.Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    source_options: options.SourceOptions = None,
) -> None:
    """Write predictions for a store or for recordings.

    The table has a row for each epoch. Recordings go through the run's own pipeline, and a second table summarizes each
    of them. Of the flags that select, only --where applies to a store too.
    """
    arguments = options.to_keywords(locals())
    from bidsdl.prediction.api import predict_and_write

    results = predict_and_write(**arguments)
    if results.recordings is not None:
        print(recordings_summary(results.recordings))
    _finish(results)


@app.command()
def embed(
    run: Run,
    output: OutputTable,
    store: Sources = None,
    split: options.Split = "all",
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
    device: options.Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    source_options: options.SourceOptions = None,
) -> None:
    """Write the last hidden layer for each epoch.

    The epochs are those of a store or of recordings, as for predict.
    """
    arguments = options.to_keywords(locals())
    from bidsdl.prediction.api import embed_and_write

    _finish(embed_and_write(**arguments))


@app.command()
def explain(
    run: Run,
    output: Annotated[str, Option("-o", "--output", metavar="DIR", help="Path or URL of the output folder.")],
    store: OptionalStores = None,
    fold: Fold = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Show what a trained model responds to.

    The methods are best samples, activation maximisation, saliency and ablation. Each gives arrays and a figure.
    """
    methods = bidsdl.explain(**options.to_keywords(locals()))
    from bidsdl.fs.location import Location

    print_lines(f"Wrote to {Location(output)}:", *(f"  {name}.npz and {name}.png" for name in methods))


def _finish(results: "Results") -> None:
    """Say what was written, and exit with a status that shows whether a recording failed."""
    print_lines(f"Wrote {pluralize(len(results.epochs), 'epoch')} to {results.url}.")
    if results.recordings is not None:
        count = pluralize(len(results.recordings), "recording")
        print_lines(f"Wrote the summary of {count} to {results.recordings_url}.")
    if results.some_failed:
        raise Exit(EXIT_SOME_FAILED)
