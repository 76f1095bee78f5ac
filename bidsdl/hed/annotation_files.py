"""Annotation files, which add HED to a dataset. Each is a BIDS events sidecar that overrides the dataset's own."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Dataset
from bidsdl.bids.tables.sidecars import Sidecar, normalize_sidecar
from bidsdl.core import bundled, cells, plugins
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.hints import command
from bidsdl.core.text import get_entry, normalize_name, read_json
from bidsdl.errors import BidsdlError, warn
from bidsdl.hed.states import parse_joins, parse_until

FORMAT_VERSION = 1
NEWEST_FORMAT_VERSION = 2
"""Version 2 adds `Until`, `Scale` and lists in `Join`. A file that states it is rejected by readers that lack them."""
HEADER = "bidsdl"
"""The key of the entry that describes the file itself. Every other entry describes a column or an entity."""
OTHER_VALUES = ""
"""In a merged `HED` entry, the key for all values that are not listed. It cannot clash, because no cell is empty."""


@dataclass(frozen=True)
class AnnotationFile:
    """A parsed and validated annotation file."""

    path: Path
    header: dict[str, Any]
    sidecar: Sidecar
    title: str | None = None
    """The name that messages use for a bundled or plug-in file. None for the user's own files."""

    def applies_to(self, dataset: Dataset) -> bool:
        """Return whether `dataset_description.json` matches any of the header's `applies_to` entries."""

        def contains(field: str, text: str) -> bool:
            return normalize_name(text) in normalize_name(str(get_entry(dataset.description, field)))

        entries = self.header.get("applies_to", ())
        return any(all(contains(field, text) for field, text in entry.items()) for entry in entries)

    def yields_to(self, others: list["AnnotationFile"]) -> bool:
        """Return whether one of the user's files has a tag in the header's `unless_tagged`, and so takes its place."""
        texts = [normalize_name(str(entry.get("hed"))) for other in others for entry in other.sidecar.values()]
        return any(normalize_name(tag) in text for tag in self.header.get("unless_tagged", ()) for text in texts)

    def apply_to(self, sidecar: Sidecar) -> Sidecar:
        """Return a copy of a sidecar in which this file's HED replaces or extends the HED of each value."""
        merged = dict(sidecar)
        for column, entry in self.sidecar.items():
            existing = sidecar.get(column, {})
            merged[column] = existing | entry | {"hed": self._merge_hed(entry.get("hed"), existing.get("hed"))}
        return merged

    def _merge_hed(self, new: Any, existing: Any) -> Any:
        """Merge two `HED` entries. Each is either one text for all values or a dictionary by value."""
        keep_existing = self.header.get("keep_existing")
        if not (new and existing) or (isinstance(new, str) and not keep_existing):
            return new or existing
        new, existing = (hed if isinstance(hed, dict) else {OTHER_VALUES: hed} for hed in (new, existing))

        # `1` refers to the dataset's `1.0`, and `Open` to its `open`, unless this file lists that spelling too.
        unlisted = {value: value for value in existing if value not in new}
        added = {}
        for value, text in new.items():
            key = value if value in existing else cells.level(unlisted, value) or value
            added[key] = (text or "").strip()

        merged = {}
        for value in existing | added:
            old_text = existing.get(value, existing.get(OTHER_VALUES))
            new_text = added.get(value, added.get(OTHER_VALUES))
            if old_text and new_text and keep_existing:
                merged[value] = f"{old_text}, {new_text}"
            else:
                merged[value] = new_text or old_text or ""
        return merged


def get_hed(entry: Any, cell: str) -> str:
    """Return the annotation that a column's `HED` entry gives to a cell. Any `#` placeholder is left in."""
    if isinstance(entry, dict):
        text = cells.level(entry, cell)
        entry = entry.get(OTHER_VALUES) if text is None else text
    return entry if isinstance(entry, str) else ""


