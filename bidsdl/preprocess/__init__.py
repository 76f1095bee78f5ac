"""Preprocessing: the steps that clean a recording's signal, and the pipelines that run them in order."""

from bidsdl.preprocess.algorithms.asr.subspace import asr
from bidsdl.preprocess.metrics import Metric
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.step import Step

__all__ = ["Metric", "Signal", "Step", "asr"]
