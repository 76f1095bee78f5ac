"""Aligns the epochs of each subject or session for a run, and checks that alignment suits the target and the data.

A *person* here is what is aligned as one: a subject, or with `align="session"` one session of a subject.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, warn
from bidsdl.runs.objective import class_names
from bidsdl.runs.settings import Record, TrainingConfig
from bidsdl.store.index import factorize
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.aligned import Aligned, Whitenings
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.opening import StoredEpochs, store_bounds, without_alignment
from bidsdl.stream.sources.pool import Pool
from bidsdl.stream.sources.whitening import Whitening
from bidsdl.stream.sources.windows import Windows

_MIN_EPOCHS = 10
_ENOUGH_SECONDS = 60
"""Fewer than `_MIN_EPOCHS` epochs are enough if they last this long together."""
_MIN_SECONDS_PER_CHANNEL = 1 / 3
"""This gives the band from 1 to 4 Hz two independent samples for each channel."""
_MIN_RELATIVE_DEVIATION = 0.1
"""A number that varies less within a person than this share of its deviation over all, as an age does, is constant."""
_MIX_TOLERANCE = 0.25
"""How much more of a person's epochs than is usual in training may be of other classes than the average mix has."""


class People:
    """The people of a source, numbered from 0. Epochs of different shapes count as those of different people.

    Attributes:
        numbers: The person of each row.
        first_rows: The first row of each person.
        sizes: The number of rows of each person.
    """

    def __init__(self, store: StoredEpochs, unit: str) -> None:
        self.column, self.columns, self.unit = store.column, store.columns, unit
        self._labels = ["subject", "session"] if unit == "session" and "session" in store.columns else ["subject"]
        parts = _unaligned_parts(store)
        shapes = [(part.channels, part.sfreq, part.n_times) for part in parts]
        keys = np.repeat([shapes.index(shape) for shape in shapes], list(map(len, parts)))
        for name in self._labels:
            codes, values = factorize(store.column(name))
            keys = keys * (len(values) + 1) + codes + 1  # A missing value has the code -1.
        _, self.first_rows, self.numbers, self.sizes = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )

    def describe(self, is_meant: np.ndarray) -> str:
        """Count and name the people of a mask, as in "2 subjects (01, 07)"."""
        labels = [self.column(name).iloc[self.first_rows[is_meant]].tolist() for name in self._labels]
        names = [" session ".join(str(each) for each in own if pd.notna(each)) for own in zip(*labels, strict=True)]
        return f"{pluralize(len(names), self.unit)} ({join_truncated(names, 5)})"

    def count_values(self, name: str) -> np.ndarray:
        """Return the number of different values that each person has in a column."""
        return _count_distinct(self.numbers, factorize(self.column(name))[0])

    def class_shares(self, name: str) -> pd.Series:
        """Return the share of each class among a person's epochs that have one, indexed by (person, class name)."""
        codes, values = factorize(self.column(name))
        table = pd.DataFrame({"person": self.numbers, "code": codes})[codes >= 0]
        counts = table.value_counts(sort=False).reset_index(name="count")
        counts["class"] = class_names(pd.Series(values)).astype(str).to_numpy()[counts["code"]]
        totals = counts.groupby(["person", "class"])["count"].sum()
        return totals / totals.groupby("person").transform("sum")


def _unaligned_parts(store: StoredEpochs) -> list[StoreReader | Pool | Windows]:
    """Return the sources of one shape each whose rows make up a source."""
    return [without_alignment(part) for part in (store.parts if isinstance(store, MixedPool) else [store])]


