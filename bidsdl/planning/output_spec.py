"""Settles the one rate and the one list of channels that all of a store's epochs have."""

from collections import Counter
from dataclasses import dataclass

from bidsdl.bids.channels import read_channels
from bidsdl.bids.signal_files import signal_files
from bidsdl.core import limits
from bidsdl.core.formatting import join_truncated
from bidsdl.errors import BidsdlError, StorageError, notify
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.planning.plan import RecordingPlan
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.steps.channels import Channels

Cap = tuple[Channel, ...]


@dataclass(frozen=True)
class OutputSpec:
    pipeline: Pipeline
    """With its channels spelt out."""
    rate: float
    channels: list[Channel]
    failures: dict[str, str]
    """The recordings that are already known not to fit, or to be absent."""
    caps: dict[Cap, list[str]]
    """The recordings that have each cap."""


def resolve_output_spec(
    recordings: list[RecordingPlan], pipeline: Pipeline, need_signals: bool = True, stored: list[str] | None = None
) -> OutputSpec:
    """Check each recording's cap against the pipeline. If none passes, that is an error before any signal is read.

    `stored` are the channels of a store that grows, which stay whatever the new recordings have.
    """
    rates = sorted({planned.rate for planned in recordings})
    if len(rates) > 1:
        raise BidsdlError(
            f"The recordings have different rates ({join_truncated(f'{rate:g}' for rate in rates)} Hz), and a store has "
            f"one. Resample them, with --set resample.rate={rates[0]:g}."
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

    pipeline = pipeline.with_channels(stored or _names(pipeline.channels, caps))
    usable = []
    for cap, names in caps.items():
        try:
            pipeline.check(cap)
            usable.append(cap)
        except BidsdlError as error:
            failures |= dict.fromkeys(names, str(error))
    if not usable:
        raise all_failed_error(failures)
    if 4 * len(pipeline.channels.names) * pipeline.epochs.n_times(rates[0]) > limits.EPOCH_BYTES:
        raise BidsdlError(f"An epoch would be larger than the limit of {limits.EPOCH_BYTES // 2**20} MiB. Shorten it.")
    commonest = max(usable, key=lambda cap: len(caps[cap]))
    return OutputSpec(pipeline, rates[0], pipeline.channels.describe(commonest), failures, caps)


def all_failed_error(failures: dict[str, str]) -> BidsdlError:
    name, reason = next(iter(failures.items()))
    others = f" The other {len(failures) - 1} recordings fail too." if len(failures) > 1 else ""
    return BidsdlError(f"No recording converts, so no store is written. {name}: {reason}{others}")


def _names(step: Channels, caps: dict[Cap, list[str]]) -> list[str]:
    """Return the step's channels. `own` and `types` mean those that at least half of the recordings have."""
    counts: Counter[str] = Counter()
    first: dict[str, Channel] = {}
    for cap, recordings in caps.items():
        # T3 and T7 are one channel, but only where names are standard.
        keys = {
            (channel.site and standard.standard_site(channel.name)) or standard.name_key(channel.name): channel
            for channel in cap
        }
        counts.update(dict.fromkeys(keys, len(recordings)))
        first |= {key: channel for key, channel in keys.items() if key not in first}
    half = sum(map(len, caps.values())) / 2
    types = {kind for kind in step.types if kind != "eeg"} | ({"eeg"} if step.keeps_own else set())
    common = [channel for key, channel in first.items() if channel.type in types and counts[key] >= half]
    if rare := [channel.name for key, channel in first.items() if channel.type in types and counts[key] < half]:
        notify(f"Leaving out the channels that most recordings lack: {join_truncated(rare)}.")
    if caps and (absent := sorted(types - {channel.type for channel in common})):
        raise BidsdlError(
            f"Most recordings share no channel of type {absent[0]}. Their types are "
            f"{join_truncated(sorted({channel.type for channel in first.values()}))}; change --set channels.types, "
            "name channels with --set channels.names=A,B, or pick recordings of one cap with --where."
        )
    named = [] if step.keeps_own else list(step.names)
    known = set(map(standard.name_key, named))
    others = sorted(common, key=lambda channel: channel.type != "eeg")
    return named + [channel.name for channel in others if standard.name_key(channel.name) not in known]
