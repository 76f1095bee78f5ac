"""What steps measure in each recording, and how the report presents it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from statistics import median


@dataclass(frozen=True)
class Metric:
    """Describes how the report shows one of the numbers that a step adds to `Signal.metrics`.

    List it in the step's `reported_metrics`. A metric that is not listed there is shown under its own name.

    Args:
        label: The heading of the metric's column in the table of recordings.
        format: A format specification for its values, as for the built-in `format`.
        description: A noun phrase without an article, such as "fraction of clipped samples". If it is given, the
            methods text states the metric's median and range.
        outlier_spread: If it is given, recordings with an unusually high value are marked as outliers. It is the
            minimum standard deviation to assume, in the metric's unit, so that tiny differences do not count.

    Raises:
        ValueError: If `format` cannot format a float, or `outlier_spread` is not positive.

    Examples:
        >>> from bidsdl.preprocess import Metric
        >>> Metric("Clipped", format=".1%", description="fraction of clipped samples", outlier_spread=0.01).label
        'Clipped'
    """

    label: str
    _: KW_ONLY
    format: str = ".3g"
    description: str | None = None
    outlier_spread: float | None = None

    def __post_init__(self) -> None:
        try:
            format(0.0, self.format)
        except ValueError:
            raise ValueError(f'format must suit a float, as ".0f" does, but it is "{self.format}".') from None
        if self.outlier_spread is not None and not self.outlier_spread > 0:
            raise ValueError(f"outlier_spread must be positive, but it is {self.outlier_spread}.")


@dataclass(frozen=True)
class RecordingSummary:
    """What the steps found in one recording, as it is read back from a store. The names are those of `Signal`."""

    reference: tuple[str, ...]
    bad: Mapping[str, str]
    interpolated: tuple[str, ...]
    metrics: Mapping[str, float]
    notes: tuple[str, ...] = ()
    rate: float | None = None
    """The sampling rate at which the step in question got the signal, in Hz. Older stores did not record it."""


def count_with_note(recordings: Sequence[RecordingSummary], start: str) -> int:
    """Return the number of recordings that have a note that starts with these words."""
    return sum(any(note.startswith(start) for note in recording.notes) for recording in recordings)


def describe_distribution(description: str, values: Sequence[float], format_spec: str) -> str:
    """Return a sentence that gives the median and range of one value per recording, or "" if there are no values."""
    if not values:
        return ""
    low, middle, high = (format(statistic(values), format_spec) for statistic in (min, median, max))
    return f"The median {description} per recording was {middle} (range {low} to {high})."
