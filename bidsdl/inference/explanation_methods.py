"""Best samples, activation maximisation and saliency, after Truong, Makeig and Delorme (2021), and ablation."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import ndimage, signal

from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, notify
from bidsdl.inference.ablation import Ablation, bands_in, in_band, swap
from bidsdl.inference.ensemble import apply_in_batches, in_training_datasets, known_subjects
from bidsdl.runs.folds import split_rows, used_rows
from bidsdl.runs.objective import Classify, Localize
from bidsdl.runs.reader import RunReader
from bidsdl.store.reader import StoreReader
from bidsdl.stream.sources.base import plain_column
from bidsdl.stream.sources.opening import StoredEpochs, member_stores, store_bounds, uniform_parts

Arrays = dict[str, np.ndarray]

_EPOCHS_PER_CLASS = 20
_SALIENCY_QUANTILE = 0.3
_ASCENT_STEPS = 60
_ASCENT_STEP_SIZE = 0.05
_SMOOTHING_HZ = 8


def explain_run(run: RunReader, store: StoredEpochs, fold: int, seed: int, progress: bool) -> dict[str, Arrays]:
    """Apply all methods to one fold's network, on subjects that it was not trained on if there are any."""
    if isinstance(run.objective, Localize):
        raise BidsdlError(
            f"{run.url} predicts source positions, but explain only supports classes and numbers. Use evaluate instead."
        )
    target = run.metadata.settings.target
    classes = run.classes or [f"low {target}", f"high {target}"]
    run.check_fold(fold)
    source, rows, first_row = next(uniform_parts(store, _held_out_rows(run, store, fold)))
    if source is not store:
        notify(f"The stores differ, so this explains the run on {source.url}. Choose another with {option('store')}.")
    model = run.model(fold, run.inputs_for(source)).requires_grad_(False).to(run.device)
    methods = explain_model(model, classes, source, rows, seed, progress)
    ablation = Ablation(model, run.metadata.networks[fold].objective, source)
    with progress_bar("Ablating", len(bands_in(source.n_times, source.sfreq)), progress) as advance:
        drops = ablation.measure(*_rows_with_truth(ablation, target, rows), seed, advance)
    methods["ablation"] = drops | _without_main_part(methods["best_samples"], drops, source.sfreq)
    for arrays in methods.values():
        arrays.update({name: arrays[name] + first_row for name in ("rows", "scored_rows") if name in arrays})
    return methods


def explained_store(store: StoredEpochs, methods: dict[str, Arrays]) -> StoreReader:
    """Return the store, of one or of a pool, that the first of the explained epochs comes from."""
    row = methods["best_samples"]["rows"].min()
    return member_stores(store)[np.searchsorted(store_bounds(store), row, "right") - 1]


