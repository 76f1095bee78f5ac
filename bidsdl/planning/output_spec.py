"""Determines the sampling rate and the channels that all epochs of a store share."""

from collections import Counter
from dataclasses import dataclass

from bidsdl.bids.channels import read_channels
from bidsdl.bids.signal_files import signal_files
from bidsdl.core import limits
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, StorageError, notify
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.planning.plan import RecordingPlan
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.steps.channels import Channels

Cap = tuple[Channel, ...]
"""The channels of a recording."""


@dataclass(frozen=True)
class OutputSpec:
    """The sampling rate and channels of a store, and the pipeline that produces them."""

    pipeline: Pipeline
    """The pipeline, with an explicit list of channel names."""
    rate: float
    """The sampling rate of the epochs, in Hz."""
    channels: list[Channel]
    failures: dict[str, str]
    """The error message of each recording whose files are missing or whose cap does not fit the pipeline."""
    caps: dict[Cap, list[str]]
    """The names of the recordings that have each cap."""


def resolve_output_spec(
    recordings: list[RecordingPlan], pipeline: Pipeline, need_signals: bool = True, stored: list[str] | None = None
) -> OutputSpec:
    """Choose the store's rate and channels, and check each recording's cap against the pipeline.

    Args:
        recordings: The recordings to convert.
        pipeline: The requested pipeline.
        need_signals: Whether a recording without signal files counts as a failure.
        stored: The channel names of an existing store that is being extended. They override the pipeline's.

    Raises:
        BidsdlError: If the rates differ, no recording fits the pipeline, or an epoch would be too large.
    """
    rates = sorted({planned.rate for planned in recordings})
    if len(rates) > 1:
        listed = join_truncated(f"{rate:g}" for rate in rates)
        raise BidsdlError(
            f"The recordings have different rates ({listed} Hz), but a store can have only one. "
            f"Resample them with {option('set', f'resample.rate={rates[0]:g}')}."
        )
    failures: dict[str, str] = {}
    caps: dict[Cap, list[str]] = {}
    for planned in recordings:
        try:
            if need_signals:
                signal_files(planned.recording)
            caps.setdefault(read_channels(planned.recording), []).append(planned.recording.name)
        except StorageError:
            raise
        except BidsdlError as error:
            failures[planned.recording.name] = str(error)

    pipeline = pipeline.with_channels(stored or _resolve_channel_names(pipeline.channels, caps))
    usable = []
    for cap, names in caps.items():
        try:
            pipeline.check(cap)
            usable.append(cap)
        except BidsdlError as error:
            failures |= dict.fromkeys(names, str(error))
    if not usable:
        raise all_failed_error(failures)
    epoch_bytes = 4 * len(pipeline.channels.names) * pipeline.epochs.n_times(rates[0])  # Samples are float32.
    if epoch_bytes > limits.EPOCH_BYTES:
        raise BidsdlError(f"An epoch would be larger than the limit of {limits.EPOCH_BYTES // 2**20} MiB. Shorten it.")
    most_common_cap = max(usable, key=lambda cap: len(caps[cap]))
    return OutputSpec(pipeline, rates[0], pipeline.channels.describe(most_common_cap), failures, caps)


def all_failed_error(failures: dict[str, str]) -> BidsdlError:
    """Return the error for a conversion in which every recording failed. It quotes the first failure."""
    name, reason = next(iter(failures.items()))
    others = f" The other {len(failures) - 1} recordings fail too." if len(failures) > 1 else ""
    return BidsdlError(f"No recording converts, so no store is written. {name}: {reason}{others}")


def _resolve_channel_names(step: Channels, caps: dict[Cap, list[str]]) -> list[str]:
    """Return the names of the channels that the step keeps.

    Channels that are selected by type or with `own` are kept if at least half of the recordings have them.
    """
    n_recordings: Counter[str] = Counter()
    first_seen: dict[str, Channel] = {}
    for cap, recordings in caps.items():
        for key, channel in {_channel_key(channel): channel for channel in cap}.items():
            n_recordings[key] += len(recordings)
            first_seen.setdefault(key, channel)

    types = {kind for kind in step.types if kind != "eeg"}
    if step.keeps_own:
        types.add("eeg")
    half = sum(map(len, caps.values())) / 2
    common, rare = [], []
    for key, channel in first_seen.items():
        if channel.type not in types:
            continue
        if n_recordings[key] >= half:
            common.append(channel)
        else:
            rare.append(channel.name)
    if rare:
        notify(f"Leaving out the channels that most recordings lack: {join_truncated(rare)}.")
    if caps and (missing_types := sorted(types - {channel.type for channel in common})):
        available = join_truncated(sorted({channel.type for channel in first_seen.values()}))
        raise BidsdlError(
            f"Most recordings share no channel of type {missing_types[0]}. Their types are {available}. Choose other "
            f"types with {option('set', 'channels.types=TYPE')}, name channels with "
            f"{option('set', 'channels.names=A,B')}, or select the recordings of one cap with {option('where')}."
        )

    named = [] if step.keeps_own else list(step.names)
    named_keys = set(map(standard.name_key, named))
    eeg_first = sorted(common, key=lambda channel: channel.type != "eeg")
    return named + [channel.name for channel in eeg_first if standard.name_key(channel.name) not in named_keys]


def _channel_key(channel: Channel) -> str:
    """Return a key that identifies a channel across caps. T3 and T7 share a key, but only on standard caps."""
    return (channel.site and standard.standard_site(channel.name)) or standard.name_key(channel.name)
