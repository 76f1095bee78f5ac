"""The commands that train, evaluate and apply models."""

import os
from typing import Annotated

from typer import Argument, Option

import bidsdl
from bidsdl.cli import learning_text, options, text
from bidsdl.cli.app import app
from bidsdl.cli.stdout import reserve_stdout

Run = Annotated[str, Argument(metavar="RUN", help="Path or URL of a run, which train or pretrain wrote.")]
OptionalStores = Annotated[
    list[str] | None,
    Argument(metavar="[STORE...]", help="Paths or URLs of stores. Defaults to those that the run was trained on."),
]
Split = Annotated[str, Option(metavar="test|val|train|all", help="Split whose epochs are used.")]
Fold = Annotated[int | None, Option(metavar="N", help="Cross-validation fold whose model is used. Defaults to 0.")]
Seed = Annotated[int, Option(metavar="N", help="Random seed.")]
Device = Annotated[
    str | None, Option(metavar="NAME", help="cpu, cuda, cuda:N or mps. Defaults to a CUDA GPU if there is one.")
]
_MODEL_DEFAULT = "Defaults to the model's setting."


@app.command()
def models(as_json: options.Json = False) -> None:
    """List the models, with their sizes and sources."""
    from bidsdl.models.registry import catalogue

    if as_json:
        text.print_json(catalogue())
    else:
        print(learning_text.models_summary(catalogue()))


@app.command()
def train(
    store: Annotated[list[str], Argument(metavar="STORE...", help="Path or URL of a store. Several are pooled.")],
    output: Annotated[str, Option("-o", "--output", metavar="RUN", help="Path or URL of the run's folder.")],
    model: Annotated[
        str | None, Option(metavar="NAME", help="A name from `bidsdl models`, or package.module:Class.")
    ] = None,
    model_options: Annotated[
        list[str] | None,
        Option("--model-option", metavar="NAME=VALUE", help="Option of the model, such as divisor=8. Repeatable."),
    ] = None,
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
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Filter on a column of the index. Repeatable.")
    ] = None,
    window: Annotated[
        float | None, Option(metavar="S", help="Train on windows of this many seconds, cut from neighbouring epochs.")
    ] = None,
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
    seed: Seed = 0,
    epochs: Annotated[
        int | None, Option(metavar="N", help=f"Maximum number of passes over the training data. {_MODEL_DEFAULT}")
    ] = None,
    batch_size: Annotated[
        int | None, Option(metavar="N", help=f"Batch size, summed over all ranks. {_MODEL_DEFAULT}")
    ] = None,
    learning_rate: Annotated[
        float | None, Option(metavar="RATE", help=f"Learning rate of the optimizer. {_MODEL_DEFAULT}")
    ] = None,
    patience: Annotated[
        int | None,
        Option(metavar="N", help=f"Stop after N passes without improvement; 0 disables this. {_MODEL_DEFAULT}"),
    ] = None,
    normalize: Annotated[
        str | None, Option(metavar="global|train|epoch|none", help=f"How the input is standardized. {_MODEL_DEFAULT}")
    ] = None,
    augment: Annotated[
        list[str] | None,
        Option(metavar="A,B|none", help=f"Augmentations: noise, decimate, stretch, gain or tilt. {_MODEL_DEFAULT}"),
    ] = None,
    checkpoint_every: Annotated[
        float | None,
        Option(metavar="S", help="Seconds between checkpoints. By default they take 1 % of the training time."),
    ] = None,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Also write the metrics for TensorBoard.")] = False,
    num_workers: Annotated[int, Option(metavar="N", help="Number of DataLoader worker processes.")] = 0,
    device: Device = None,
    overwrite: options.Overwrite = False,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Train a model on one store or several. Repeat the command to resume. Under torchrun it uses DDP."""
    arguments = options.to_keywords(locals())
    arguments["model_options"] = options.parse_model_options(model_options)
    if arguments.pop("input"):
        arguments["model_options"]["input"] = input
    with reserve_stdout(as_json):
        run = bidsdl.train(**arguments)
    if os.environ.get("RANK", "0") != "0":
        return
    if as_json:
        text.print_json(learning_text.run_json(run))
    else:
        print(learning_text.run_summary(run))


@app.command()
def evaluate(
    run: Run,
    store: OptionalStores = None,
    split: Split = "test",
    device: Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Score a run against chance and classical baselines, with confidence intervals over subjects."""
    with reserve_stdout(as_json):
        result = bidsdl.evaluate(**options.to_keywords(locals()))
    if as_json:
        text.print_json(result)
    else:
        print(learning_text.evaluation_summary(result))


@app.command()
def explain(
    run: Run,
    output: Annotated[str, Option("-o", "--output", metavar="DIR", help="Path or URL of the output folder.")],
    store: OptionalStores = None,
    fold: Fold = None,
    seed: Seed = 0,
    device: Device = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Show what a model has learned: best samples, activation maximisation, saliency and ablation."""
    methods = bidsdl.explain(**options.to_keywords(locals()))
    print(text.join_lines([f"Wrote to {output}:", *(f"  {name}.npz and {name}.png" for name in methods)]))


@app.command()
def simulate_sources(
    output: Annotated[str, Option("-o", "--output", metavar="STORE", help="Path or URL of the store.")],
    count: Annotated[int, Option(metavar="N", help="Number of epochs.")] = 125_000,
    sources: Annotated[int, Option(metavar="1|2", help="Number of sources in each epoch.")] = 1,
    region: Annotated[
        str, Option(metavar="volume|shell", help="Place sources in the whole brain, or in its outer 10 mm.")
    ] = "volume",
    orientation: Annotated[
        str, Option(metavar="fixed|free", help="Dipole orientation. Fixed means radial, or as in the forward solution.")
    ] = "fixed",
    snr: Annotated[
        str, Option(metavar="DB|LOW:HIGH", help="Signal-to-noise ratio of each epoch, or a range to draw it from.")
    ] = "20",
    samples: Annotated[int, Option(metavar="N", help="Number of samples in each epoch, at 128 Hz.")] = 16,
    montage: Annotated[
        str | None, Option(metavar="NAME|FILE", help="An MNE montage. Defaults to 97 sites of the 10-05 system.")
    ] = None,
    forward: Annotated[
        str | None, Option(metavar="FILE", help="An MNE forward solution to use instead of the spherical head model.")
    ] = None,
    skull_conductivity: Annotated[
        str,
        Option(
            metavar="S/M|LOW:HIGH", help="Skull conductivity, or a range to draw it from for each simulated subject."
        ),
    ] = "0.004",
    electrode_error: Annotated[
        float, Option(metavar="MM", help="Displacement of each subject's electrodes from their nominal positions.")
    ] = 0,
    seed: Seed = 0,
    format: options.Format = "zarr",
    overwrite: options.Overwrite = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Simulate the EEG of dipoles, and write a store with their positions as the target."""
    print(text.store_summary(bidsdl.info(bidsdl.simulate_sources(**options.to_keywords(locals())))))
