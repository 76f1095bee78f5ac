import json

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy import signal
from scipy.interpolate import CloughTocher2DInterpolator

from bidsdl import BidsdlError
from bidsdl.models import build
from bidsdl.models.augmentations import AUGMENTATIONS
from bidsdl.models.base import Inputs
from bidsdl.models.layers.scalp import BandMaps, interpolation_matrix
from bidsdl.models.layers.spectra import fourier_resample, tapered_fft
from bidsdl.models.registry import MODELS
from bidsdl.montage.standard import project_to_plane
from tests.support.commands import bidsdl_command
from tests.support.datasets import STUDY_CHANNELS

# Numbers of channels, samples, outputs and parameters. Counts that no paper gives are those of the first release.
SIZES = {
    "r-scnn": (24, 256, 2, 12_713_934),
    "r-vgg": (24, 256, 2, 7_452_850),
    "s-scnn": (24, 256, 2, 9_641_934),
    "s-vgg": (24, 256, 2, 1_751_506),
    "shallow-cnn": (19, 50, 4, 48_104),
    "single-scale-cnn": (19, 50, 4, 29_364),
    "multi-scale-cnn": (19, 50, 4, 51_844),
    "cnn-22": (22, 1000, 4, 11_974),
    "cnn-25": (25, 1000, 4, 864_389),
    "rnn-22": (22, 1000, 4, 9_528),
    "convnet-a": (24, 256, 4, 4_207_012),
    "convnet-b": (24, 256, 4, 2_165_284),
    "convnet-c": (24, 256, 4, 1_190_564),
    "convnet-d": (24, 256, 4, 1_209_060),
    "source-mlp": (97, 1, 6, 10_804_906),
    "source-cnn1d": (97, 16, 6, 11_684_530),
    "source-cnn2d": (97, 16, 3, 11_427_837),
    "covariance-net": (24, 256, 2, 111_842),
    "spectrum-net": (24, 256, 2, 126_514),
    "montage-net": (24, 256, 2, 48_802),
    "spatio-temporal-cnn": (22, 1000, 4, 1_282),
    "frames-maxpool": (64, 448, 4, 1_209_060),
    "frames-conv": (64, 448, 4, 717_604),
    "frames-lstm": (64, 448, 4, 1_307_108),
    "frames-mix": (64, 448, 4, 1_898_276),
    "eegnet": (64, 128, 2, 2_258),
    "shallow-fbcsp": (22, 1000, 4, 46_084),
    "source-rnn": (97, 16, 6, 11_645_426),
}


def network(name, channels, n_times, n_outputs=2, **options):
    positions = np.random.default_rng(0).standard_normal((channels, 3))
    positions[:, 2] = np.abs(positions[:, 2])
    names = [f"E{i}" for i in range(channels)]
    return build(name, channels=names, sfreq=128, n_times=n_times, n_outputs=n_outputs, positions=positions, **options)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_its_published_size_fits_a_batch_and_survives_saving(name):
    torch.manual_seed(0)
    *shape, parameters = SIZES[name]
    assert sum(p.numel() for p in network(name, *shape).parameters() if p.requires_grad) == parameters

    min_channels, min_times = MODELS[name].min_shape
    for channels, n_times in ((max(min_channels, 3), min_times), (min_channels + 13, min_times + 77)):
        assert network(name, channels, n_times, 5).eval()(torch.randn(3, channels, n_times)).shape == (3, 5)
    if min_times > 1:
        with pytest.raises(BidsdlError, match=f"at least .* {min_times} samples"):
            network(name, min_channels + 13, min_times - 1)

    shape = (max(min_channels, 8), max(min_times, 128))
    model, y = network(name, *shape), torch.tensor([0, 1, 1, 0])
    x = torch.randn(4, *shape) * (2 * torch.randn(4, shape[0], 1)).exp().clamp(0.1, 4)
    (gradient,) = torch.autograd.grad(model.eval()(x.requires_grad_())[:, 0].sum(), x)
    assert gradient.isfinite().all()
    assert gradient.abs().amax((1, 2)).min() > 0

    x, optimizer = x.detach(), torch.optim.Adam(model.parameters(), 3e-4 if parameters > 1e6 else 5e-3, fused=True)
    for _ in range(300):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model.train()(x), y).backward()
        optimizer.step()
        with torch.no_grad():
            if (fitted := model.eval()(x)).softmax(1)[range(4), y].min() > 0.7:
                break
    assert fitted.softmax(1)[range(4), y].min() > 0.7

    reloaded = network(name, *shape).eval()
    reloaded.load_state_dict(
        safetensors.torch.load(safetensors.torch.save({k: v.contiguous() for k, v in model.state_dict().items()}))
    )
    with torch.no_grad():
        assert torch.equal(reloaded(x), fitted)


