"""A pipeline: steps in order, and how they run on one recording."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from bidsdl.core import plugins
from bidsdl.core.formatting import join_truncated
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels
from bidsdl.preprocess import screening
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step, StepConfig
from bidsdl.preprocess.steps.asr import Asr
from bidsdl.preprocess.steps.bad_channels import BadChannels
from bidsdl.preprocess.steps.baseline import RemoveMean
from bidsdl.preprocess.steps.channels import Channels
from bidsdl.preprocess.steps.epochs import Epochs
from bidsdl.preprocess.steps.filter import Filter
from bidsdl.preprocess.steps.notch import Notch
from bidsdl.preprocess.steps.reference import Reference
from bidsdl.preprocess.steps.reject import Reject
from bidsdl.preprocess.steps.resample import Resample
from bidsdl.preprocess.steps.scale import Scale

FORMAT_VERSION = 1
ALGORITHMS_VERSION = 1
"""Raised whenever the same pipeline would give other values, so that results are not reused across the change."""

STEPS: dict[str, type[StepConfig]] = {
    "scale": Scale,
    "baseline": RemoveMean,
    "filter": Filter,
    "resample": Resample,
    "notch": Notch,
    "bad_channels": BadChannels,
    "reference": Reference,
    "asr": Asr,
    "channels": Channels,
    "epochs": Epochs,
    "reject": Reject,
}
"""In their usual order, which is where `--set` puts a step that a pipeline lacks."""

S = TypeVar("S", bound=StepConfig)


def added_steps() -> dict[str, str]:
    """Return the steps of plug-ins, each with the name of its entry point."""
    offered = {name.replace("-", "_"): name for name in plugins.offered("steps")}
    return {name: entry for name, entry in offered.items() if name not in STEPS}


def step_class(name: str) -> type[StepConfig]:
    return STEPS.get(name) or plugins.load_class("steps", added_steps()[name], Step)


def _checked(name: str, before: Signal, after: Any) -> Signal:
    """Epochs are planned before any step runs, so a plug-in that moved samples or channels would mislabel them."""
    same = isinstance(after, Signal) and (after.rate, after.channels) == (before.rate, before.channels)
    if not (same and np.shape(after.data) == before.data.shape and np.isfinite(after.data).all()):
        raise RecordingError(
            f"The step {name} must return a Signal of finite values, with the rate, channels and length that it was "
            "given. Correct it, or use --skip."
        )
    return after.with_(data=np.ascontiguousarray(after.data, np.float32))


@dataclass(frozen=True)
class Pipeline:
    """Steps by name, in order. It always has `channels` and `epochs`."""

    steps: Mapping[str, StepConfig]

    def find(self, kind: type[S]) -> S | None:
        return next((step for step in self.steps.values() if isinstance(step, kind)), None)

    @property
    def epochs(self) -> Epochs:
        return self.find(Epochs) or Epochs()

    @property
    def channels(self) -> Channels:
        return self.find(Channels) or Channels()

    def with_channels(self, names: list[str]) -> "Pipeline":
        return Pipeline({**self.steps, "channels": self.channels.model_copy(update={"names": tuple(names)})})

    def as_dict(self) -> dict[str, Any]:
        """Return every setting, as the content of a pipeline file."""
        steps = {name: step.model_dump(mode="json") for name, step in self.steps.items()}
        return {"format_version": FORMAT_VERSION, "steps": steps}

    def packages(self) -> dict[str, str]:
        """Return the name and version of the package behind each step that is a plug-in's."""
        return {name: plugins.package("steps", added_steps()[name]) for name in self.steps if name not in STEPS}

    def check(self, channels: tuple[Channel, ...]) -> None:
        """Refuse a cap that the pipeline cannot work on."""
        if not any(channel.type == "eeg" for channel in channels):
            raise RecordingError(
                f"None of its channels ({join_truncated(channel.name for channel in channels)}) is EEG. "
                "Give the EEG channels the type EEG in channels.tsv."
            )
        for step in self._continuous().values():
            step.check(channels)
            channels = tuple(step.describe(channels)) if isinstance(step, Channels) else channels

    def needed_rows(self, channels: tuple[Channel, ...]) -> list[int]:
        """Return the channels to read: the EEG, and whichever others a step names."""
        reference = self.find(Reference)
        named = find_channels(self.channels.names, channels) + find_channels(
            reference.to if reference else (), channels
        )
        return [row for row, channel in enumerate(channels) if channel.type == "eeg" or row in named]

    def run(
        self, signal: Signal, seconds: dict[str, float] | None = None, watch: Callable[[Signal], None] | None = None
    ) -> Signal:
        """Apply the steps that come before `epochs`, and note in `seconds` how long each took.

        `watch` is shown the signal as it was recorded, once its missing values and its units are dealt with.
        """
        seconds = {} if seconds is None else seconds
        began = time.perf_counter()
        signal = screening.without_missing_values(signal)
        for step in self._continuous().values():
            signal = step.screen(signal)
        if not self.find(Scale):
            signal = screening.in_microvolts(signal)
        if watch:
            watch(signal)
        seconds["screening"] = time.perf_counter() - began
        for name, step in self._fused():
            began = time.perf_counter()
            signal = _checked(name, signal, step.apply(signal)) if name in added_steps() else step.apply(signal)
            seconds[name] = time.perf_counter() - began
        return signal

    def _continuous(self) -> dict[str, Step]:
        return {name: step for name, step in self.steps.items() if isinstance(step, Step)}

    def _fused(self) -> list[tuple[str, Step]]:
        fused: list[tuple[str, Step]] = []
        for name, step in self._continuous().items():
            if fused and (both := fused[-1][1].fuse(step)) is not None:
                fused[-1] = (f"{fused[-1][0]}+{name}", both)
            else:
                fused.append((name, step))
        return fused
