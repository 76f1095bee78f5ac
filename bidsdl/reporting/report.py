"""`report`: writes the HTML report of a store or a run."""

from pathlib import Path
from typing import Any

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, MissingObjectError
from bidsdl.fs.location import Location
from bidsdl.reporting.store_page import store_page
from bidsdl.store.api import Store, get_reader, is_run, open_reader
from bidsdl.viz.style import drawing

_TITLE_SUFFIX = b"a bidsdl report</title>"
"""How the title of every report ends. Only a file with such a title may be replaced."""


def report(
    source: Any, output: str | Path, *, storage_options: dict[str, Any] | None = None, trust_code: bool = False
) -> str:
    """Write a self-contained HTML report on a store or a run.

    A store's report shows spectra, example epochs, the quality of each recording and a methods paragraph. A run's
    report shows scores, learning curves and explanations. That of a pre-trained encoder shows its loss, a map of its
    embeddings and linear probes. All can be viewed offline.

    Args:
        source: Path or URL of a store or a run, or an open Store or Run.
        output: Path or URL of the HTML file to write. An existing file is replaced only if it is a bidsdl report.
        storage_options: Options passed to the fsspec file systems of the source and the output.
        trust_code: Whether to import a run's `package.module:Class` model that is not part of an installed package.

    Returns:
        The path or URL of the written file.

    Raises:
        BidsdlError: If the source is neither a store nor a finished run, or `output` exists and is not a report.

    Examples:
        >>> path = bidsdl.report("rest.bidsdl", "rest-report.html")
        >>> path.endswith("rest-report.html")
        True
    """
    folder, name = Location.for_file(output, storage_options)
    existing = _read_head(folder, name)
    if existing and _TITLE_SUFFIX not in existing:
        raise BidsdlError(
            f"{folder.url(name)} exists and is not a bidsdl report. Choose another {option('output')} file."
        )
    with drawing():
        page = _render_source(source, storage_options, trust_code)
    folder.write(name, page.encode("utf-8", "replace"))
    return folder.url(name)


def _read_head(location: Location, name: str) -> bytes:
    try:
        return location.read(name, 0, 2**16)
    except MissingObjectError:
        return b""


def _render_source(source: Any, storage_options: dict[str, Any] | None, trust_code: bool) -> str:
    if isinstance(source, Store):
        return store_page(get_reader(source))
    if not is_run(source, storage_options):
        return store_page(open_reader(str(source), storage_options=storage_options))
    # These imports load PyTorch, which a store's report does not need.
    from bidsdl.reporting.encoder_page import encoder_page
    from bidsdl.reporting.run_page import run_page
    from bidsdl.runs.api import open_run_reader

    run = open_run_reader(source, storage_options=storage_options, trust_code=trust_code)
    return run_page(run) if run.has_head else encoder_page(run)
