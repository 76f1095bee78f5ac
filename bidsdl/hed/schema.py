"""Resolves HED tags against the schemas that hedtools bundles. Nothing is downloaded."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bidsdl.core.hints import option
from bidsdl.core.text import normalize_name
from bidsdl.errors import BidsdlError, notify
from bidsdl.hed.hedtools import hed

_SCHEMA_FOLDER = Path(hed.__file__).parent / "schema" / "schema_data"
_VERSION = re.compile(r"(?:([a-z]+):)?(?:hed_?)?(?:([a-z]+)_)?([0-9]{1,9}(?:\.[0-9]{1,9})*)\S*")
_PREFIX = re.compile(r"[A-Za-z]+:")

Version = tuple[int, ...]


@dataclass(frozen=True)
class Tag:
    """A resolved tag. Short and long forms, library prefixes and letter case all resolve to the same path."""

    path: tuple[str, ...]
    """The normalized names from the schema's root down to the tag. Empty if the tag is in no schema."""
    suffix: tuple[str, ...]
    """The parts after the schema's tag, as written: a value or an extension."""

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""

    @property
    def value(self) -> str:
        return "/".join(self.suffix)


@dataclass(frozen=True)
class _Schema:
    hedtools_schema: Any
    paths: dict[str, tuple[str, ...]]
    """The path of each tag, by normalized name."""
    spellings: dict[str, str]
    """The official spelling of each tag, by normalized name."""


class Vocabulary:
    """The HED tags that a dataset can use.

    A tag is looked up first in the user's schema files, then in the schemas of the dataset's `HEDVersion`, and last in
    the newest standard schema. The sleep stages of the SCORE library are always known.
    """

    def __init__(self, versions: object, files: list[Path]) -> None:
        listed = versions if isinstance(versions, list) else re.split(r"[,\s]+", str(versions or ""))
        self._by_prefix: dict[str, _Schema] = {}
        self._schemas = [_load_schema(path) for path in files]
        for version in filter(None, map(str, listed)):
            prefix, path = _find_bundled_schema(version, quiet=bool(files))
            if path:
                self._schemas.append(_load_schema(path))
                self._by_prefix.setdefault(prefix, self._schemas[-1])
        self._resolved: dict[str, Tag] = {}

    @property
    def schema(self) -> Any:
        """The first schema, as the hedtools object that `HedString` needs."""
        return next(self._search_order()).hedtools_schema

    def _search_order(self, prefix: str = "", name: str = "") -> Iterator[_Schema]:
        if prefix and prefix in self._by_prefix:
            yield self._by_prefix[prefix]
        yield from self._schemas
        standard = _bundled_versions("")
        yield _load_schema(standard[max(standard)])
        # Sleep stages are inferred for any dataset, and only SCORE has them. Its first version needs no other schema.
        if name.startswith("sleep-stage-"):
            yield _load_schema(_bundled_versions("score")[1, 0, 0])

    def resolve(self, text: str) -> Tag:
        """Split the text of a tag into its schema path and its value or extension."""
        if text not in self._resolved:
            self._resolved[text] = self._resolve(text.strip())
        return self._resolved[text]

    def _resolve(self, text: str) -> Tag:
        prefix = ""
        if match := _PREFIX.match(text):
            prefix, text = normalize_name(match[0][:-1]), text[match.end() :]
        parts = [part.strip() for part in text.strip("/").split("/")]
        names = [normalize_name(part) for part in parts]
        for schema in self._search_order(prefix, names[0]):
            if names[0] in schema.paths:
                path, used = schema.paths[names[0]], 1
                # Levels differ between schema versions, so a long form may skip some. The first part that is not a
                # descendant starts the suffix.
                while used < len(names) and schema.paths.get(names[used], ())[: len(path)] == path:
                    path, used = schema.paths[names[used]], used + 1
                return Tag(path, tuple(parts[used:]))
        return Tag((), tuple(parts))

    def spelling(self, name: str) -> str:
        """Return the official spelling of a normalized tag name."""
        schemas = self._search_order(name=name)
        return next((schema.spellings[name] for schema in schemas if name in schema.spellings), name)

    def names(self) -> set[str]:
        """Return the short names of all tags, in their official spelling."""
        return {name for schema in self._search_order() for name in schema.spellings.values()}


@cache
def _load_schema(path: Path) -> _Schema:
    try:
        loaded = hed.load_schema(str(path))
    except Exception as error:
        cause = getattr(error, "message", None) or str(error)
        raise BidsdlError(f"{path} is not a HED schema: {cause}. Give a schema's .xml or .mediawiki file.") from error
    long_forms = [entry.name.split("/") for entry in loaded.tags.values() if not entry.name.endswith("#")]
    return _Schema(
        loaded,
        paths={normalize_name(parts[-1]): tuple(map(normalize_name, parts)) for parts in long_forms},
        spellings={normalize_name(parts[-1]): parts[-1] for parts in long_forms},
    )


@cache
def _bundled_versions(library: str) -> dict[Version, Path]:
    """Return the bundled files of a library schema, by version. The standard schema has the empty name."""
    files = {}
    for path in _SCHEMA_FOLDER.glob("HED*.xml"):
        match = _VERSION.fullmatch(normalize_name(path.stem))
        if match and (match[2] or "") == library:
            files[_parse_version(match[3])] = path
    return files


def _parse_version(version: str) -> Version:
    """Return the major, minor and patch numbers. Missing ones are 0."""
    return (*map(int, version.split(".")), 0, 0)[:3]


def _find_bundled_schema(version: str, quiet: bool) -> tuple[str, Path | None]:
    """Return the prefix and the schema file for one `HEDVersion` entry.

    If that version is not bundled, the next newer one is used, or else the newest. If the library is not bundled at
    all, the file is None.
    """
    prefix, path = "", None
    if match := _VERSION.fullmatch(normalize_name(version)):
        prefix = match[1] or ""
        if files := _bundled_versions(match[2] or ""):
            wanted = _parse_version(match[3])
            if wanted in files:
                return prefix, files[wanted]
            path = files[min((known for known in files if known > wanted), default=max(files))]
    if not quiet:
        fallback = f"using the nearest version, {path.stem}" if path else "its tags match by name only"
        notify(f"The HED schema {version} is not bundled: {fallback}. Pass its file with {option('schema', 'FILE')}.")
    return prefix, path
