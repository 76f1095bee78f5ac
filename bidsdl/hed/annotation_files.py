"""Annotation files: HED for a dataset that lacks it, as a BIDS events sidecar laid over the dataset's own."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Dataset
from bidsdl.bids.events import Sidecar, normalize_sidecar
from bidsdl.core import bundled, cells, plugins
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.text import get_entry, normalize_name, read_json
from bidsdl.errors import BidsdlError, warn

FORMAT_VERSION = 1
HEADER = "bidsdl"
"""The entry that describes the file itself. Every other entry describes a column or an entity."""
OTHER_VALUES = ""
"""In a merged `HED` entry, the key of the annotation for all values that are not listed. No cell is empty."""


@dataclass(frozen=True)
class AnnotationFile:
    path: Path
    header: dict[str, Any]
    sidecar: Sidecar
    title: str | None = None
    """What to call one that is bundled, or a plug-in's."""

    def applies_to(self, dataset: Dataset) -> bool:
        """Tell whether the dataset's description holds all the texts of one of the `applies_to` entries."""
        return any(
            all(
                normalize_name(text) in normalize_name(str(get_entry(dataset.description, name)))
                for name, text in entry.items()
            )
            for entry in self.header.get("applies_to", ())
        )

    def apply_to(self, sidecar: Sidecar) -> Sidecar:
        """Return a sidecar with this file's HED in place of its own, value by value, or added to it."""
        merged = dict(sidecar)
        for column, entry in self.sidecar.items():
            below = sidecar.get(column, {})
            merged[column] = below | entry | {"hed": self._hed(entry.get("hed"), below.get("hed"))}
        return merged

    def _hed(self, above: Any, below: Any) -> Any:
        keep = self.header.get("keep_existing")
        if not (above and below) or (isinstance(above, str) and not keep):
            return above or below
        above, below = (hed if isinstance(hed, dict) else {OTHER_VALUES: hed} for hed in (above, below))
        # `1` stands for the dataset's `1.0`, and `Open` for its `open`, unless this file lists that spelling too.
        unlisted = {key: key for key in below if key not in above}
        keys = {value: value if value in below else cells.level(unlisted, value) or value for value in above}
        added = {keys[value]: (text or "").strip() for value, text in above.items()}
        merged = {}
        for key in below | added:
            own, new = below.get(key, below.get(OTHER_VALUES)), added.get(key, added.get(OTHER_VALUES))
            merged[key] = f"{own}, {new}" if own and new and keep else new or own or ""
        return merged


def get_hed(template: Any, cell: str) -> str:
    """Return what a column's `HED` entry says of a cell, with `#` not yet filled in."""
    if isinstance(template, dict):
        text = cells.level(template, cell)
        template = template.get(OTHER_VALUES) if text is None else text
    return template if isinstance(template, str) else ""


def annotation_files(dataset: Dataset, own: list[str | Path], use_bundled: bool) -> list[AnnotationFile]:
    """Return the bundled and plug-in files that apply to a dataset, then the user's, which may also name those."""
    known = {path.stem: path for path in sorted(bundled.ANNOTATIONS.glob("*.json"))}
    titles = {path: f"bundled annotation {name} (model-labelled)" for name, path in known.items()}
    for name in plugins.offered("annotations"):
        if name not in known and (use_bundled or name in map(normalize_name, map(str, own))):
            known[name] = plugins.load_file("annotations", name)
            titles[known[name]] = f"annotation {name} of {plugins.package('annotations', name)}"
    named = [os.path.expanduser(name) for name in own]
    paths = [Path(name) if os.path.isfile(name) else known.get(normalize_name(name), Path(name)) for name in named]
    for path in paths:
        if not os.path.isfile(path):
            raise BidsdlError(
                f"The annotation file {path} does not exist, nor is it bundled. {suggest_choices(path.stem, known)}"
            )
    automatic = [_read(path, titles[path]) for path in known.values() if use_bundled and path not in paths]
    return [file for file in automatic if file.applies_to(dataset)] + [_read(path, titles.get(path)) for path in paths]


def _read(path: Path, title: str | None) -> AnnotationFile:
    notes: list[str] = []
    content = read_json(path, notes)
    for note in notes:
        warn(f"{note}.")
    if not content:
        raise BidsdlError(f"{path} is empty. `bidsdl inspect --starter FILE` writes one to fill in.")
    if loose := [key for key, entry in content.items() if not isinstance(entry, dict)]:
        raise BidsdlError(
            f'{path}: "{loose[0]}" must describe a column or an entity, as in '
            '{"task": {"HED": {"eyesclosed": "Eyes-closed"}}}. `bidsdl inspect --starter FILE` writes one to fill in.'
        )
    sidecar = normalize_sidecar(content)
    if len(sidecar) < len(content):
        raise BidsdlError(f"{path} describes one column twice, in two letter cases. Join the two entries.")
    header = sidecar.pop(HEADER, {})
    if cells.number(header.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise BidsdlError(
            f"{path} has format_version {header['format_version']}, and this bidsdl reads {FORMAT_VERSION}. "
            "Upgrade bidsdl."
        )
    for column, entry in sidecar.items():
        hed = entry.get("hed") or ""
        if not all(isinstance(text, str | None) for text in (hed.values() if isinstance(hed, dict) else [hed])):
            raise BidsdlError(f'{path}: the HED of "{column}" must be text, or an object with text for each value.')
        if not any(key in entry for key in ("hed", "join", "levels", "description", "units")) and entry:
            raise BidsdlError(f'{path}: "{column}" has no "HED" entry. Write {{"{column}": {{"HED": {{…}}}}}}.')
        join = entry.get("join", {})
        if not isinstance(join, dict) or not all((cells.number(gap) or 0) > 0 for gap in join.values()):
            raise BidsdlError(
                f'{path}: "Join" of "{column}" must give, for each value, the longest pause between its markers in '
                'seconds, as in {"eyes closed": 1.5}.'
            )
    return AnnotationFile(path, header, sidecar, title)
