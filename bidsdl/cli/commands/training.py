"""The commands that train models."""

import os
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import bidsdl
from bidsdl.cli import options
from bidsdl.cli.app import app
from bidsdl.cli.stdout import print_json, print_lines, print_result, reserve_stdout
from bidsdl.cli.text.run import models_summary, run_json, run_summary
from bidsdl.core.hints import command
from bidsdl.errors import BidsdlError

if TYPE_CHECKING:
    from bidsdl.runs.api import Run

_MODEL_DEFAULT = "Defaults to the model's setting."

Stores = Annotated[list[str], Argument(metavar="STORE", help="Path or URL of a store. Several are pooled.")]
Output = Annotated[str, Option("-o", "--output", metavar="RUN", help="Path or URL of the run's folder.")]
ModelOptions = Annotated[
    list[str] | None,
    Option("--model-option", metavar="NAME=VALUE", help="An option from `bidsdl models --json`. Repeatable."),
]
Window = Annotated[
    float | None, Option(metavar="S", help="Train on windows of this many seconds, cut from neighbouring epochs.")
]
Epochs = Annotated[
    int | None, Option(metavar="N", help=f"Maximum number of passes over the training data. {_MODEL_DEFAULT}")
]
BatchSize = Annotated[int | None, Option(metavar="N", help=f"Batch size, summed over all ranks. {_MODEL_DEFAULT}")]
LearningRate = Annotated[float | None, Option(metavar="RATE", help=f"Learning rate of the optimizer. {_MODEL_DEFAULT}")]
Patience = Annotated[
    int | None, Option(metavar="N", help=f"Stop after N passes without improvement; 0 disables this. {_MODEL_DEFAULT}")
]
Augment = Annotated[
    list[str] | None,
    Option(metavar="A,B|none", help=f"Augmentations: noise, decimate, stretch, gain or tilt. {_MODEL_DEFAULT}"),
]
CheckpointEvery = Annotated[
    float | None,
    Option(metavar="S", help="Seconds between checkpoints. By default they take 1 % of the training time."),
]
TensorBoard = Annotated[bool, Option("--tensorboard", help="Also write the metrics for TensorBoard.")]
NumWorkers = Annotated[int, Option(metavar="N", help="Number of DataLoader worker processes.")]


@app.command()
def models(as_json: options.Json = False) -> None:
    """List the models, with their sizes and sources."""
    with reserve_stdout(as_json):
        entries = bidsdl.models.catalogue()
    print_result(entries, as_json, models_summary)


@app.command()
def train(
    store: Stores,
    output: Output,
    model: Annotated[
        str | None, Option(metavar="NAME", help="A name from `bidsdl models`, or package.module:Class.")
    ] = None,
    model_options: ModelOptions = None,
    input: Annotated[
        str | None, Option(metavar="raw|tapered-fft", help="Input transform of the models r-scnn and r-vgg.")
    ] = None,
    from_run: Annotated[
        str | None, Option("--from", metavar="RUN", help="Fine-tune this run of pretrain or train, with a new head.")
    ] = None,
    freeze: Annotated[bool, Option("--freeze", help="With --from, train only the new head.")] = False,
    target: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Column to predict. Defaults to label, or to position for simulated sources."),
    ] = None,
    task: Annotated[
        str | None, Option(metavar="classify|regress", help="Kind of task. By default it is inferred from the target.")
    ] = None,
    where: options.IndexWhere = None,
    window: Window = None,
    align: Annotated[
        str | None,
        Option(metavar="subject|session", help="Whiten each subject or session with its own unlabelled epochs."),
    ] = None,
    balance: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Undersample so that the classes of this column are equally frequent."),
    ] = None,
    balance_unit: Annotated[
        str, Option(metavar="epoch|subject", help="Whether --balance drops epochs or whole subjects.")
    ] = "epoch",
    class_weights: Annotated[bool, Option(help="Give each class the same weight in the loss.")] = True,
    shuffle_labels: Annotated[
        bool, Option("--shuffle-labels", help="Train on shuffled targets, as a control.")
    ] = False,
    cv: Annotated[
        str | None,
        Option(metavar="K|subject", help="Cross-validate over subjects, with K folds or one fold per subject."),
    ] = None,
    seed: options.Seed = 0,
    epochs: Epochs = None,
    batch_size: BatchSize = None,
    learning_rate: LearningRate = None,
    patience: Patience = None,
    normalize: Annotated[
        str | None, Option(metavar="global|train|epoch|none", help=f"How the input is standardized. {_MODEL_DEFAULT}")
    ] = None,
    augment: Augment = None,
    checkpoint_every: CheckpointEvery = None,
    tensorboard: TensorBoard = False,
    num_workers: NumWorkers = 0,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Train a model on one store or several.

    Repeat the command to resume an interrupted run. Under torchrun, it trains with DistributedDataParallel.
    """
    arguments = options.to_keywords(locals())
    if arguments.pop("input"):
        arguments["model_options"]["input"] = input
    with reserve_stdout(as_json):
        run = bidsdl.train(**arguments)
    _print_run(run, as_json)


@app.command()
def pretrain(
    store: Stores,
    output: Output,
    model_options: ModelOptions = None,
    where: options.IndexWhere = None,
    weights: Annotated[
        list[str] | None,
        Option(metavar="N,N", help="Each store's share of a pass. By default every epoch is used once."),
    ] = None,
    window: Window = None,
    seed: options.Seed = 0,
    epochs: Epochs = None,
    batch_size: BatchSize = None,
    learning_rate: LearningRate = None,
    patience: Patience = None,
    normalize: Annotated[
        str | None, Option(metavar="global|epoch|none", help=f"How the input is standardized. {_MODEL_DEFAULT}")
    ] = None,
    augment: Augment = None,
    checkpoint_every: CheckpointEvery = None,
    tensorboard: TensorBoard = False,
    num_workers: NumWorkers = 0,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Train an encoder without labels, for fine-tuning.

    The encoder is that of montage-net, so the stores may differ in their caps, rates and lengths. Repeat the command to
    resume an interrupted run. Under torchrun, it trains with DistributedDataParallel.
    """
    arguments = options.to_keywords(locals())
    if weights:
        arguments["weights"] = _parse_weights(arguments["weights"])
    with reserve_stdout(as_json):
        run = bidsdl.pretrain(**arguments)
    _print_run(run, as_json, f"Fine-tune it with: {command('train', 'STORE', output='NEW_RUN', from_run=run.url)}")


def _parse_weights(weights: list[str]) -> list[float]:
    try:
        return [float(weight) for weight in weights]
    except ValueError:
        given = ",".join(weights)
        raise BidsdlError(f'--weights must be one number for each store, such as 3,1. It is "{given}".') from None


def _print_run(run: "Run", as_json: bool, next_step: str | None = None) -> None:
    """Print a finished run once, however many ranks trained it."""
    if os.environ.get("RANK", "0") != "0":
        return
    if as_json:
        print_json(run_json(run))
        return
    print(run_summary(run))
    if next_step:
        print_lines(next_step)