def _count_distinct(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return for each group number how many different codes it has, not counting -1."""
    n_codes = max(int(codes.max()), 0) + 1
    pairs = pd.unique((groups.astype(np.int64) * n_codes + codes)[codes >= 0])
    return np.bincount(pairs // n_codes, minlength=int(groups.max()) + 1)


def align_epochs(
    store: StoredEpochs, unit: str, size: int | None = None, rows: np.ndarray | None = None
) -> StoredEpochs:
    """Return a source with the same rows, whose epochs are whitened with all epochs of their person.

    No label, filter or split has a say in which epochs those are.

    Args:
        store: The epochs or windows to align.
        unit: "subject" or "session".
        size: The number of rows that the store had when the run started, if it may have grown since.
        rows: Rows whose whitenings to estimate now. Each loader worker would otherwise do so again in each pass.
    """
    parts = _unaligned_parts(store)
    whitenings = Whitenings(parts, People(store, unit).numbers, size or len(store))
    if rows is not None:
        whitenings.estimate(rows)
    if not isinstance(store, MixedPool):
        return Aligned(parts[0], whitenings)
    pool = copy.copy(store)
    pool.parts = [
        Aligned(part, whitenings, first) for part, first in zip(parts, pool.bounds[:-1].tolist(), strict=True)
    ]
    return pool


class StateMix(Record):
    """How the target was distributed within the training people. The network expects a like mix in anyone new."""

    shares: tuple[dict[str, float], ...]
    """The mean share of each class among a person's epochs, for each store. It is empty if the target is a number."""
    usual_distance: float
    """The median, over the training people, of the share of their epochs that departs from the nearest shares."""
    needs_several_recordings: bool
    """Whether most recordings had a single value of the target."""

    @classmethod
    def from_store(cls, store: StoredEpochs, settings: TrainingConfig, train_rows: np.ndarray) -> Self:
        """Describe the people of the training rows.

        Raises:
            BidsdlError: If alignment would erase the target.
        """
        assert settings.align
        target, people = settings.target, People(store, settings.align)
        _check_target_survives(store, settings, people, train_rows)
        recordings = factorize(store.column("recording"))[0]
        n_values = _count_distinct(recordings, factorize(store.column(target))[0])[np.unique(recordings[train_rows])]
        mean_shares, usual_distance = [], 0.0
        if _is_classified(store, settings):
            trained = np.unique(people.numbers[train_rows])
            shares = people.class_shares(target).loc[trained]
            stores = np.searchsorted(store_bounds(store), people.first_rows[trained], "right")
            for members in (trained[stores == number] for number in np.unique(stores)):
                mean_shares.append((shares.loc[members].groupby("class").sum() / len(members)).to_dict())
            usual_distance = _distances(shares, mean_shares).median()
        return cls(shares=mean_shares, usual_distance=usual_distance, needs_several_recordings=np.median(n_values) < 2)

    def warn_if_unlike(self, people: People, target: str) -> None:
        """Warn about people whose targets show another mix, or who have none and seem to have one state."""
        is_known, is_unlike = np.zeros((2, len(people.sizes)), bool)
        if target in people.columns:
            n_values = people.count_values(target)
            is_known, is_unlike = n_values > 0, n_values == 1
            if self.shares and is_known.any():
                distances = _distances(people.class_shares(target), self.shares)
                is_known[distances.index] = distances < 1  # Labels that are none of the run's classes tell nothing.
                is_unlike[distances.index] |= distances.to_numpy() > self.usual_distance + _MIX_TOLERANCE
                is_unlike &= is_known
        texts = ([f"{100 * share:.0f} % {name}" for name, share in mix.items()] for mix in self.shares[:3])
        usual = "; or ".join(dict.fromkeys(join_truncated(each, 5) for each in texts))
        assumption = (
            f"Alignment assumes that each {people.unit} has a mix of states like that in training"
            f"{f' ({usual})' if usual else ''}, and the predictions are biased otherwise."
        )
        fix = f"Give each {people.unit}'s recordings of all states together, or train without {option('align')}."
        if is_unlike.any():
            warn(f"The {target} has another mix of values in {people.describe(is_unlike)}. {assumption} {fix}")
        if self.needs_several_recordings:
            is_alone = ~is_known & (people.count_values("recording") == 1 if "recording" in people.columns else True)
            if is_alone.any():
                warn(
                    f"There is a single recording of {people.describe(is_alone)}, and in training a recording held a "
                    f"single {target}. {assumption} {fix}"
                )


def _distances(shares: pd.Series, mixes: Sequence[dict[str, float]]) -> pd.Series:
    """Return for each person the share of their epochs that would have to change class to give one of the mixes."""
    classes = shares.index.get_level_values("class")
    overlaps = [shares.clip(upper=np.array([mix.get(name, 0.0) for name in classes])) for mix in mixes]
    return 1 - pd.concat(overlaps, axis=1).groupby("person").sum().max(axis=1)


def _is_classified(store: StoredEpochs, settings: TrainingConfig) -> bool:
    return settings.task == "classify" or (settings.task is None and bool(store.classes_of(settings.target)))


def _check_target_survives(
    store: StoredEpochs, settings: TrainingConfig, people: People, train_rows: np.ndarray
) -> None:
    target = settings.target
    source = f", and give {option('from_run')} a run that was trained without it" if settings.from_run else ""
    without = f"Leave out {option('align')}{source}."
    if store.target_columns(target) != [target]:
        raise BidsdlError(f"Alignment changes the scalp maps from which a source's position is found. {without}")
    is_number = store.column(target).dtype.kind in "iuf" and not _is_classified(store, settings)
    is_constant = _is_constant(people, target, train_rows, is_number)
    if is_constant.mean() <= 0.5:
        return
    fix = without
    if people.unit == "session" and _is_constant(People(store, "subject"), target, train_rows, is_number).mean() <= 0.5:
        fix = f"Use {option('align', 'subject')}, or leave out {option('align')}."
    raise BidsdlError(
        f"{option('align', people.unit)} would erase the target: it removes what all epochs of a {people.unit} have "
        f"in common, and {target} is constant{' or nearly so' if is_number else ''} within {is_constant.sum():,} of "
        f"the {pluralize(len(is_constant), f'training {people.unit}')}. {fix}"
    )


def _is_constant(people: People, target: str, rows: np.ndarray, is_number: bool) -> np.ndarray:
    """Return for each person of some rows whether all their epochs, filtered out or not, have one target value."""
    is_constant = people.count_values(target) < 2
    if is_number:
        values = people.column(target).astype(float)
        deviations = values.groupby(people.numbers).std(ddof=0).to_numpy()
        is_constant |= deviations < _MIN_RELATIVE_DEVIATION * values.iloc[rows].std(ddof=0)
    return is_constant[np.unique(people.numbers[rows])]


def minimum_epochs(n_channels: int, seconds: float) -> int:
    """Return the number of epochs of some length that a reliable whitening needs."""
    for_states = min(_MIN_EPOCHS, math.ceil(_ENOUGH_SECONDS / seconds))
    return max(for_states, math.ceil(_MIN_SECONDS_PER_CHANNEL * n_channels / seconds), 2)


def warn_about_people(store: StoredEpochs, settings: TrainingConfig, mix: StateMix | None) -> None:
    """Warn about the people of a store whom an aligned run may serve badly."""
    assert settings.align
    people, parts = People(store, settings.align), _unaligned_parts(store)
    by_part = np.array([minimum_epochs(len(part.channels), part.n_times / part.sfreq) for part in parts])
    minima = by_part[np.searchsorted(np.cumsum(list(map(len, parts))), people.first_rows, "right")]
    if (has_few := people.sizes < minima).any():
        warn(
            f"There are too few epochs to align {people.describe(has_few)} reliably. Give at least "
            f"{minima[has_few].max():,} of each {people.unit}, or train without {option('align')}."
        )
    if mix:
        mix.warn_if_unlike(people, settings.target)


def align_array(epochs: Any, reference: Any, sfreq: float) -> np.ndarray:
    """Whiten one person's epochs with those in `reference`, both given by a user as arrays or tensors."""
    x, reference = _as_epochs("epochs", epochs), _as_epochs("reference", reference)
    if x.shape[1:] != reference.shape[1:]:
        raise BidsdlError(
            f"An epoch of the reference has the shape {reference.shape[1:]}, but one to align has {x.shape[1:]}. Give "
            "both the same channels and length."
        )
    if not 0 < sfreq < math.inf:
        raise BidsdlError(f"sfreq must be a positive number of Hz, not {sfreq!r}.")
    if len(reference) < (minimum := minimum_epochs(x.shape[1], x.shape[2] / sfreq)):
        warn(
            f"There are too few epochs to align reliably: {len(reference)}. Give at least {minimum:,} epochs of this "
            "person, of all states, as epochs or as reference."
        )
    return Whitening.from_epochs(reference, sfreq).apply(x)


def _as_epochs(name: str, values: Any) -> np.ndarray:
    x = np.asarray(values.detach().float().cpu() if isinstance(values, torch.Tensor) else values, np.float32)
    if x.ndim != 3 or not x.size:
        raise BidsdlError(f"{name} must have the shape [epoch, channel, time], not {list(x.shape)}.")
    if not np.isfinite(x).all():
        raise BidsdlError(f"{name} has values that are not finite. Leave out those epochs.")
    return x
