"""Finds out whether the credentials of an S3 client have been rotated since it looked them up."""

from typing import Any

from bidsdl.fs.s3_session import ensure_session


def are_looked_up(filesystem: Any) -> bool:
    """Return whether an s3fs file system finds its credentials in the AWS settings, instead of being given them."""
    return not (filesystem.key or filesystem.client_kwargs.get("aws_access_key_id"))


def have_changed(old: Any, new: Any) -> bool:
    """Return whether a new s3fs file system finds credentials, and others than the old one uses.

    botocore reads a credentials file only once, and runs a `credential_process` again only if that has stated when its
    credentials expire. A new session starts afresh.
    """
    found = _current(new)
    return found is not None and (old.anon or found != _current(old))


def _current(filesystem: Any) -> Any:
    from botocore.exceptions import BotoCoreError, ClientError
    from fsspec.asyn import sync

    try:
        ensure_session(filesystem)
        return sync(filesystem.loop, _look_up, filesystem.session)
    except (BotoCoreError, ClientError, OSError, RuntimeError, ValueError):  # A file may be only half written.
        return None


async def _look_up(session: Any) -> Any:
    credentials = await session.get_credentials()
    return credentials and await credentials.get_frozen_credentials()
