"""The arguments that `select` and `convert` share, validated before the dataset is opened."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os.path import expanduser
from pathlib import Path
from typing import Any, TypedDict

from bidsdl.core.arguments import as_list, check_keywords
from bidsdl.core.conditions import Conditions, parse_conditions
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.pipeline_file import is_sleep_preset, load_pipeline
from bidsdl.selection.criteria import Files, Queries, Selection, parse_queries


class SelectionOptions(TypedDict, total=False):
    """The keyword arguments that define which epochs to make. `bidsdl.select` documents each of them."""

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
    pipeline: str | Path | None
    set: str | Iterable[str] | Mapping[str, Any] | None
    skip: str | Iterable[str] | None


@dataclass(frozen=True)
class Request:
    """What to select from a dataset, and how to preprocess it."""

    selection: Selection
    pipeline: Pipeline
    options: SelectionOptions = field(default_factory=lambda: SelectionOptions())
    """The arguments as the caller gave them."""

    @property
    def scores_sleep(self) -> bool:
        """Whether the pipeline is the preset `sleep`, whose default label is the sleep stage."""
        return is_sleep_preset(self.options.get("pipeline"))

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
        overrides = parse_overrides(options.get("set"))
        for name in ("tmin", "tmax", "baseline"):
            if options.get(name) is not None:
                overrides[f"epochs.{name}"] = options.get(name)
        pipeline = options.get("pipeline")
        skip = as_list(options.get("skip"))
        return cls(selection, load_pipeline(pipeline, overrides, skip), options)


def parse_overrides(settings: str | Iterable[str] | Mapping[str, Any] | None) -> dict[str, Any]:
    """Convert the `set` argument to a dictionary from `STEP.OPTION` to its value."""
    if isinstance(settings, Mapping):
        return dict(settings)
    for text in as_list(settings):
        if "=" not in text:
            raise BidsdlError(f"{option('set', text)} has no value. Write STEP.OPTION=VALUE, as in asr.cutoff=10.")
    pairs = (text.split("=", 1) for text in as_list(settings))
    return {name.strip(): value.strip() for name, value in pairs}
