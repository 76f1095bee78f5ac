"""Reads a range from a web server, which may be a stranger's."""

from typing import Any


def read_range(filesystem: Any, url: str, start: int, stop: int) -> bytes:
    """Hold no more of a response than was asked for. fsspec reads on for as long as the server keeps sending."""
    from fsspec.asyn import sync

    return sync(filesystem.loop, _range, filesystem, url, start, stop)


async def _range(filesystem: Any, url: str, start: int, stop: int) -> bytes:
    ours = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
    options = filesystem.kwargs | {"headers": dict(filesystem.kwargs.get("headers", {})) | ours}
    session = await filesystem.set_session()
    async with session.get(filesystem.encode_url(url), **options) as response:
        response.raise_for_status()
        # A server that knows no ranges sends the object from its start.
        place, parts = start if response.status == 206 else 0, []
        while place < stop and (part := await response.content.read(stop - place)):
            parts.append(part[max(start - place, 0) :])
            place += len(part)
        return b"".join(parts)
