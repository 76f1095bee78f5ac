"""A pipeline is an ordered set of steps. This module runs it on one recording."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels
from bidsdl.montage.reference import RecordedReference
from bidsdl.preprocess import screening
from bidsdl.preprocess.registry import STEPS, plugin_package, plugin_steps
from bidsdl.preprocess.set_aside import set_aside_channels
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step, StepConfig
from bidsdl.preprocess.steps.asr import Asr
from bidsdl.preprocess.steps.bad_channels import BadChannels
from bidsdl.preprocess.steps.channels import Channels
from bidsdl.preprocess.steps.epochs import Epochs
from bidsdl.preprocess.steps.eyes import Eyes
from bidsdl.preprocess.steps.ica import Ica
from bidsdl.preprocess.steps.reference import Reference
from bidsdl.preprocess.steps.repair import Repair
from bidsdl.preprocess.steps.scale import Scale
from bidsdl.preprocess.unrecorded_reference import add_reference_channel, reference_channel

FORMAT_VERSION = 1
ALGORITHMS_VERSION = 1
"""Increase this whenever the same pipeline would give different values, so that earlier results are not reused."""

StepT = TypeVar("StepT", bound=StepConfig)


class Adaptable(Flag):
    """The ways in which a pipeline may be changed to suit the caps of a dataset."""

    NOTHING = 0
    AS_RECORDED = auto()
    """The `reference` step may be left out."""
    AVERAGE = auto()
    """The average may replace the mastoids."""
    OWN_CHANNELS = auto()
    """The dataset's own channels may replace the listed ones. Of several caps, one is then chosen."""


@dataclass(frozen=True)
class Pipeline:
    """Steps by name, in the order in which they run. A pipeline always has the steps `channels` and `epochs`."""

    steps: Mapping[str, StepConfig]
    adaptable: Adaptable = field(default=Adaptable.NOTHING, compare=False)

    def find(self, kind: type[StepT]) -> StepT | None:
        """Return the step of this class, or None if the pipeline has none."""
        return next((step for step in self.steps.values() if isinstance(step, kind)), None)

    @property
    def epochs(self) -> Epochs:
        return self.find(Epochs) or Epochs()

    @property
    def channels(self) -> Channels:
        return self.find(Channels) or Channels()

    def with_channels(self, names: list[str], layout: tuple[Channel, ...] = ()) -> "Pipeline":
        """Return a copy whose `channels` step keeps these channels. `layout` places those that a recording lacks."""
        return replace(self, steps={**self.steps, "channels": self.channels.resolved(names, layout)})

    def with_reference(self, to: str | None) -> "Pipeline":
        """Return a copy whose `reference` step subtracts this reference or, for None, a copy without that step."""
        if to is None:
            return replace(self, steps={name: step for name, step in self.steps.items() if name != "reference"})
        return replace(self, steps={**self.steps, "reference": Reference(to=(to,))})

    def as_dict(self) -> dict[str, Any]:
        """Return every setting, in the form of a pipeline file."""
        steps = {name: step.model_dump(mode="json") for name, step in self.steps.items()}
        return {"format_version": FORMAT_VERSION, "steps": steps}

    def packages(self) -> dict[str, str]:
        """Return, for each plug-in step, the name and version of the package that provides it."""
        return {name: plugin_package(name) for name in self.steps if name not in STEPS}

    def check(self, channels: tuple[Channel, ...], reference: RecordedReference) -> None:
        """Raise a `RecordingError` if the pipeline cannot process a recording that has these channels."""
        if not any(channel.type == "eeg" for channel in channels):
            raise RecordingError(
                f"None of its channels ({join_truncated(channel.name for channel in channels)}) is EEG. "
                "Give the EEG channels the type EEG in channels.tsv."
            )
        channels = self.with_unrecorded_reference(channels, reference)
        is_after_channels = False
        for name, step in self._continuous_steps().items():
            try:
                step.check(channels)
            except RecordingError as error:
                if is_after_channels:
                    raise RecordingError(f"{error} The step {name} sees only what `channels` has kept.") from None
                raise
            if isinstance(step, Channels):
                channels, is_after_channels = tuple(step.describe(channels)), True

    def with_unrecorded_reference(
        self, channels: tuple[Channel, ...], reference: RecordedReference
    ) -> tuple[Channel, ...]:
        """Return the channels, followed by one for the recording's reference if it has none and a step asks for it."""
        channel, step = reference_channel(channels, reference), self.find(Reference)
        if channel and (
            len(channels) in self.channels.find((*channels, channel)) or (step and step.needs(channel, channels))
        ):
            return (*channels, channel)
        return channels

    def needed_rows(self, channels: tuple[Channel, ...]) -> list[int]:
        """Return the indices of the channels to read: all EEG channels, and any others that a step names or uses."""
        named = self._named_rows(channels)
        types = ("eeg", "eog") if self.find(Eyes) else ("eeg",)
        return [row for row, channel in enumerate(channels) if channel.type in types or row in named]

    def _named_rows(self, channels: tuple[Channel, ...]) -> list[int | None]:
        reference = self.find(Reference)
        return find_channels(self.channels.names, channels) + (
            find_channels(reference.to, channels) if reference else []
        )

    def _without_incomplete_eog(self, signal: Signal) -> Signal:
        """Leave out the EOG channels with missing values that only `eyes` would use, so that they cost no epochs."""
        if not self.find(Eyes):
            return signal
        named = self._named_rows(signal.channels)
        rows = [
            row
            for row, channel in enumerate(signal.channels)
            if channel.type != "eog" or row in named or np.isfinite(signal.data[row]).all()
        ]
        if len(rows) == len(signal.channels):
            return signal
        return signal.with_(data=signal.data[rows], channels=tuple(signal.channels[row] for row in rows))

    def run(
        self,
        signal: Signal,
        step_seconds: dict[str, float] | None = None,
        on_screened: Callable[[Signal], None] | None = None,
    ) -> Signal:
        """Apply the steps that come before `epochs`, and return the processed continuous signal.

        Args:
            signal: The signal as it was read from its file.
            step_seconds: A dict that receives the time that each step took.
            on_screened: Called with the unfiltered signal, after its missing values and units have been corrected.
        """
        step_seconds = {} if step_seconds is None else step_seconds
        started = time.perf_counter()
        signal = self._without_incomplete_eog(signal)
        signal = screening.mask_missing_values(signal.with_(recorded_rate=signal.rate))
        for step in self._continuous_steps().values():
            signal = step.screen(signal)
        if not self.find(Scale):
            signal = screening.correct_units(signal)
        if on_screened:
            on_screened(signal)
        if ica := self.find(Ica):
            signal = ica.with_training_copy(signal)
        step_seconds["screening"] = time.perf_counter() - started
        steps = self._fused_steps()
        first_to_combine = next(
            step
            for _, step in steps
            if isinstance(step, BadChannels | Reference | Asr | Ica | Eyes | Repair | Channels)
        )
        first_to_pick = next(step for _, step in steps if isinstance(step, Reference | Channels))
        for name, step in steps:
            started = time.perf_counter()
            if step is first_to_combine:
                signal = set_aside_channels(signal)
            if step is first_to_pick and (channels := self._all_channels(signal)) != signal.channels:
                signal = add_reference_channel(signal, channels[-1])
            signal = _apply_keeping_uncleaned(name, step, signal)
            _check_metrics(name, signal)
            if isinstance(step, BadChannels) and self.channels.exceeds_limit(self._all_channels(signal), signal.bad):
                signal = step.withdraw_on_sparse_cap(signal)
            step_seconds[name] = time.perf_counter() - started
        return signal

    def _all_channels(self, signal: Signal) -> tuple[Channel, ...]:
        return self.with_unrecorded_reference(signal.channels, signal.recorded_against)

    def _continuous_steps(self) -> dict[str, Step]:
        return {name: step for name, step in self.steps.items() if isinstance(step, Step)}

    def _fused_steps(self) -> list[tuple[str, Step]]:
        """Return the continuous steps, with neighbours merged wherever one pass can do the work of both."""
        fused: list[tuple[str, Step]] = []
        for name, step in self._continuous_steps().items():
            if fused and (merged := fused[-1][1].fuse(step)) is not None:
                fused[-1] = (f"{fused[-1][0]}+{name}", merged)
            else:
                fused.append((name, step))
        return fused