def test_the_catalogue_lists_every_model_with_its_source():
    listed = json.loads(bidsdl_command("models", "--json").stdout)
    assert [model["name"] for model in listed] == list(MODELS)
    assert all(model["source"] and model["description"] for model in listed)


def test_model_options_change_the_network_and_unknown_ones_raise_an_error():
    assert network("r-vgg", 24, 256, divisor=8).embed(torch.randn(1, 24, 256)).shape == (1, 512)
    assert network("r-vgg", 24, 256, input="tapered-fft").front(torch.randn(1, 24, 256)).shape == (1, 24, 256)
    with pytest.raises(BidsdlError, match=r"Its options are: .*divisor"):
        network("r-vgg", 24, 256, divsor=8)


def test_the_interpolation_matrix_is_scipys_clough_tocher():
    rng = np.random.default_rng(0)
    positions, values = np.abs(rng.standard_normal((20, 3))) * rng.choice([-1, 1], (20, 3)) + [0, 0, 2], rng.random(20)
    points = project_to_plane(positions)
    (left, back), (right, front) = points.min(0), points.max(0)
    grid = np.meshgrid(np.linspace(left, right, 32), np.linspace(front, back, 32))
    expected = CloughTocher2DInterpolator(points, values, fill_value=0)(*grid)
    np.testing.assert_allclose(values @ interpolation_matrix(positions, 32), expected.ravel(), atol=1e-5)


def test_a_band_map_peaks_at_the_electrode_with_the_rhythm():
    x = torch.randn(1, 24, 256, generator=torch.Generator().manual_seed(0))
    x[0, STUDY_CHANNELS.index("P3")] += 20 * torch.sin(2 * torch.pi * 10 * torch.arange(256) / 128)
    inputs = Inputs(channels=STUDY_CHANNELS, sfreq=128, n_times=256)
    (alpha,) = BandMaps(inputs, [(7, 13)], 24, 256)(x)[0]
    row, column = divmod(int(alpha.argmax()), 24)
    assert (alpha.min(), alpha.max()) == (0, 1)
    assert row > 14
    assert column < 10


@pytest.mark.parametrize(("before", "after"), [(256, 40), (255, 40), (40, 256), (41, 100), (64, 33)])
def test_fourier_resampling_is_scipys(before, after):
    x = np.random.default_rng(0).standard_normal((2, before))
    np.testing.assert_allclose(fourier_resample(torch.tensor(x), after), signal.resample(x, after, axis=1), atol=1e-9)


def test_the_tapered_fft_is_log_power_and_then_phase():
    x = np.random.default_rng(0).standard_normal((1, 2, 256))
    spectrum = np.fft.rfft(x * np.hamming(256))[..., 1:]
    power = np.log(np.abs(spectrum) ** 2)
    expected = np.concatenate([power - power.mean(2, keepdims=True), np.angle(spectrum)], 2)
    np.testing.assert_allclose(tapered_fft(torch.tensor(x)), expected, atol=1e-3)


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_an_augmentation_changes_each_epoch_and_keeps_its_rhythm(name):
    torch.manual_seed(0)
    x = torch.sin(2 * torch.pi * 10 * torch.arange(256) / 128) + 0.2 * torch.randn(8, 2, 256)
    changed = AUGMENTATIONS[name](x, Inputs(channels=("a", "b"), sfreq=128, n_times=256))
    assert (changed - x).abs().amax((1, 2)).min() > 1e-3
    assert (torch.fft.rfft(changed).abs().argmax(2) / 2 - 10).abs().max() <= 1.5


@pytest.mark.parametrize("name", [name for name in MODELS if name.startswith("source-")])
def test_a_localizer_ignores_scale_and_sign(name):
    model, x = network(name, 20, 16, 3).eval(), torch.randn(3, 20, 16, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(model(-1000 * x), model(x), atol=1e-5, rtol=1e-3)
