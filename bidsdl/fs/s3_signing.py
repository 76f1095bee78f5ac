"""Presigns S3 URLs without building a botocore client, when the settings are simple enough.

Building a client takes as long as five round trips, in every process. It is not needed to sign with static
credentials for a known endpoint. The URLs are identical to those that the client would return.
"""

import os
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

SIGNATURE_SECONDS = 300

_SIMPLE_PROFILE_SETTINGS = {"aws_access_key_id", "aws_secret_access_key", "aws_session_token", "region", "output"}
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
_URL_VARIABLES = re.compile(r"AWS_(S3_.*|AUTH_.*|DEFAULTS_MODE|.*ENDPOINT.*)")
"""Matches the environment variables that can change a presigned URL."""
_SIMPLE_BUCKET = re.compile(r"(?=.{3,63}$)[a-z0-9]+(-[a-z0-9]+)*")
_SIMPLE_ENDPOINT = re.compile(r"https?://(?!.*amazonaws)[a-z0-9.-]+(:[0-9]+)?/?")
_REGION_ALIAS = re.compile(r"fips|global|external")
"""Matches the region names that botocore replaces with others."""
_STANDARD_REGION = re.compile(r"(af|ap|ca|eu|il|me|mx|sa|us)-[a-z]+-[0-9]")
"""Matches Amazon's standard regions, which share one endpoint."""


def make_signer(filesystem: Any, root: str, bucket_region: str | None = None) -> Callable[[str], str] | None:
    """Return a function that presigns the name of an object in `root`, or None if that needs s3fs's client.

    `bucket_region` is the region that the server has redirected to, which replaces that of the settings.
    """
    from botocore.auth import S3SigV4QueryAuth
    from botocore.awsrequest import AWSRequest
    from botocore.session import Session

    bucket, _, folder = root.partition("/")
    session = Session(include_builtin_handlers=False, profile=filesystem.kwargs.get("profile"))
    if not _SIMPLE_BUCKET.fullmatch(bucket) or "?" in folder or not _has_simple_settings(filesystem, session):
        return None
    region = filesystem.client_kwargs.get("region_name") or session.get_config_variable("region") or "us-east-1"
    region = bucket_region or region
    bucket_url = _bucket_url(filesystem, bucket, region, is_regional=bool(bucket_region))
    credentials = None if filesystem.anon else _static_credentials(filesystem, session)
    if not bucket_url or not (credentials or filesystem.anon) or _REGION_ALIAS.search(region):
        return None

    def sign(name: str) -> str:
        key = f"{folder}/{name}" if folder else name
        request = AWSRequest("GET", f"{bucket_url}/{quote(key)}")
        if credentials:
            S3SigV4QueryAuth(credentials, "s3", region, SIGNATURE_SECONDS).add_auth(request)
        return request.url

    return sign


def _has_simple_settings(filesystem: Any, session: Any) -> bool:
    """Return whether the options, the profile and the environment set only what `make_signer` takes into account."""
    return (
        filesystem.client_kwargs.keys() <= {"endpoint_url", "region_name"}
        and filesystem.config_kwargs.get("signature_version", "s3v4") == "s3v4"
        and "region_name" not in filesystem.config_kwargs
        and session.get_scoped_config().keys() <= _SIMPLE_PROFILE_SETTINGS
        and set(filter(_URL_VARIABLES.fullmatch, os.environ)) <= set(_ENDPOINT_VARIABLES)
    )


def _bucket_url(filesystem: Any, bucket: str, region: str, is_regional: bool) -> str | None:
    endpoints = (
        filesystem.endpoint_url,
        filesystem.client_kwargs.get("endpoint_url"),
        *map(os.getenv, _ENDPOINT_VARIABLES),
    )
    if endpoint := next(filter(None, endpoints), None):
        return f"{endpoint.rstrip('/')}/{bucket}" if _SIMPLE_ENDPOINT.fullmatch(endpoint) else None
    service = f"s3.{region}" if is_regional else "s3"
    return (
        f"https://{bucket}.{service}.amazonaws.com"
        if filesystem.use_ssl and _STANDARD_REGION.fullmatch(region)
        else None
    )


def _static_credentials(filesystem: Any, session: Any) -> Any:
    """Return the credentials if they need no request to a server and do not expire, and otherwise None."""
    from botocore.credentials import Credentials

    if filesystem.key and filesystem.secret:
        return Credentials(filesystem.key, filesystem.secret, filesystem.token)
    if filesystem.key or filesystem.secret:
        return None
    in_environment = os.getenv("AWS_ACCESS_KEY_ID") and not filesystem.kwargs.get("profile")
    if not in_environment and "aws_access_key_id" not in session.get_scoped_config():
        return None
    credentials = session.get_credentials()
    return credentials if type(credentials) is Credentials else None
