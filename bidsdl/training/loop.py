"""The training loop. Every random draw follows from the seed and the step, so a resumed run ends as any other."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from bidsdl.errors import BidsdlError
from bidsdl.models.augmentations import AUGMENTATIONS
from bidsdl.models.base import Network
from bidsdl.runs.device import is_fast_in_bfloat16
from bidsdl.runs.objective import Objective
from bidsdl.runs.predictor import Predictor, get_model_inputs, iter_batches, make_row_loader
from bidsdl.runs.settings import TrainingConfig
from bidsdl.store.reader import StoreReader
from bidsdl.training.checkpoint import Checkpoint, Progress, Tensors, copied
from bidsdl.training.distributed import DistributedContext
from bidsdl.training.interruption import Interruption

_WARM_UP = 0.05


def seed_torch(*entropy: int) -> None:
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)


def best_pass(history: list[dict[str, Any]]) -> int:
    """Return the number of the pass with the least validation loss, or without validation of the last."""
    return int(min(reversed(history), key=lambda row: row.get("val_loss", 0))["pass"])


def _is_dense(network: nn.Module) -> bool:
    """The fused optimisers, several times faster, take a weight and its saved state to be laid out alike."""
    return all(each.is_contiguous() and each.is_floating_point() for each in network.parameters())


class Trainer:
    """The training of one network.

    Args:
        rows: Those of `train`, and of any `val`.
        truth: The target, by row of the store.
    """

    def __init__(
        self,
        predictor: Predictor,
        objective: Objective,
        store: StoreReader,
        rows: dict[str, np.ndarray],
        truth: np.ndarray,
        settings: TrainingConfig,
        ranks: DistributedContext,
        progress: Progress,
        num_workers: int,
    ) -> None:
        self.predictor, self.objective, self.progress = predictor.to(ranks.device), objective, progress
        self._store, self._rows, self._truth, self._ranks = store, rows, torch.tensor(truth), ranks
        self._seed, self._recipe, self._inputs = settings.seed, settings.recipe, get_model_inputs(store)
        self._size = math.ceil(self._recipe.batch_size / ranks.count)
        place = {"rank": ranks.rank, "world_size": ranks.count, "num_workers": num_workers}
        self._loader = make_row_loader(
            store, rows["train"], batch_size=self._size, shuffle=True, seed=self._seed, **place
        )
        self._optimizer = getattr(torch.optim, self._recipe.optimizer)(
            [parameter for parameter in predictor.parameters() if parameter.requires_grad],
            lr=self._recipe.learning_rate,
            weight_decay=self._recipe.weight_decay,
            **({"fused": True} if self._recipe.optimizer in ("Adam", "AdamW") and _is_dense(predictor) else {}),
        )
        self._best: Tensors = {}
        self._stops_early = "val" in rows and self._recipe.patience > 0
        self._in_bfloat16 = self._recipe.precision == "bfloat16" and is_fast_in_bfloat16(ranks.device)
        self.interrupted = False

    @property
    def passes(self) -> float:
        """How many are done, with the share of the present one."""
        return len(self.progress.history) + self.progress.sums[0] / len(self._rows["train"])

    @property
    def kept_pass(self) -> int:
        return best_pass(self.progress.history) if self._stops_early else len(self.progress.history)

    def kept_weights(self) -> Tensors:
        return self._best or copied(self.predictor.network.state_dict())

    def checkpoint(self) -> Checkpoint:
        tensors = copied(self.predictor.network.state_dict(), "network") | copied(self._best, "best")
        for number, state in self._optimizer.state_dict()["state"].items():
            known = {f"{number}/{name}": value for name, value in state.items() if value is not None}
            tensors |= copied(known, "optimizer")
        return Checkpoint(self.progress, tensors)

    def resume(self, checkpoint: Checkpoint) -> None:
        self.progress, self._best = checkpoint.progress, checkpoint.part("best")
        self.predictor.network.load_state_dict(checkpoint.part("network"))
        state: dict[int, Tensors] = {}
        for key, value in checkpoint.part("optimizer").items():
            number, _, name = key.partition("/")
            state.setdefault(int(number), {})[name] = value.clone()
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": state})
        if self.progress.loader:
            self._loader.load_state_dict(self.progress.loader)

    def steps(self, interruption: Interruption) -> Iterator[None]:
        """Train, and yield wherever a checkpoint may be taken. Once any rank is signalled, all are `interrupted`."""
        model: nn.Module = self.predictor
        if self._ranks.count > 1:
            model = DistributedDataParallel(model, find_unused_parameters=not isinstance(model.network, Network))
        while not self._is_done():
            for x, rows in self._loader:
                *sums, signalled = self._ranks.sums(*self._step(model, x, rows), bool(interruption.signal))
                self.progress.sums = [total + part for total, part in zip(self.progress.sums, sums, strict=True)]
                self.progress.steps, self.progress.loader = self.progress.steps + 1, self._loader.state_dict()
                self.interrupted = signalled > 0
                self._check(sums[1])
                yield
            validation = self._validate(interruption)
            if not self.interrupted:
                self._end_pass(validation)
            yield

    def _is_done(self) -> bool:
        done = len(self.progress.history)
        waited = done - self.kept_pass if done else 0
        return done >= self._recipe.passes or (self._stops_early and waited >= self._recipe.patience)

    def _step(self, model: nn.Module, x: torch.Tensor, rows: Any) -> list[float]:
        seed_torch(self._seed, self.progress.fold, self.progress.steps + 1, self._ranks.rank)
        network, device = self.predictor.network, self._ranks.device
        x = x.to(device)
        for name in self._recipe.augment:
            x = AUGMENTATIONS[name](x, self._inputs)
        model.train()
        if len(x) == 1:  # One epoch has no variance to normalise by.
            for layer in model.modules():
                if isinstance(layer, nn.modules.batchnorm._BatchNorm):
                    layer.eval()
        with torch.autocast(device.type, torch.bfloat16, enabled=self._in_bfloat16):
            output = model(x)
        loss, score = self._measure(output.float(), rows)
        penalty = network.penalty() if isinstance(network, Network) else 0
        self._optimizer.param_groups[0]["lr"] = self._recipe.learning_rate * self._annealing()
        self._optimizer.zero_grad()
        # Over the full size, so that the few epochs of a pass's last batch weigh no more than the others.
        (loss / min(self._size, len(self._loader.stream)) + penalty).backward()
        self._optimizer.step()
        if isinstance(network, Network):
            network.constrain()
        return [len(x), loss.item(), score]

    def _annealing(self) -> float:
        if not self._recipe.anneal:
            return 1
        share = min((self.passes + 0.5 / len(self._loader)) / self._recipe.passes, 1)
        return min(share / _WARM_UP, (1 - share) / (1 - _WARM_UP))

    def _measure(self, output: torch.Tensor, rows: torch.Tensor) -> tuple[torch.Tensor, float]:
        y = self._truth[rows].to(output.device)
        score = self.objective.scores(self.objective.prediction(output.detach()), y).sum().item()
        return self.objective.losses(output, y).sum(), score

    def _check(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise BidsdlError(
                f"Training diverged in pass {len(self.progress.history) + 1}: the loss is no longer a number. "
                "Lower --learning-rate, and add --overwrite."
            )

    @torch.no_grad()
    def _validate(self, interruption: Interruption) -> list[float] | None:
        if "val" not in self._rows:
            return None
        self._ranks.share_buffers(self.predictor.eval())
        own, total = np.array_split(self._rows["val"], self._ranks.count)[self._ranks.rank], np.zeros(3)
        for x, rows in iter_batches(self._store, own):
            if interruption.signal:
                break
            loss, score = self._measure(self.predictor(x), rows)
            total += (len(x), loss.item(), score)
        *sums, signalled = self._ranks.sums(*total.tolist(), bool(interruption.signal))
        self.interrupted = signalled > 0
        self._check(sums[1])
        return sums

    def _end_pass(self, validation: list[float] | None) -> None:
        row: dict[str, int | float] = {"fold": self.progress.fold, "pass": len(self.progress.history) + 1}
        for split, sums in {"train": self.progress.sums, "val": validation}.items():
            if sums:
                row |= {f"{split}_loss": sums[1] / sums[0], f"{split}_{self.objective.metric}": sums[2] / sums[0]}
        self.progress.history.append(row)
        self.progress.sums, self.progress.loader = [0, 0, 0], self._loader.state_dict()
        if self._stops_early and self.kept_pass == row["pass"]:
            self._best = copied(self.predictor.network.state_dict())