def _check_metrics(step_name: str, signal: Signal) -> None:
    """Raise an error for a metric that could not be stored as JSON and read back."""
    for name, value in signal.metrics.items():
        if not (isinstance(name, str) and isinstance(value, Real) and math.isfinite(value)):
            raise RecordingError(
                f"The step {step_name} set the metric {name!r} to {value!r}, but a metric must be a finite number "
                f"with a string as its name. Fix the step, or use {option('skip', step_name)}."
            )


def _apply_keeping_uncleaned(name: str, step: Step, signal: Signal) -> Signal:
    """Apply a step, and keep `Signal.uncleaned` up to date: it goes through every step but those that clean."""
    apply = partial(_apply_plugin, name, step) if name in plugin_steps() else step.apply
    uncleaned = signal.uncleaned
    if uncleaned is not None and not step.cleans:
        uncleaned = apply(signal.with_(data=uncleaned)).data
    output = apply(signal)
    if uncleaned is None and step.cleans and output.data is not signal.data:
        uncleaned = signal.data
    return output.with_(uncleaned=uncleaned)


def _apply_plugin(name: str, step: Step, signal: Signal) -> Signal:
    """Apply a plug-in's step, and check its output.

    Epochs are planned before any step runs, so a step that moved samples or channels would mislabel them.
    """
    output = step.apply(signal)
    is_valid = (
        isinstance(output, Signal)
        and (output.rate, output.channels) == (signal.rate, signal.channels)
        and np.shape(output.data) == signal.data.shape
        and np.isfinite(output.data).all()
    )
    if not is_valid:
        raise RecordingError(
            f"The step {name} must return a Signal of finite values, with the rate, channels and length that it was "
            f"given. Fix the step, or use {option('skip', name)}."
        )
    return output.with_(data=np.ascontiguousarray(output.data, np.float32))
