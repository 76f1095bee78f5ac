"""From a BIDS EEG dataset to a PyTorch stream.

The public names are listed in `__init__.pyi`. They load on first use, so importing the package is fast.
"""

import lazy_loader

from bidsdl._version import __version__ as __version__

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `from bidsdl import *` must not replace a variable with such a common name as `models`, or load Lightning.
__all__ = [name for name in _names if name not in ("models", "preprocess", "EpochDataModule")]
