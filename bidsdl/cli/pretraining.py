"""The command that pre-trains an encoder."""

import os
from typing import Annotated

from typer import Argument, Option

import bidsdl
from bidsdl.cli import learning_text, options, text
from bidsdl.cli.app import app
from bidsdl.cli.learning import Device, Seed
from bidsdl.cli.stdout import reserve_stdout
from bidsdl.core.hints import command
from bidsdl.errors import BidsdlError

_DEFAULT = "Defaults to the objective's setting."


@app.command()
def pretrain(
    store: Annotated[list[str], Argument(metavar="STORE...", help="Paths or URLs of stores, of any shapes.")],
    output: Annotated[str, Option("-o", "--output", metavar="RUN", help="Path or URL of the run's folder.")],
    model_options: Annotated[
        list[str] | None,
        Option("--model-option", metavar="NAME=VALUE", help="Option of montage-net, such as its size. Repeatable."),
    ] = None,
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Filter on a column of the index. Repeatable.")
    ] = None,
    weights: Annotated[
        str | None, Option(metavar="A,B", help="Each store's share of a pass. By default every epoch is used once.")
    ] = None,
    window: Annotated[
        float | None, Option(metavar="S", help="Train on windows of this many seconds, cut from neighbouring epochs.")
    ] = None,
    seed: Seed = 0,
    epochs: Annotated[
        int | None, Option(metavar="N", help=f"Maximum number of passes over the training data. {_DEFAULT}")
    ] = None,
    batch_size: Annotated[
        int | None, Option(metavar="N", help=f"Batch size, summed over all ranks. {_DEFAULT}")
    ] = None,
    learning_rate: Annotated[
        float | None, Option(metavar="RATE", help=f"Learning rate of the optimizer. {_DEFAULT}")
    ] = None,
    patience: Annotated[
        int | None, Option(metavar="N", help=f"Stop after N passes without improvement; 0 disables this. {_DEFAULT}")
    ] = None,
    normalize: Annotated[
        str | None, Option(metavar="global|epoch|none", help=f"How the input is standardized. {_DEFAULT}")
    ] = None,
    augment: Annotated[
        list[str] | None, Option(metavar="A,B|none", help=f"Augmentations, as for train. {_DEFAULT}")
    ] = None,
    checkpoint_every: Annotated[
        float | None,
        Option(metavar="S", help="Seconds between checkpoints. By default they take 1 % of the training time."),
    ] = None,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Also write the losses for TensorBoard.")] = False,
    num_workers: Annotated[int, Option(metavar="N", help="Number of DataLoader worker processes.")] = 0,
    device: Device = None,
    overwrite: options.Overwrite = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Train montage-net's encoder without labels. Repeat the command to resume. Under torchrun it uses DDP."""
    arguments = options.to_keywords(locals())
    arguments["model_options"] = options.parse_model_options(model_options)
    arguments["weights"] = None if weights is None else _parse_weights(weights)
    with reserve_stdout(as_json):
        run = bidsdl.pretrain(**arguments)
    if os.environ.get("RANK", "0") != "0":
        return
    if as_json:
        text.print_json(learning_text.run_json(run))
    else:
        print(learning_text.run_summary(run))
        print(text.join_lines([f"Fine-tune it with: {command('train', 'STORE', output='NEW_RUN', from_run=run.url)}"]))


def _parse_weights(weights: str) -> list[float]:
    try:
        return [float(part) for part in weights.split(",")]
    except ValueError:
        raise BidsdlError(f'--weights must be one number for each store, such as 3,1. It is "{weights}".') from None
