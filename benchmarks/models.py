"""How well the models do in people that they have not seen.

    python -m benchmarks.models EEGMMI EEGMAT FOLDER [--part default catalogue] [--eyes 24|64]

`default` compares the default model with spectrum-net and the two baselines, on eyes open against closed and on rest
against arithmetic, with and without alignment. `catalogue` gives every other model a short run on the eyes. FOLDER
keeps the stores and the scores, so the same command resumes.
"""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import bidsdl
from benchmarks.measuring import kept, print_table
from bidsdl.core.score_text import with_interval
from bidsdl.models import build
from bidsdl.models.registry import DEFAULT, MODELS, get_recipe

FOLDS = 9
EYES = {"open": "Eyes-open", "closed": "Eyes-closed"}
TASKS = {"eyes24": "Eyes, 24 channels", "eyes64": "Eyes, 64 channels", "arith": "Arithmetic"}
ALIGNMENTS = {"plain": None, "aligned": "subject"}
RIVAL = "spectrum-net"
SECONDS_A_FOLD = 13
"""For the steps of a short run. Setting up, saving and the baselines take about 2 more."""


def convert(eegmmi, eegmat, folder, eyes_channels):
    quiet = {"jobs": 1, "progress": False}
    eyes, pipeline = f"eyes{eyes_channels}", "own-channels" if eyes_channels == 64 else None
    return {
        eyes: bidsdl.convert(eegmmi, folder / eyes, hed=EYES, pipeline=pipeline, **quiet),
        "arith": bidsdl.convert(eegmat, folder / "arith", label="task", pipeline="own-channels", **quiet),
    }


def cross_validated(store, folder, name, **options):
    """Return the scores of a run, and the CPU seconds of one fold with its baselines and scoring."""

    def work():
        began = time.process_time()
        run = bidsdl.train(store, folder / "run", cv=FOLDS, overwrite=True, progress=False, **options)
        seconds = (time.process_time() - began) / FOLDS
        return bidsdl.evaluate(run, progress=False) | {"seconds": seconds, "passes": run.settings["recipe"]["passes"]}

    result = kept(folder / f"{name}.json", work)
    shutil.rmtree(folder / "run", ignore_errors=True)
    return result


def accuracies(result, baseline=None):
    """Return each subject's accuracy in percent, for the network or for a baseline."""
    subjects = result["by_subject"]
    return 100 * np.array([each["baselines"][baseline] if baseline else each["accuracy"] for each in subjects])


def mean_with_interval(samples, sign=""):
    """Format the mean of the means of independent samples of subjects, with its 95 % interval by Welch's t."""
    mean = np.mean([sample.mean() for sample in samples])
    variances = np.array([stats.sem(sample) ** 2 for sample in samples]) / len(samples) ** 2
    freedom = variances.sum() ** 2 / (variances**2 / [len(sample) - 1 for sample in samples]).sum()
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum())
    high = mean + reach if sign else min(mean + reach, 100)
    return f"{mean:{sign}.1f} [{mean - reach:.1f}, {high:.1f}]".replace("-", "−")


def compare_default(stores, folder):
    scores, seconds = {}, {}
    # With a patience of 0, the default's folds set no subjects aside for validation, and train on all the rest.
    for model, patience in ((DEFAULT, 0), (RIVAL, None)):
        for task, store in stores.items():
            for kind, align in ALIGNMENTS.items():
                options = {"model": model, "align": align, "patience": patience}
                result = cross_validated(store, folder, f"{task}-{kind}-{model}", **options)
                scores[task, kind, model], seconds[task, kind, model] = accuracies(result), result["seconds"]
                if model == DEFAULT:  # The rival's folds may hold out subjects, and then so do its baselines.
                    for baseline in ("band_power", "tangent_space"):
                        scores[task, kind, baseline] = accuracies(result, baseline)

    others = {"tangent_space": "Tangent space", "band_power": "Band power", RIVAL: f"`{RIVAL}`"}
    rows = {TASKS[task]: [task] for task in stores} | {"Mean of both": list(stores)}

    def cell(tasks, kind, method, paired):
        if paired:
            return mean_with_interval([scores[task, kind, DEFAULT] - scores[task, kind, method] for task in tasks], "+")
        return mean_with_interval([scores[task, kind, method] for task in tasks])

    for methods, paired in (({DEFAULT: f"`{DEFAULT}`"} | others, False), (others, True)):
        header = [f"Points over {name.lower()}" if paired else name for name in methods.values()]
        lines = [
            [name, kind, *(cell(tasks, kind, method, paired) for method in methods)]
            for kind in ALIGNMENTS
            for name, tasks in rows.items()
        ]
        print_table(["Task", "Input", *header], lines)
    times = [[TASKS[task], kind, f"`{model}`", f"{value:.0f}"] for (task, kind, model), value in seconds.items()]
    print_table(["Task", "Input", "Model", "CPU seconds a fold"], times)
    eyes = next(iter(stores))
    control = cross_validated(stores[eyes], folder, f"{eyes}-shuffled", shuffle_labels=True)
    print(f"On shuffled labels of the eyes: {mean_with_interval([accuracies(control)])}\n")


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


def try_catalogue(stores, folder):
    eyes = next(iter(stores))
    store, rows = stores[eyes], []
    for model in MODELS:
        if model in (DEFAULT, RIVAL) or model.startswith("source-"):
            continue
        passes = kept(folder / f"{eyes}-{model}-passes.json", lambda model=model: passes_for(store, model))
        result = cross_validated(store, folder, f"{eyes}-{model}", model=model, epochs=passes)
        baseline = result["baselines"]["band_power"]
        difference = with_interval("accuracy", baseline["difference"]).replace(" %", "")
        scores = [with_interval("accuracy", result), f"{result['auc']:.2f}", difference]
        rows.append([f"`{model}`", passes, f"{result['seconds']:.0f}", *scores])
    linear = ["Linear, on band power", "", "", with_interval("accuracy", baseline), f"{baseline['auc']:.2f}", ""]
    print_table(["Model", "Passes", "s a fold", "Accuracy", "AUC", "Points over linear"], [linear, *rows])


def main():
    parts = {"default": compare_default, "catalogue": try_catalogue}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("eegmmi", help="The EEG Motor Movement/Imagery dataset, in BIDS")
    parser.add_argument("eegmat", help="The EEG During Mental Arithmetic Tasks dataset, in BIDS")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=parts, nargs="+", default=["default"])
    parser.add_argument("--eyes", type=int, choices=(24, 64), default=24, help="Number of channels for the eyes")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    stores = convert(arguments.eegmmi, arguments.eegmat, arguments.folder, arguments.eyes)
    for part in arguments.part:
        parts[part](stores, arguments.folder)


if __name__ == "__main__":
    main()
