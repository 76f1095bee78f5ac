"""The two ranks that test_ranks.py starts: STORE FOLDER. They are forked, so that the frameworks are imported once."""

import json
import os
import sys
import warnings
from datetime import timedelta
from itertools import islice
from pathlib import Path

import lightning.pytorch as lightning
import torch
import torch.distributed as dist
from accelerate import Accelerator, DataLoaderConfiguration, skip_first_batches
from lightning import Fabric
from torch.utils.data import DataLoader

import bidsdl
from tests.support.lightning import make_recorder, make_trainer

STORE, FOLDER = sys.argv[1], Path(sys.argv[2])
OPTIONS = {"target": "row", "shuffle": True}


def loader(**options):
    return bidsdl.loader(STORE, **OPTIONS | {"batch_size": 30} | options)


def plain(*, workers=0, context=None, **options):
    stream = bidsdl.EpochStream(STORE, **OPTIONS | options)
    persistent = context is not None
    return DataLoader(stream, 30, num_workers=workers, multiprocessing_context=context, persistent_workers=persistent)


def passes(batches, count=2, chooser=None):
    """Return the rows of each pass, having checked the length."""
    result = []
    for number in range(count):
        if chooser is not None:
            chooser.set_epoch(number)
        taken = [rows.tolist() for _, rows in batches]
        assert len(taken) == len(batches)
        result.append([row for rows in taken for row in rows])
    return result


def prepare(batches, **configuration):
    return Accelerator(cpu=True, dataloader_config=DataLoaderConfiguration(**configuration)).prepare(batches)


def peeked(batches, rank, count=1):
    if rank == 0:
        list(islice(batches, count))
    return batches


def skipped(batches):
    batches.set_epoch(4)
    start = [row for _, rows in islice(batches, 2) for row in rows.tolist()]
    return [start + [row for _, rows in skip_first_batches(batches, 2) for row in rows.tolist()], *passes(batches, 1)]


def alone_first(rank):
    if rank == 0:
        passes(loader(world_size=1, seed=5))
    return passes(loader())


def resumed_on_one_rank(rank):
    batches, other = loader(), loader()
    next(iter(other))
    if rank == 0:
        batches.load_state_dict(other.state_dict())
    list(batches)


def with_fabric():
    fabric = Fabric(accelerator="cpu", strategy="ddp", devices=2)
    fabric.launch()
    return passes(fabric.setup_dataloaders(loader()))


def fit(batches, validation, ckpt_path=None, **options):
    trainer, model = make_trainer(lightning, strategy="ddp", devices=2, **options), make_recorder(lightning)
    trainer.fit(model, batches, validation, ckpt_path=ckpt_path)
    assert model.validated.keys() == model.trained.keys() or "max_steps" in options
    return list(model.trained.values())


def fit_and_resume():
    saver = lightning.callbacks.ModelCheckpoint(FOLDER, "middle", every_n_train_steps=7)
    first = fit(loader(), loader(shuffle=False), max_steps=7, callbacks=[saver])
    second = fit(loader(), loader(shuffle=False), FOLDER / "middle.ckpt", max_epochs=3)
    return [first[0], first[1] + second[0], second[1]]


def predict():
    trainer = make_trainer(lightning, strategy="ddp", devices=2)
    return [torch.cat(trainer.predict(make_recorder(lightning), loader(shuffle=False, batch_size=70))).tolist()]


def inherited(rank):
    """Rank 1 chooses another pass while rank 0 reads, which must not reach rank 0."""
    INHERITED.set_epoch(0)
    dist.barrier()
    if rank == 1:
        INHERITED.set_epoch(1)
    dist.barrier()
    return [[int(row) for _, row in INHERITED]]


INHERITED = bidsdl.EpochStream(STORE, world_size=1, **OPTIONS)
SCENARIOS = {
    "peek, then set_epoch": lambda rank: passes(batches := peeked(loader(), rank, 3), chooser=batches),
    "whole pass, then set_epoch": lambda rank: passes(batches := peeked(loader(), rank, 9), chooser=batches),
    "one rank reads alone first": alone_first,
    "accelerate, loader": lambda _: passes(prepare(loader())),
    "accelerate, plain": lambda _: passes(prepare(plain())),
    "accelerate, workers": lambda _: passes(prepare(plain(workers=2, context="fork"))),
    "accelerate, spawned": lambda _: passes(prepare(plain(workers=1, context="spawn"))),
    "accelerate, split batches": lambda _: passes(prepare(loader(batch_size=40), split_batches=True)),
    "accelerate, no dispatch": lambda _: passes(prepare(loader(), dispatch_batches=False)),
    "accelerate, no dispatch, workers": lambda _: passes(prepare(plain(workers=2), dispatch_batches=False)),
    "accelerate, skipping": lambda _: skipped(prepare(loader())),
    "accelerate, no dispatch, skipping": lambda _: skipped(prepare(loader(), dispatch_batches=False)),
    "fabric": lambda _: with_fabric(),
    "lightning, peek": lambda rank: fit(peeked(loader(), rank), loader(shuffle=False), max_epochs=2),
    "lightning, plain": lambda _: fit(plain(workers=2), plain(shuffle=False), max_epochs=2),
    "lightning, resume": lambda _: fit_and_resume(),
    "lightning, predict": lambda _: predict(),
    "inherited": inherited,
    "accelerate, padding": lambda _: passes(prepare(loader(batch_size=40), dispatch_batches=False), 1),
    "accelerate, odd": lambda _: passes(prepare(loader(where="row<299")), 1),
    "accelerate, stateful": lambda _: passes(prepare(loader(), use_stateful_dataloader=True)),
    "accelerate, seeds": lambda rank: passes(prepare(loader(seed=rank), dispatch_batches=False), 1),
    "lightning, uneven": lambda _: fit(loader(shuffle=False, where="row<121"), loader(shuffle=False), max_epochs=1),
    "seeds": lambda rank: passes(loader(seed=rank), 1),
    "seeds, plain": lambda rank: passes(plain(seed=rank + 2), 1),
    "seeds, workers": lambda rank: passes(batches := plain(seed=rank, workers=1), 1, batches.dataset),
    "seeds, balance": lambda rank: passes(loader(seed=rank, shuffle=False, balance="label"), 1),
    "seeds, lightning": lambda rank: fit(plain(seed=rank, workers=1), plain(shuffle=False), max_epochs=1),
    "filters": lambda rank: passes(loader(where=f"row<{298 + rank}"), 1),
    "workers": lambda rank: passes(loader(num_workers=2 * rank), 1),
    "state": resumed_on_one_rank,
    "peek": lambda rank: passes(peeked(loader(), rank), 1),
}


def run(rank):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    # The frameworks find the group that is started here, and so open no server of their own.
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="1")
    dist.init_process_group("gloo", (FOLDER / "rendezvous").as_uri(), timedelta(seconds=300), 2, rank)
    results = {}
    for name, scenario in SCENARIOS.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                rows, said = scenario(rank), []
            except bidsdl.BidsdlError as error:
                rows, said = None, [str(error)]
        said += [str(each.message) for each in caught if each.category is bidsdl.BidsdlWarning]
        results[name] = {"passes": rows, "said": said}
        dist.barrier()
    (FOLDER / f"{rank}.json").write_text(json.dumps(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    # Spawned workers need nothing from this module, and would import all the frameworks with it.
    del __file__
    __spec__ = None
    torch.multiprocessing.start_processes(run, nprocs=2, start_method="fork")
