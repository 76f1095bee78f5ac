"""Reads byte ranges from a web server, which may be untrusted."""

from typing import Any


def read_range(filesystem: Any, url: str, start: int, stop: int) -> bytes:
    """Return the bytes from `start` up to `stop`, using the session of an fsspec HTTP file system.

    This never holds more bytes than were requested. fsspec itself reads for as long as the server keeps sending.
    """
    from fsspec.asyn import sync

    return sync(filesystem.loop, _read_range_async, filesystem, url, start, stop)


async def _read_range_async(filesystem: Any, url: str, start: int, stop: int) -> bytes:
    headers = dict(filesystem.kwargs.get("headers", {}))
    headers |= {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
    options = filesystem.kwargs | {"headers": headers}
    session = await filesystem.set_session()
    async with session.get(filesystem.encode_url(url), **options) as response:
        response.raise_for_status()
        # A server that does not support ranges sends the object from its first byte.
        position = start if response.status == 206 else 0
        chunks = []
        while position < stop and (chunk := await response.content.read(stop - position)):
            chunks.append(chunk[max(start - position, 0) :])
            position += len(chunk)
        return b"".join(chunks)
