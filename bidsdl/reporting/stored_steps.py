"""Rebuilds the steps that made a store, so that the report can ask them how to describe their work."""

from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from bidsdl.errors import BidsdlError
from bidsdl.preprocess.registry import STEPS, plugin_package, plugin_steps, step_class
from bidsdl.preprocess.step import StepConfig
from bidsdl.store.manifest import Manifest


@dataclass(frozen=True)
class StoredStep:
    """One step of the pipeline in a store's manifest."""

    name: str
    options: dict[str, Any]
    step: StepConfig
    """The step itself. If it is not available here, this is a bare `StepConfig`, which says nothing about itself."""


def stored_steps(manifest: Manifest) -> list[StoredStep]:
    """Return the steps of a store's pipeline, in order. The list is empty if no pipeline made the store."""
    steps = manifest.pipeline.get("steps") or {}
    return [StoredStep(name, options, _rebuild(name, options, manifest)) for name, options in steps.items()]


def _rebuild(name: str, options: dict[str, Any], manifest: Manifest) -> StepConfig:
    # Another version of a plug-in may work differently, and would then describe something that was not done.
    is_same_plugin = name in plugin_steps() and plugin_package(name) == manifest.versions.get(f"step {name}")
    is_bundled = name in STEPS and f"step {name}" not in manifest.versions
    if not (is_bundled or is_same_plugin):
        return StepConfig()
    try:
        return step_class(name).model_validate(options)
    except (BidsdlError, ValidationError):
        return StepConfig()
