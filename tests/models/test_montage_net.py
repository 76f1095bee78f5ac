import numpy as np
import pytest
import torch
from scipy import signal

from bidsdl import BidsdlError
from bidsdl.models import build
from bidsdl.models.base import Inputs
from bidsdl.models.layers.patches import PatchFeatures
from bidsdl.models.layers.virtual_channels import VirtualChannels, channel_directions, site_directions
from bidsdl.models.pretraining import PretrainingModel
from tests.support.fields import CAP_8, CAP_19, CAP_DENSE, Field, describe, fit


@pytest.fixture(scope="module")
def model():
    """A network in which all weights matter, also those that start at zero."""
    torch.manual_seed(0)
    network = build("montage-net", channels=CAP_19, sfreq=128, n_times=256, n_outputs=2)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return network.eval().requires_grad_(False)


def relative_error(changed, original):
    """Return the size of a change, as a fraction of how much epochs differ from each other."""
    return float((changed - original).norm() / (original - original.mean(0)).norm())


def accuracy(network, x, inputs, y):
    with torch.no_grad():
        return float((network(x, inputs).argmax(1) == y).float().mean())


def trained(x, inputs, y, steps=60):
    torch.manual_seed(0)
    network = build("montage-net", n_outputs=2, **inputs.model_dump())
    return fit(network, lambda rows: torch.nn.functional.cross_entropy(network(x[rows]), y[rows]), len(x), steps)


@pytest.mark.parametrize("training", [False, True])
def test_the_order_of_channels_changes_not_one_bit(model, training):
    x, inputs = Field(4).record(CAP_19, 128, 5, tmin=-1)
    order = np.random.default_rng(0).permutation(len(CAP_19))
    shuffled = describe([CAP_19[i] for i in order], 128, 5, tmin=-1)
    outputs = []
    for arguments in ((x, inputs), (x[:, order], shuffled), (x[:, order], inputs)):
        torch.manual_seed(0)
        outputs.append(model.train(training)(*arguments))
    model.eval()
    assert torch.equal(outputs[1], outputs[0])
    assert not torch.allclose(outputs[2], outputs[0], atol=0.01)


def test_the_reference_and_offsets_do_not_matter(model):
    x, inputs = Field(8).record(CAP_19, 128, 2, tmin=0)
    hum = 200 * torch.sin(torch.arange(256) / 3)
    for other in (x - x.mean(1, keepdim=True), x - x[:, [7, 11]].mean(1, keepdim=True), x + hum, x + 50 * x[..., :1]):
        assert relative_error(model.embed(other, inputs), model.embed(x, inputs)) < 1e-3


def test_names_units_and_head_size_do_not_matter(model):
    x, inputs = Field(8).record(CAP_19, 128, 2)
    millimetres = channel_directions(inputs) * np.linspace(70, 110, 19)[:, None]
    renamed = Inputs(channels=[f"X{i}" for i in range(19)], sfreq=128, n_times=256, positions=millimetres.tolist())
    assert relative_error(model.embed(x, renamed), model.embed(x, inputs)) < 1e-3


@pytest.mark.parametrize("tmin", [None, -0.5])
@pytest.mark.parametrize("sfreq", [64, 100, 250, 512.5])
def test_a_field_has_the_same_embedding_at_any_rate(model, sfreq, tmin):
    field = Field(8)
    at_128_hz = model.embed(*field.record(CAP_19, 128, 2, tmin))
    assert relative_error(model.embed(*field.record(CAP_19, sfreq, 2, tmin)), at_128_hz) < 0.06


def test_a_repeated_epoch_has_the_same_embedding(model):
    x, _ = Field(8).record(CAP_19, 128, 2)
    assert relative_error(model.embed(x.repeat(1, 1, 5)), model.embed(x)) < 1e-4


@pytest.mark.parametrize("n_times", [2, 100, 300, 700])
def test_the_start_and_the_end_of_an_epoch_of_any_length_are_seen(model, n_times):
    x = (10 * torch.randn(1, 19, n_times, generator=torch.Generator().manual_seed(0))).requires_grad_()
    (gradient,) = torch.autograd.grad(model(x)[0, 0], x)
    assert gradient.isfinite().all()
    assert (gradient.abs().amax(1) > 0).all()


