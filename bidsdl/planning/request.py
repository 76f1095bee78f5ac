"""The arguments that `select` and `convert` share, checked before the dataset is touched."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os.path import expanduser
from pathlib import Path
from typing import Any, TypedDict

from bidsdl.core.arguments import as_list, check_keywords
from bidsdl.core.conditions import Conditions, parse_conditions
from bidsdl.errors import BidsdlError
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.pipeline_file import load_pipeline
from bidsdl.selection.criteria import Files, Queries, Selection, parse_queries


class SelectionOptions(TypedDict, total=False):
    """The keyword arguments that say which epochs to make. Each is the flag of the same name."""

    hed: Queries
    during: str | None
    where: Conditions
    label: str | None
    extent: str | None
    annotate: Files
    auto_annotate: bool
    schema: Files
    tmin: float | None
    tmax: float | None
    baseline: tuple[float, float] | None
    pipeline: str | Path
    set: str | Iterable[str] | Mapping[str, Any] | None
    skip: str | Iterable[str] | None


@dataclass(frozen=True)
class Request:
    selection: Selection
    pipeline: Pipeline

    @classmethod
    def from_options(cls, options: SelectionOptions) -> "Request":
        check_keywords(options, SelectionOptions.__annotations__)
        selection = Selection(
            hed=parse_queries(options.get("hed")),
            during=options.get("during"),
            where=parse_conditions(options.get("where")),
            label=options.get("label"),
            extent=options.get("extent"),
            annotate=tuple(as_list(options.get("annotate"))),
            auto_annotate=options.get("auto_annotate", True),
            schemas=tuple(Path(expanduser(path)) for path in as_list(options.get("schema"))),
        )
        window = {f"epochs.{name}": options.get(name) for name in ("tmin", "tmax", "baseline")}
        changes = _changes(options.get("set")) | {name: value for name, value in window.items() if value is not None}
        pipeline = options.get("pipeline")
        skip = as_list(options.get("skip"))
        return cls(selection, load_pipeline("resting" if pipeline is None else pipeline, changes, skip))


def _changes(settings: str | Iterable[str] | Mapping[str, Any] | None) -> dict[str, Any]:
    if isinstance(settings, Mapping):
        return dict(settings)
    for text in as_list(settings):
        if "=" not in text:
            raise BidsdlError(f'--set "{text}" has no value. Write STEP.OPTION=VALUE, as in asr.cutoff=10.')
    return {name.strip(): value.strip() for name, _, value in (text.partition("=") for text in as_list(settings))}
