"""Turns what a transform returns into tensors, and joins those into batches."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch.utils.data import default_collate

from bidsdl.errors import BidsdlError


def as_tensors(value: Any) -> Any:
    """Return a transform's result with arrays and numbers as tensors, keeping its tuples, lists and dicts."""
    if value is None:
        raise BidsdlError("transform returned None. It must return the epoch, even if it changes it in place.")
    if isinstance(value, np.ndarray) and min(value.strides, default=0) < 0:
        value = value.copy()  # A tensor cannot view a flipped array.
    if isinstance(value, torch.Tensor | np.ndarray | np.generic | Number) or _is_one_array(value):
        return torch.as_tensor(value)
    return map_parts(as_tensors, value) if isinstance(value, Mapping | tuple | list) else value


def stack(values: Sequence[Any]) -> Any:
    """Join the results of `as_tensors` for several epochs into one batch of the same structure."""
    try:
        batch = default_collate(list(values))
    except (RuntimeError, TypeError, KeyError) as error:
        raise BidsdlError(
            f"The results of transform cannot be joined into a batch ({error}). Return tensors of one shape for every "
            "epoch, alone or in a tuple or dict, or give the loader a collate_fn."
        ) from error
    return tuple(batch) if type(values[0]) is tuple else batch


def as_arrays(value: Any) -> Any:
    """Return a batch with NumPy arrays in the place of its tensors."""
    if isinstance(value, torch.Tensor):
        return value.numpy()
    return map_parts(as_arrays, value) if isinstance(value, Mapping | tuple | list) else value


def map_parts(function: Callable[[Any], Any], value: Mapping[Any, Any] | tuple[Any, ...] | list[Any]) -> Any:
    """Apply a function to each part of a dict, list, tuple or named tuple."""
    if isinstance(value, Mapping):
        return {key: function(part) for key, part in value.items()}
    parts = [function(part) for part in value]
    return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)


def _is_one_array(value: Any) -> bool:
    """Return whether a value spells out one array: it holds only numbers, or is a list of such rows of one shape."""
    if isinstance(value, list) and not any(isinstance(part, torch.Tensor) and part.ndim for part in value):
        try:
            return np.asarray(value).dtype.kind in "biufc"
        except ValueError:
            return False
    return type(value) is tuple and all(isinstance(part, Number) for part in value)
