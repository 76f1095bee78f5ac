"""The base classes of all steps."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from bidsdl.montage.channel import Channel
from bidsdl.preprocess.signal import Signal


def _to_list(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.strip("[]").split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


CommaSeparated = BeforeValidator(_to_list)
"""Lets an option that takes a list be written as `a,b`."""

Names = Annotated[tuple[str, ...], CommaSeparated]


class StepConfig(BaseModel):
    """The settings of one entry in a pipeline. They are immutable, and an unknown option is an error.

    `epochs` and `reject` derive from this class directly, because they do not return a continuous signal.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Step(StepConfig):
    """The base class of a preprocessing step, which changes a continuous signal.

    A step is a frozen pydantic model: its fields are its options. Override `apply`, and register the class under the
    entry-point group `bidsdl.steps`.

    Example:
        >>> from bidsdl.preprocess import Signal, Step
        >>> class Clip(Step):
        ...     limit: float = 100
        ...     def apply(self, signal: Signal) -> Signal:
        ...         return signal.with_(data=signal.data.clip(-self.limit, self.limit))
        >>> Clip(limit="80")
        Clip(limit=80.0)
    """

    def check(self, channels: tuple[Channel, ...]) -> None:
        """Raise a `RecordingError` if the step cannot process these channels. This runs before any signal is read."""

    def screen(self, signal: Signal) -> Signal:
        """Inspect or correct the unfiltered signal. This runs for every step before the first call of `apply`."""
        return signal

    def fuse(self, following: "Step") -> "Step | None":
        """Return one faster step that does the work of this step and the following one, or None if there is none."""
        return None

    def apply(self, signal: Signal) -> Signal:
        """Process one whole recording. Every step must override this method.

        Args:
            signal: The output of the previous step. Do not change its `data` in place.

        Returns:
            The processed signal, made with `signal.with_`. A plug-in's step must keep the sampling rate, the
            channels and the number of samples, and return finite values.

        Raises:
            BidsdlError: If the step cannot process this recording. The other recordings are still converted.
        """
        raise NotImplementedError
