"""Tells whether a conversion only adds to a store, and says what differs if it does not."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from bidsdl.conversion.keys import changed_parts
from bidsdl.conversion.results import ExistingStore
from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError, CorruptedStoreError
from bidsdl.fs.location import Location
from bidsdl.planning.request import Request
from bidsdl.store.manifest import RESTORE, Manifest, Splits
from bidsdl.store.writer import expected_objects, own_objects


def asked_channels(request: Request) -> tuple[str, ...]:
    return tuple(request.pipeline.channels.names)


def check_request(location: Location, old: Manifest, request: Request, format: str) -> None:
    steps = old.pipeline.get("steps", {})
    asked = steps | {"channels": steps.get("channels", {}) | {"names": list(old.asked_channels)}}
    now = request.pipeline.as_dict()["steps"]
    differences = [
        *_describe_differences("", {"--format": old.format}, {"--format": format}),
        *_describe_differences(
            "--", _comparable_selection(old.selection), _comparable_selection(request.selection.as_dict())
        ),
        *_describe_differences("the pipeline's ", asked, now),
    ]
    if not differences and list(asked) != list(now):
        differences.append(f"the pipeline's steps were in the order {join_truncated(asked, 20)}")
    _raise_if_different(location, differences)
    if lost := sorted(set(expected_objects(old)) - set(own_objects(location))):
        raise CorruptedStoreError(f"{location.url(lost[0])} is missing. {RESTORE}")


def check_recordings(
    location: Location, stored: ExistingStore, keys: Mapping[str, str], failures: Mapping[str, str], splits: Splits
) -> None:
    found: dict[str, list[str]] = defaultdict(list)
    for name, result in stored.results.items():
        if not result.outcome.epochs:
            continue
        if name in failures:
            found["can no longer be read"].append(f"{name} ({failures[name]})")
        elif name not in keys:
            found["are no longer in the dataset, or no longer selected"].append(name)
        else:
            for part in changed_parts(result.outcome.key or "", keys[name]):
                found[f"have changed in their {part}"].append(name)
    differences = [f"some recordings {what}: {join_truncated(names, 3)}" for what, names in found.items()]
    old = stored.manifest.splits
    if (old.by, old.seed) != (splits.by, splits.seed):
        differences.append(f"its splits are by {old.by}, with the seed {old.seed}")
    elif moved := [unit for unit, split in old.assigned.items() if splits.assigned.get(unit, split) != split]:
        differences.append(f"--splits would move {join_truncated(moved, 3)} to another split")
    _raise_if_different(location, differences)


def _comparable_selection(selection: dict[str, Any]) -> dict[str, Any]:
    queries = [
        each["label"] + f"={each['query']}" * (each["label"] != each["query"]) for each in selection.get("hed", ())
    ]
    return selection | {"hed": queries, "where": sorted(selection.get("where", ()))}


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
    return (
        "present" if isinstance(value, dict) else join_truncated(value, 30) if isinstance(value, list) else str(value)
    )


def _raise_if_different(location: Location, differences: list[str]) -> None:
    if differences:
        raise BidsdlError(
            f"{location} holds a store that was made otherwise:\n"
            + "".join(f"  {difference}\n" for difference in differences[:10])
            + "Use --overwrite to replace it, which keeps the work on unchanged recordings, or give -o another folder."
        )
