"""Finds channels in a recording by their name, their standard site or their position."""

from collections.abc import Sequence

import numpy as np

from bidsdl.montage import splines, standard
from bidsdl.montage.channel import Channel

_MAX_SUBSTITUTE_ANGLE = np.radians(8)
"""How far an electrode may be from a site that it replaces: about 13 mm, or half the spacing of a 128-channel cap."""


def find_channels(wanted: Sequence[str], channels: Sequence[Channel]) -> list[int | None]:
    """Return the index in `channels` of each wanted name, or None if there is no such channel.

    If all wanted EEG names are standard, they denote 10-05 sites: C3 is the electrode at that site, even if the cap
    calls another one C3. If any name is not standard, the cap's own names take precedence.
    """
    by_name = {standard.name_key(channel.name): row for row, channel in enumerate(channels)}
    non_eeg = {standard.name_key(channel.name) for channel in channels if channel.type != "eeg"}
    uses_cap_names = any(not standard.standard_site(name) and standard.name_key(name) not in non_eeg for name in wanted)
    uses_cap_names = uses_cap_names or _can_only_be_cap_names(wanted, channels)
    rows: list[int | None] = []
    for name in wanted:
        site = standard.standard_site(name)
        row = by_name.get(standard.name_key(name))
        if row is not None and (uses_cap_names or channels[row].site == site or channels[row].type != "eeg"):
            rows.append(row)
        elif site:
            rows.append(find_site(site, channels))
        else:
            rows.append(None)
    return rows


def _can_only_be_cap_names(wanted: Sequence[str], channels: Sequence[Channel]) -> bool:
    """Return whether the cap has all these names, and either no known sites or an A1 or A2 that is no ear."""
    keys = set(map(standard.name_key, wanted))
    named = {key: channel for channel in channels if (key := standard.name_key(channel.name)) in keys}
    numbered_like_ears = any(key in ("a1", "a2") and channel.site != key.upper() for key, channel in named.items())
    has_sites = any(channel.site or (channel.position and channel.oriented) for channel in channels)
    return len(named) == len(keys) and (numbered_like_ears or not has_sites)


def standard_channel(name: str) -> Channel:
    """Create a channel from its name alone. It has a site and a position if the name is standard."""
    site = standard.standard_site(name)
    return Channel(name, site=site, position=standard.standard_positions()[site] if site else None)


def find_site(site: str, channels: Sequence[Channel]) -> int | None:
    """Return the index of the electrode at a standard site, or None.

    If no electrode has that site, the nearest one without a site of its own is taken, if it is close enough.
    """
    for row, channel in enumerate(channels):
        if channel.site == site:
            return row
    rows = [row for row, channel in enumerate(channels) if channel.position and channel.oriented and not channel.site]
    if not rows:
        return None
    cosines = splines.directions([channels[row] for row in rows]) @ splines.directions([standard_channel(site)])[0]
    return rows[cosines.argmax()] if cosines.max() > np.cos(_MAX_SUBSTITUTE_ANGLE) else None
