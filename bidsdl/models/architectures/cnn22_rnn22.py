"""Chen, Joglekar, Sairaj and Derman's networks for data set 2a of the BCI Competition IV."""

from functools import partial

import torch
from torch import nn
from torch.nn import functional

from bidsdl.models.base import Inputs, Network, ReferenceSize
from bidsdl.models.layers.common import Lambda, TemporalSpatialConv, as_image
from bidsdl.models.layers.spectra import fourier_resample
from bidsdl.models.recipe import Recipe

_RESAMPLED_N_TIMES = 40


class _CompetitionNetwork(Network):
    source = "Chen, Joglekar, Sairaj and Derman"
    recipe = Recipe(augment=("decimate",))
    reference_size = ReferenceSize(channels=22, n_times=1000, sfreq=250, n_outputs=4)


class Cnn22(_CompetitionNetwork):
    """One convolution along time and one over the channels."""

    min_shape = (1, 56)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.body = nn.Sequential(
            TemporalSpatialConv(len(inputs.channels), 18, 25),
            nn.BatchNorm1d(18),
            nn.ELU(),
            nn.AvgPool1d(32, 16),
            nn.Dropout(0.5),
            nn.Flatten(),
        )
        self.add_output()


class Cnn25(_CompetitionNetwork):
    """Two convolutions along time and a hidden linear layer."""

    reference_size = ReferenceSize(channels=25, n_times=1000, sfreq=250, n_outputs=4)
    min_shape = (1, 56)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.body = nn.Sequential(
            nn.Conv1d(len(inputs.channels), 50, 13, padding=6),
            nn.AvgPool1d(48, 8),
            nn.ELU(),
            nn.Dropout(0.5),
            nn.Conv1d(50, 35, 3, padding=1),
            nn.MaxPool1d(2),
            nn.ELU(),
            nn.Dropout(0.5),
            nn.Flatten(),
        )
        self.body.extend([nn.Linear(self.count_features(), 400), nn.BatchNorm1d(400), nn.Dropout(0.5), nn.ELU()])
        self.add_output()


class DropoutLstm(nn.Module):
    """An LSTM with variational dropout: all steps of a sequence use the same dropout masks.

    It maps [batch, feature, step] to [batch, hidden_size, step]. Unlike `nn.LSTM`, it has only one bias per gate.
    """

    def __init__(self, input_size: int, hidden_size: int, dropout: float, recurrent_dropout: float) -> None:
        super().__init__()
        self.kernel = nn.Linear(input_size, 4 * hidden_size)
        self.recurrent = nn.Linear(hidden_size, 4 * hidden_size, bias=False)
        self.dropout = nn.Dropout1d(dropout)
        self.recurrent_dropout = nn.Dropout(recurrent_dropout)
        nn.init.xavier_uniform_(self.kernel.weight)
        nn.init.orthogonal_(self.recurrent.weight)
        # The forget gate starts with a bias of 1, so that the gradient reaches the first steps.
        self.kernel.bias = nn.Parameter(torch.tensor([0.0, 1, 0, 0]).repeat_interleave(hidden_size))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        state = cell = x.new_zeros(x.shape[0], self.recurrent.in_features)
        if torch.compiler.is_compiling() and not self.training:
            # Without dropout this is a plain LSTM, which is exported as one operator and not step by step.
            weights = [self.kernel.weight, self.recurrent.weight, self.kernel.bias, torch.zeros_like(self.kernel.bias)]
            return torch.lstm(x.mT, (state[None], cell[None]), weights, True, 1, 0.0, False, False, True)[0].mT
        mask = self.recurrent_dropout(torch.ones_like(state))
        states = []
        for step in self.kernel(self.dropout(x).mT).unbind(1):
            input_gate, forget_gate, candidate, output_gate = (step + self.recurrent(state * mask)).chunk(4, 1)
            cell = forget_gate.sigmoid() * cell + input_gate.sigmoid() * candidate.tanh()
            state = output_gate.sigmoid() * cell.tanh()
            states.append(state)
        return torch.stack(states, 2)


class Rnn22(_CompetitionNetwork):
    """Two LSTMs, over the epoch resampled to 40 samples."""

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = Lambda(partial(fourier_resample, n_times=_RESAMPLED_N_TIMES))
        self.body = nn.Sequential(
            DropoutLstm(len(inputs.channels), 30, 0, 0.25),
            nn.BatchNorm1d(30),
            DropoutLstm(30, 16, 0.5, 0.5),
            Lambda(_last_step),
            nn.BatchNorm1d(16),
            nn.Dropout(0.6),
        )
        self.add_output()

    def penalty(self) -> torch.Tensor:
        lstms = [layer for layer in self.body if isinstance(layer, DropoutLstm)]
        first, second = (lstm.kernel.weight.square().sum() for lstm in lstms)
        return 0.01 * first + 0.03 * second + 0.06 * self.out.weight.square().sum()


class SpatioTemporalCnn(_CompetitionNetwork):
    """Two convolutions over the lagged cross-correlations of a learnt mix of channels."""

    min_shape = (4, 2)

    def __init__(self, inputs: Inputs, n_outputs: int) -> None:
        super().__init__(inputs, n_outputs)
        self.front = Lambda(partial(fourier_resample, n_times=_RESAMPLED_N_TIMES))
        self.body = nn.Sequential(
            nn.Conv1d(len(inputs.channels), len(inputs.channels), 1),
            Lambda(lagged_correlations),
            Lambda(as_image),
            nn.Conv2d(1, 8, 3, padding=1),
            nn.LeakyReLU(0.2),
            nn.MaxPool2d(2),
            nn.Conv2d(8, 4, 3, padding=1),
            nn.LeakyReLU(0.2),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Dropout(0.4),
        )
        self.add_output()
        for kernel in self._kernels():
            nn.init.xavier_uniform_(kernel)

    def _kernels(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.ndim > 1]

    def penalty(self) -> torch.Tensor:
        *convolution_norms, linear_norm = (kernel.square().sum() for kernel in self._kernels())
        return 0.001 * sum(convolution_norms) + 0.01 * linear_norm


def lagged_correlations(x: torch.Tensor) -> torch.Tensor:
    """Return the matrix of cross-correlations between channels at a lag of one sample, divided by its mean diagonal."""
    x = functional.normalize(x.flatten(1), dim=1).view_as(x)
    matrix = x[..., :-1] @ x[..., 1:].mT
    # The trace at lag 0 is 1 after normalising, but the trace at lag 1 can be zero or negative.
    trace = matrix.diagonal(dim1=1, dim2=2).sum(1).abs().clamp(min=0.1)
    return matrix * (x.shape[1] / trace)[:, None, None]


def _last_step(x: torch.Tensor) -> torch.Tensor:
    return x[..., -1]
