"""Finds the channels of a cap that a pipeline names."""

from collections.abc import Sequence

import numpy as np

from bidsdl.montage import splines, standard
from bidsdl.montage.channel import Channel

_STAND_IN_ANGLE = np.radians(8)
"""About 13 mm on the scalp: half the spacing of a 128-electrode cap."""


def find_channels(wanted: Sequence[str], channels: Sequence[Channel]) -> list[int | None]:
    """Return the row of each wanted channel, or None where the cap lacks it.

    A list of standard names means standard sites, whatever a cap calls C3. A list with other names in it is
    in the cap's own terms.
    """
    by_name = {standard.name_key(channel.name): row for row, channel in enumerate(channels)}
    by_site = {channel.site: row for row, channel in reversed(list(enumerate(channels))) if channel.site}
    other_types = {standard.name_key(channel.name) for channel in channels if channel.type != "eeg"}
    own_terms = any(not standard.standard_site(name) and standard.name_key(name) not in other_types for name in wanted)
    rows: list[int | None] = []
    for name in wanted:
        site, named = standard.standard_site(name), by_name.get(standard.name_key(name))
        if named is not None and (own_terms or channels[named].site == site or channels[named].type != "eeg"):
            rows.append(named)
        elif site:
            rows.append(by_site[site] if site in by_site else _stand_in(name, channels))
        else:
            rows.append(None)
    return rows


def standard_channel(name: str) -> Channel:
    """Describe a channel that a cap lacks. It has a position if its name is standard."""
    site = standard.standard_site(name)
    return Channel(name, site=site, position=standard.standard_positions()[site] if site else None)


def _stand_in(name: str, channels: Sequence[Channel]) -> int | None:
    """Return the electrode that lies on a standard site, among those that are known only by their position."""
    rows = [row for row, channel in enumerate(channels) if channel.position and channel.oriented and not channel.site]
    if not rows:
        return None
    cosines = splines.directions([channels[row] for row in rows]) @ splines.directions([standard_channel(name)])[0]
    return rows[cosines.argmax()] if cosines.max() > np.cos(_STAND_IN_ANGLE) else None
