"""Decides which stores of a pool come from one dataset, and so which of their subjects are the same people."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.store.reader import StoreReader

_DOI = re.compile(r"10\.[0-9]{4,9}/\S+")
_ACCESSION = re.compile(r"openneuro\.(ds[0-9]{6})")


@dataclass(frozen=True)
class Origin:
    """What a store records of its dataset. Unknown fields are empty. A run stores these field names."""

    identifier: str
    """The OpenNeuro accession number, or else the DOI."""
    name: str
    folder: str

    @classmethod
    def from_store(cls, store: StoreReader) -> "Origin":
        return cls.from_source(store.manifest.source)

    @classmethod
    def from_source(cls, source: Mapping[str, object]) -> "Origin":
        """Read the `source` of a manifest."""
        accession, doi, name, folder = (
            str(source.get(key) or "").strip() for key in ("accession", "doi", "name", "folder")
        )
        # Each version of an OpenNeuro dataset has its own DOI, and a DOI field often holds a placeholder.
        openneuro, valid_doi = _ACCESSION.search(doi.lower()), _DOI.search(doi.lower())
        return cls(accession or (openneuro[1] if openneuro else valid_doi[0] if valid_doi else ""), name, folder)

    def is_same(self, other: "Origin") -> bool | None:
        """Return whether two origins are one dataset, or None if they have one name but different folders."""
        if self.identifier and other.identifier:
            return self.identifier == other.identifier
        if self.name != other.name or not (self.name or self.folder):
            return False
        return True if self.folder == other.folder else None if self.name else False


def subject_prefixes(stores: list[StoreReader]) -> list[str]:
    """Return for each store the text before its subjects' labels: `"DATASET/"`, or nothing if all share one dataset.

    Raises:
        BidsdlError: If two stores of one dataset put a subject in different splits.
    """
    origins = [Origin.from_store(store) for store in stores]
    datasets = _dataset_numbers(stores, origins)
    members = defaultdict(list)
    for dataset, store in zip(datasets, stores, strict=True):
        members[dataset].append(store)
    for same in members.values():
        if conflict := next(_split_conflicts(same), None):
            raise BidsdlError(
                f"{conflict} Both stores come from one dataset, so a model would be scored on a subject that it was "
                f"trained on. Convert one of them again, with {option('splits')} set to the other."
            )
        _warn_about_shared_epochs(same)
    if len(members) == 1:
        return [""] * len(stores)
    names = distinct_names([origins[first] for first in members])
    name_by_dataset = dict(zip(members, names, strict=True))
    return [f"{name_by_dataset[dataset]}/" for dataset in datasets]


def _dataset_numbers(stores: list[StoreReader], origins: list[Origin]) -> list[int]:
    """Return for each store the position of the first store of its dataset."""
    numbers: list[int] = []
    for position, (store, origin) in enumerate(zip(stores, origins, strict=True)):
        answers = [origin.is_same(earlier) for earlier in origins[:position]]
        doubtful = [earlier for earlier, answer in enumerate(answers) if answer is None]
        same = [earlier for earlier, answer in enumerate(answers) if answer]
        same = same or [earlier for earlier in doubtful if _n_shared_epochs([stores[earlier], store])]
        numbers.append(numbers[same[0]] if same else position)
        if doubtful and not same:
            _report_doubt([stores[earlier] for earlier in doubtful], store, origin.name)
    return numbers


def _report_doubt(namesakes: list[StoreReader], store: StoreReader, name: str) -> None:
    text = (
        f"{join_truncated([each.url for each in namesakes], 3)} and {store.url} count as different datasets: "
        f'all are named "{name}", but their folders and epochs differ.'
    )
    if conflict := next((each for other in namesakes for each in _split_conflicts([other, store])), None):
        warn(f"{text} If they are one dataset, convert them from one folder with the same splits. {conflict}")
    else:
        notify(text)


def distinct_names(origins: list[Origin]) -> list[str]:
    """Name each dataset by its accession number, name or folder, or else by its position."""
    names = [each.identifier if each.identifier.startswith("ds") else each.name or each.folder for each in origins]
    counts = Counter(names)
    names = [each.folder if counts[name] > 1 else name for name, each in zip(names, origins, strict=True)]
    if all(names) and len(set(names)) == len(names):
        return names
    return [f"{number} {name}".strip() for number, name in enumerate(names, 1)]


def _split_conflicts(stores: list[StoreReader]) -> Iterator[str]:
    """Yield a sentence for each subject, or group of subjects, whose split differs between stores of one dataset."""
    if len(stores) < 2:
        return
    groups = {subject: group for store in stores for subject, group in store.manifest.splits.groups.items()}
    seen: dict[str, list[tuple[StoreReader, set[str]]]] = defaultdict(list)
    for store in stores:
        splits_by_subject = defaultdict(set)
        pairs = pd.DataFrame({name: store.column(name) for name in ("subject", "split")}).drop_duplicates()
        for subject, split in pairs.itertuples(index=False):
            splits_by_subject[groups.get(subject, subject)].add(split)
        for subject, splits in splits_by_subject.items():
            for other, other_splits in seen[subject]:
                if len(splits | other_splits) > 1 and not _divide_subjects_alike(store, other):
                    yield (
                        f"Subject {subject} is in {' and '.join(sorted(other_splits))} in {other.url}, "
                        f"but in {' and '.join(sorted(splits))} in {store.url}."
                    )
            seen[subject].append((store, splits))


def _divide_subjects_alike(first: StoreReader, second: StoreReader) -> bool:
    """Return whether two stores were split within subjects on purpose, by session or by run, and in the same way."""
    ours, theirs = first.manifest.splits, second.manifest.splits
    agree = all(theirs.assigned.get(unit, split) == split for unit, split in ours.assigned.items())
    return ours.by == theirs.by != "subject" and agree


def _warn_about_shared_epochs(stores: list[StoreReader]) -> None:
    if count := _n_shared_epochs(stores):
        warn(
            f"The stores {join_truncated([store.url for store in stores], 3)} have {pluralize(count, 'epoch')} in "
            "common, which a pass will repeat. Leave out a store, or convert selections that do not overlap."
        )


def _n_shared_epochs(stores: list[StoreReader]) -> int:
    """Return the number of epochs that an earlier store has too, in a recording of the same name."""
    if len(stores) < 2:
        return 0
    recordings = [store.column("recording").cat for store in stores]
    counts = Counter(name for each in recordings for name in each.categories.tolist())
    shared = pd.Index([name for name, count in counts.items() if count > 1])
    keys = []
    for store, each in zip(stores, recordings, strict=True):
        numbers = shared.get_indexer(each.categories)[each.codes.to_numpy()].astype(np.int64)
        keys.append(np.unique((numbers << 32 | store.column("checksum").to_numpy())[numbers >= 0]))
    return sum(map(len, keys)) - len(np.unique(np.concatenate(keys)))
