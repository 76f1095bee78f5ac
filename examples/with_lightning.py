"""Training with Lightning: python examples/with_lightning.py STORE FOLDER

Run the same command again to resume from the checkpoint in FOLDER. Needs: pip install "bidsdl[lightning]"
"""

import sys
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import bidsdl
from bidsdl.models import build


class Classifier(lightning.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def training_step(self, batch, batch_idx):
        x, y = batch
        return torch.nn.functional.cross_entropy(self.network(x), y)

    def validation_step(self, batch, batch_idx):
        x, y = batch
        self.log("accuracy", (self.network(x).argmax(1) == y).float().mean(), batch_size=len(y), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


if __name__ == "__main__":
    store, folder = bidsdl.open_store(sys.argv[1]), Path(sys.argv[2])
    lightning.seed_everything(0)
    data = bidsdl.EpochDataModule(store, normalize="train", batch_size=32)
    shape = {"channels": store.channels, "sfreq": store.sfreq, "n_times": store.n_times}
    model = Classifier(build("shallow-fbcsp", n_outputs=len(store.classes), **shape))

    checkpoint = folder / "latest.ckpt"
    saver = ModelCheckpoint(folder, checkpoint.stem, every_n_train_steps=20, enable_version_counter=False)
    trainer = lightning.Trainer(max_epochs=5, logger=False, callbacks=[saver])
    trainer.fit(model, data, ckpt_path=checkpoint if checkpoint.exists() else None)
    [scores] = trainer.validate(model, data, verbose=False)
    trainer.print(f"After {trainer.global_step} steps, {scores['accuracy']:.1%} of the validation epochs are right.")
