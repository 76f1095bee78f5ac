"""The steps that turn a recording's signal into clean epochs, and the pipelines that order them."""

from bidsdl.preprocess.algorithms.asr.subspace import asr
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step

__all__ = ["Signal", "Step", "asr"]
