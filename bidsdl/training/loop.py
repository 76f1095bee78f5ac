"""The training loop.

PyTorch is seeded again before every step, so a resumed run ends with the same weights as an uninterrupted one.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError
from bidsdl.models.augmentations import AUGMENTATIONS
from bidsdl.models.base import Network
from bidsdl.models.pretraining import PretrainingModel
from bidsdl.models.recipe import Recipe
from bidsdl.runs.any_cap import BatchInputs
from bidsdl.runs.device import is_fast_in_bfloat16
from bidsdl.runs.loss import Batch, TrainingObjective
from bidsdl.runs.predictor import Predictor, get_model_inputs, iter_batches, make_training_loader
from bidsdl.stream.sources.opening import StoredEpochs
from bidsdl.training.checkpoint import Checkpoint, Progress, Tensors, copy_to_cpu
from bidsdl.training.distributed import DistributedContext
from bidsdl.training.interruption import Interruption
from bidsdl.training.workers import start_pass, worker_options

_WARMUP_FRACTION = 0.05
_BATCH_NORMS = (
    nn.BatchNorm1d,
    nn.BatchNorm2d,
    nn.BatchNorm3d,
    nn.LazyBatchNorm1d,
    nn.LazyBatchNorm2d,
    nn.LazyBatchNorm3d,
    nn.SyncBatchNorm,
)


def seed_torch(*entropy: int) -> None:
    """Seed PyTorch's random generators from any number of integers."""
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)
    if torch.backends.mps.is_available():
        torch.mps.manual_seed(seed)


def keep_random_state(device: torch.device) -> AbstractContextManager[None]:
    """Return a context that restores the caller's random state afterwards, because training seeds PyTorch."""
    gpus = [] if device.type == "cpu" else [device]
    return torch.random.fork_rng(gpus, device_type=device.type if gpus else "cuda")