def _rows_with_truth(ablation: Ablation, target: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that have a target, and their targets. If those do not vary, predictions stand in for them."""
    store, objective = ablation.store, ablation.objective
    with suppress(BidsdlError):  # The store need not have the target.
        truth = objective.truth(store, target)[rows]
        is_known = np.isfinite(truth)
        if len(np.unique(truth[is_known])) > 1:
            return rows[is_known], truth[is_known]
    notify(f"These epochs have no two values of {target}, so ablation measures how the network's predictions change.")
    output = apply_in_batches(ablation.model, store, rows, lambda model, x: model(x))
    prediction = objective.prediction(torch.from_numpy(output).double()).numpy()
    return rows, prediction.argmax(1) if isinstance(objective, Classify) else prediction[:, 0]


def _without_main_part(best: Arrays, drops: Arrays, sfreq: float) -> Arrays:
    """Return the best samples, with the band and region that matter most taken from those of the class before."""
    band, channel = np.unravel_index(drops["drop"][:-1].argmax(), drops["drop"][:-1].shape)
    epochs = np.concatenate(best["epochs"])
    edges = list(bands_in(epochs.shape[-1], sfreq).values())[band]
    donors = np.roll(np.arange(len(epochs)), best["epochs"].shape[1])
    swapped = swap(epochs, in_band(epochs, edges, sfreq), drops["regions"] == drops["regions"][channel], donors)
    swapped = swapped.reshape(best["epochs"].shape)
    shared = {name: best[name] for name in ("rows", "frequencies", "classes", "channels")}
    return shared | {"epochs": swapped, "spectra": _mean_spectra(swapped, sfreq)[1]}


def _held_out_rows(run: RunReader, store: StoredEpochs, fold: int) -> np.ndarray:
    """Return the rows of the validation split. Fall back on the test split, and then on the training split."""
    metadata = run.metadata
    if metadata.store.is_prefix_of(store, metadata.settings):
        splits = split_rows(store, used_rows(store, metadata.settings, len(store)), metadata.parts[fold])
    else:
        rows = np.arange(len(store))
        is_seen = metadata.trained_on(fold, known_subjects(run, store, rows)) & in_training_datasets(run, store, rows)
        if metadata.folds and is_seen.any() and not is_seen.all():
            return rows[~is_seen]  # The folds took no notice of the store's splits.
        splits = split_rows(store, rows, None)
    split = next(name for name in ("val", "test", "train") if name in splits)
    if split != "val":
        notify(f"There are no validation subjects, so the explanations use the {split} split.")
    return splits[split]


def explain_model(
    model: torch.nn.Module, classes: list[str], store: StoredEpochs, rows: np.ndarray, seed: int, progress: bool
) -> dict[str, Arrays]:
    """Apply the three methods that need no targets to a model that takes µV. `explain` documents their arrays."""
    activations = apply_in_batches(model, store, rows, _class_activations)
    best = _best_per_subject(activations, plain_column(store, "subject", rows).to_numpy(str))
    best_epochs = np.stack([store.read(class_rows) for class_rows in rows[best]])

    class_gradients, synthesised = [], []
    # cuDNN cannot backpropagate through a recurrent layer in evaluation mode.
    with progress_bar("Explaining", len(classes), progress) as advance, torch.backends.cudnn.flags(enabled=False):
        for class_index, epochs in enumerate(best_epochs):
            activation = partial(_total_activation, model, class_index)
            x = torch.from_numpy(epochs).requires_grad_()
            class_gradients.append(torch.autograd.grad(activation(x), x)[0].numpy())
            rng = np.random.default_rng([seed, class_index])
            synthesised.append(_maximise_activation(activation, best_epochs, store.sfreq, rng))
            advance()
    gradients = np.stack(class_gradients)

    methods: dict[str, Arrays] = {
        "best_samples": {
            "epochs": best_epochs,
            "rows": rows[best],
            "excitement": np.take_along_axis(activations.T, best, 1),
        },
        "activation_maximisation": {"epochs": np.stack(synthesised)},
        "saliency": {
            "epochs": interpolate_least_salient(best_epochs, gradients),
            "rows": rows[best],
            "gradients": gradients,
            "gradient_spectra": _mean_spectra(gradients, store.sfreq)[1],
            "channel_saliency": np.abs(gradients).mean((1, 3)),
        },
    }
    for arrays in methods.values():
        arrays["frequencies"], arrays["spectra"] = _mean_spectra(arrays["epochs"], store.sfreq)
        arrays["classes"] = np.array(classes)
        arrays["channels"] = np.array(store.channels)
    return methods


def _class_activations(model: torch.nn.Module, x: torch.Tensor) -> torch.Tensor:
    """Return each class's output minus the mean of the other outputs, as [epoch, class].

    The subtraction removes whatever raises all outputs alike, which does not affect the prediction. A single
    regression output is treated as two opposite classes, low and high.
    """
    output = model(x)
    if output.shape[1] == 1:
        output = torch.cat([-output, output], 1) / 2
    mean_of_others = (output.sum(1, keepdim=True) - output) / (output.shape[1] - 1)
    return output - mean_of_others


def _total_activation(model: torch.nn.Module, class_index: int, x: torch.Tensor) -> torch.Tensor:
    return _class_activations(model, x)[:, class_index].sum()


def _best_per_subject(activations: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Return the indices, [class, rank], of the epochs with the highest activations, at most one per subject."""
    best = []
    for ranking in np.argsort(-activations, axis=0, kind="stable").T:
        is_subjects_best = ~pd.Index(subjects[ranking]).duplicated()
        best.append(ranking[is_subjects_best][:_EPOCHS_PER_CLASS])
    return np.stack(best)


def _maximise_activation(
    activation: Callable[[torch.Tensor], torch.Tensor], real_epochs: np.ndarray, sfreq: float, rng: np.random.Generator
) -> np.ndarray:
    """Synthesise epochs with a high activation by gradient ascent from noise.

    The epochs are scaled to the amplitude of `real_epochs`, and filtered with their spectrum after smoothing away its
    peaks and averaging over channels. They therefore resemble the training data, and any spectral peak in them comes
    from the network.
    """
    n_times = real_epochs.shape[-1]
    centred = real_epochs - real_epochs.mean(-1, keepdims=True)
    power = np.square(np.abs(np.fft.rfft(centred))).mean((0, 1, 2))
    smoothing_bins = 2 * round(_SMOOTHING_HZ / 2 * n_times / sfreq) + 1
    envelope = ndimage.median_filter(np.sqrt(power), smoothing_bins, mode="mirror")
    gains = torch.tensor(envelope + 1e-12, dtype=torch.float32)
    amplitude = float(real_epochs.std())

    def to_epochs(noise: torch.Tensor) -> torch.Tensor:
        x = torch.fft.irfft(torch.fft.rfft(noise) * gains, n_times)
        return amplitude * x / _rms(x)

    noise = torch.from_numpy(rng.standard_normal((_EPOCHS_PER_CLASS, *real_epochs.shape[2:]), np.float32))
    for _ in range(_ASCENT_STEPS):
        (gradient,) = torch.autograd.grad(activation(to_epochs(noise.requires_grad_())), noise)
        noise = noise.detach() + _ASCENT_STEP_SIZE * gradient / _rms(gradient)
    return to_epochs(noise).numpy()


def _rms(x: torch.Tensor) -> torch.Tensor:
    return x.square().mean((1, 2), keepdim=True).clamp(min=1e-36).sqrt()


def interpolate_least_salient(epochs: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Replace the 30 % of each epoch's samples with the smallest absolute gradients by linear interpolation.

    A channel in which no sample is kept becomes zero.
    """
    saliency = np.abs(gradients)
    kept = saliency >= np.quantile(saliency, _SALIENCY_QUANTILE, axis=(-2, -1), keepdims=True)
    times = np.arange(epochs.shape[-1])
    result = np.zeros_like(epochs)
    for trace in np.ndindex(epochs.shape[:-1]):
        if kept[trace].any():
            result[trace] = np.interp(times, times[kept[trace]], epochs[trace][kept[trace]])
    return result


def _mean_spectra(epochs: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, and the Welch power spectra averaged over epochs, as [class, channel, frequency]."""
    frequencies, power = signal.welch(epochs, sfreq, nperseg=min(epochs.shape[-1], max(round(sfreq), 2)))
    return frequencies, power.mean(1)
