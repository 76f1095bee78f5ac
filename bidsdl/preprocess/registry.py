"""The steps that a pipeline can name: the bundled ones, and those of plug-ins."""

from bidsdl.core import plugins
from bidsdl.preprocess.step import Step, StepConfig
from bidsdl.preprocess.steps.asr import Asr
from bidsdl.preprocess.steps.bad_channels import BadChannels
from bidsdl.preprocess.steps.baseline import RemoveMean
from bidsdl.preprocess.steps.channels import Channels
from bidsdl.preprocess.steps.epochs import Epochs
from bidsdl.preprocess.steps.eyes import Eyes
from bidsdl.preprocess.steps.filter import Filter
from bidsdl.preprocess.steps.ica import Ica
from bidsdl.preprocess.steps.notch import Notch
from bidsdl.preprocess.steps.reference import Reference
from bidsdl.preprocess.steps.reject import Reject
from bidsdl.preprocess.steps.repair import Repair
from bidsdl.preprocess.steps.resample import Resample
from bidsdl.preprocess.steps.scale import Scale

STEPS: dict[str, type[StepConfig]] = {
    "scale": Scale,
    "baseline": RemoveMean,
    "filter": Filter,
    "resample": Resample,
    "notch": Notch,
    "bad_channels": BadChannels,
    "reference": Reference,
    "asr": Asr,
    "ica": Ica,
    "eyes": Eyes,
    "repair": Repair,
    "channels": Channels,
    "epochs": Epochs,
    "reject": Reject,
}
"""The bundled steps in their usual order. Setting an option of a step that a pipeline lacks adds it in this place."""


def plugin_steps() -> dict[str, str]:
    """Map the name of each plug-in step to the name of its entry point. A bundled step hides one of the same name."""
    entry_points = {name.replace("-", "_"): name for name in plugins.offered("steps")}
    return {name: entry_point for name, entry_point in entry_points.items() if name not in STEPS}


def plugin_package(name: str) -> str:
    """Return the name and version of the package that provides a plug-in step."""
    return plugins.package("steps", plugin_steps()[name])


def step_class(name: str) -> type[StepConfig]:
    """Return the class of a bundled step, or import that of a plug-in step."""
    return STEPS.get(name) or plugins.load_class("steps", plugin_steps()[name], Step)