class Trainer:
    """Trains one network on any objective, with or without labels.

    Args:
        predictor: The network with its input scaling. It is trained in place.
        objective: Defines the loss and the metric.
        store: The store that holds the epochs. If it is a mixed pool, each batch has the `inputs` of its store.
        rows: The sorted store rows of the `train` split and, if there is one, the `val` split.
        recipe: The optimizer, batch size, number of passes and other hyperparameters.
        seed: Random seed for the data order, augmentation and dropout.
        distributed: The device and the rank of this process.
        progress: The initial progress, which names the run and the fold.
        targets: The target of every row of the store, if the objective needs one.
        num_workers: Number of DataLoader worker processes.
        store_weights: The share of each store of a pool in a pass.
        frozen: Whether only the head learns. The network then stays in evaluation mode, and is not constrained.
        contrastive: Whether the loss compares the epochs of a batch. Validation batches are then shuffled, and as large
            as training batches, so that the two losses can be compared.
    """

    def __init__(
        self,
        predictor: Predictor,
        objective: TrainingObjective,
        store: StoredEpochs,
        rows: dict[str, np.ndarray],
        *,
        recipe: Recipe,
        seed: int,
        distributed: DistributedContext,
        progress: Progress,
        targets: np.ndarray | None = None,
        num_workers: int = 0,
        store_weights: Sequence[float] | None = None,
        frozen: bool = False,
        contrastive: bool = False,
    ) -> None:
        self.predictor = predictor.to(distributed.device)
        self.objective = objective
        self.progress = progress
        self.interrupted = False
        self._store = store
        self._train_rows = rows["train"]
        self._val_rows = rows.get("val")
        self._targets = None if targets is None else torch.tensor(targets)
        self._recipe = recipe
        self._seed = seed
        self._frozen = frozen
        self._contrastive = contrastive
        self._distributed = distributed
        self._inputs = get_model_inputs(store)
        self._batch_inputs = BatchInputs(store)
        self._rank_batch_size = math.ceil(recipe.batch_size / distributed.world_size)
        self._loader = make_training_loader(
            store,
            self._train_rows,
            batch_size=self._rank_batch_size,
            seed=seed,
            weights=store_weights,
            rank=distributed.rank,
            world_size=distributed.world_size,
            **worker_options(num_workers),
        )
        self._optimizer = _make_optimizer(predictor, recipe)
        self._best_weights: Tensors = {}
        self._early_stopping = self._val_rows is not None and recipe.patience > 0
        self._use_bfloat16 = recipe.precision == "bfloat16" and is_fast_in_bfloat16(distributed.device)

    @property
    def passes_done(self) -> float:
        """The number of completed passes, plus the completed fraction of the current one."""
        epochs_in_this_pass = self.progress.sums[0]
        return len(self.progress.history) + epochs_in_this_pass / len(self._train_rows)

    @property
    def kept_pass(self) -> int:
        """The pass whose weights are kept, counted from 1: the best with early stopping, and otherwise the last."""
        history = self.progress.history
        if not (self._early_stopping and history):
            return len(history)
        # If several passes have the same loss, the latest wins.
        return int(min(reversed(history), key=lambda row: row["val_loss"])["pass"])

    def kept_weights(self) -> Tensors:
        """Return the network's weights as they were after `kept_pass`."""
        return self._best_weights or copy_to_cpu(self.predictor.network.state_dict())

    def make_checkpoint(self) -> Checkpoint:
        tensors = copy_to_cpu(self.predictor.network.state_dict(), "network/")
        tensors |= copy_to_cpu(self._best_weights, "best/")
        for parameter_index, state in self._optimizer.state_dict()["state"].items():
            state_tensors = {name: value for name, value in state.items() if value is not None}
            tensors |= copy_to_cpu(state_tensors, f"optimizer/{parameter_index}/")
        return Checkpoint(self.progress, tensors)

    def resume(self, checkpoint: Checkpoint) -> None:
        self.progress = checkpoint.progress
        self._best_weights = checkpoint.group("best")
        self.predictor.network.load_state_dict(checkpoint.group("network"))
        optimizer_state: dict[int, Tensors] = {}
        for key, value in checkpoint.group("optimizer").items():
            parameter_index, _, name = key.partition("/")
            optimizer_state.setdefault(int(parameter_index), {})[name] = value.clone()
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": optimizer_state})
        if self.progress.loader:
            self._loader.load_state_dict(self.progress.loader)

    def steps(self, interruption: Interruption) -> Iterator[None]:
        """Train the network, yielding after each step and each pass so that the caller can save a checkpoint.

        Once any rank receives a signal, `interrupted` is true on all ranks, and the caller should stop.
        """
        model: nn.Module = self.predictor
        if self._distributed.world_size > 1:
            is_bundled = isinstance(model.network, Network | PretrainingModel)
            model = DistributedDataParallel(model, find_unused_parameters=not is_bundled)
        while not self._is_done():
            batches = start_pass(self._loader)
            for x, rows in self._until_signal(batches, interruption):
                sums = self._reduce(self._train_step(model, self._make_batch(x, rows)), interruption)
                self.progress.sums = [total + part for total, part in zip(self.progress.sums, sums, strict=True)]
                self.progress.steps += 1
                self.progress.loader = self._loader.state_dict()
                yield
            if self._distributed.world_size == 1 and interruption.signal:
                self.interrupted = True
            else:
                val_sums = self._validate(interruption)
                if not self.interrupted:
                    self._end_pass(val_sums)
            yield

    def _until_signal(self, batches: Iterator[Any], interruption: Interruption) -> Iterator[Any]:
        """Stop waiting for a training batch at a signal, unless other ranks wait for this one's gradients."""
        return batches if self._distributed.world_size > 1 else interruption.until_signal(batches)

    def _is_done(self) -> bool:
        passes = len(self.progress.history)
        out_of_patience = self._early_stopping and passes - self.kept_pass >= self._recipe.patience
        return passes >= self._recipe.passes or out_of_patience

    def _make_batch(self, x: torch.Tensor, rows: Any) -> Batch:
        device = self._distributed.device
        target_device = "cpu" if device.type == "mps" else device  # Apple's GPUs have no float64.
        y = None if self._targets is None else self._targets[rows].to(target_device)
        return Batch(x.to(device), rows, y, self._batch_inputs(rows))

    def _train_step(self, model: nn.Module, batch: Batch) -> list[float]:
        """Take one optimizer step. Return the number of epochs, their summed loss and their summed score."""
        seed_torch(self._seed, self.progress.fold, self.progress.steps + 1, self._distributed.rank)
        network, device = self.predictor.network, self._distributed.device
        x = self._augment(batch)
        model.train(not self._frozen)
        if len(x) == 1:
            _freeze_batch_norm(model)
        with torch.autocast(device.type, torch.bfloat16, enabled=self._use_bfloat16):
            loss, score = self.objective.loss(model, batch._replace(x=x))
        penalty = network.penalty() if isinstance(network, Network) else 0
        self._optimizer.param_groups[0]["lr"] = self._recipe.learning_rate * self._learning_rate_factor()
        self._optimizer.zero_grad()
        # Divide by the full batch size, so that epochs in the short last batch of a pass get no extra weight.
        full_batch_size = min(self._rank_batch_size, len(self._train_rows) // self._distributed.world_size)
        (loss / full_batch_size + penalty).backward()
        self._optimizer.step()
        if isinstance(network, Network) and not self._frozen:
            network.constrain()
        return [len(x), loss.item(), score]

    def _augment(self, batch: Batch) -> torch.Tensor:
        x, network = batch.x, self.predictor.network
        for name in self._recipe.augment:
            x = AUGMENTATIONS[name](x, batch.inputs or self._inputs)
        if self._recipe.augment and isinstance(network, Network) and network.augmented_share < 1:
            x = torch.where(torch.rand_like(x[:, :1, :1]) < network.augmented_share, x, batch.x)
        return x

    def _learning_rate_factor(self) -> float:
        """Return the schedule's value in the middle of this step: a linear warm-up, then a linear decay to zero."""
        if not self._recipe.anneal:
            return 1
        fraction_done = min((self.passes_done + 0.5 / len(self._loader)) / self._recipe.passes, 1)
        return min(fraction_done / _WARMUP_FRACTION, (1 - fraction_done) / (1 - _WARMUP_FRACTION))

    @torch.no_grad()
    def _validate(self, interruption: Interruption) -> list[float] | None:
        """Return the number of validation epochs, their summed loss and their summed score, if there are any."""
        if self._val_rows is None:
            return None
        # An objective that draws random numbers, such as masks, gets the same ones in every validation.
        seed_torch(self._seed, self.progress.fold, 0, self._distributed.rank)
        self.predictor.eval()
        self._distributed.broadcast_buffers(self.predictor)
        rank_sums = np.zeros(3)
        for x, rows in interruption.until_signal(self._validation_batches(self._val_rows)):
            loss, score = self.objective.loss(self.predictor, self._make_batch(x, rows))
            rank_sums += (len(x), loss.item(), score)
        return self._reduce(rank_sums.tolist(), interruption)

    def _validation_batches(self, rows: np.ndarray) -> Iterator[Any]:
        """Return this rank's validation batches, which are the same in every pass."""
        rank, world_size = self._distributed.rank, self._distributed.world_size
        if not self._contrastive or len(rows) < world_size:
            return iter_batches(self._store, np.array_split(rows, world_size)[rank])
        options = {"batch_size": self._rank_batch_size, "seed": self._seed, "rank": 0, "world_size": 1}
        return iter(make_training_loader(self._store, rows[rank::world_size], **options))

    def _reduce(self, rank_sums: list[float], interruption: Interruption) -> list[float]:
        """Add up the epoch count, loss and score of all ranks, and find out whether any rank was interrupted."""
        count, loss, score, n_interrupted = self._distributed.all_reduce_sum(*rank_sums, bool(interruption.signal))
        self.interrupted = n_interrupted > 0
        if not math.isfinite(loss):
            raise BidsdlError(
                f"Training diverged in pass {len(self.progress.history) + 1}: the loss is not finite. "
                f"Lower {option('learning_rate')}, and start again with {option('overwrite', True)}."
            )
        return [count, loss, score]

    def _end_pass(self, val_sums: list[float] | None) -> None:
        """Record the metrics of the pass, and keep its weights if they are the best so far."""
        row: dict[str, int | float] = {"fold": self.progress.fold, "pass": len(self.progress.history) + 1}
        for split, sums in {"train": self.progress.sums, "val": val_sums}.items():
            if sums:
                count, loss, score = sums
                row[f"{split}_loss"] = loss / count
                if self.objective.metric:
                    row[f"{split}_{self.objective.metric}"] = score / count
        self.progress.history.append(row)
        self.progress.sums = [0, 0, 0]
        self.progress.loader = self._loader.state_dict()
        if self._early_stopping and self.kept_pass == row["pass"]:
            self._best_weights = copy_to_cpu(self.predictor.network.state_dict())


def _make_optimizer(model: nn.Module, recipe: Recipe) -> torch.optim.Optimizer:
    options: dict[str, Any] = {"lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}
    # Fused optimizers are several times faster, but they assume that a parameter has the same memory layout as its
    # state, and a checkpoint restores the state as contiguous tensors.
    can_fuse = all(parameter.is_contiguous() and parameter.is_floating_point() for parameter in model.parameters())
    if can_fuse and recipe.optimizer in ("Adam", "AdamW"):
        options["fused"] = True
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return getattr(torch.optim, recipe.optimizer)(trainable, **options)


def _freeze_batch_norm(model: nn.Module) -> None:
    """Make batch normalization use its running statistics, because a batch of one epoch has no variance."""
    for layer in model.modules():
        if isinstance(layer, _BATCH_NORMS):
            layer.eval()
