"""Training with accelerate: python examples/with_accelerate.py STORE FOLDER, or accelerate launch with the same words

Run the same command again to resume from the checkpoint in FOLDER. Needs: pip install accelerate
"""

import sys
from pathlib import Path

import torch
from accelerate import Accelerator
from accelerate.utils import set_seed

import bidsdl
from bidsdl.models import build

store, checkpoint = bidsdl.open_store(sys.argv[1]), Path(sys.argv[2], "checkpoint")
accelerator = Accelerator()
set_seed(0)
shape = {"channels": store.channels, "sfreq": store.sfreq, "n_times": store.n_times}
network = build("shallow-fbcsp", n_outputs=len(store.classes), **shape)
network, optimizer = accelerator.prepare(network, torch.optim.Adam(network.parameters()))

# The loaders are not prepared: each rank reads just its own share, and no epoch is repeated to fill a batch.
training = bidsdl.loader(store, split="train", shuffle=True, normalize="train", batch_size=32)
validation = bidsdl.loader(store, split="val", normalize="train")
accelerator.register_for_checkpointing(training)
if checkpoint.exists():
    accelerator.load_state(checkpoint)

for number in range(training.state_dict()["pass"], 5):
    network.train()
    for x, y in training:
        optimizer.zero_grad()
        output = network(x.to(accelerator.device))
        accelerator.backward(torch.nn.functional.cross_entropy(output, y.to(accelerator.device)))
        optimizer.step()
    accelerator.save_state(checkpoint)

    # One rank may have a validation batch more than another, so they meet only after the loop.
    scorer, counts = accelerator.unwrap_model(network).eval(), torch.zeros(2)
    with torch.no_grad():
        for x, y in validation:
            counts += torch.tensor([(scorer(x.to(accelerator.device)).argmax(1).cpu() == y).sum(), len(y)])
    right, total = accelerator.reduce(counts.to(accelerator.device), "sum")
    accelerator.print(f"Pass {number + 1}: {right / total:.1%} of {total:.0f} validation epochs are right.")
