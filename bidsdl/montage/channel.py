"""The description of one channel."""

from dataclasses import dataclass

from bidsdl.montage.standard import Position


@dataclass(frozen=True)
class Channel:
    name: str
    type: str = "eeg"
    site: str | None = None
    """The standard 10-05 site that it stands for."""
    position: Position | None = None
    oriented: bool = True
    """Whether `position` can be compared with standard positions."""
    marked_bad: bool = False
