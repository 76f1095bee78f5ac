"""Splits BIDS file names into entities. Labels are kept whole, even if they have characters that BIDS forbids."""

import re
from dataclasses import dataclass
from functools import lru_cache

SIGNAL_EXTENSIONS = (".edf", ".bdf", ".vhdr", ".set", ".fif", ".fif.gz")
SIGNAL_ENDINGS = (*(f"eeg{extension}" for extension in SIGNAL_EXTENSIONS), "raw.fif")
"""In order of preference. MNE's pipelines end the names of their derivatives with `raw.fif`."""

Pair = tuple[str, str]
"""An entity's key and its label, such as ("task", "rest")."""

_ENTITY = re.compile(r"([A-Za-z]+)-(.*)|((?i:run|ses))([0-9]+)", re.DOTALL)
_COLUMN_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "dir": "direction",
    "mod": "modality",
    "nuc": "nucleus",
    "rec": "reconstruction",
    "stain": "staining",
    "trc": "tracer",
    "voi": "volume",
}
"""The names that pybids gives these entities. Any other entity is named after its key."""
_INDEX_COLUMNS = ("row", "recording", "label", "segment", "epoch", "onset", "split", "checksum")


@dataclass(frozen=True, slots=True)
class Stem:
    """The part of a file name before its last underscore."""

    text: str
    labels: dict[str, str]
    """The label of each entity, by its key in lower case. A word that belongs to no entity has an empty label."""
    pairs: frozenset[Pair]
    loose_pairs: frozenset[Pair]
    """The pairs in the spelling of `loosen`, without `space`. `task-a_b` gives the labels `a` and `a_b`."""

    def entities(self) -> dict[str, str]:
        """Return the labels by column name. An entity that is named like a column of the index gets a prefix."""
        return {
            f"entity_{key}" if key in _INDEX_COLUMNS else _COLUMN_NAMES.get(key, key): label
            for key, label in self.labels.items()
            if label
        }


@dataclass(slots=True)
class FileName:
    """A file name in parts: `sub-01_task-a_eeg.json` has the stem `sub-01_task-a` and the ending `eeg.json`."""

    name: str
    stem: Stem
    ending: str
    """In lower case."""
    is_signal: bool
    required_pairs: frozenset[Pair]
    """The entities that a recording must have for the file to apply to it."""


def parse_names(names: list[str], folder: tuple[str, ...], endings: frozenset[str]) -> list[FileName]:
    """Parse the names that have one of the `endings`. `folder` is the path of their folder from the dataset's root."""
    from_folder = tuple(folder_labels(folder).items())
    files = []
    for name in sorted(names):
        text, _, ending = name.rpartition("_")
        if (ending := ending.lower()) not in endings:
            continue
        stem = _parse_stem(text.removesuffix("_eeg"), from_folder)
        required = stem.pairs
        if "space" in stem.labels and ending.startswith(("electrodes.", "coordsystem.")):
            required -= {("space", stem.labels["space"])}  # It only names the coordinate system.
        files.append(FileName(name, stem, ending, ending in SIGNAL_ENDINGS, required))
    return files


def folder_labels(folder: tuple[str, ...]) -> dict[str, str]:
    """Return the subject and the session that the path of a folder states, by their keys."""
    return {part[:3].lower(): part[4:] for part in folder if part[:4].lower() in ("sub-", "ses-") and part[4:]}


def loosen(label: str) -> str:
    """Return a label without its letter case and leading zeros."""
    return label.casefold().lstrip("0")


@lru_cache(maxsize=256)
def _parse_stem(text: str, from_folder: tuple[Pair, ...]) -> Stem:
    labels: dict[str, str] = {}
    key = None
    for part in filter(None, _restore_underscores(text, from_folder).split("_")):
        match = _ENTITY.fullmatch(part)
        if match and (new_key := (match[1] or match[3]).lower()) not in labels:
            key = new_key
            labels[key] = match[2] or match[4] or ""
        elif key and not _is_complete(key, labels[key], from_folder):
            labels[key] += f"_{part}"  # As in `task-eyes_open`.
        else:
            labels.setdefault(f"_{part}", "")
    for key, label in from_folder:
        labels.setdefault(key, label)

    loose_pairs = set()
    for key, label in labels.items():
        while key != "space":
            loose_pairs.add((key, loosen(label)))
            if "_" not in label:
                break
            label = label.rpartition("_")[0]
    return Stem(text, labels, frozenset(labels.items()), frozenset(loose_pairs))


def _restore_underscores(text: str, from_folder: tuple[Pair, ...]) -> str:
    """Put back an underscore that is missing after the folder's label, as in `sub-16task-rest`."""
    for key, label in from_folder:
        before, pair, after = text.partition(f"{key}-{label}")
        if after.removeprefix("-").startswith(("ses-", "task-", "acq-", "run-")):
            text = f"{before}{pair}_{after.removeprefix('-')}"
    return text


def _is_complete(key: str, label: str, from_folder: tuple[Pair, ...]) -> bool:
    """Return whether a label is that of the folder. In sub-01, the file `sub-01_rest_eeg.edf` is of the subject 01."""
    return any(key == folder_key and loosen(label) == loosen(stated) for folder_key, stated in from_folder)
