"""Turns the settings of the `channels` step, such as `own`, into the names of a store's channels."""

from collections import Counter

from bidsdl.bids.channels.montage import Montage
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.planning.cap_groups import Montages, channel_key, count_recordings
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.shared_layout import merge_layouts
from bidsdl.preprocess.steps.bad_channels import BadChannels


def resolve_channel_names(pipeline: Pipeline, montages: Montages) -> list[str]:
    """Return the names of the channels that the `channels` step keeps.

    Channels that are selected by type or with `own` are kept if at least half of the recordings have them.
    """
    step = pipeline.channels
    n_recordings: Counter[str] = Counter()
    first_seen: dict[str, Channel] = {}
    for montage, recordings in montages.items():
        for key, channel in {channel_key(channel): channel for channel in montage.channels}.items():
            n_recordings[key] += len(recordings)
            first_seen.setdefault(key, channel)

    types = {kind for kind in step.types if kind != "eeg"}
    if step.keeps_own:
        types.add("eeg")
    half = count_recordings(montages) / 2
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
    if pipeline.find(BadChannels) and (keys := {key for montage in montages for key in _bad_and_unplaced(montage)}):
        if lost := [channel.name for channel in common if channel_key(channel) in keys]:
            notify(f"Leaving out {join_truncated(lost)}: marked bad in some recordings, and without a position.")
        common = [channel for channel in common if channel.name not in lost]
    if montages and (missing_types := sorted(types - {channel.type for channel in common})):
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


def _bad_and_unplaced(montage: Montage) -> list[str]:
    """Return the keys of the bad channels that are among the few of a cap that can never be interpolated."""
    eeg = [channel for channel in montage.channels if channel.type == "eeg"]
    unplaced = [channel for channel in eeg if not (channel.position or channel.approximate_position)]
    return [channel_key(channel) for channel in unplaced if channel.marked_bad and len(unplaced) < len(eeg) / 2]


def keep_channels(pipeline: Pipeline, names: list[str], cap: Montages) -> Pipeline:
    """Return the pipeline with these channels. If they are a cap's own, a recording may lack some of them."""
    if all(map(standard.standard_site, pipeline.channels.names)):
        return pipeline.with_channels(names)
    return pipeline.with_channels(names, merge_layouts(montage.channels for montage in cap))


def find_misfits(pipeline: Pipeline, montages: Montages) -> dict[str, str]:
    """Return the error message of each recording whose cap the pipeline cannot process, by the recording's name."""
    failures: dict[str, str] = {}
    for montage, recordings in montages.items():
        try:
            pipeline.check(montage.channels, montage.reference)
        except BidsdlError as error:
            failures |= dict.fromkeys((recording.name for recording in recordings), str(error))
    return failures
