"""The commands on datasets and stores. Most hand their arguments straight on to the Python functions."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import bidsdl
from bidsdl.cli import options, text
from bidsdl.cli.app import app
from bidsdl.cli.learning_text import run_summary
from bidsdl.core.tsv import as_tsv

EXIT_CORRUPTED = 1
EXIT_SOME_FAILED = 3


@app.command()
def demo(folder: Annotated[Path, typer.Argument(metavar="DIR")] = Path("bidsdl-demo")) -> None:
    """Simulate a small dataset, convert it, stream it, train on it and report."""
    from bidsdl.cli.demo import Demo

    steps = Demo(folder)
    print(f"Simulated a BIDS dataset in {steps.simulate()}.\n", flush=True)
    print(text.store_summary(bidsdl.info(steps.convert())), flush=True)
    print(f"\nStreamed the training split, in batches of {' and '.join(map(str, steps.stream()))}.\n", flush=True)
    print(run_summary(steps.train()))
    print("The data are simulated, so these scores say nothing about real EEG.\n", flush=True)
    print(text.join_lines(["To see the store and the run, open:", *(f"  {page}" for page in steps.report())]))


@app.command()
def inspect(
    dataset: options.Dataset,
    annotate: options.Annotate = None,
    auto_annotate: options.AutoAnnotate = True,
    schema: options.Schema = None,
    starter: Annotated[
        str | None, Option(metavar="FILE", help="Write an annotation file with the dataset's event values, to fill in.")
    ] = None,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """List the tags, tasks, columns and channels that there are to select by."""
    report = bidsdl.inspect(**options.to_keywords(locals()))
    if starter:
        print(f"Wrote {starter}. Fill in its HED, and pass it to --annotate.", file=sys.stderr)
    if as_json:
        text.print_json(report)
    else:
        print(text.dataset_summary(report))


@app.command()
def select(
    dataset: options.Dataset,
    hed: options.Hed = None,
    during: options.During = None,
    where: options.Where = None,
    label: options.Label = None,
    extent: options.Extent = None,
    annotate: options.Annotate = None,
    auto_annotate: options.AutoAnnotate = True,
    schema: options.Schema = None,
    tmin: options.Tmin = None,
    tmax: options.Tmax = None,
    baseline: options.Baseline = None,
    pipeline: options.Pipeline = "resting",
    set: options.Set = None,
    skip: options.Skip = None,
    storage_options: options.StorageOptions = None,
) -> None:
    """Print the segments that a selection picks, as TSV. Reads no signals."""
    sys.stdout.write(as_tsv(bidsdl.select(**options.to_keywords(locals()))))


@app.command()
def convert(
    dataset: options.Dataset,
    output: Annotated[
        str | None, Option("-o", "--output", metavar="STORE", help="A path or URL. By default ./<DS>.bidsdl.")
    ] = None,
    format: options.Format = "zarr",
    jobs: Annotated[
        int | None, Option(metavar="N", help="Recordings at once. By default as many as the cores and memory allow.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Convert on this Dask cluster.")] = None,
    split_by: Annotated[str, Option(metavar="subject|session|run", help="What stays together in a split.")] = "subject",
    splits: Annotated[str | None, Option(metavar="FILE", help="A table of splits, or a store to match.")] = None,
    split_seed: Annotated[int, Option(metavar="N", help="Seeds the drawing of splits.")] = 0,
    participant_columns: Annotated[
        str | None, Option(metavar="A,B|none", help="The only participant columns to keep.")
    ] = None,
    participant_label: Annotated[
        list[str] | None, Option(metavar="LABEL", help="Add only this subject for now. Repeat it for more.")
    ] = None,
    overwrite: options.Overwrite = False,
    strict: Annotated[bool, Option("--strict", help="Stop at the first recording that fails.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print what would be read and written, and stop.")] = False,
    storage_options: options.StorageOptions = None,
    source_options: Annotated[
        list[str] | None,
        Option(
            "--source-option", metavar="NAME=VALUE", help="For the dataset's file system, if it is not the store's."
        ),
    ] = None,
    hed: options.Hed = None,
    during: options.During = None,
    where: options.Where = None,
    label: options.Label = None,
    extent: options.Extent = None,
    annotate: options.Annotate = None,
    auto_annotate: options.AutoAnnotate = True,
    schema: options.Schema = None,
    tmin: options.Tmin = None,
    tmax: options.Tmax = None,
    baseline: options.Baseline = None,
    pipeline: options.Pipeline = "resting",
    set: options.Set = None,
    skip: options.Skip = None,
) -> None:
    """Select segments, clean their recordings, and write the epochs to a store."""
    arguments = options.to_keywords(locals())
    if participant_columns is not None:
        arguments["participant_columns"] = [name for name in participant_columns.split(",") if name not in ("", "none")]
    result = bidsdl.convert(**arguments)
    if dry_run:
        print(text.estimate_summary(result))
        return
    summary = bidsdl.info(result)
    print(text.store_summary(summary))
    if any(outcome["status"] == "failed" for outcome in summary["recordings"]):
        raise typer.Exit(EXIT_SOME_FAILED)


@app.command()
def verify(store: options.Store, storage_options: options.StorageOptions = None) -> None:
    """Check every object of a store against its checksum, and the index against the data."""
    faults = bidsdl.verify(**options.to_keywords(locals()))
    print(text.join_lines(faults or ["The store is sound: every object matches its checksum, and the index the data."]))
    if faults:
        raise typer.Exit(EXIT_CORRUPTED)


@app.command()
def info(store: options.Store, storage_options: options.StorageOptions = None, as_json: options.Json = False) -> None:
    """Describe a store."""
    summary = bidsdl.info(**options.to_keywords(locals()))
    if as_json:
        text.print_json(summary)
    else:
        print(text.store_summary(summary))


@app.command()
def report(
    source: Annotated[str, typer.Argument(metavar="STORE_OR_RUN", help="A path or URL.")],
    output: Annotated[str, Option("-o", "--output", metavar="FILE.html", help="A path or URL.")] = "report.html",
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write one HTML file to look at, which needs no network."""
    print(text.join_lines([f"Wrote {bidsdl.report(**options.to_keywords(locals()))}."]))
