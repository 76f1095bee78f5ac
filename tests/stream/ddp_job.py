"""One rank of the job that test_processes.py starts: STORE FOLDER RANK."""

import json
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

import bidsdl


def main(url, folder, rank):
    options = {"target": "row", "where": "row<281", "shuffle": True}
    # Both are created before the process group, and must still pick up its ranks.
    ours, stream = bidsdl.loader(url, batch_size=70, **options), bidsdl.EpochStream(url, **options)
    plain = DataLoader(stream, 70, num_workers=1, multiprocessing_context="spawn", persistent_workers=True)
    # A file, because torch's TCP rendezvous listens on every interface.
    dist.init_process_group("gloo", init_method=(folder / "rendezvous").as_uri(), rank=rank, world_size=2)
    network = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(16, 1))
    optimizer, passes = torch.optim.SGD(network.parameters(), lr=1e-3), []
    for number, batches in enumerate([ours, ours, plain, plain]):
        stream.set_epoch(number)
        passes.append([])
        for x, rows in batches:
            optimizer.zero_grad()
            network(x).square().mean().backward()
            optimizer.step()
            passes[-1] += rows.tolist()
    (folder / f"{rank}.json").write_text(json.dumps({"passes": passes, "weights": network.module.weight.tolist()}))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
