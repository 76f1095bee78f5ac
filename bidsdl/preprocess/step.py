"""What every step is: its settings and one method."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from bidsdl.montage.channel import Channel
from bidsdl.preprocess.signal import Signal


def _split(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.strip("[]").split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


CommaSeparated = BeforeValidator(_split)
"""Lets a list be written `a,b` on the command line."""

Names = Annotated[tuple[str, ...], CommaSeparated]


class StepConfig(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Step(StepConfig):
    """A change to a continuous signal."""

    def check(self, channels: tuple[Channel, ...]) -> None:
        """Refuse a cap that the step cannot work on, before any signal is read."""

    def screen(self, signal: Signal) -> Signal:
        """Look at the signal as it was recorded, before any step has changed it."""
        return signal

    def fuse(self, following: "Step") -> "Step | None":
        """Return one step that does the work of this one and the next in less time, if there is one."""
        return None

    def apply(self, signal: Signal) -> Signal:
        raise NotImplementedError
