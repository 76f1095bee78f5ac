"""Determines the sampling rate, the channels and the reference that all epochs of a store share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from bidsdl.bids.channels.montage import Montage, read_montage
from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals.files import signal_files
from bidsdl.core import limits
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, StorageError, notify, suppress_messages, warn
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.planning import cap_groups
from bidsdl.planning.adaptation import Adaptation, adapt_channels, adapt_reference, choose_cap
from bidsdl.planning.cap_groups import Montages, count_recordings, describe_cap
from bidsdl.planning.kept_channels import find_misfits, keep_channels, resolve_channel_names
from bidsdl.planning.plan import RecordingPlan
from bidsdl.preprocess.pipeline import Adaptable, Pipeline
from bidsdl.preprocess.steps.reference import Reference

Cap = tuple[Channel, ...]
"""The channels of a recording."""

OTHER_CAP = "recordings of another cap"
"""Stores save this reason for dropping data, so its text must not change."""

_MAX_LISTED_CAPS = 5


@dataclass(frozen=True)
class OutputSpec:
    """The sampling rate and channels of a store, and the pipeline that produces them."""

    pipeline: Pipeline
    """The pipeline, adapted to the caps, with an explicit list of channel names."""
    rate: float
    """The sampling rate of the epochs, in Hz."""
    channels: list[Channel]
    failures: dict[str, str]
    """The error message of each recording whose files are missing or whose cap does not fit the pipeline."""
    caps: dict[Cap, list[str]]
    """The names of the recordings that have each cap."""
    asked_channels: tuple[str, ...]
    """The channels of the adapted pipeline before they were looked up, which may be `own`."""
    adaptation: str
    """The sentence that says how the pipeline was adapted, or "" if it was not."""
    left_out: frozenset[str]
    """The recordings that have another cap than the one that the adaptation chose."""


def resolve_output_spec(
    recordings: list[RecordingPlan],
    pipeline: Pipeline,
    need_signals: bool = True,
    stored: list[str] | None = None,
    narrowed_command: Callable[[list[str]], str] | None = None,
) -> OutputSpec:
    """Choose the store's rate and channels, adapt the default pipeline, and check each recording's cap against it.

    Args:
        recordings: The recordings to convert.
        pipeline: The requested pipeline. It is adapted as far as its `adaptable` allows.
        need_signals: Whether a recording without signal files counts as a failure.
        stored: The channel names of an existing store that is being extended. They override the pipeline's, and the
            pipeline is not adapted again.
        narrowed_command: Spells the caller's command with further `where` conditions, for an error message.

    Raises:
        BidsdlError: If the rates differ, no recording fits the pipeline, or an epoch would be too large.
    """
    rate = _common_rate(recordings)
    montages, failures = read_montages((planned.recording for planned in recordings), need_signals)
    groups = cap_groups.group_by_cap(montages)
    with_eeg = {montage: each for montage, each in montages.items() if cap_groups.eeg_channels(montage)}

    adaptation = Adaptation(pipeline) if stored else adapt_channels(Adaptation(pipeline), with_eeg)
    pipeline = adaptation.pipeline
    asked_channels = pipeline.channels.names
    pipeline, misfits = _resolve_channels(pipeline, montages, groups, stored, narrowed_command)
    adaptation = Adaptation(pipeline, adaptation.changes)
    if not stored and Adaptable.AS_RECORDED in pipeline.adaptable:
        unfit = find_misfits(pipeline.with_reference(None), with_eeg)
        fitting = {montage: each for montage, each in with_eeg.items() if each[0].name not in unfit}
        adaptation = adapt_reference(adaptation, fitting or with_eeg)
        pipeline = adaptation.pipeline

    failures |= find_misfits(pipeline, montages) | misfits
    usable = {montage: each for montage, each in montages.items() if each[0].name not in failures}
    if not usable:
        raise all_failed_error(failures)
    epoch_bytes = 4 * len(pipeline.channels.names) * pipeline.epochs.n_times(rate)  # Samples are float32.
    if epoch_bytes > limits.EPOCH_BYTES:
        raise BidsdlError(f"An epoch would be larger than the limit of {limits.EPOCH_BYTES // 2**20} MiB. Shorten it.")
    if adaptation.changes:
        notify(str(adaptation))
    _warn_of_different_references(pipeline, usable)

    left_out = frozenset(misfits) if Adaptable.OWN_CHANNELS in pipeline.adaptable else frozenset()
    failures = {name: reason for name, reason in failures.items() if name not in left_out}
    caps: dict[Cap, list[str]] = {}
    for montage, each in montages.items():
        caps.setdefault(montage.channels, []).extend(recording.name for recording in each)
    most_common_cap = max((montage.channels for montage in usable), key=lambda cap: len(caps[cap]))
    channels = [
        replace(each, position=each.position or each.approximate_position)
        for each in pipeline.channels.describe(most_common_cap)
    ]
    return OutputSpec(pipeline, rate, channels, failures, caps, asked_channels, str(adaptation), left_out)


def all_failed_error(failures: dict[str, str]) -> BidsdlError:
    """Return the error for a conversion in which every recording failed. It quotes the first failure."""
    name, reason = next(iter(failures.items()))
    others = f" The other {len(failures) - 1} recordings fail too." if len(failures) > 1 else ""
    return BidsdlError(f"No recording converts, so no store is written. {name}: {reason}{others}")


def _common_rate(recordings: list[RecordingPlan]) -> float:
    rates = sorted({planned.rate for planned in recordings})
    if len(rates) > 1:
        listed = join_truncated(f"{rate:g}" for rate in rates)
        raise BidsdlError(
            f"The recordings have different rates ({listed} Hz), but a store can have only one. "
            f"Resample them with {option('set', f'resample.rate={rates[0]:g}')}."
        )
    return rates[0]


def read_montages(recordings: Iterable[Recording], need_signals: bool = False) -> tuple[Montages, dict[str, str]]:
    """Return the recordings of each montage, and the error message of each recording that cannot be read."""
    montages: dict[Montage, list[Recording]] = {}
    failures: dict[str, str] = {}
    for recording in recordings:
        try:
            if need_signals:
                signal_files(recording)
            montages.setdefault(read_montage(recording), []).append(recording)
        except StorageError:
            raise
        except BidsdlError as error:
            failures[recording.name] = str(error)
    return montages, failures


def _resolve_channels(
    pipeline: Pipeline,
    montages: Montages,
    groups: list[Montages],
    stored: list[str] | None,
    narrowed_command: Callable[[list[str]], str] | None,
) -> tuple[Pipeline, dict[str, str]]:
    """Return the pipeline with its channels listed, and a message for each recording that has another cap."""
    step = pipeline.channels
    cap = _cap_with(stored or list(step.names), groups)
    if len(groups) < 2 or not step.keeps_own:
        return keep_channels(pipeline, stored or resolve_channel_names(pipeline, montages), cap), {}

    source = montages
    may_choose = Adaptable.OWN_CHANNELS in pipeline.adaptable
    if not stored and not _one_list_suits_all(pipeline, groups):
        if may_choose:
            cap = source = choose_cap(pipeline, groups, montages)
        elif 2 * count_recordings(cap) <= count_recordings(montages):
            raise _several_caps_error(groups, narrowed_command)
    pipeline = keep_channels(pipeline, stored or resolve_channel_names(pipeline, source), cap)

    misfits: dict[str, str] = {}
    for group in groups:
        if group is not cap and (names := find_misfits(pipeline.with_reference(None), group)):
            where = option("where", _one_or_list(cap_groups.selecting_conditions(group, groups)))
            fix = f"Convert them into a store of their own, with {where}."
            misfits |= dict.fromkeys(names, f"Its cap is not the store's: it is one of {describe_cap(group)}. {fix}")
            if may_choose:
                notify(f"Leaving out another cap: {describe_cap(group)}. {fix}")
    return pipeline, misfits


def _cap_with(names: list[str], groups: list[Montages]) -> Montages:
    """Return the cap whose channels are most like these. If no cap has any of them, it is the most common cap."""
    wanted = set(map(standard.name_key, names))

    def similarity(group: Montages) -> float:
        keys = {standard.name_key(channel.name) for channel in cap_groups.eeg_channels(next(iter(group)))}
        return len(keys & wanted) / len(keys | wanted)

    return max(groups, key=similarity, default={})


def _one_list_suits_all(pipeline: Pipeline, groups: list[Montages]) -> bool:
    """Return whether every cap can give the channels that at least half of the recordings have."""
    montages = {montage: recordings for group in groups for montage, recordings in group.items()}
    try:
        with suppress_messages():
            names = resolve_channel_names(pipeline, montages)
    except BidsdlError:
        return False
    return not find_misfits(keep_channels(pipeline.with_reference(None), names, groups[0]), montages)


def _several_caps_error(groups: list[Montages], narrowed_command: Callable[[list[str]], str] | None) -> BidsdlError:
    lines = [f"The recordings have {len(groups)} different caps, and a store holds one. Convert each by itself."]
    for group in groups[:_MAX_LISTED_CAPS]:
        conditions = cap_groups.selecting_conditions(group, groups)
        fix = narrowed_command(conditions) if narrowed_command else option("where", _one_or_list(conditions))
        lines += [f"{describe_cap(group)}:", f"  {fix}"]
    if rest := groups[_MAX_LISTED_CAPS:]:
        lines.append(f"The other caps have {pluralize(sum(map(count_recordings, rest)), 'recording')}.")
    return BidsdlError("\n".join(lines))


def _one_or_list(conditions: list[str]) -> str | list[str]:
    return conditions[0] if len(conditions) == 1 else conditions


def _warn_of_different_references(pipeline: Pipeline, montages: Montages) -> None:
    """Warn if the adapted pipeline keeps the reference as recorded, and that differs between the recordings."""
    if Adaptable.AS_RECORDED in pipeline.adaptable and not pipeline.find(Reference):
        references = dict.fromkeys(str(each.reference) for each in montages if each.reference.kind != "unknown")
        if len(references) > 1:
            warn(
                f"The store keeps the reference as recorded, which differs between the recordings "
                f"({join_truncated(references)}). For one reference, use {option('set', 'reference.to=average')}."
            )
