"""Source localisation on simulated data: every model, MUSIC and guessing the centre.

    python -m benchmarks.sources FOLDER [--part models default varied conditions]

FOLDER keeps the stores (2.5 GB), runs and scores, so the same command resumes.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import bidsdl
from benchmarks.measuring import kept, print_table
from bidsdl.dipoles.music import scan
from bidsdl.models.registry import DEFAULT_LOCALIZER, MODELS
from bidsdl.montage.standard import HEAD_RADIUS
from bidsdl.store.api import get_reader

SHORT_PASSES = 2
VARIED = {"skull_conductivity": "0.002:0.02", "electrode_error": 4}
# The test heads' skulls conduct three times as well as the usual one's, and their caps sit 4 mm off.
WRONG = {"skull_conductivity": 0.012, "electrode_error": 4, "count": 20_000}
CONDITIONS = {f"{snr} dB": {"snr": snr, "count": 20_000} for snr in (0, 10, 20, 30)} | {"Wrong heads, 20 dB": WRONG}
DEPTHS = (12, 25, 50, 95)


def store(folder, name, **options):
    path = folder / f"{name}.bidsdl"
    if (path / "bidsdl.json").exists():
        return bidsdl.open_store(path)
    return bidsdl.simulate_sources(path, progress=False, **options)


def trained(folder, name, data, **options):
    def work():
        began = time.perf_counter()
        run = bidsdl.train(data(), folder / name, progress=False, **options)
        minutes = (time.perf_counter() - began) / 60
        facts = {"minutes": minutes, "threads": torch.get_num_threads(), "passes": len(run.metrics)}
        return bidsdl.evaluate(run, progress=False) | facts | {"val": run.scores["val"]["mean_error_mm"]}

    return kept(folder / f"{name}.json", work)


def errors(scores):
    time = f"{scores['ms_per_epoch']:.2f}" if "ms_per_epoch" in scores else ""
    return [*(f"{scores[f'{kind}_error_mm']:.2f}" for kind in ("mean", "median", "p90")), time]


def row(name, result):
    training = f"{result['passes']} passes, {result['minutes']:.1f} min on {result['threads']}"
    return [name, training, f"{result['val']:.2f}", *errors(result)]


def compare(folder, sources, parts):
    def data():
        return store(folder, f"sources{sources}", sources=sources)

    results = {}
    for model in (name for name in MODELS if name.startswith("source-") and "models" in parts):
        results[f"`{model}`"] = trained(folder, f"{model}-{sources}", data, model=model, epochs=SHORT_PASSES)
    if "default" in parts:
        results[f"`{DEFAULT_LOCALIZER}`, the default run"] = trained(folder, f"default-{sources}", data)
    rows = [row(name, result) for name, result in results.items()]
    rows += [[name, "", "", *errors(own)] for name, own in list(results.values())[-1]["baselines"].items()]
    print_table([f"{sources} source(s), in mm", "Training", "Val", "Mean", "Median", "90 %", "ms an epoch"], rows)


def by_condition(folder):
    rows = []
    for number, (condition, options) in enumerate(CONDITIONS.items()):
        results = [
            kept(
                folder / f"{run}-in-{number}.json",
                lambda run=run, number=number, options=options: bidsdl.evaluate(
                    folder / run, store(folder, f"condition{number}", **options), progress=False
                ),
            )
            for run in ("default-1", "varied-1")
        ]
        rows.append([condition, *(f"{r['mean_error_mm']:.2f}" for r in (*results, results[0]["baselines"]["music"]))])
    data = store(folder, "sources1")
    tables = [bidsdl.predict(folder / run, data, split="test", progress=False) for run in ("default-1", "varied-1")]
    truth = tables[0][["x1", "y1", "z1"]].to_numpy()
    named = [table.filter(like="prediction_").to_numpy() for table in tables]
    named.append(scan(get_reader(data), tables[0]["row"].values))
    layers = np.digitize(1000 * HEAD_RADIUS - np.linalg.norm(truth, axis=1), DEPTHS)
    for layer in range(1, len(DEPTHS)):
        means = (np.linalg.norm(own - truth, axis=1)[layers == layer].mean() for own in named)
        rows.append([f"{DEPTHS[layer - 1]} to {DEPTHS[layer]} mm under the scalp", *(f"{m:.2f}" for m in means)])
    print_table(["One source, mean error in mm", "The default run", "Trained on varied heads", "MUSIC"], rows)


def main():
    parts = ("models", "default", "varied", "conditions")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=parts, nargs="+", default=parts)
    parser.add_argument("--sources", type=int, choices=(1, 2), nargs="+", default=(1, 2))
    arguments = parser.parse_args()
    folder = arguments.folder
    for sources in arguments.sources if {"models", "default"} & set(arguments.part) else ():
        compare(folder, sources, arguments.part)
    if "varied" in arguments.part:
        result = trained(folder, "varied-1", lambda: store(folder, "varied", snr="0:30", **VARIED), epochs=4)
        print(*row("Varied heads", result), "\n")
    if "conditions" in arguments.part:
        by_condition(folder)


if __name__ == "__main__":
    main()
