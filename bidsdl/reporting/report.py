"""`report`: from a store or a run to one HTML file."""

import os
from pathlib import Path
from typing import Any

from bidsdl.errors import BidsdlError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.reporting.store_page import store_page
from bidsdl.store.api import Store, get_reader, open_reader
from bidsdl.store.manifest import RUN
from bidsdl.viz.style import drawing

_OWN_TITLE = b"a bidsdl report</title>"


def report(
    source: Any, output: str | Path, *, storage_options: dict[str, Any] | None = None, trust_code: bool = False
) -> str:
    """Write a report that needs no network, and return where it is.

    Args:
        source: A store or a run: open, or as a path or an fsspec URL.
        output: The file: a path or an fsspec URL. Only an earlier report is replaced.
        storage_options: For whichever of them are URLs.
        trust_code: As for `open_run`.
    """
    folder, name = Location.for_file(output, storage_options)
    start = _start_of(folder, name)
    if start and _OWN_TITLE not in start:
        raise BidsdlError(f"{folder.url(name)} exists, and is not a bidsdl report. Give -o another file.")
    with drawing():
        page = _page(source, storage_options, trust_code)
    folder.write(name, page.encode("utf-8", "replace"))
    return folder.url(name)


def _start_of(location: Location, name: str) -> bytes:
    try:
        return location.read(name, 0, 2**16)
    except MissingObjectError:
        return b""


def _page(source: Any, storage_options: dict[str, Any] | None, trust_code: bool) -> str:
    if isinstance(source, Store):
        return store_page(get_reader(source))
    if isinstance(source, str | os.PathLike) and Location(str(source), storage_options).size(RUN) is None:
        return store_page(open_reader(str(source), storage_options=storage_options))
    # Only now, since a store's report needs no torch.
    from bidsdl.reporting.run_page import run_page
    from bidsdl.runs.api import open_run_reader

    return run_page(open_run_reader(source, storage_options=storage_options, trust_code=trust_code))