def load_annotation_files(dataset: Dataset, requested: list[str | Path], auto_annotate: bool) -> list[AnnotationFile]:
    """Load the annotation files for a dataset, in the order in which they are applied.

    Args:
        dataset: The dataset to annotate.
        requested: Paths of the user's files, or names of bundled and plug-in files. These come last.
        auto_annotate: Whether to include the bundled and plug-in files that recognize the dataset.
    """
    known = {path.stem: path for path in sorted(bundled.ANNOTATIONS.glob("*.json"))}
    titles = {path: f"bundled annotation {name} (model-labelled)" for name, path in known.items()}
    requested_names = {normalize_name(str(name)) for name in requested}
    for name in plugins.offered("annotations"):
        if name not in known and (auto_annotate or name in requested_names):
            known[name] = plugins.load_file("annotations", name)
            titles[known[name]] = f"annotation {name} of {plugins.package('annotations', name)}"

    paths = [_find_file(os.path.expanduser(name), known) for name in requested]
    candidates = [_read_file(path, titles[path]) for path in known.values() if auto_annotate and path not in paths]
    chosen = [_read_file(path, titles.get(path)) for path in paths]
    return [file for file in candidates if file.applies_to(dataset) and not file.yields_to(chosen)] + chosen


def _find_file(name: str, known: dict[str, Path]) -> Path:
    path = Path(name) if os.path.isfile(name) else known.get(normalize_name(name), Path(name))
    if not os.path.isfile(path):
        raise BidsdlError(
            f"The annotation file {path} does not exist and is not bundled. {suggest_choices(path.stem, known)}"
        )
    return path


def _read_file(path: Path, title: str | None) -> AnnotationFile:
    notes: list[str] = []
    content = read_json(path, notes)
    for note in notes:
        warn(f"{note}.")

    hint = f"`{command('inspect', 'DATASET', starter='FILE')}` writes a file to fill in."
    if not content:
        raise BidsdlError(f"{path} is empty. {hint}")
    if invalid := [key for key, entry in content.items() if not isinstance(entry, dict)]:
        example = '{"task": {"HED": {"eyesclosed": "Eyes-closed"}}}'
        raise BidsdlError(f'{path}: "{invalid[0]}" must describe a column or an entity, as in {example}. {hint}')
    sidecar = normalize_sidecar(content)
    if len(sidecar) < len(content):
        raise BidsdlError(f"{path} describes one column twice, in different letter case. Merge the two entries.")

    header = sidecar.pop(HEADER, {})
    if cells.number(header.get("format_version", FORMAT_VERSION)) not in (FORMAT_VERSION, NEWEST_FORMAT_VERSION):
        raise BidsdlError(
            f"{path} has format_version {header['format_version']}, but this version of bidsdl reads only "
            f"{FORMAT_VERSION} and {NEWEST_FORMAT_VERSION}. Upgrade bidsdl."
        )
    for column, entry in sidecar.items():
        _validate_entry(path, column, entry)
    return AnnotationFile(path, header, sidecar, title)


def _validate_entry(path: Path, column: str, entry: dict[str, Any]) -> None:
    hed = entry.get("hed") or ""
    texts = hed.values() if isinstance(hed, dict) else [hed]
    if not all(isinstance(text, str | None) for text in texts):
        raise BidsdlError(f'{path}: the HED of "{column}" must be text, or an object with text for each value.')
    if entry and not any(key in entry for key in ("hed", "join", "until", "levels", "description", "units", "scale")):
        raise BidsdlError(f'{path}: "{column}" has no "HED" entry. Write {{"{column}": {{"HED": {{…}}}}}}.')
    if (cells.number(entry.get("scale", 1)) or 0) <= 0:
        raise BidsdlError(f'{path}: "Scale" of "{column}" must be the positive number that turns it into seconds.')
    if parse_joins(entry.get("join", {})) is None:
        raise BidsdlError(
            f'{path}: "Join" of "{column}" must give, for each value, the longest pause between its markers in '
            'seconds, as in {"eyes closed": 1.5} or [{"Values": ["closed 1", "closed 2"], "Pause": 1.5}].'
        )
    if parse_until(entry.get("until", {})) is None:
        raise BidsdlError(
            f'{path}: "Until" of "{column}" must give, for each value, the values that end it, as in '
            '{"eyes closed": ["eyes open", "end"]}.'
        )
