"""Eyes open against eyes closed in people that a network has not seen.

    python -m benchmarks.models DATASET FOLDER [--part choice table]

`choice` trains candidates for the default on the train split, and scores them on the val split. `table` leaves out
one subject at a time. FOLDER keeps the store and the scores, so the same command resumes.
"""

import argparse
import shutil
import statistics
import time
from pathlib import Path

import torch

import bidsdl
from benchmarks.measuring import kept, print_table
from bidsdl.core.score_text import with_interval
from bidsdl.models import build
from bidsdl.models.registry import DEFAULT, MODELS, get_recipe

SECONDS_A_FOLD = 13
"""Of steps. Setting up, saving and the baseline take about 2 more."""
SEEDS = 3
CANDIDATES = [
    *({"model": "spectrum-net", "normalize": "global", "augment": each} for each in ("none", "stretch,gain,tilt")),
    *(
        {"model": model, "normalize": normalize, "augment": "stretch,gain,tilt"}
        for model in ("eegnet", "shallow-fbcsp", "s-vgg")
        for normalize in ("global", "epoch")
    ),
]


def passes_for(store, model):
    """Return how many passes fit into a fold's time, by a few steps on this machine."""
    recipe, shape = get_recipe(model), {"channels": store.channels, "sfreq": store.sfreq, "n_times": store.n_times}
    network = build(model, n_outputs=2, **shape)
    optimizer = getattr(torch.optim, recipe.optimizer)(network.parameters())
    x, times = torch.from_numpy(store.read(range(recipe.batch_size))), []
    for _ in range(3):
        began = time.perf_counter()
        optimizer.zero_grad()
        network(x / x.std()).square().mean().backward()
        optimizer.step()
        times.append(time.perf_counter() - began)
    return min(max(round(SECONDS_A_FOLD / (min(times) * len(store) / recipe.batch_size)), 1), recipe.passes)


def choose(store, folder):
    def tried(options):
        passes = {"epochs": passes_for(store, options["model"]), "patience": 0, "overwrite": True, "progress": False}
        runs = [bidsdl.train(store, folder / "candidate", seed=seed, **options, **passes) for seed in range(SEEDS)]
        return {"passes": passes["epochs"], "scores": [run.scores["val"] for run in runs]}

    rows = []
    for options in CANDIDATES:
        result = kept(folder / f"choice-{'-'.join(options.values())}.json", lambda options=options: tried(options))
        mean = statistics.mean(own["accuracy"] for own in result["scores"])
        rows.append([*options.values(), result["passes"], f"{mean:.1%}"])
    rows.append(["band power", "", "", "", f"{result['scores'][0]['baselines']['band_power']:.1%}"])
    print_table(["Model", "--normalize", "--augment", "Passes", "Val accuracy"], rows)


def left_out(store, folder, name, model, **options):
    def work():
        if model:
            options["epochs"] = kept(folder / f"{name}-passes.json", lambda: passes_for(store, model))
        began = time.perf_counter()
        run = bidsdl.train(store, folder / name, model=model, cv="subject", progress=False, **options)
        seconds = (time.perf_counter() - began) / store.index["subject"].nunique()
        return bidsdl.evaluate(run, progress=False) | {"seconds": seconds, "passes": run.settings["recipe"]["passes"]}

    result = kept(folder / f"{name}.json", work)
    shutil.rmtree(folder / name, ignore_errors=True)
    return result


def table(store, folder):
    results = {f"`{DEFAULT}`, the default": left_out(store, folder, "default", None)}
    results["The default on shuffled labels"] = left_out(store, folder, "shuffled", None, shuffle_labels=True)
    for model in MODELS:
        if model != DEFAULT and not model.startswith("source-"):
            results[f"`{model}`"] = left_out(store, folder, model, model)
    baseline = next(iter(results.values()))["baselines"]["band_power"]
    rows = [["Linear, on band power", "", "", with_interval("accuracy", baseline), f"{baseline['auc']:.2f}", ""]]
    for name, own in results.items():
        difference = with_interval("accuracy", own["baselines"]["band_power"]["difference"]).replace(" %", "")
        scores = [with_interval("accuracy", own), f"{own['auc']:.2f}", "" if "shuffled" in name else difference]
        rows.append([name, own["passes"], f"{own['seconds']:.0f}", *scores])
    print_table(["Model", "Passes", "s a fold", "Accuracy", "AUC", "Points over linear"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=("choice", "table"), nargs="+", default=("choice", "table"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    queries = {"open": "Eyes-open", "closed": "Eyes-closed"}
    store = bidsdl.convert(arguments.dataset, arguments.folder / "store", hed=queries, jobs=1, progress=False)
    for part in arguments.part:
        {"choice": choose, "table": table}[part](store, arguments.folder)


if __name__ == "__main__":
    main()
