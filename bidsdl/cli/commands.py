"""The commands for datasets and stores. Most pass their arguments to the Python function of the same name."""

import sys
from typing import Annotated

import typer
from typer import Option

import bidsdl
from bidsdl.cli import options, text
from bidsdl.cli.app import app
from bidsdl.cli.catalogue_text import catalogue_summary
from bidsdl.cli.dataset_text import dataset_summary
from bidsdl.cli.stdout import reserve_stdout
from bidsdl.core.tsv import as_tsv

EXIT_CORRUPTED = 1
EXIT_SOME_FAILED = 3


@app.command()
def datasets(
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[WORD ...]", help="Words to find in titles, tasks, targets and tags.")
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
    """Search the bundled catalogue of OpenNeuro's EEG datasets, offline."""
    entries = bidsdl.datasets(**options.to_keywords(locals()))
    if as_json:
        text.print_json(entries)
    else:
        print(catalogue_summary(entries))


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
    """List the HED tags, tasks, columns and channels of a dataset."""
    report = bidsdl.inspect(**options.to_keywords(locals()))
    if starter:
        print(f"Wrote {starter}. Fill in its HED tags, and pass it to --annotate.", file=sys.stderr)
    if as_json:
        text.print_json(report)
    else:
        print(dataset_summary(report))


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
    """Print the selected segments as TSV, without reading any signal."""
    with reserve_stdout(as_json):
        segments = bidsdl.select(**options.to_keywords(locals()))
    if as_json:
        text.print_json(segments.astype(object).where(segments.notna(), None).to_dict("records"))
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
        str, Option(metavar="UNIT", help="Never divided between splits: subject, session, run or a participant column.")
    ] = "subject",
    splits: Annotated[
        str | None, Option(metavar="FILE", help="A table that assigns the splits, or a store whose splits to reuse.")
    ] = None,
    split_seed: Annotated[int, Option(metavar="N", help="Seed of the random assignment to splits.")] = 0,
    participant_columns: Annotated[
        str | None,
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
    source_options: Annotated[
        list[str] | None,
        Option("--source-option", metavar="NAME=VALUE", help="Like --storage-option, but for the dataset only."),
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
    pipeline: options.Pipeline = None,
    set: options.Set = None,
    skip: options.Skip = None,
    as_json: options.Json = False,
) -> None:
    """Select segments, preprocess the recordings, and write the epochs to a store."""
    arguments = options.to_keywords(locals())
    if participant_columns is not None:
        arguments["participant_columns"] = participant_columns.split(",")
    with reserve_stdout(as_json):
        result = bidsdl.convert(**arguments)
    summary = result if dry_run else bidsdl.info(result)
    if as_json:
        text.print_json(summary)
    else:
        print(text.estimate_summary(summary) if dry_run else text.store_summary(summary))
    if not dry_run and any(outcome["status"] == "failed" for outcome in summary["recordings"]):
        raise typer.Exit(EXIT_SOME_FAILED)


@app.command()
def verify(store: options.Store, storage_options: options.StorageOptions = None) -> None:
    """Check a store for missing or corrupted files."""
    problems = bidsdl.verify(**options.to_keywords(locals()))
    print(
        text.join_lines(
            problems or ["The store is intact: every file matches its checksum, and the index matches the data."]
        )
    )
    if problems:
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
    source: Annotated[str, typer.Argument(metavar="STORE_OR_RUN", help="Path or URL of a store or a run.")],
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE.html", help="Path or URL of the report.")
    ] = "report.html",
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write a self-contained HTML report on a store or a run."""
    print(text.join_lines([f"Wrote {bidsdl.report(**options.to_keywords(locals()))}."]))
