"""Adapts the default pipeline to the caps of a dataset, once for the whole store."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bidsdl.bids.channels.montage import Montage
from bidsdl.core.formatting import join_with_and
from bidsdl.errors import BidsdlError, suppress_messages
from bidsdl.planning.cap_groups import Montages, count_recordings, eeg_channels
from bidsdl.planning.kept_channels import find_misfits, keep_channels, resolve_channel_names
from bidsdl.preprocess.pipeline import Adaptable, Pipeline
from bidsdl.preprocess.steps.bad_channels import BadChannels
from bidsdl.preprocess.steps.reference import find_mastoids

_MIN_FRACTION_WITH_MASTOIDS = 0.9
"""A few odd recordings fail, and do not change the reference of all the others."""
_SPARE_CHANNELS = 3
"""Bad channels are interpolated too, so a cap must not use up `max_filled` with its absent sites alone."""
_MIN_CHANNELS_FOR_AVERAGE = 3
"""Against their average, one channel is zero, and each of two is the negative of the other."""
_MAX_CAPS_TRIED = 10

_OWN, _AVERAGE, _AS_RECORDED = "its own channels", "the average reference", "the reference as recorded"


@dataclass(frozen=True)
class Adaptation:
    """A pipeline, and what was changed in it."""

    pipeline: Pipeline
    changes: tuple[str, ...] = ()
    """One phrase for each change, with its reason."""

    def __str__(self) -> str:
        return f"Adapted the pipeline to this dataset: {'; '.join(self.changes)}." if self.changes else ""

    def with_change(self, pipeline: Pipeline, change: str) -> "Adaptation":
        return Adaptation(pipeline, (*self.changes, change))


def adapt_as_stored(pipeline: Pipeline, steps: Mapping[str, Any], asked_channels: Sequence[str]) -> Adaptation:
    """Adapt a pipeline as it was for an existing store, given that store's steps and the channels it asked for."""
    changes = []
    if (
        Adaptable.OWN_CHANNELS in pipeline.adaptable
        and not pipeline.channels.keeps_own
        and list(asked_channels) == ["own"]
    ):
        pipeline = pipeline.with_channels(["own"])
        changes.append(_OWN)
    if Adaptable.AS_RECORDED in pipeline.adaptable and "reference" not in steps:
        pipeline = pipeline.with_reference(None)
        changes.append(_AS_RECORDED)
    elif Adaptable.AVERAGE in pipeline.adaptable and steps["reference"] == {"to": ["average"]}:
        pipeline = pipeline.with_reference("average")
        changes.append(_AVERAGE)
    return Adaptation(pipeline, (f"{join_with_and(changes)}, as in the existing store",) if changes else ())


def adapt_channels(adaptation: Adaptation, montages: Montages) -> Adaptation:
    """Change to the dataset's own channels, unless most recordings have enough of the listed sites."""
    pipeline = adaptation.pipeline
    if Adaptable.OWN_CHANNELS not in pipeline.adaptable or pipeline.channels.keeps_own or not montages:
        return adaptation
    if _fraction(montages, lambda montage: _has_enough_sites(pipeline, montage)) > 0.5:
        return adaptation
    if _fraction(montages, lambda montage: montage.reference.kind == "bipolar") > 0.5:
        reason = "they are bipolar derivations"
    else:
        reason = f"the cap has too few of the {len(pipeline.channels.names)} standard sites"
    return adaptation.with_change(pipeline.with_channels(["own"]), f"{_OWN}, since {reason}")


def choose_cap(pipeline: Pipeline, groups: list[Montages], montages: Montages) -> Montages:
    """Return the cap that most recordings have. If there is none, return the one whose channels suit the most."""
    if 2 * count_recordings(groups[0]) > count_recordings(montages):
        return groups[0]

    def count_misfits(group: Montages) -> int:
        try:
            with suppress_messages():
                names = resolve_channel_names(pipeline, group)
        except BidsdlError:
            return count_recordings(montages)
        return len(find_misfits(keep_channels(pipeline.with_reference(None), names, group), montages))

    return min(groups[:_MAX_CAPS_TRIED], key=count_misfits)


def adapt_reference(adaptation: Adaptation, montages: Montages) -> Adaptation:
    """Change the reference, unless the recordings that are to be converted have mastoids."""
    pipeline = adaptation.pipeline
    if Adaptable.AS_RECORDED not in pipeline.adaptable or not montages:
        return adaptation

    def has_mastoids(montage: Montage) -> bool:
        channels = pipeline.with_unrecorded_reference(montage.channels, montage.reference)
        return montage.reference.kind != "bipolar" and find_mastoids(channels) is not None

    def fraction_against(kind: str) -> float:
        return _fraction(montages, lambda montage: montage.reference.kind == kind)

    with_mastoids = _fraction(montages, has_mastoids)
    if with_mastoids >= _MIN_FRACTION_WITH_MASTOIDS:
        return adaptation
    reason = "some recordings have no pair of mastoids" if with_mastoids else "the cap has no pair of mastoids"
    if fraction_against("linked") == 1:
        reason = "that is the linked ears or mastoids"
    elif fraction_against("bipolar") > 0.5:
        reason = "its channels share none"
    elif fraction_against("mixed") > 0.5:
        reason = "the channels have different references"
    elif _fraction(montages, lambda montage: len(eeg_channels(montage)) < _MIN_CHANNELS_FOR_AVERAGE) > 0.5:
        reason = "the cap has no mastoids, and too few channels for an average"
    elif Adaptable.AVERAGE in pipeline.adaptable:
        return adaptation.with_change(pipeline.with_reference("average"), f"{_AVERAGE}, since {reason}")
    return adaptation.with_change(pipeline.with_reference(None), f"{_AS_RECORDED}, since {reason}")


def _fraction(montages: Montages, predicate: Callable[[Montage], bool]) -> float:
    """Return the fraction of the recordings whose montage meets the predicate."""
    matching = sum(len(recordings) for montage, recordings in montages.items() if predicate(montage))
    return matching / count_recordings(montages)


def _has_enough_sites(pipeline: Pipeline, montage: Montage) -> bool:
    """Return whether the pipeline's list of channels can be found or interpolated on a cap."""
    try:
        pipeline.with_reference(None).check(montage.channels, montage.reference)
    except BidsdlError:
        return False
    if montage.reference.kind == "bipolar":
        return False
    step = pipeline.channels
    channels = pipeline.with_unrecorded_reference(montage.channels, montage.reference)
    heeds_status = pipeline.find(BadChannels) is not None
    n_missing = sum(row is None or (heeds_status and channels[row].marked_bad) for row in step.find(channels))
    # A cap that needs no other reference has always been taken up to the limit, and keeps its epochs.
    needs_other_reference = Adaptable.AS_RECORDED in pipeline.adaptable and find_mastoids(montage.channels) is None
    spare = _SPARE_CHANNELS if needs_other_reference and n_missing else 0
    return n_missing + spare <= step.max_filled * len(step.names)
