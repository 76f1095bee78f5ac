"""Writes the dataset_description.json that makes a store's folder a BIDS derivative."""

import json
from typing import Any

from bidsdl.bids.layout.mirror import DESCRIPTION
from bidsdl.errors import BidsdlError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.store.manifest import read_manifest

_BIDS_VERSION = "1.10.0"
_GENERATOR = {
    "Name": "bidsdl",
    "Description": "Cleaned EEG epochs. bidsdl.json holds the selection and the pipeline, with every setting.",
}


def check_description(location: Location) -> None:
    """Raise an error if the folder has a dataset description that bidsdl did not write."""
    try:
        description = json.loads(location.read(DESCRIPTION, 0, 2**20))
        generator = description["GeneratedBy"][0]["Name"]
    except MissingObjectError:
        return
    except (ValueError, LookupError, TypeError):
        generator = None
    if generator != _GENERATOR["Name"]:
        raise BidsdlError(f"{location.url(DESCRIPTION)} describes another dataset. Use a new or empty output folder.")


def write_description(location: Location) -> None:
    """Describe the store at this location as a derivative of its source dataset."""
    manifest = read_manifest(location)
    source = manifest.source
    content: dict[str, Any] = {
        "Name": f"Epochs of {source['name'] or source['folder']}",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [_GENERATOR | {"Version": manifest.versions["bidsdl"]}],
        "SourceDatasets": [{"DOI": source["doi"]}] if source["doi"] else None,
        "License": source["license"],
        "HowToAcknowledge": source["how_to_acknowledge"],
    }
    nonempty = {name: value for name, value in content.items() if value}
    location.write(DESCRIPTION, json.dumps(nonempty, indent=2).encode() + b"\n")
