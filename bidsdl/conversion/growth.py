"""Checks that a conversion only adds to an existing store, and reports the differences if it does not."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from bidsdl.conversion.keys import changed_parts
from bidsdl.conversion.results import ExistingStore
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, CorruptedStoreError
from bidsdl.fs.location import Location
from bidsdl.planning.request import Request
from bidsdl.store.manifest import Manifest, Splits, restore_hint
from bidsdl.store.writer import expected_objects, list_store_objects

_MAX_DIFFERENCES = 10


def check_request(location: Location, old: Manifest, request: Request, format: str, dtype: str) -> None:
    """Raise an error if the store has another format, selection or pipeline, or if one of its files is missing."""
    # The manifest has the resolved pipeline, so put back the channel names that were requested.
    old_steps = dict(old.pipeline.get("steps", {}))
    old_steps["channels"] = old_steps.get("channels", {}) | {"names": list(old.asked_channels)}
    new_steps = request.pipeline.as_dict()["steps"]
    old_options = _comparable_options(old.format, old.dtype, old.selection)
    new_options = _comparable_options(format, dtype, request.selection.as_dict())
    differences = [
        *_describe_differences("", old_options, new_options),
        *_describe_differences("the pipeline's ", old_steps, new_steps),
    ]
    if not differences and list(old_steps) != list(new_steps):
        differences.append(f"the pipeline's steps were in the order {join_truncated(old_steps, 20)}")
    _raise_if_different(location, differences)
    if missing := sorted(set(expected_objects(old)) - set(list_store_objects(location))):
        raise CorruptedStoreError(f"{location.url(missing[0])} is missing. {restore_hint()}")


def check_recordings(
    location: Location, store: ExistingStore, keys: Mapping[str, str], failures: Mapping[str, str], splits: Splits
) -> None:
    """Raise an error if a recording with epochs in the store has changed or gone, or would move to another split."""
    names_by_change: dict[str, list[str]] = defaultdict(list)
    for name, result in store.results.items():
        if not result.outcome.epochs:
            continue
        if name in failures:
            names_by_change["can no longer be read"].append(f"{name} ({failures[name]})")
        elif name not in keys:
            names_by_change["are no longer in the dataset, or no longer selected"].append(name)
        elif result.outcome.key != keys[name]:
            # If no digest differs, a later version of bidsdl has read the recording.
            for part in changed_parts(result.outcome.key or "", keys[name]) or ["version of bidsdl"]:
                names_by_change[f"have changed in their {part}"].append(name)
    differences = [f"some recordings {change}: {join_truncated(names, 3)}" for change, names in names_by_change.items()]
    old = store.manifest.splits
    if (old.by, old.seed) != (splits.by, splits.seed):
        differences.append(f"its splits are by {old.by}, with the seed {old.seed}")
    elif moved := [unit for unit, split in old.assigned.items() if splits.assigned.get(unit, split) != split]:
        differences.append(f"{option('splits')} would move {join_truncated(moved, 3)} to another split")
    _raise_if_different(location, differences)


def _comparable_options(format: str, dtype: str, selection: dict[str, Any]) -> dict[str, Any]:
    """Return the format and the selection by option name. The order of the `where` conditions does not matter."""
    queries = [
        entry["label"] if entry["label"] == entry["query"] else f"{entry['label']}={entry['query']}"
        for entry in selection.get("hed", ())
    ]
    values = (
        {"format": format, "dtype": dtype} | selection | {"hed": queries, "where": sorted(selection.get("where", ()))}
    )
    return {option(name): value for name, value in values.items()}


def _describe_differences(prefix: str, old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name in old | new:
        before, after = old.get(name), new.get(name)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from _describe_differences(f"{prefix}{name}.", before, after)
        elif before != after:
            yield f"{prefix}{name} was {_format_setting(before)}, and is now {_format_setting(after)}"


def _format_setting(value: Any) -> str:
    if value is None or value == []:
        return "absent"
    if isinstance(value, dict):
        return "present"
    return join_truncated(value, 30) if isinstance(value, list) else str(value)


def _raise_if_different(location: Location, differences: list[str]) -> None:
    if differences:
        lines = "".join(f"  {difference}\n" for difference in differences[:_MAX_DIFFERENCES])
        raise BidsdlError(
            f"{location} contains a store that was made from other data or settings:\n{lines}"
            f"Use {option('overwrite', True)} to replace it, which reuses the epochs of unchanged recordings, "
            f"or set {option('output')} to another folder."
        )
