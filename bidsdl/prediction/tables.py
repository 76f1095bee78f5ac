"""The results of applying a run: a table with a row for each epoch, and one with a row for each recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bidsdl.core.formatting import format_drop_counts
from bidsdl.store.manifest import RecordingOutcome
from bidsdl.stream.sources.opening import StoredEpochs, member_stores, split_by_store, store_prefixes

_ENTITIES = ("subject", "session", "task", "run")


@dataclass(eq=False)
class RecordingStatus:
    """What became of one recording."""

    recording: str
    entities: dict[str, str | None]
    status: str = "not selected"
    """That, or "predicted", "no epochs" or "failed"."""
    reason: str | None = "The selection finds nothing in it."
    dropped: int = 0
    """The number of epochs that were selected, but lost to bad segments or to a step of the pipeline."""

    @classmethod
    def from_entities(cls, name: str, entities: Mapping[str, str]) -> Self:
        return cls(name, {key: entities[key] if pd.notna(entities.get(key)) else None for key in _ENTITIES})

    def update(self, outcome: RecordingOutcome) -> None:
        self.dropped = round(sum(count for reason, count in outcome.dropped.items() if reason.startswith("epochs")))
        dropped = "; ".join(format_drop_counts(outcome.dropped))
        self.reason = outcome.reason or (f"Dropped: {dropped}." if dropped else None)
        self.status = {"converted": "predicted", "empty": "no epochs", "failed": "failed"}[outcome.status]


@dataclass(frozen=True)
class Tables:
    """The epochs that a run was applied to, its results for them, and their recordings."""

    index: pd.DataFrame
    values: pd.DataFrame
    statuses: list[RecordingStatus]
    owners: np.ndarray
    """For each epoch, the position of its recording in `statuses`."""

    @classmethod
    def from_store(cls, store: StoredEpochs, rows: np.ndarray, index: pd.DataFrame, values: pd.DataFrame) -> Self:
        """Describe the results for ascending rows of a store. Only the recordings of those rows are listed."""
        statuses: list[RecordingStatus] = []
        owners, start = [], 0
        members = zip(member_stores(store), store_prefixes(store), split_by_store(store, rows), strict=True)
        for member, prefix, own_rows in members:
            own, start = index.iloc[start : start + len(own_rows)], start + len(own_rows)
            owners.append(len(statuses) + pd.factorize(own["recording"])[0])
            outcomes = {prefix + outcome.name: outcome for outcome in member.manifest.recordings}
            for first in own.drop_duplicates("recording").filter(["recording", *_ENTITIES]).to_dict("records"):
                name = first["recording"]
                statuses.append(RecordingStatus.from_entities(name, first))
                statuses[-1].update(outcomes.get(name) or RecordingOutcome(name=name, status="converted"))
        return cls(index, values, statuses, np.concatenate(owners))

    @classmethod
    def from_parts(
        cls, parts: Sequence[tuple[pd.DataFrame, pd.DataFrame, list[RecordingStatus]]], statuses: list[RecordingStatus]
    ) -> Self:
        """Join the index, the results and the recordings of several stores, in the order of `statuses`."""
        positions = {status: position for position, status in enumerate(statuses)}
        owners = np.concatenate(
            [index["recording"].map({each.recording: positions[each] for each in own}) for index, _, own in parts]
        )
        order = np.argsort(owners, kind="stable")
        index, values = (pd.concat([part[i] for part in parts]).iloc[order].reset_index(drop=True) for i in range(2))
        # A column can hold numbers in one part and text in another, which Parquet cannot store.
        mixed = [name for name in index if pd.api.types.infer_dtype(index[name]).startswith("mixed")]
        index = index.assign(**{name: index[name].map(str, na_action="ignore") for name in mixed}, row=index.index)
        return cls(index, values, statuses, owners[order])

    @property
    def some_failed(self) -> bool:
        return any(each.status == "failed" for each in self.statuses)

    def epochs(self) -> pd.DataFrame:
        """Return the index followed by the results. An index column with a result's name gets the prefix `index_`."""
        return self.index.rename(columns={name: f"index_{name}" for name in self.values}).join(self.values)

    def recordings(self) -> pd.DataFrame:
        """Return each recording's numbers of epochs and its mean prediction. For classes, that is the likeliest one."""
        counts = np.bincount(self.owners, minlength=len(self.statuses))
        table = pd.DataFrame([{"recording": each.recording, **each.entities} for each in self.statuses])
        table = table.assign(
            status=[each.status for each in self.statuses],
            epochs=counts,
            dropped=[each.dropped for each in self.statuses],
            reason=[each.reason for each in self.statuses],
        )
        too_short = (table["status"] == "predicted") & (counts == 0)
        table.loc[too_short, ["status", "reason"]] = ["no epochs", "None of its stretches is as long as a window."]

        probabilities = self.values.filter(regex="^probability_")
        means = (
            (self.values.filter(regex="^prediction") if probabilities.empty else probabilities)
            .groupby(self.owners)
            .mean()
        )
        if not probabilities.empty:
            names = np.array([name.removeprefix("probability_") for name in probabilities])
            means.insert(0, "prediction", names[means.to_numpy().argmax(1)])
        return table.drop(columns="reason").join(means).assign(reason=table["reason"])
