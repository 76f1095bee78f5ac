"""A Lightning model that records which rows it is given, and a quiet trainer."""

from collections import defaultdict

import torch

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def make_trainer(package, **options):
    return package.Trainer(enable_checkpointing="callbacks" in options, **QUIET, **options)


def make_recorder(package, fail_at_step=None):
    """Return a model for `lightning.pytorch` or `pytorch_lightning`. Its records are lists of rows, by pass."""

    class Recorder(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1)
            self.trained, self.validated, self.tested = defaultdict(list), defaultdict(list), []

        def training_step(self, batch, _):
            if self.global_step == fail_at_step:
                raise ZeroDivisionError
            self.trained[self.current_epoch] += batch[1].tolist()
            return self.layer(torch.ones(1)).sum()

        def validation_step(self, batch, _):
            if not self.trainer.sanity_checking:
                self.validated[self.current_epoch] += batch[1].tolist()

        def test_step(self, batch, batch_idx):
            self.tested += batch[1].tolist()

        def predict_step(self, batch, _):
            return batch[1]

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    return Recorder()
