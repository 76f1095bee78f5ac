"""Opens stores for a model, which may accept stores of different channels, sampling rates and lengths."""

from typing import Any

import numpy as np
import torch

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs
from bidsdl.models.registry import build_for, get_accepts
from bidsdl.runs.predictor import get_model_inputs
from bidsdl.stream.mixed_pool import MixedPool
from bidsdl.stream.opening import StoredEpochs, Stores, open_epochs
from bidsdl.stream.pool import DifferentShapesError

_ANY_CAP_MODEL = "montage-net"


def open_for_training(
    stores: Stores,
    storage_options: dict[str, Any] | None,
    window: float | None,
    model: str | None,
    model_options: dict[str, Any] | None,
) -> StoredEpochs:
    """Open stores as `open_epochs` does. They may differ in the ways that the model accepts, which None does not."""
    try:
        source = open_epochs(stores, storage_options, window, may_differ=bool(model and any(get_accepts(model))))
        if model and isinstance(source, MixedPool):
            first, *others = map(get_model_inputs, source.parts)
            if any(get_accepts(model).adapt(first, other).differences(other) for other in others):
                raise source.shape_error()
            check_each_store(source, model, model_options or {})
    except DifferentShapesError as error:
        raise BidsdlError(f"{error} Or train with {option('model', _ANY_CAP_MODEL)}, which takes any.") from None
    return source


def check_each_store(pool: MixedPool, model: str, model_options: dict[str, Any]) -> None:
    """Raise the error that a model would raise on reaching a store, such as for a channel without a position."""
    urls = {get_model_inputs(part): part.url for part in reversed(pool.parts)}
    errors = {}
    # Building draws initial weights, which must not advance the caller's random number generator.
    with torch.random.fork_rng([]):
        for inputs, url in urls.items():
            try:
                build_for(model, inputs, 2, model_options)
            except BidsdlError as error:
                errors[url] = str(error)
    if errors:
        url = next(part.url for part in pool.parts if part.url in errors)
        is_general = len(errors) == len(urls) and len(set(errors.values())) == 1
        raise BidsdlError(errors[url] if is_general else f"{model} cannot take {url}. {errors[url]}")


class BatchInputs:
    """Tells the channels, positions and sampling rate of a batch from its rows."""

    def __init__(self, source: StoredEpochs) -> None:
        self._bounds = source.bounds if isinstance(source, MixedPool) else None
        self._inputs = list(map(get_model_inputs, source.parts)) if isinstance(source, MixedPool) else []

    def __call__(self, rows: torch.Tensor) -> Inputs | None:
        """Return the inputs of the store that holds the rows, or None if all rows of the source have the same."""
        if self._bounds is None:
            return None
        return self._inputs[int(np.searchsorted(self._bounds, int(rows[0]), "right")) - 1]
