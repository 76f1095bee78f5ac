"""The arguments and flags that several commands share."""

import ast
import contextlib
import json
from typing import Annotated, Any

import typer

from bidsdl.errors import BidsdlError

_BOOLEANS = {"true": True, "false": False}


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


def to_keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    """Convert the arguments of a command to the keyword arguments of its Python function."""
    keywords = {name: value for name, value in arguments.items() if name != "as_json"}
    return keywords | {name: parse(keywords[name]) for name, parse in _PARSERS.items() if name in keywords}


def _parse_list(values: list[str] | None) -> list[str] | None:
    """Parse a flag that takes several values, which may be separated by commas or given by repeating the flag."""
    return [part.strip() for value in values for part in value.split(",")] if values else None


def _parse_storage_options(pairs: list[str] | None) -> dict[str, Any] | None:
    if not pairs:
        return None
    parsed = {}
    for name, equals, text in (pair.partition("=") for pair in pairs):
        if not equals:
            # The message does not quote the argument, because it may be a credential.
            raise BidsdlError("Write each --storage-option or --source-option as NAME=VALUE, such as anon=true.")
        parsed[name] = _parse_storage_value(text)
    return parsed


def _parse_storage_value(text: str) -> Any:
    """Parse booleans and JSON objects. Everything else stays text, because a credential can look like a number."""
    if text.startswith("{"):
        with contextlib.suppress(ValueError):
            return json.loads(text)
    return _BOOLEANS.get(text.lower(), text)


def _parse_model_options(pairs: list[str] | None) -> dict[str, Any]:
    """Parse NAME=VALUE pairs. A value is parsed as JSON or as a Python literal, and otherwise stays text."""
    parsed = {}
    for name, equals, text in (pair.partition("=") for pair in pairs or ()):
        if not equals:
            raise BidsdlError(f'Write --model-option as NAME=VALUE, such as divisor=8, not as "{name}".')
        parsed[name] = _parse_model_value(text)
    return parsed


def _parse_model_value(text: str) -> Any:
    if text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    with contextlib.suppress(ValueError):
        return json.loads(text)
    # A run stores its options as JSON, so a tuple becomes a list, and a literal that JSON lacks stays text.
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        return json.loads(json.dumps(ast.literal_eval(text)))
    return text


_PARSERS = {
    "storage_options": _parse_storage_options,
    "source_options": _parse_storage_options,
    "model_options": _parse_model_options,
    **dict.fromkeys(("augment", "channels", "participant_columns", "weights"), _parse_list),
}

Dataset = Annotated[str, typer.Argument(metavar="DS", help="Path or URL of a BIDS dataset, or openneuro:dsNNNNNN.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="Path or URL of a store.")]
Format = Annotated[str, typer.Option(metavar="zarr|webdataset", help="Layout of the store.")]
TrustCode = Annotated[
    bool, typer.Option("--trust-code", help="Allow importing the run's own model class (package.module:Class).")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output of bidsdl at that location.")]
StorageOptions = Annotated[
    list[str] | None,
    _flag("--storage-option", "NAME=VALUE", "Option for the file system of a URL, such as profile=lab or anon=true."),
]
SourceOptions = Annotated[
    list[str] | None, _flag("--source-option", "NAME=VALUE", "Like --storage-option, but for the recordings only.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="Random seed.")]
Device = Annotated[
    str | None, _flag("--device", "NAME", "cpu, cuda, cuda:N or mps. Defaults to a CUDA GPU if there is one.")
]
Split = Annotated[str, typer.Option(metavar="train|val|test|all", help="Split of the store whose epochs are used.")]
IndexWhere = Annotated[
    list[str] | None,
    _flag("--where", "COLUMN=VALUE", "Filter on a column of the store's index, such as 'age>10'. Repeatable."),
]

Hed = Annotated[
    list[str] | None,
    _flag("--hed", "[LABEL=]QUERY", "HED query for one class. Repeatable. LABEL defaults to the query."),
]
During = Annotated[
    str | None, _flag("--during", "QUERY", "Select only within the time spans that match this HED query.")
]
Where = Annotated[
    list[str] | None,
    _flag(
        "--where",
        "COLUMN=VALUE",
        "Filter on an event column, an entity or a participant column. Also accepts != < > <= >=. Repeatable: "
        "several = filters on one column are joined by OR, and all other filters by AND.",
    ),
]
Label = Annotated[str | None, _flag("--label", "COLUMN", "Take the label from a column.")]
Extent = Annotated[
    str | None,
    _flag("--extent", "duration|next", "Take the length of an event from its duration, or up to the next event."),
]
Annotate = Annotated[
    list[str] | None, _flag("--annotate", "FILE", "Annotation file that adds HED tags to the dataset. Repeatable.")
]
AutoAnnotate = Annotated[
    bool,
    typer.Option(
        "--auto-annotate/--no-auto-annotate",
        help="Apply the bundled annotation of a known dataset, and infer tags if a query would match nothing.",
    ),
]
Schema = Annotated[list[str] | None, _flag("--schema", "FILE", "HED schema file, for a version that is not bundled.")]
Tmin = Annotated[
    float | None, _flag("--tmin", "S", "Cut one epoch per event, starting this many seconds after the event.")
]
Tmax = Annotated[float | None, _flag("--tmax", "S", "End of each event-locked epoch, in seconds after the event.")]
Baseline = Annotated[
    tuple[float, float] | None,
    _flag("--baseline", "START END", "Subtract each channel's mean over this interval, in seconds after the event."),
]
Pipeline = Annotated[
    str | None,
    _flag(
        "--pipeline",
        "NAME|FILE",
        "Preprocessing: resting, own-channels, clean, common, motor-imagery, erp, sleep, or a pipeline file. "
        "The default is resting, adapted to the cap.",
    ),
]
Set = Annotated[
    list[str] | None,
    _flag("--set", "STEP.OPTION=VALUE", "Change a setting of the pipeline, or add a step. Repeatable."),
]
Skip = Annotated[list[str] | None, _flag("--skip", "STEP", "Skip a step of the pipeline. Repeatable.")]
