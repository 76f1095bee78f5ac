"""Tells URLs from local paths, also after `pathlib` has turned `s3://lab/x` into `s3:/lab/x`."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from bidsdl.errors import BidsdlError

_IS_WINDOWS = os.name == "nt"
_URL = re.compile(r"(?![A-Za-z]:[/\\])[^/\\]*://")
"""A single letter before the colon is a drive."""
_COLLAPSED_URL = re.compile(
    r"(?:^|(?<=[/\\]))(?P<chain>(?:[a-z0-9]+::)*)(?P<scheme>[a-z][a-z0-9+]+):(?:[/\\]|$|(?<=openneuro:))", re.IGNORECASE
)
_FILE_URL = re.compile(r"file:(?://localhost(?=/)|//|(?=/))", re.IGNORECASE)


def as_path_or_url(given: object) -> str:
    """Return the text of a path or a URL. A URL that went through `pathlib` is restored, and `file://` is removed.

    Raises:
        BidsdlError: If a URL has been joined to a local folder.
    """
    text = str(given)
    if not _URL.match(text):
        text = _restore_url(text)
    return _file_url_to_path(text) if _FILE_URL.match(text) else text


def protocol_of(path_or_url: str) -> str:
    """Return the protocol of a result of `as_path_or_url`, which is "file" for a path."""
    return path_or_url.partition("://")[0] if _URL.match(path_or_url) else "file"


def is_accession(path_or_url: str) -> bool:
    return path_or_url.lower().startswith("openneuro:")


def local_path(given: object, name: str) -> Path:
    """Return the path for an argument that cannot be a URL. `name` is what an error calls the argument."""
    text = as_path_or_url(given)
    if protocol_of(text) != "file" or is_accession(text):
        raise BidsdlError(f"{name} must be on this machine, not a URL. Give a local path.")
    return Path(text).expanduser()


def _restore_url(path: str) -> str:
    match = next((match for match in _COLLAPSED_URL.finditer(path) if _is_scheme(match["scheme"].lower())), None)
    if match is None:
        return path
    folder, scheme, rest = path[: match.start()], match["scheme"].lower(), path[match.end() :].replace("\\", "/")
    if folder and os.path.lexists(path):  # Such a folder is never created here, but one that exists can be opened.
        return path
    separator = {"openneuro": ":", "file": ":///"}.get(scheme, "://")
    url = f"{match['chain']}{scheme}{separator}{rest.lstrip('/')}"
    # `absolute()` and `resolve()` put the current folder first.
    if folder and os.path.realpath(folder) != os.path.realpath(os.curdir):
        raise BidsdlError(
            f"The path joins a {scheme}: URL to the local folder {folder}. Give the URL alone, as a string."
        )
    return url


def _is_scheme(name: str) -> bool:
    from fsspec.registry import known_implementations, registry

    return name == "openneuro" or name in known_implementations or name in registry


def _file_url_to_path(url: str) -> str:
    path = _FILE_URL.sub("", url, count=1)
    if _IS_WINDOWS and re.match(r"/?[A-Za-z]:", path):
        path = path.removeprefix("/")
    elif _IS_WINDOWS and not path.startswith("/"):
        path = f"//{path}"  # file://server/share
    # `Path.as_uri()` escapes spaces, but a URL that is written by hand may hold a real percent sign.
    return path if os.path.lexists(path) else unquote(path)
