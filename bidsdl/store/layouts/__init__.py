"""The registry of layouts."""

from bidsdl.store.layouts.base import Layout
from bidsdl.store.layouts.webdataset import TarLayout
from bidsdl.store.layouts.zarr import ZarrLayout

LAYOUTS: dict[str, type[Layout]] = {"zarr": ZarrLayout, "webdataset": TarLayout}
