"""Lets the S3 clients of a process share botocore's description of S3.

Each session would parse it anew, which is most of the time that a client takes to build, and a worker builds
clients for every recording. Keys and settings stay with each session.
"""

from functools import cache
from typing import Any


def give_session(filesystem: Any) -> None:
    """Give an s3fs file system the session that it would make, unless it has one."""
    if filesystem.session is None:
        from aiobotocore.session import AioSession

        session = AioSession(**filesystem.kwargs)
        session.register_component("data_loader", _loader(session.get_config_variable("data_path")))
        filesystem.session = session


@cache
def _loader(data_path: str | None) -> Any:
    from botocore.loaders import create_loader

    return create_loader(data_path)
