"""The base classes of all steps."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict

from bidsdl.montage.channel import Channel
from bidsdl.preprocess.metrics import Metric, RecordingSummary, describe_distribution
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

    reported_metrics: ClassVar[Mapping[str, Metric]] = {}
    cited_works: ClassVar[Mapping[str, str]] = {}

    def methods_text(self) -> str | None:
        """Describe what the step does with its current options, for the methods paragraph of the report.

        Returns:
            One or more sentences in the past tense, or "" to say nothing. The default, None, makes the report list
            the step's name and options.
        """
        return None

    def results_text(self, recordings: Sequence[RecordingSummary]) -> str:
        """Return the sentences that follow `methods_text`, and say what the step found in these recordings.

        By default, they give the median and range of each reported metric that has a description.
        """
        sentences = []
        for name, metric in self.reported_metrics.items():
            if metric.description:
                values = [recording.metrics[name] for recording in recordings if name in recording.metrics]
                sentences.append(describe_distribution(metric.description, values, metric.format))
        return " ".join(filter(None, sentences))


class Step(StepConfig):
    """The base class of a preprocessing step, which changes a continuous signal.

    A step is a frozen pydantic model: its fields are its options. Override `apply`, and register the class under the
    entry-point group `bidsdl.steps`. Override `methods_text` to describe the step in the report.

    Attributes:
        reported_metrics: A class attribute that says how the report shows the step's metrics: a `Metric` for each
            name that the step adds to `Signal.metrics`.
        cited_works: A class attribute that maps each citation in `methods_text`, such as "Smith et al., 2020", to
            its entry in the report's list of references.
        cleans: A class attribute that says whether the step's changes count as cleaning, in the index's
            `cleaned_fraction` and in the report. Set it to False for a step that only transforms the signal, such as
            a filter. After a cleaning step, such a step is applied twice: to the cleaned and the uncleaned signal.

    Examples:
        >>> from bidsdl.preprocess import Signal, Step
        >>> class Clip(Step):
        ...     limit: float = 100
        ...     def apply(self, signal: Signal) -> Signal:
        ...         return signal.with_(data=signal.data.clip(-self.limit, self.limit))
        ...     def methods_text(self) -> str:
        ...         return f"Amplitudes were clipped at {self.limit:g} µV."
        >>> Clip(limit=80).methods_text()
        'Amplitudes were clipped at 80 µV.'
    """

    cleans: ClassVar[bool] = True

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
