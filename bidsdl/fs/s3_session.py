"""Lets all S3 clients in a process share botocore's parsed service model.

Parsing the model takes most of the time needed to build a client, and a conversion worker builds clients for every
recording. Credentials and settings are not shared: each client still has its own session.
"""

from functools import cache
from typing import Any


def ensure_session(filesystem: Any) -> None:
    """Give an s3fs file system a session that uses the shared service model, unless it has a session already."""
    if filesystem.session is None:
        from aiobotocore.session import AioSession

        session = AioSession(**filesystem.kwargs)
        session.register_component("data_loader", _shared_loader(session.get_config_variable("data_path")))
        filesystem.session = session


@cache
def _shared_loader(data_path: str | None) -> Any:
    from botocore.loaders import create_loader

    return create_loader(data_path)
