"""Remembers the subjects that a run was pre-trained on, and recognizes them in any store.

A label such as `01` names a person only within its dataset, so subjects are listed by dataset.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.errors import notify, warn
from bidsdl.runs.folds import group_of
from bidsdl.runs.settings import Record
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.opening import StoredEpochs, member_stores, split_by_store, store_prefixes
from bidsdl.stream.sources.subjects import Origin


class SeenSubjects(Record):
    """The subjects of one store whose epochs have shaped a run's weights."""

    origin: Origin
    """The store's dataset. A supervised run on one store knows only its name, and leaves the folder empty."""
    subjects: tuple[str, ...]
    checksums: tuple[int, ...] = ()
    """The checksum of each subject's first epoch, by which a dataset is recognized under another name."""

    @classmethod
    def from_store(cls, store: StoreReader, subjects: Iterable[str]) -> Self:
        checksums = _first_checksums(store)
        names = sorted(subjects)
        return cls(origin=Origin.from_store(store), subjects=names, checksums=[checksums[name] for name in names])

    def is_dataset_of(self, store: StoreReader) -> bool | None:
        """Return whether a store is of the same dataset, or None if only the name of the dataset is the same."""
        given = Origin.from_store(store)
        answer = self.origin.is_same(given)
        if answer:
            return True
        if self.checksums:
            own = set(zip(self.subjects, self.checksums, strict=False))
            return True if own & _first_checksums(store).items() else answer
        if not (self.origin.identifier or self.origin.folder):
            # This is how such a run recognizes its own training subjects.
            name = given.name or given.folder
            return not (name and self.origin.name) or name == self.origin.name
        return answer


def _first_checksums(store: StoreReader) -> dict[str, int]:
    firsts = store.column("subject").drop_duplicates()
    return dict(zip(firsts.tolist(), store.column("checksum").loc[firsts.index].tolist(), strict=True))


def _subjects_by_store(store: StoredEpochs, rows: np.ndarray) -> list[tuple[StoreReader, str, list[str]]]:
    """Return each store that has some of the ascending rows, with its prefix and its own labels of their subjects."""
    subjects = store.column("subject")
    members = zip(member_stores(store), store_prefixes(store), split_by_store(store, rows), strict=True)
    return [
        (member, prefix, [name.removeprefix(prefix) for name in subjects.iloc[own].unique()])
        for member, prefix, own in members
        if len(own)
    ]


def record_subjects(store: StoredEpochs, rows: np.ndarray) -> tuple[SeenSubjects, ...]:
    """Return the record of the subjects of some ascending rows."""
    return tuple(SeenSubjects.from_store(member, labels) for member, _, labels in _subjects_by_store(store, rows))


class Overlap(NamedTuple):
    """The scored subjects that a run was pre-trained on, as the scored store names them."""

    certain: list[str]
    possible: list[str]
    """Those of a dataset that has the same name, but nothing else to show that it is the same."""

    def tell(self) -> None:
        """Warn about the certain subjects, and mention the possible ones."""
        if self.certain:
            warn(overlap_text(len(self.certain), self.certain))
        if self.possible:
            notify(
                f"The run was pre-trained on subjects with the same labels ({join_truncated(self.possible, 5)}), in a "
                "dataset of the same name but in another folder. If they are the same people, they are not new to it."
            )


def overlap_text(count: int, names: Sequence[str] = ()) -> str:
    """Return the warning about scored subjects that a run was pre-trained on."""
    listed = f" ({join_truncated(names, 5)})" if names else ""
    return (
        f"The run was pre-trained on {pluralize(count, 'subject')} of those scored here{listed}, so these scores may "
        "overstate its performance on new subjects."
    )


def find_overlap(seen: Sequence[SeenSubjects], store: StoredEpochs, rows: np.ndarray) -> Overlap:
    """Return the subjects of ascending rows that are among the `seen`. A group of subjects counts as one person."""
    certain: set[str] = set()
    possible: set[str] = set()
    for member, prefix, labels in _subjects_by_store(store, rows) if seen else ():
        scored = pd.Series(labels, dtype=object)
        for record in seen:
            is_same = record.is_dataset_of(member)
            if is_same is not False:
                is_seen = group_of(member, scored).isin(group_of(member, pd.Series(record.subjects, dtype=object)))
                (certain if is_same else possible).update(prefix + name for name in scored[is_seen])
    return Overlap(sorted(certain), sorted(possible - certain))
