from . import models as models
from . import preprocess as preprocess
from .catalogue.search import datasets
from .conversion.api import convert
from .dipoles.simulate import simulate_sources
from .errors import BidsdlError, BidsdlWarning
from .exporting.api import export
from .inference.evaluate import evaluate
from .inference.explain import explain
from .planning.inspect import inspect
from .planning.select import select
from .prediction.api import embed, predict
from .reporting.report import report
from .runs.api import Run, open_run
from .store.api import Store, info, open_store
from .store.verification import verify
from .stream.data_module import EpochDataModule as EpochDataModule
from .stream.iterable import EpochStream
from .stream.loader import loader
from .stream.map_style import EpochDataset
from .training.api import train
from .training.pretraining import pretrain

__version__: str
__all__ = [
    "BidsdlError",
    "BidsdlWarning",
    "EpochDataset",
    "EpochStream",
    "Run",
    "Store",
    "convert",
    "datasets",
    "embed",
    "evaluate",
    "explain",
    "export",
    "info",
    "inspect",
    "loader",
    "open_run",
    "open_store",
    "predict",
    "pretrain",
    "report",
    "select",
    "simulate_sources",
    "train",
    "verify",
]
