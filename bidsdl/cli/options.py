"""The arguments and flags that several commands share."""

import json
from typing import Annotated, Any

import typer

from bidsdl.errors import BidsdlError


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


def to_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Return a command's arguments as its Python function takes them."""
    converted = {
        name: _parse_storage_options(given[name]) for name in ("storage_options", "source_options") if name in given
    }
    return {name: value for name, value in given.items() if name != "as_json"} | converted


def _parse_storage_options(pairs: list[str] | None) -> dict[str, Any] | None:
    if not all("=" in pair for pair in pairs or ()):
        # What was given is not repeated: it may be a key.
        raise BidsdlError("Write each --storage-option or --source-option as NAME=VALUE, such as anon=true.")
    return (
        {name: _parse_storage_value(text) for name, _, text in (pair.partition("=") for pair in pairs)}
        if pairs
        else None
    )


def parse_model_options(pairs: list[str] | None) -> dict[str, Any]:
    """Return a model's options. A value is JSON where it reads as that, and otherwise text."""
    settings = {}
    for name, equals, text in (pair.partition("=") for pair in pairs or ()):
        if not equals:
            raise BidsdlError(f'Write --model-option as NAME=VALUE, such as divisor=8, not as "{name}".')
        try:
            settings[name] = json.loads(text)
        except ValueError:
            settings[name] = text
    return settings


def _parse_storage_value(text: str) -> Any:
    try:
        return json.loads(text) if text[:1] == "{" else {"true": True, "false": False}.get(text.lower(), text)
    except ValueError:
        return text


Dataset = Annotated[str, typer.Argument(metavar="DS", help="The top folder of a BIDS dataset: a path or URL.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A store's path or URL.")]
Format = Annotated[str, typer.Option(metavar="zarr|webdataset", help="The store's layout.")]
TrustCode = Annotated[
    bool, typer.Option("--trust-code", help="Run the code that the run's package.module:Class names.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what bidsdl wrote there before.")]
StorageOptions = Annotated[
    list[str] | None,
    _flag("--storage-option", "NAME=VALUE", "For the file system of a URL, such as profile=lab or anon=true."),
]

Hed = Annotated[
    list[str] | None,
    _flag("--hed", "[LABEL=]QUERY", "One class. Repeat it for more. Without LABEL, the query is the label."),
]
During = Annotated[str | None, _flag("--during", "QUERY", "Only inside the spans of this query.")]
Where = Annotated[
    list[str] | None,
    _flag(
        "--where",
        "COLUMN=VALUE",
        "A condition on an event column, an entity or a participant column; also != < > <= >=. "
        "Several = on one column mean any; all else must all hold.",
    ),
]
Label = Annotated[str | None, _flag("--label", "COLUMN", "Take the label from a column.")]
Extent = Annotated[
    str | None,
    _flag("--extent", "duration|next", "Believe the duration column, or let each event last until the next."),
]
Annotate = Annotated[list[str] | None, _flag("--annotate", "FILE", "HED for a dataset that lacks it.")]
AutoAnnotate = Annotated[
    bool,
    typer.Option(
        "--auto-annotate/--no-auto-annotate",
        help="Apply the bundled annotation of a known dataset.",
    ),
]
Schema = Annotated[list[str] | None, _flag("--schema", "FILE", "A HED schema that is not bundled.")]
Tmin = Annotated[float | None, _flag("--tmin", "S", "Lock one epoch to each event, starting so long after it.")]
Tmax = Annotated[float | None, _flag("--tmax", "S", "Where that epoch ends.")]
Baseline = Annotated[
    tuple[float, float] | None,
    _flag("--baseline", "START END", "Subtract each channel's mean in this part of that epoch."),
]
Pipeline = Annotated[
    str, _flag("--pipeline", "NAME|FILE", "resting (the default), own-channels, motor-imagery, erp, or your file.")
]
Set = Annotated[list[str] | None, _flag("--set", "STEP.OPTION=VALUE", "Change a setting, or add a step.")]
Skip = Annotated[list[str] | None, _flag("--skip", "STEP", "Leave a step out.")]
