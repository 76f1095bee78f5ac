"""The commands that lead from a dataset to a store."""

import sys
from typing import Annotated

from typer import Argument, Exit, Option

import bidsdl
from bidsdl.cli import options
from bidsdl.cli.app import EXIT_SOME_FAILED, app
from bidsdl.cli.stdout import print_json, print_result, reserve_stdout
from bidsdl.cli.text.catalogue import catalogue_summary
from bidsdl.cli.text.dataset import dataset_summary
from bidsdl.cli.text.store import estimate_summary, store_summary
from bidsdl.core.tsv import as_tsv
from bidsdl.core.urls import local_path


@app.command()
def datasets(
    words: Annotated[
        list[str] | None, Argument(metavar="WORD", help="Words to find, or accession numbers to look up.")
    ] = None,
    hed: Annotated[
        list[str] | None, Option(metavar="QUERY", help="HED query on a dataset's own and inferred tags. Repeatable.")
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Filter such as 'subjects>50', 'channels>=64' or license=CC0. Repeatable."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Search the catalogue of public EEG datasets.

    The catalogue describes OpenNeuro's datasets. It comes with bidsdl, so the search needs no network.
    """
    print_result(bidsdl.datasets(**options.to_keywords(locals())), as_json, catalogue_summary)


@app.command()
def inspect(
    dataset: options.Dataset,
    annotate: options.Annotate = None,
    auto_annotate: options.AutoAnnotate = True,
    schema: options.Schema = None,
    starter: Annotated[
        str | None, Option(metavar="FILE", help="Write an annotation template that lists the dataset's event values.")
    ] = None,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """List a dataset's HED tags, tasks, columns and channels."""
    with reserve_stdout(as_json):
        report = bidsdl.inspect(**options.to_keywords(locals()))
    if starter:
        path = local_path(starter, "--starter").absolute()
        print(f"Wrote {path}. Fill in its HED tags, and pass it to --annotate.", file=sys.stderr)
    print_result(report, as_json, dataset_summary)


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
    pipeline: options.Pipeline = None,
    set: options.Set = None,
    skip: options.Skip = None,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Print the segments that a selection finds.

    The table is TSV, with a row for each segment. No signal is read.
    """
    with reserve_stdout(as_json):
        segments = bidsdl.select(**options.to_keywords(locals()))
    if as_json:
        print_json(segments.astype(object).where(segments.notna(), None).to_dict("records"))
    else:
        sys.stdout.write(as_tsv(segments))


@app.command()
def convert(
    dataset: options.Dataset,
    output: Annotated[
        str | None,
        Option("-o", "--output", metavar="STORE", help="Path or URL of the store. Defaults to ./<DS>.bidsdl."),
    ] = None,
    format: options.Format = "zarr",
    dtype: Annotated[
        str, Option(metavar="float32|float16", help="Type of the stored samples. float16 takes half the bytes.")
    ] = "float32",
    jobs: Annotated[
        int | None,
        Option(metavar="N", help="Recordings to convert in parallel. Defaults to what the cores and memory allow."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Address of a Dask scheduler, to convert on a cluster.")
    ] = None,
    split_by: Annotated[
        str, Option(metavar="subject|session|run|COLUMN", help="The unit that is never divided between splits.")
    ] = "subject",
    splits: Annotated[
        str | None, Option(metavar="FILE", help="A table that assigns the splits, or a store whose splits to reuse.")
    ] = None,
    split_seed: Annotated[int, Option(metavar="N", help="Seed of the random assignment to splits.")] = 0,
    participant_columns: Annotated[
        list[str] | None,
        Option(metavar="A,B|all|none", help="Participant columns to keep. A store that grows keeps its choice."),
    ] = None,
    participant_label: Annotated[
        list[str] | None,
        Option(metavar="LABEL", help="Add only this subject; a later command can add others. Repeatable."),
    ] = None,
    overwrite: options.Overwrite = False,
    strict: Annotated[bool, Option("--strict", help="Stop at the first recording that fails.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the size of the conversion, and write nothing.")] = False,
    storage_options: options.StorageOptions = None,
    source_options: options.SourceOptions = None,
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
    pipeline: options.Pipeline = None,
    set: options.Set = None,
    skip: options.Skip = None,
    as_json: options.Json = False,
) -> None:
    """Select, preprocess, and write the epochs to a store.

    Repeat the command to resume an interrupted conversion, or to add the recordings that are new in the dataset.
    """
    with reserve_stdout(as_json):
        result = bidsdl.convert(**options.to_keywords(locals()))
    if dry_run:
        print_result(result, as_json, estimate_summary)
        return
    summary = bidsdl.info(result)
    print_result(summary, as_json, store_summary)
    if any(outcome["status"] == "failed" for outcome in summary["recordings"]):
        raise Exit(EXIT_SOME_FAILED)