def test_a_flat_epoch_has_a_finite_output_and_gradient(model):
    x = torch.zeros(1, 19, 256, requires_grad=True)
    output = model(x, describe(CAP_19, 128, 2, tmin=0))
    assert output.isfinite().all()
    assert torch.autograd.grad(output.sum(), x)[0].isfinite().all()


def test_virtual_channels_follow_a_smooth_field():
    def potential(directions):
        return directions @ [1, -2, 0.5] + directions[:, 0] * directions[:, 1]

    inputs = describe(CAP_DENSE, 128, 2)
    cap, expected = VirtualChannels(inputs, 20), potential(site_directions(20))
    estimated = cap.whole_cap.weights[0] @ potential(channel_directions(inputs))[cap.order]
    np.testing.assert_allclose(estimated, expected - expected.mean(), atol=0.15)


def test_the_spectrum_is_welchs_in_hertz():
    x, inputs = Field(3).record(CAP_19, 200, 2)
    cap = VirtualChannels(inputs, 20)
    virtual = cap.whole_cap.weights @ x.numpy()[:, cap.order]
    frequencies, density = signal.welch(virtual, 200, signal.windows.cosine(200))
    power = (density * frequencies)[..., 1:31]
    expected = np.log(power + 0.01 * power.mean(2, keepdims=True))
    spectrum = PatchFeatures(inputs, 20, 30)(x).spectrum[:, 0, :, :30]
    np.testing.assert_allclose(4 * spectrum, expected - expected.mean(2, keepdims=True), atol=1e-3)


def test_max_hz_sets_the_highest_frequency_that_is_seen():
    x, inputs = Field(8).record(CAP_19, 128, 2)
    gamma = x.clone()
    gamma[:, 5] += 5 * torch.sin(2 * torch.pi * 42 * torch.arange(256) / 128)
    changes = {}
    for max_hz in (30, 45):
        torch.manual_seed(0)
        network = build("montage-net", n_outputs=2, max_hz=max_hz, **inputs.model_dump()).eval().requires_grad_(False)
        changes[max_hz] = relative_error(network.embed(gamma), network.embed(x))
    assert changes[30] < 0.02 < 0.2 < changes[45]


def test_what_is_learnt_on_a_dense_cap_holds_on_other_caps_rates_and_lengths():
    y = torch.arange(128) % 2
    network = trained(*Field(128, alpha=y).record(CAP_DENSE, 128, 2), y)
    new = Field(128, alpha=y, seed=1)
    for cap, sfreq, seconds in ((CAP_DENSE, 128, 2), (CAP_19, 200, 2), (CAP_8, 100, 4), (CAP_19, 40, 3)):
        assert accuracy(network, *new.record(cap, sfreq, seconds), y) > 0.9


def test_it_learns_overall_amplitude():
    y = torch.arange(128) % 2
    (x, inputs), (new, _) = (Field(128, seed=seed).record(CAP_8, 64, 2) for seed in (0, 1))
    gain = 1 + 2 * y[:, None, None]
    assert accuracy(trained(x * gain, inputs, y, steps=100), new * gain, inputs, y) > 0.9


def test_it_learns_the_sign_of_a_response_wherever_the_epoch_starts():
    y = torch.arange(128) % 2

    def record(seed, sfreq, tmin):
        x, inputs = Field(128, seed=seed).record(CAP_8, sfreq, 1, tmin)
        response = 30 * torch.exp(-((tmin + torch.arange(sfreq) / sfreq - 0.3) ** 2) / 0.005)
        x[:, 4:] += (2 * y[:, None, None] - 1) * response
        return x, inputs

    assert accuracy(trained(*record(0, 128, -0.2), y), *record(1, 100, -0.5), y) > 0.9


