"""Where a store's data came from, and what made it."""

from functools import cache
from importlib.metadata import version
from typing import Any

from bidsdl._version import __version__
from bidsdl.bids.dataset import Dataset
from bidsdl.core.text import field
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.selection.survey import Survey
from bidsdl.store.manifest import Fate

_LIBRARIES = ("numpy", "scipy", "mne", "mne-bids", "pybids", "hedtools", "zarr", "pyarrow")
_DESCRIBED = {
    "name": "Name",
    "license": "License",
    "doi": "DatasetDOI",
    "authors": "Authors",
    "how_to_acknowledge": "HowToAcknowledge",
    "hed_version": "HEDVersion",
}


def source_of(found: Survey) -> dict[str, Any]:
    """Describe the dataset. Its path is left out: a store may be shared."""
    source = {name: field(found.dataset.description, entry) for name, entry in _DESCRIBED.items()}
    annotations = [{"file": file.path.name, "labels": file.header.get("labels")} for file in found.annotations]
    return source | {"folder": found.dataset.root.name, "annotations": annotations}


def without_paths(fate: Fate, dataset: Dataset) -> Fate:
    """Return a fate whose reason names files from the dataset's top folder."""
    return fate.model_copy(update={"reason": fate.reason and fate.reason.replace(f"{dataset.url}/", "")})


def versions(pipeline: Pipeline) -> dict[str, str]:
    added = {f"step {name}": package for name, package in pipeline.packages().items()}
    return {"bidsdl": __version__} | _library_versions() | added


@cache
def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}
