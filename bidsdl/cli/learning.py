"""The commands that train networks and use them."""

import os
from typing import Annotated

from typer import Argument, Option

import bidsdl
from bidsdl.cli import learning_text, options, text
from bidsdl.cli.app import app
from bidsdl.core.formatting import pluralize

Run = Annotated[str, Argument(metavar="RUN", help="The folder that train wrote: a path or URL.")]
OptionalStore = Annotated[
    str | None, Argument(metavar="[STORE]", help="By default the one that the run was trained on.")
]
OutputTable = Annotated[str, Option("-o", "--output", metavar="FILE", help="A .parquet or .tsv file: a path or URL.")]
Split = Annotated[str, Option(metavar="test|val|train|all", help="The epochs to take.")]
Fold = Annotated[int | None, Option(metavar="N", help="After --cv, whose network to use. By default the first's.")]
Seed = Annotated[int, Option(metavar="N", help="Seeds all that is drawn.")]
_MODEL_DEFAULT = "By default the model's own."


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
    store: options.Store,
    output: Annotated[str, Option("-o", "--output", metavar="RUN", help="The run's folder: a path or URL.")],
    model: Annotated[
        str | None, Option(metavar="NAME", help="One of `bidsdl models`, or package.module:Class.")
    ] = None,
    model_options: Annotated[
        list[str] | None, Option("--model-option", metavar="NAME=VALUE", help="The model's own, such as divisor=8.")
    ] = None,
    input: Annotated[
        str | None, Option(metavar="raw|tapered-fft", help="What r-scnn and r-vgg make of an epoch first.")
    ] = None,
    target: Annotated[
        str | None, Option(metavar="COLUMN", help="What to predict. By default label, or simulated sources' position.")
    ] = None,
    task: Annotated[str | None, Option(metavar="classify|regress", help="By default, as the target suggests.")] = None,
    where: Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="A condition on the index.")] = None,
    balance: Annotated[
        str | None, Option(metavar="COLUMN", help="Undersample, so that its classes are equally common.")
    ] = None,
    balance_unit: Annotated[str, Option(metavar="epoch|subject", help="What --balance leaves out.")] = "epoch",
    class_weights: Annotated[bool, Option(help="Give each class the same weight in the loss.")] = True,
    shuffle_labels: Annotated[bool, Option("--shuffle-labels", help="Learn shuffled targets, as a control.")] = False,
    cv: Annotated[str | None, Option(metavar="K|subject", help="Cross-validate over subjects.")] = None,
    seed: Seed = 0,
    epochs: Annotated[
        int | None, Option(metavar="N", help=f"The most passes through the data. {_MODEL_DEFAULT}")
    ] = None,
    batch_size: Annotated[int | None, Option(metavar="N", help=f"Over all ranks together. {_MODEL_DEFAULT}")] = None,
    learning_rate: Annotated[float | None, Option(metavar="RATE", help=_MODEL_DEFAULT)] = None,
    patience: Annotated[
        int | None, Option(metavar="N", help=f"Stop after so many passes without gain; 0 never does. {_MODEL_DEFAULT}")
    ] = None,
    normalize: Annotated[str | None, Option(metavar="global|train|epoch|none", help=_MODEL_DEFAULT)] = None,
    augment: Annotated[
        list[str] | None,
        Option(metavar="A,B|none", help=f"Of noise, decimate, stretch, gain and tilt. {_MODEL_DEFAULT}"),
    ] = None,
    checkpoint_every: Annotated[
        float | None, Option(metavar="S", help="By default as often as costs 1 % of the time.")
    ] = None,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Also write the metrics for TensorBoard.")] = False,
    num_workers: Annotated[int, Option(metavar="N", help="The loader's worker processes.")] = 0,
    overwrite: options.Overwrite = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Train a network on a store. The same command resumes; under torchrun it uses DDP."""
    arguments = options.to_keywords(locals())
    arguments["model_options"] = options.parse_model_options(model_options) | ({"input": input} if input else {})
    del arguments["input"]
    run = bidsdl.train(**arguments)
    if os.environ.get("RANK", "0") == "0":
        print(learning_text.run_summary(run))


@app.command()
def evaluate(
    run: Run,
    store: OptionalStore = None,
    split: Split = "test",
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Score a run, beside chance and a classical method, with confidence intervals over subjects."""
    result = bidsdl.evaluate(**options.to_keywords(locals()))
    if as_json:
        text.print_json(result)
    else:
        print(learning_text.evaluation_summary(result))


@app.command()
def predict(
    run: Run,
    output: OutputTable,
    store: OptionalStore = None,
    split: Split = "all",
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write the index with a run's prediction for each epoch."""
    _print_written(len(bidsdl.predict(**options.to_keywords(locals()))), output)


@app.command()
def embed(
    run: Run,
    output: OutputTable,
    store: OptionalStore = None,
    split: Split = "all",
    fold: Fold = None,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write the index with the network's last hidden layer for each epoch."""
    _print_written(len(bidsdl.embed(**options.to_keywords(locals()))), output)


def _print_written(epochs: int, output: str) -> None:
    print(text.join_lines([f"Wrote {pluralize(epochs, 'epoch')} to {output}."]))


@app.command()
def explain(
    run: Run,
    output: Annotated[str, Option("-o", "--output", metavar="DIR", help="A path or URL.")],
    store: OptionalStore = None,
    fold: Fold = None,
    seed: Seed = 0,
    trust_code: options.TrustCode = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Show what a network learnt: best samples, activation maximisation and saliency."""
    methods = bidsdl.explain(**options.to_keywords(locals()))
    print(text.join_lines([f"Wrote to {output}:", *(f"  {name}.npz and {name}.png" for name in methods)]))


@app.command()
def simulate_sources(
    output: Annotated[str, Option("-o", "--output", metavar="STORE", help="A path or URL.")],
    count: Annotated[int, Option(metavar="N", help="The number of epochs.")] = 125_000,
    sources: Annotated[int, Option(metavar="1|2", help="In each epoch.")] = 1,
    region: Annotated[str, Option(metavar="volume|shell", help="All of the brain, or its outer 10 mm.")] = "volume",
    orientation: Annotated[
        str, Option(metavar="fixed|free", help="Fixed is radial, or the forward solution's own.")
    ] = "fixed",
    snr: Annotated[str, Option(metavar="DB|LOW:HIGH", help="Over the whole epoch.")] = "20",
    samples: Annotated[int, Option(metavar="N", help="In an epoch, at 128 Hz.")] = 16,
    montage: Annotated[
        str | None, Option(metavar="NAME|FILE", help="One of MNE's. By default 97 sites of the 10-05 system.")
    ] = None,
    forward: Annotated[str | None, Option(metavar="FILE", help="An MNE forward solution, for the sphere.")] = None,
    skull_conductivity: Annotated[
        str, Option(metavar="S/M|LOW:HIGH", help="A range gives each simulated subject its own.")
    ] = "0.004",
    electrode_error: Annotated[
        float, Option(metavar="MM", help="How far each subject's electrodes lie from their stated places.")
    ] = 0,
    seed: Seed = 0,
    format: options.Format = "zarr",
    overwrite: options.Overwrite = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Simulate the EEG of dipoles, as a store whose target is their positions."""
    print(text.store_summary(bidsdl.info(bidsdl.simulate_sources(**options.to_keywords(locals())))))
