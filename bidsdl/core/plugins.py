"""What other packages add through entry points: `steps`, `models`, `presets` and `annotations`."""

import os
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from bidsdl.errors import BidsdlError


@cache
def offered(kind: str) -> dict[str, list[EntryPoint]]:
    """Return the entry points by name. None of them is imported."""
    found: dict[str, list[EntryPoint]] = {}
    for entry in sorted(entry_points(group=f"bidsdl.{kind}"), key=lambda entry: entry.name):
        found.setdefault(entry.name.casefold(), []).append(entry)
    return found


def package(kind: str, name: str) -> str:
    """Return the name and version of the package that offers something."""
    return " and ".join(f"{entry.dist.name} {entry.dist.version}" for entry in offered(kind)[name] if entry.dist)


def load_class(kind: str, name: str, base: type) -> Any:
    found = _load(kind, name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise _faulty(kind, name, f"it is not a subclass of {base.__name__}")
    return found


def load_file(kind: str, name: str) -> Path:
    found = _load(kind, name)
    if not (isinstance(found, str | os.PathLike) and Path(found).is_file()):
        raise _faulty(kind, name, "it is not the path of a file")
    return Path(found)


def _load(kind: str, name: str) -> Any:
    entry, *rivals = offered(kind)[name]
    if rivals:
        raise _faulty(kind, name, "more than one package offers that name")
    try:
        return entry.load()
    except Exception as error:
        raise _faulty(kind, name, f"importing it raises {type(error).__name__}: {error}") from error


def _faulty(kind: str, name: str, cause: str) -> BidsdlError:
    return BidsdlError(
        f'The {kind[:-1]} "{name}" of {package(kind, name)} cannot be used: {cause}. Update or uninstall that package.'
    )
