"""The HED tags that a dataset may use, from the schemas that hedtools bundles. Nothing is fetched."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, notify
from bidsdl.hed.hedtools import hed

_BUNDLED = Path(hed.__file__).parent / "schema" / "schema_data"
_VERSION = re.compile(r"(?:([a-z]+):)?(?:hed_?)?(?:([a-z]+)_)?([0-9]{1,9}(?:\.[0-9]{1,9})*)\S*")
_PREFIX = re.compile(r"[A-Za-z]+:")

Version = tuple[int, ...]


@dataclass(frozen=True)
class Tag:
    """A tag in any of its spellings: short or long, with or without a library's prefix, in any letter case."""

    path: tuple[str, ...]
    """The folded names from the schema's root down to the tag. Empty for a tag that no schema has."""
    rest: tuple[str, ...]
    """What follows: a value or an extension, as it is written."""

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""

    @property
    def value(self) -> str:
        return "/".join(self.rest)


@dataclass(frozen=True)
class _Schema:
    loaded: Any
    paths: dict[str, tuple[str, ...]]
    spellings: dict[str, str]


class Vocabulary:
    """The schemas of a dataset's `HEDVersion`, after the user's own and before the newest standard one."""

    def __init__(self, versions: object, files: list[Path]) -> None:
        listed = versions if isinstance(versions, list) else re.split(r"[,\s]+", str(versions or ""))
        self._prefixed: dict[str, _Schema] = {}
        self._schemas = [_load(path) for path in files]
        for version in filter(None, map(str, listed)):
            prefix, path = _bundled(version, quiet=bool(files))
            if path:
                self._schemas.append(_load(path))
                self._prefixed.setdefault(prefix, self._schemas[-1])
        self._tags: dict[str, Tag] = {}

    @property
    def schema(self) -> Any:
        """A hedtools schema to parse with."""
        return next(self._in_order("")).loaded

    def _in_order(self, prefix: str) -> Iterator[_Schema]:
        if prefix and prefix in self._prefixed:
            yield self._prefixed[prefix]
        yield from self._schemas
        yield _load(_library("")[max(_library(""))])

    def resolve(self, text: str) -> Tag:
        if text not in self._tags:
            self._tags[text] = self._resolve(text.strip())
        return self._tags[text]

    def _resolve(self, text: str) -> Tag:
        prefix = _PREFIX.match(text)
        parts = [part.strip() for part in text[prefix.end() if prefix else 0 :].strip("/").split("/")]
        names = [normalize_name(part) for part in parts]
        for schema in self._in_order(normalize_name(prefix[0][:-1]) if prefix else ""):
            if names[0] in schema.paths:
                path, used = schema.paths[names[0]], 1
                # A long form may leave out levels, which differ between versions. What follows a value tag is a value.
                while used < len(names) and schema.paths.get(names[used], ())[: len(path)] == path:
                    path, used = schema.paths[names[used]], used + 1
                return Tag(path, tuple(parts[used:]))
        return Tag((), tuple(parts))

    def spelling(self, name: str) -> str:
        return next((schema.spellings[name] for schema in self._in_order("") if name in schema.spellings), name)

    def names(self) -> set[str]:
        return {name for schema in self._in_order("") for name in schema.spellings.values()}


@cache
def _load(path: Path) -> _Schema:
    try:
        loaded = hed.load_schema(str(path))
    except Exception as error:
        cause = getattr(error, "message", None) or str(error)
        raise BidsdlError(f"{path} is not a HED schema: {cause}. Give a schema's .xml or .mediawiki file.") from error
    long_forms = [entry.name.split("/") for entry in loaded.tags.values() if not entry.name.endswith("#")]
    return _Schema(
        loaded,
        {normalize_name(parts[-1]): tuple(map(normalize_name, parts)) for parts in long_forms},
        {normalize_name(parts[-1]): parts[-1] for parts in long_forms},
    )


@cache
def _library(name: str) -> dict[Version, Path]:
    """Return the bundled files of a library, or with no name of the standard schema."""
    matches = ((_VERSION.fullmatch(normalize_name(path.stem)), path) for path in _BUNDLED.glob("HED*.xml"))
    return {_numbers(match[3]): path for match, path in matches if match and (match[2] or "") == name}


def _numbers(version: str) -> Version:
    return (*map(int, version.split(".")), 0, 0)[:3]


def _bundled(version: str, quiet: bool) -> tuple[str, Path | None]:
    """Return a version's prefix, and its bundled file or the nearest one: the next newer, else the newest."""
    match = _VERSION.fullmatch(normalize_name(version))
    files = _library(match[2] or "") if match else {}
    path = None
    if match and files:
        wanted = _numbers(match[3])
        path = files[min((known for known in files if known >= wanted), default=max(files))]
        if wanted in files:
            return match[1] or "", path
    if not quiet:
        instead = f"using the nearest, {path.stem}" if path else "its own tags match by name only"
        notify(f"The HED schema {version} is not bundled: {instead}. --schema FILE names the schema's own file.")
    return (match[1] or "" if match else ""), path
