"""Loads plug-ins from the entry points of other packages. The kinds are steps, models, presets and annotations."""

import os
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from bidsdl.errors import BidsdlError


@cache
def offered(kind: str) -> dict[str, list[EntryPoint]]:
    """Return the entry points of one kind by their name in lower case, without importing them."""
    entries: dict[str, list[EntryPoint]] = {}
    for entry in sorted(entry_points(group=f"bidsdl.{kind}"), key=lambda entry: entry.name):
        entries.setdefault(entry.name.casefold(), []).append(entry)
    return entries


def package(kind: str, name: str) -> str:
    """Return the name and version of the package that provides a plug-in."""
    return " and ".join(f"{entry.dist.name} {entry.dist.version}" for entry in offered(kind)[name] if entry.dist)


def load_class(kind: str, name: str, base: type) -> Any:
    """Import a plug-in that must be a subclass of `base`."""
    loaded = _load(kind, name)
    if not (isinstance(loaded, type) and issubclass(loaded, base)):
        raise _plugin_error(kind, name, f"it is not a subclass of {base.__name__}")
    return loaded


def load_file(kind: str, name: str) -> Path:
    """Import a plug-in that must be the path of a file."""
    loaded = _load(kind, name)
    if not (isinstance(loaded, str | os.PathLike) and Path(loaded).is_file()):
        raise _plugin_error(kind, name, "it is not the path of a file")
    return Path(loaded)


def _load(kind: str, name: str) -> Any:
    entry, *duplicates = offered(kind)[name]
    if duplicates:
        raise _plugin_error(kind, name, "more than one package offers that name")
    try:
        return entry.load()
    except Exception as error:
        raise _plugin_error(kind, name, f"importing it raises {type(error).__name__}: {error}") from error


def _plugin_error(kind: str, name: str, cause: str) -> BidsdlError:
    return BidsdlError(
        f'The {kind[:-1]} "{name}" of {package(kind, name)} cannot be used: {cause}. Update or uninstall that package.'
    )
