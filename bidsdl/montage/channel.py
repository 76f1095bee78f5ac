"""The metadata of one channel."""

from dataclasses import dataclass

from bidsdl.montage.standard import Position


@dataclass(frozen=True)
class Channel:
    """The name, type, location and status of a channel."""

    name: str
    type: str = "eeg"
    site: str | None = None
    """The 10-05 site of the electrode, if known. For example, E36 of an EGI 128 net is C3."""
    position: Position | None = None
    oriented: bool = True
    """Whether the axes of `position` are known, so that it can be compared with standard positions."""
    marked_bad: bool = False
    """Whether channels.tsv gives the channel the status `bad`."""
    approximate_position: Position | None = None
    """Roughly where an electrode without a `position` is, such as CB1. It is good enough to interpolate this channel,
    but not to interpolate or test others with."""
