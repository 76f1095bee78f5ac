"""Turns an accession number, such as `openneuro:ds004504`, into a location in OpenNeuro's public bucket."""

import re
from typing import Any

from bidsdl.bids.layout.mirror import DESCRIPTION, Mirror
from bidsdl.errors import BidsdlError, StorageError
from bidsdl.fs.location import Location

PREFIX = "openneuro:"
_BUCKET = "openneuro.org"
_REGION = "us-east-1"


def parse_accession(dataset: str) -> str | None:
    """Return the accession number in `openneuro:ds004504`, or None if the text does not start with that prefix."""
    if not dataset.lower().startswith(PREFIX):
        return None
    accession = dataset[len(PREFIX) :].strip("/ ").lower()
    if re.fullmatch(r"ds[0-9]{6}", accession):
        return accession
    if match := re.fullmatch(r"(ds[0-9]{6})[:@/.](versions/)?v?[0-9.]+", accession):
        raise BidsdlError(
            f"{dataset} names a version, but OpenNeuro's bucket holds only the latest. Write {PREFIX}{match[1]}, or "
            "download that version and give its folder."
        )
    digits = re.fullmatch(r"(?:ds)?0*([0-9]{1,6})", accession)
    hint = f"Did you mean {PREFIX}ds{digits[1]:0>6}?" if digits else f"An example is {PREFIX}ds004504."
    raise BidsdlError(f'"{dataset}" has no accession number, which is "ds" and six digits. {hint}')


def open_mirror(accession: str, storage_options: dict[str, Any] | None) -> Mirror:
    """List a public dataset. Of the `storage_options` only the endpoint is used, so no credentials are ever sent."""
    given = storage_options or {}
    options: dict[str, Any] = {"anon": True, "client_kwargs": {"region_name": _REGION}}
    if endpoint := given.get("endpoint_url") or (given.get("client_kwargs") or {}).get("endpoint_url"):
        options["endpoint_url"] = endpoint
    location = Location(f"s3://{_BUCKET}/{accession}", options)
    try:
        mirror = Mirror(location)
    except StorageError as error:
        # The general advice, to check credentials or create the bucket, does not apply here.
        cause = re.split(r"\. (?:Check|Create) ", str(error))[0]
        raise StorageError(
            f"{cause}. {PREFIX}{accession} is read without credentials. Check the network, and that no endpoint, "
            "such as AWS_ENDPOINT_URL, leads to another server."
        ) from None
    if mirror.root / DESCRIPTION not in mirror.files:
        raise BidsdlError(
            f"OpenNeuro has no public dataset {accession}: there is no {location.url(DESCRIPTION)}. Check the "
            "accession number. A private dataset must be downloaded first."
        )
    return mirror
