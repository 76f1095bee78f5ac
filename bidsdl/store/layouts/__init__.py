"""The registry of store layouts. To add a layout, write a subclass of `Layout` and list it in `LAYOUTS`."""

from bidsdl.core.formatting import suggest_choices
from bidsdl.errors import BidsdlError
from bidsdl.store.layouts.base import Layout
from bidsdl.store.layouts.webdataset import TarLayout
from bidsdl.store.layouts.zarr import ZarrLayout

LAYOUTS: dict[str, type[Layout]] = {"zarr": ZarrLayout, "webdataset": TarLayout}
"""The keys are the values of the `format` option, and are stored in the manifest."""


def get_layout(format: str) -> type[Layout]:
    """Return the layout class for a format name, or raise a `BidsdlError` that lists the known formats."""
    if not isinstance(format, str) or format not in LAYOUTS:
        raise BidsdlError(f'The store format "{format}" is unknown. {suggest_choices(str(format), LAYOUTS)}')
    return LAYOUTS[format]
