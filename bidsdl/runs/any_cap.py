"""Fits stores and inputs to a model that may accept other channels, sampling rates and lengths than its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.models.base import Inputs
from bidsdl.models.registry import build_for, get_accepts, make_inputs
from bidsdl.runs.predictor import get_model_inputs
from bidsdl.runs.settings import TrainingConfig
from bidsdl.stream.sources.mixed_pool import MixedPool
from bidsdl.stream.sources.opening import StoredEpochs, Stores, open_epochs
from bidsdl.stream.sources.pool import DifferentShapesError

ANY_CAP_MODEL = "montage-net"
NO_BASELINES = "Leaving out the baselines that read the EEG, which need one cap, sampling rate and length."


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
        raise BidsdlError(f"{error} Or train with {option('model', ANY_CAP_MODEL)}, which takes any.") from None
    return source


def check_each_store(pool: MixedPool, model: str, model_options: dict[str, Any]) -> None:
    """Raise the error that a model would raise on reaching a store, such as for a channel without a position."""
    urls: dict[Inputs, str] = {}
    for part in pool.parts:
        urls.setdefault(get_model_inputs(part), part.url)
    errors = {}
    # Building draws initial weights, which must not advance the caller's random number generator.
    with torch.random.fork_rng([]):
        for inputs, url in urls.items():
            try:
                build_for(model, inputs, 2, model_options)
            except BidsdlError as error:
                errors[url] = str(error)
    if errors:
        url = next(iter(errors))
        is_general = len(errors) == len(urls) and len(set(errors.values())) == 1
        raise BidsdlError(errors[url] if is_general else f"{model} cannot take {url}. {errors[url]}")


def replace_inputs(
    trained: Inputs,
    settings: TrainingConfig,
    channels: Sequence[str] | None,
    sfreq: float | None,
    n_times: int | None,
    positions: Any,
) -> Inputs:
    """Return a run's inputs with those that are not None replaced. Raise an error unless its model accepts that."""
    if isinstance(channels, str | set | frozenset):
        raise BidsdlError(f"channels must be a list of names, in the order of the data, not {channels!r}.")
    names = trained.channels if channels is None else tuple(channels)
    if positions is None and trained.positions and set(names) <= set(trained.channels):
        own_positions = dict(zip(trained.channels, trained.positions, strict=True))
        positions = [own_positions[name] or (np.nan,) * 3 for name in names] or None
    sfreq = trained.sfreq if sfreq is None else sfreq
    given = make_inputs(settings.model, names, sfreq, trained.n_times if n_times is None else n_times, positions, None)
    if n_times is None:
        given = given.model_copy(update={"n_times": max(round(trained.n_times * given.sfreq / trained.sfreq), 1)})
    inputs = get_accepts(settings.model).adapt(trained, given.model_copy(update={"tmin": trained.tmin}))
    if differences := inputs.differences(given):
        causes = "; ".join(f"it takes only {ours}, and not {theirs}" for ours, theirs in differences)
        raise BidsdlError(
            f"{settings.model} is tied to the epochs that it was trained on: {causes}. For a network that takes any, "
            f"train with {option('model', ANY_CAP_MODEL)}."
        )
    if inputs.positions != given.positions:
        raise BidsdlError(f"{settings.model} is tied to the positions that it was trained with. Leave out positions.")
    if settings.recipe.normalize == "train" and inputs.channels != trained.channels:
        raise BidsdlError(
            "The run normalises each channel with its own training statistics. To use other channels, train with "
            f"{option('normalize', 'global')}."
        )
    return inputs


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
