"""Signs the URLs of S3 objects without a client, where the settings are plain.

botocore takes as long as five round trips to build a client, in each process, and none of it is needed to sign with
fixed keys for a known address. The URLs are those that the client would give.
"""

import os
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

SIGNATURE_SECONDS = 300

_PLAIN_PROFILE = {"aws_access_key_id", "aws_secret_access_key", "aws_session_token", "region", "output"}
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
_ADDRESS_VARIABLES = re.compile(r"AWS_(S3_.*|AUTH_.*|DEFAULTS_MODE|.*ENDPOINT.*)")
_BUCKET = re.compile(r"(?=.{3,63}$)[a-z0-9]+(-[a-z0-9]+)*")
_ENDPOINT = re.compile(r"https?://(?!.*amazonaws)[a-z0-9.-]+(:[0-9]+)?/?")
_SPECIAL_REGION = re.compile(r"fips|global|external")
"""Names that botocore turns into others."""
_REGION = re.compile(r"(af|ap|ca|eu|il|me|mx|sa|us)-[a-z]+-[0-9]")
"""Amazon's main ones, which share an address."""


def plain_signer(filesystem: Any, root: str) -> Callable[[str], str] | None:
    """Return a function from a name below `root` to its URL, or None if only s3fs's client can tell."""
    from botocore.auth import S3SigV4QueryAuth
    from botocore.awsrequest import AWSRequest
    from botocore.session import Session

    client, (bucket, _, folder) = filesystem.client_kwargs, root.partition("/")
    session = Session(include_builtin_handlers=False, profile=filesystem.kwargs.get("profile"))
    if not (
        _BUCKET.fullmatch(bucket)
        and "?" not in folder
        and client.keys() <= {"endpoint_url", "region_name"}
        and filesystem.config_kwargs.get("signature_version", "s3v4") == "s3v4"
        and "region_name" not in filesystem.config_kwargs
        and session.get_scoped_config().keys() <= _PLAIN_PROFILE
        and set(filter(_ADDRESS_VARIABLES.fullmatch, os.environ)) <= set(_ENDPOINT_VARIABLES)
    ):
        return None
    region = client.get("region_name") or session.get_config_variable("region") or "us-east-1"
    address, keys = _address(filesystem, bucket, region), None if filesystem.anon else _fixed_keys(filesystem, session)
    if not address or not (keys or filesystem.anon) or _SPECIAL_REGION.search(region):
        return None

    def sign(name: str) -> str:
        request = AWSRequest("GET", f"{address}/{quote(f'{folder}/{name}' if folder else name)}")
        if keys:
            S3SigV4QueryAuth(keys, "s3", region, SIGNATURE_SECONDS).add_auth(request)
        return request.url

    return sign


def _address(filesystem: Any, bucket: str, region: str) -> str | None:
    named = (
        filesystem.endpoint_url,
        filesystem.client_kwargs.get("endpoint_url"),
        *map(os.getenv, _ENDPOINT_VARIABLES),
    )
    if endpoint := next(filter(None, named), None):
        return f"{endpoint.rstrip('/')}/{bucket}" if _ENDPOINT.fullmatch(endpoint) else None
    return f"https://{bucket}.s3.amazonaws.com" if filesystem.use_ssl and _REGION.fullmatch(region) else None


def _fixed_keys(filesystem: Any, session: Any) -> Any:
    """Return the keys, if they can be had without asking a server and never expire."""
    from botocore.credentials import Credentials

    if filesystem.key and filesystem.secret:
        return Credentials(filesystem.key, filesystem.secret, filesystem.token)
    in_environment = os.getenv("AWS_ACCESS_KEY_ID") and not filesystem.kwargs.get("profile")
    if (
        filesystem.key
        or filesystem.secret
        or not (in_environment or "aws_access_key_id" in session.get_scoped_config())
    ):
        return None
    keys = session.get_credentials()
    return keys if type(keys) is Credentials else None
