"""Pre-trains and fine-tunes on one rank of a `torchrun` job, and saves what that rank saw: FOLDER STORE..."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist

import bidsdl
from bidsdl.training.loop import Trainer

PRETRAINING = {"epochs": 2, "batch_size": 8, "progress": False}


def main(folder, stores):
    rows, networks, train_step = [], [], Trainer._train_step

    def recording_step(trainer, model, batch):
        rows.append(batch.rows.tolist())
        networks.append(trainer.predictor.network)
        return train_step(trainer, model, batch)

    Trainer._train_step = recording_step
    dist.init_process_group("gloo")
    encoder = bidsdl.pretrain(stores, folder / "encoder", **PRETRAINING)
    seen = {"rows": rows.copy(), "encoder": networks[-1].encoder.state_dict()}
    bidsdl.train(stores, folder / "tuned", from_run=encoder, freeze=True, align="subject", epochs=2, progress=False)
    torch.save(seen | {"tuned": networks[-1].state_dict()}, folder / f"rank{dist.get_rank()}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
