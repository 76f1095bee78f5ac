"""From a BIDS EEG dataset to a PyTorch stream.

The public names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bidsdl._version import __version__ as __version__

_HOMES = {
    "BidsdlError": "bidsdl.errors",
    "BidsdlWarning": "bidsdl.errors",
    "EpochDataset": "bidsdl.stream.map_style",
    "EpochStream": "bidsdl.stream.iterable",
    "Run": "bidsdl.runs.api",
    "Store": "bidsdl.store.api",
    "convert": "bidsdl.conversion.api",
    "embed": "bidsdl.inference.predict",
    "evaluate": "bidsdl.inference.evaluate",
    "explain": "bidsdl.inference.explain",
    "info": "bidsdl.store.summary",
    "inspect": "bidsdl.planning.inspect",
    "loader": "bidsdl.stream.loader",
    "open_run": "bidsdl.runs.api",
    "open_store": "bidsdl.store.api",
    "predict": "bidsdl.inference.predict",
    "report": "bidsdl.reporting.report",
    "select": "bidsdl.planning.select",
    "simulate_sources": "bidsdl.dipoles.simulate",
    "train": "bidsdl.training.api",
    "verify": "bidsdl.store.verification",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from bidsdl.conversion.api import convert as convert
    from bidsdl.dipoles.simulate import simulate_sources as simulate_sources
    from bidsdl.errors import BidsdlError as BidsdlError
    from bidsdl.errors import BidsdlWarning as BidsdlWarning
    from bidsdl.inference.evaluate import evaluate as evaluate
    from bidsdl.inference.explain import explain as explain
    from bidsdl.inference.predict import embed as embed
    from bidsdl.inference.predict import predict as predict
    from bidsdl.planning.inspect import inspect as inspect
    from bidsdl.planning.select import select as select
    from bidsdl.reporting.report import report as report
    from bidsdl.runs.api import Run as Run
    from bidsdl.runs.api import open_run as open_run
    from bidsdl.store.api import Store as Store
    from bidsdl.store.api import open_store as open_store
    from bidsdl.store.summary import info as info
    from bidsdl.store.verification import verify as verify
    from bidsdl.stream.iterable import EpochStream as EpochStream
    from bidsdl.stream.loader import loader as loader
    from bidsdl.stream.map_style import EpochDataset as EpochDataset
    from bidsdl.training.api import train as train


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bidsdl' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
