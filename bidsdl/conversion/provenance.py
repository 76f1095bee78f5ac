"""The provenance in a store's manifest: the source dataset and the versions of the software."""

from functools import cache
from importlib.metadata import version
from typing import Any

from bidsdl._version import __version__
from bidsdl.bids.dataset import Dataset
from bidsdl.core.text import get_entry
from bidsdl.preprocess.algorithms import ica
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.store.manifest import RecordingOutcome

_LIBRARIES = ("numpy", "scipy", "mne", "mne-bids", "pybids", "hedtools", "zarr", "pyarrow")
_DESCRIPTION_FIELDS = {
    "name": "Name",
    "license": "License",
    "doi": "DatasetDOI",
    "authors": "Authors",
    "how_to_acknowledge": "HowToAcknowledge",
    "hed_version": "HEDVersion",
}


def describe_source(metadata: DatasetMetadata) -> dict[str, Any]:
    """Describe the source dataset. Its path is left out, because the store may be shared."""
    source = {name: get_entry(metadata.dataset.description, entry) for name, entry in _DESCRIPTION_FIELDS.items()}
    annotations = [{"file": file.path.name, "labels": file.header.get("labels")} for file in metadata.annotations]
    # These two are left out where they are unknown, as they are in older stores.
    optional = {"version": metadata.dataset.version, "accession": metadata.dataset.accession}
    source |= {name: value for name, value in optional.items() if value}
    if metadata.inferred:
        source["inferred_hed"] = [tag.as_dict() for tag in metadata.inferred]
    return source | {"folder": metadata.dataset.root.name, "annotations": annotations}


def with_relative_paths(outcome: RecordingOutcome, dataset: Dataset) -> RecordingOutcome:
    """Return the outcome with the paths in its failure reason made relative to the root of the dataset."""
    if not outcome.reason:
        return outcome
    root = dataset.mirror.location if dataset.mirror else dataset.root
    return outcome.model_copy(update={"reason": outcome.reason.replace(f"{root}/", "")})


def versions(pipeline: Pipeline) -> dict[str, str]:
    """Return the versions of bidsdl, its libraries, and the packages that provide plug-in steps."""
    plugins = {f"step {name}": package for name, package in pipeline.packages().items()}
    optional = {name: version(name) for name in ica.LIBRARIES.values()} if "ica" in pipeline.steps else {}
    return {"bidsdl": __version__} | _library_versions() | optional | plugins


@cache
def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}
