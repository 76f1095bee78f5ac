"""Sorts recordings by the cap that they were made with, and says how to select the recordings of one cap."""

from collections.abc import Iterable, Mapping

from bidsdl.bids.channels.montage import Montage
from bidsdl.bids.dataset import Recording
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.selection.columns import entity_cells

Montages = Mapping[Montage, list[Recording]]
"""The recordings that have each montage."""

_LATE_ENTITIES = {"subject": 1, "recording": 2}


def count_recordings(montages: Montages) -> int:
    return sum(map(len, montages.values()))


def list_recordings(montages: Montages) -> list[Recording]:
    return [recording for recordings in montages.values() for recording in recordings]


def channel_key(channel: Channel) -> str:
    """Return a key that identifies a channel across caps. T3 and T7 share a key, but only on standard caps."""
    return (channel.site and standard.standard_site(channel.name)) or standard.name_key(channel.name)


def eeg_channels(montage: Montage) -> list[Channel]:
    return [channel for channel in montage.channels if channel.type == "eeg"]


def group_by_cap(montages: Montages) -> list[Montages]:
    """Return the montages of each cap. The cap with the most recordings is first, and then that with more channels.

    Montages are of one cap if they share most of their EEG channels, so each recording may lack a few. The first
    montage of a group is its most common one. Montages without EEG are in no group.
    """
    groups: dict[frozenset[str], dict[Montage, list[Recording]]] = {}
    for montage in sorted(montages, key=lambda each: (-len(montages[each]), -len(eeg_channels(each)))):
        if keys := frozenset(map(channel_key, eeg_channels(montage))):
            first = next((other for other in groups if 2 * len(keys & other) > max(len(keys), len(other))), keys)
            groups.setdefault(first, {})[montage] = montages[montage]
    return [groups[keys] for keys in sorted(groups, key=lambda keys: (-count_recordings(groups[keys]), -len(keys)))]


def describe_cap(group: Montages) -> str:
    """Name a cap by its first channels, as in `2 recordings with F3, F4, C3 and 3 more`."""
    names = (channel.name for channel in eeg_channels(next(iter(group))))
    return f"{pluralize(count_recordings(group), 'recording')} with {join_truncated(names, 3)}"


def selecting_conditions(group: Montages, groups: Iterable[Montages]) -> list[str]:
    """Return the fewest `where` conditions on one entity that keep a cap's recordings, and none of the other caps."""
    wanted = [entity_cells(recording) for recording in list_recordings(group)]
    unwanted = [entity_cells(each) for other in groups if other is not group for each in list_recordings(other)]
    candidates = []
    # Only the recording's name is sure to tell the caps apart. The subject rarely means a cap, so it comes late too.
    keys = sorted(
        {key for cells in wanted + unwanted for key in cells}, key=lambda key: (_LATE_ENTITIES.get(key, 0), key)
    )
    for key in keys:
        kept, excluded = ({cells.get(key, "n/a") for cells in side} for side in (wanted, unwanted))
        if kept.isdisjoint(excluded):
            candidates.append([f"{key}={value}" for value in sorted(kept)])
            candidates.append([f"{key}!={value}" for value in sorted(excluded)])
    return min(candidates, key=len)