def test_a_network_that_learnt_from_ongoing_activity_ignores_the_time_of_events():
    y = torch.arange(32) % 2
    x, inputs = Field(32, alpha=y).record(CAP_8, 64, 2)
    network = trained(x, inputs, y, steps=3)
    assert torch.equal(network(x, describe(CAP_8, 64, 2, tmin=-1)), network(x))


def test_random_caps_vary_in_size_and_lose_regions():
    torch.manual_seed(0)
    inputs = describe(CAP_DENSE, 128, 2)
    cap = VirtualChannels(inputs, 20)
    directions = channel_directions(inputs)[cap.order]
    subsets = [cap.random_subset() for _ in range(200)]
    assert (min(map(len, subsets)), max(map(len, subsets))) == (6, len(CAP_DENSE))
    gaps = [np.arccos((directions @ directions[kept].T).max(1).min().clip(max=1)) for kept in subsets if len(kept) > 30]
    assert max(gaps) > np.radians(50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": ["Cz", "VEOG", "Fp1-F7"]}, "none for VEOG, Fp1-F7"),
        ({"positions": [[0, 0, 1], [np.nan] * 3, [1, 0, 0]]}, "none for C3"),
        ({"positions": [[0, 0, 1], [1, 0, 0], [0, 0, 0]]}, "none for C4"),
        ({"size": "smal"}, 'no size "smal".*small'),
        ({"max_hz": 12.5}, "max_hz .* whole number"),
    ],
)
def test_an_error_names_what_is_wrong(options, message):
    with pytest.raises(BidsdlError, match=message):
        build("montage-net", **{"channels": ["Cz", "C3", "C4"], "sfreq": 128, "n_times": 256, "n_outputs": 2} | options)


def test_a_batch_from_another_cap_needs_its_positions(model):
    with pytest.raises(BidsdlError, match="built for 19 channels, but got 8"):
        model(torch.zeros(1, 8, 256))
    with pytest.raises(BidsdlError, match="none for ECG"):
        model(torch.zeros(1, 2, 256), describe(["Cz", "ECG"], 128, 2))


def test_a_larger_size_has_the_same_weights_for_every_cap_and_runs_in_bfloat16():
    first, second = (
        build("montage-net", n_outputs=2, size="medium", **inputs.model_dump()).eval()
        for inputs in (describe(CAP_19, 128, 2), describe(CAP_8, 100, 5, tmin=0))
    )
    second.load_state_dict(first.state_dict())
    x, inputs = Field(2).record(CAP_8, 100, 5, tmin=0)
    assert not list(first.buffers())
    assert first.embed(x, inputs).shape == (2, 1024)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(second(x), first(x, inputs), rtol=0, atol=0)


def test_pretraining_teaches_the_encoder_to_recognise_a_field_on_another_cap():
    def recognised(encoder):
        """Return how often the nearest embedding on 4 channels is that of the same field on 19."""
        field = Field(64, seed=1, n_rhythms=8)
        with torch.no_grad():
            a, b = (encoder.embed(*field.record(cap, 64, 2)) for cap in (CAP_19, CAP_8[:4]))
        return float((torch.cdist(a, b).argmin(1) == torch.arange(64)).float().mean())

    torch.manual_seed(0)
    x, inputs = Field(256, n_rhythms=8).record(CAP_19, 64, 2)
    encoder = build("montage-net", n_outputs=2, **inputs.model_dump()).eval()
    before, objective = recognised(encoder), PretrainingModel(encoder)
    fit(objective, lambda rows: objective(x[rows]).mean(), len(x), steps=60)
    assert recognised(encoder) > before + 0.1


def test_the_pretraining_loss_is_that_of_guessing_if_the_halves_have_nothing_in_common(model):
    torch.manual_seed(0)
    objective = PretrainingModel(model)
    x, _ = Field(32).record(CAP_19, 128, 1)
    same, unrelated = (objective(torch.cat([x, second], 2)).detach() for second in (x, x.roll(1, 0)))
    assert same.shape == (32,)
    assert same.mean() < np.log(32) - 0.3 < unrelated.mean()
    with pytest.raises(BidsdlError, match="at least 4 samples"):
        objective(x[..., :3])
