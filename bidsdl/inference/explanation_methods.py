"""What a network responds to, by the three methods of Truong, Makeig and Delorme (2021)."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from scipy import ndimage, signal

from bidsdl.core.progress import progress_bar
from bidsdl.errors import BidsdlError, notify
from bidsdl.inference.ensemble import outputs
from bidsdl.runs.device import default_device
from bidsdl.runs.folds import split_rows, used_rows
from bidsdl.runs.objective import Localize
from bidsdl.runs.predictor import Predictor
from bidsdl.runs.reader import RunReader
from bidsdl.store.reader import StoreReader

Arrays = dict[str, np.ndarray]

EPOCHS = 20
_REMOVED_SHARE = 0.3
_ASCENT_STEPS = 60
_ASCENT_RATE = 0.05
_SMOOTHING_HZ = 8


def explanations(run: RunReader, store: StoreReader, fold: int, seed: int, progress: bool) -> dict[str, Arrays]:
    """Return each method's arrays. All have `epochs` as [class, epoch, channel, time] in µV, and their `spectra`."""
    if isinstance(run.objective, Localize):
        raise BidsdlError(f"{run.url} names positions, and explain is for classes and numbers. Use evaluate instead.")
    target = run.metadata.settings.target
    classes = run.classes or [f"low {target}", f"high {target}"]
    model = run.model(fold).requires_grad_(False)
    return explained(model, classes, store, _held_out(run, store, fold), seed, progress)


def _held_out(run: RunReader, store: StoreReader, fold: int) -> np.ndarray:
    description = run.metadata
    is_own = description.store.is_prefix_of(store, description.settings)
    rows = used_rows(store, description.settings, len(store)) if is_own else np.arange(len(store))
    splits = split_rows(store, rows, description.parts[fold] if is_own else None)
    split = next(name for name in ("val", "test", "train") if name in splits)
    if split != "val":
        notify(f"There are no validation subjects, so the explanations take those of the {split} split.")
    return splits[split]


def explained(
    model: torch.nn.Module, classes: list[str], store: StoreReader, rows: np.ndarray, seed: int, progress: bool
) -> dict[str, Arrays]:
    excitement = outputs(model, store, rows, _excitement)
    best = _best_samples(excitement, store.index["subject"].to_numpy(str)[rows])
    samples = np.stack([store.read(own) for own in rows[best]])
    gradients, synthesised = [], []
    # cuDNN gives no gradient through a recurrent layer that is not training.
    with progress_bar("Explaining", len(classes), progress) as advance, torch.backends.cudnn.flags(enabled=False):
        for number, own in enumerate(samples):

            def excite(x: torch.Tensor, number: int = number) -> torch.Tensor:
                return _excitement(model, x.to(default_device()))[:, number].sum()

            x = torch.from_numpy(own).requires_grad_()
            gradients.append(torch.autograd.grad(excite(x), x)[0].numpy())
            synthesised.append(_maximised(excite, samples, store.sfreq, np.random.default_rng([seed, number])))
            advance()
    saliency = np.stack(gradients)
    methods: dict[str, Arrays] = {
        "best_samples": {
            "epochs": samples,
            "rows": rows[best],
            "excitement": np.take_along_axis(excitement.T, best, 1),
        },
        "activation_maximisation": {"epochs": np.stack(synthesised)},
        "saliency": {
            "epochs": without_least_salient(samples, saliency),
            "rows": rows[best],
            "gradients": saliency,
            "gradient_spectra": _spectra(saliency, store.sfreq)[1],
            "channel_saliency": np.abs(saliency).mean((1, 3)),
        },
    }
    for arrays in methods.values():
        arrays["frequencies"], arrays["spectra"] = _spectra(arrays["epochs"], store.sfreq)
        arrays |= {"classes": np.array(classes), "channels": np.array(store.channels)}
    return methods


def _excitement(model: Predictor | torch.nn.Module, x: torch.Tensor) -> torch.Tensor:
    """Return [epoch, class]: each output less the mean of the others, since what raises all of them decides nothing."""
    output = model(x)
    output = torch.cat([-output, output], 1) / 2 if output.shape[1] == 1 else output
    return output - (output.sum(1, keepdim=True) - output) / (output.shape[1] - 1)


def _best_samples(excitement: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Return [class, epoch] positions: each subject's most exciting epoch, the strongest first."""
    ranked = np.argsort(-excitement, axis=0, kind="stable").T
    return np.stack([own[~pd.Index(subjects[own]).duplicated()][:EPOCHS] for own in ranked])


def _maximised(
    excite: Callable[[torch.Tensor], torch.Tensor], real: np.ndarray, rate: float, rng: np.random.Generator
) -> np.ndarray:
    """Climb from noise, at the amplitude of real epochs.

    Noise and steps are given the broad slope of their spectrum, without its peaks or its channels' differences. So
    the result stays where the network was trained, and any peak in it is the network's doing.
    """
    n_times = real.shape[-1]
    power = np.square(np.abs(np.fft.rfft(real - real.mean(-1, keepdims=True)))).mean((0, 1, 2))
    slope = ndimage.median_filter(np.sqrt(power), 2 * round(_SMOOTHING_HZ / 2 * n_times / rate) + 1, mode="mirror")
    gains, size = torch.tensor(slope + 1e-12, dtype=torch.float32), float(real.std())

    def shaped(noise: torch.Tensor) -> torch.Tensor:
        x = torch.fft.irfft(torch.fft.rfft(noise) * gains, n_times)
        return size * x / _rms(x)

    noise = torch.from_numpy(rng.standard_normal((EPOCHS, *real.shape[2:]), np.float32))
    for _ in range(_ASCENT_STEPS):
        (step,) = torch.autograd.grad(excite(shaped(noise.requires_grad_())), noise)
        noise = noise.detach() + _ASCENT_RATE * step / _rms(step)
    return shaped(noise).numpy()


def _rms(x: torch.Tensor) -> torch.Tensor:
    return x.square().mean((1, 2), keepdim=True).clamp(min=1e-36).sqrt()


def without_least_salient(epochs: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Bridge with straight lines the samples under their epoch's 30 % quantile. A channel with none left is zero."""
    sizes, times = np.abs(gradients), np.arange(epochs.shape[-1])
    kept = sizes >= np.quantile(sizes, _REMOVED_SHARE, axis=(-2, -1), keepdims=True)
    bridged = np.zeros_like(epochs)
    for trace in np.ndindex(epochs.shape[:-1]):
        if kept[trace].any():
            bridged[trace] = np.interp(times, times[kept[trace]], epochs[trace][kept[trace]])
    return bridged


def _spectra(epochs: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, and the mean power as [class, channel, frequency]."""
    frequencies, power = signal.welch(epochs, rate, nperseg=min(epochs.shape[-1], max(round(rate), 2)))
    return frequencies, power.mean(1)
