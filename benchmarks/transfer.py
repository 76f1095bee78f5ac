"""How montage-net carries over to other caps, and what pre-training gives it, in subjects that it has not seen.

    python -m benchmarks.transfer EYES_DATASET ARITHMETIC_DATASET FOLDER [--part caps probes tuning]

`caps` trains on 64 channels and scores other caps. `probes` reads labels and identity from frozen embeddings. `tuning`
trains with two labelled subjects. FOLDER keeps the stores, runs and scores, so the same command resumes.
"""

import argparse
import time
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from torch import nn

import bidsdl
from benchmarks.measuring import kept, print_table
from bidsdl.core.score_text import display_name, with_interval
from bidsdl.inference.scores import SubjectBootstrap
from bidsdl.models import build
from bidsdl.models.pretraining import PretrainingModel
from bidsdl.runs.baselines.band_power import BandPowerBaseline, log_band_power
from bidsdl.runs.objective import Classify
from bidsdl.store.api import open_reader
from bidsdl.training import pretraining_job

LABELS = {"eyes": {"hed": {"open": "Eyes-open", "closed": "Eyes-closed"}}, "arithmetic": {"label": "task"}}
# The channels, the rate in Hz and the length of an epoch in seconds.
CAPS = [
    ("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2", 200, 2),
    ("Fp1 Fp2 C3 C4 P7 P8 O1 O2", 100, 4),
    ("F3 F4 C3 C4 P3 P4 O1 O2", 100, 4),
    ("Fz C3 Cz C4 Pz PO7 Oz PO8", 100, 4),
    ("F3 F4 T7 C3 C4 T8 P3 P4", 100, 4),
]
N_FOLDS = 3
N_PAIRS = 3
BAND_POWER = "Band power"


class MaskedReconstruction(nn.Module):
    """The other objective: from a random part of the cap, reconstruct each site's features on the whole cap."""

    def __init__(self, encoder):
        super().__init__()
        self.encoder = encoder
        n_features = self.features(torch.zeros(1, *encoder.inputs.shape), None).shape[3]
        self.weight = nn.Parameter(0.02 * torch.randn(encoder.size.sites, encoder.size.site_features, n_features))
        self.bias = nn.Parameter(torch.zeros(encoder.size.sites, n_features))

    def features(self, x, inputs):
        patches = self.encoder.front(x, inputs)
        return torch.cat([patches.spectrum, patches.topography, patches.coupling], 3)

    def forward(self, x, inputs=None):
        encoded = self.encoder.body(self.encoder.front(x, inputs, random_caps=True))
        decoded = torch.einsum("bpsk,skf->bpsf", encoded.unflatten(2, (len(self.bias), -1)), self.weight) + self.bias
        return (decoded - self.features(x, inputs)).square().mean((1, 2, 3))


OBJECTIVES = {"contrast": PretrainingModel, "reconstruction": MaskedReconstruction}


class Study:
    """The stores of both datasets, their folds, and the encoders that were pre-trained without each fold."""

    def __init__(self, datasets, folder):
        self.datasets, self.folder = datasets, folder
        self.stores = {task: self.convert(task, task, pipeline="own-channels") for task in datasets}

    def convert(self, task, name, **options):
        """Convert a dataset with every subject in the train split, since the folds decide who is held out."""
        table = self.folder / f"{task}-splits.tsv"
        subjects = sorted(path.name for path in Path(self.datasets[task]).glob("sub-*"))
        pd.DataFrame({"participant_id": subjects, "split": "train"}).to_csv(table, sep="\t", index=False)
        options |= LABELS[task] | {"splits": table, "jobs": 0, "progress": False}
        return bidsdl.convert(self.datasets[task], self.folder / name, **options)

    def subjects(self, task):
        return self.stores[task].index["subject"].to_numpy(str)

    def labels(self, task):
        return self.stores[task].index["label"].to_numpy(str)

    def is_new(self, task, fold):
        return np.unique(self.subjects(task), return_inverse=True)[1] % N_FOLDS == fold

    def encoder(self, objective, fold):
        known = np.concatenate([~self.is_new(task, fold) for task in self.stores])
        output = self.folder / f"{objective}-{fold}"

        def work():
            began = time.process_time()
            with mock.patch.object(pretraining_job, "PretrainingModel", OBJECTIVES[objective]):
                bidsdl.pretrain(list(self.stores.values()), output, where=known, seed=fold, progress=False)
            return time.process_time() - began

        seconds = kept(self.folder / f"{objective}-{fold}-seconds.json", work)
        return bidsdl.open_run(output), seconds

    def by_subject(self, task, rows, is_correct, /, **columns):
        """Return a record with the accuracy of each subject among some rows."""
        means = pd.Series(is_correct).groupby(self.subjects(task)[rows]).mean()
        return [{"subject": f"{task} {name}", "accuracy": mean, **columns} for name, mean in means.items()]


def interval(accuracies, unit=True):
    """Format the mean over columns of the mean over subjects, which are the rows, with its 95 % interval."""
    accuracies = pd.DataFrame(accuracies).dropna(how="all")
    values, has_value = accuracies.fillna(0).to_numpy(), accuracies.notna().to_numpy()
    bootstrap = SubjectBootstrap(accuracies.index.to_numpy(str))
    with np.errstate(invalid="ignore"):
        sample = bootstrap.sample(lambda counts: np.mean(counts @ values / (counts @ has_value)))
    text = with_interval("accuracy", bootstrap.summarize({"accuracy": sample}))
    return text if unit else text.replace(" %", "")


def print_methods(records, reference):
    """Print the accuracy of each method on each task, their mean, and its paired difference from one method's."""
    table = pd.DataFrame(records)
    tasks = list(table["task"].unique())
    scores = {
        method: own.pivot_table("accuracy", "subject", "task") for method, own in table.groupby("method", sort=False)
    }
    rows = []
    for method, own in scores.items():
        difference = "" if method == reference else interval(own - scores[reference], unit=False)
        rows.append([method, *(interval(own[task]) for task in tasks), interval(own), difference])
    print_table(["", *map(str.capitalize, tasks), "Mean", f"Points over {reference.lower()}"], rows)


def linear_probe(features, labels, subjects, train, test):
    """Return whether the logistic regression of the band-power baseline is right on each test epoch."""
    classes, y = np.unique(labels, return_inverse=True)
    objective = Classify(classes=tuple(classes), weights=(1,) * len(classes))
    probe = BandPowerBaseline.fit(features[train], y[train], subjects[train], objective)
    return probe.prediction(features[test]).argmax(1) == y[test]


@cache
def band_power(url):
    reader = open_reader(url)
    return log_band_power(reader, np.arange(len(reader)))


def caps(study):
    def scores(cap=None):
        options = {"model": "montage-net", "cv": "subject", "progress": False}
        run = bidsdl.train(study.stores["eyes"], study.folder / "caps", **options)
        store = None
        if cap:
            names, rate, seconds = cap
            settings = {"channels.names": names.split(), "resample.rate": rate, "epochs.length": seconds}
            store = study.convert("eyes", f"eyes-{CAPS.index(cap)}", pipeline="common", set=settings)
        # Each subject is scored by the fold that held it out, also in another store of the same dataset.
        subjects = bidsdl.evaluate(run, store, split="all", progress=False)["by_subject"]
        return [subject | subject["baselines"] for subject in subjects]

    own = pd.DataFrame(kept(study.folder / "caps.json", scores)).set_index("subject")
    rows = [["Its own 64", "128 Hz, 2 s", interval(own["accuracy"]), ""]]
    for number, cap in enumerate(CAPS):
        other = pd.DataFrame(kept(study.folder / f"caps-{number}.json", partial(scores, cap))).set_index("subject")
        change = interval(other["accuracy"] - own["accuracy"], unit=False)
        rows.append([cap[0], f"{cap[1]} Hz, {cap[2]} s", interval(other["accuracy"]), change])
    for name in ("band_power", "tangent_space"):
        change = interval(own[name] - own["accuracy"], unit=False)
        rows.append([f"{display_name(name).capitalize()}, on 64", "128 Hz, 2 s", interval(own[name]), change])
    print_table(["Channels", "Epochs", "Accuracy", "Points over montage-net on 64"], rows)


def probes(study):
    def features(task, fold):
        store = study.stores[task]
        torch.manual_seed(fold)
        untrained = build("montage-net", channels=store.channels, sfreq=store.sfreq, n_times=store.n_times, n_outputs=1)
        with torch.no_grad():
            embeddings = untrained.eval().embed(torch.from_numpy(store.read(range(len(store))))).numpy()
        result = {BAND_POWER: band_power(store.url), "Untrained encoder": embeddings}
        for objective in OBJECTIVES:
            table = bidsdl.embed(study.encoder(objective, fold)[0], store, progress=False)
            result[f"Pre-trained by {objective}"] = table.filter(like="embedding_").to_numpy()
        return result

    def work(task, fold):
        labels, subjects, new = study.labels(task), study.subjects(task), study.is_new(task, fold)
        records = []
        for method, values in features(task, fold).items():
            is_correct = linear_probe(values, labels, subjects, ~new, new)
            records += study.by_subject(task, new, is_correct, task=task, method=method)
            for label in np.unique(labels):
                train, test = new & (labels == label), new & (labels != label)
                # With one group, no subject is held out to choose the penalty, and scikit-learn's default is used.
                is_correct = linear_probe(values, subjects, np.zeros(len(labels)), train, test)
                records += study.by_subject(task, test, is_correct, task="identity", method=method)
        return records

    records = [
        record
        for task in study.stores
        for fold in range(N_FOLDS)
        for record in kept(study.folder / f"probes-{task}-{fold}.json", partial(work, task, fold))
    ]
    print_methods(sorted(records, key=lambda record: record["task"] == "identity"), BAND_POWER)
    print(f"Pre-training took up to {max(study.encoder('contrast', fold)[1] for fold in range(N_FOLDS)):.0f} s.\n")


def tuning(study):
    def work(task, fold, pair):
        store, new = study.stores[task], study.is_new(task, fold)
        labels, subjects = study.labels(task), study.subjects(task)
        known = np.random.default_rng(fold).permutation(np.unique(subjects[~new]))
        labelled = np.isin(subjects, known[2 * pair : 2 * pair + 2])
        is_correct = linear_probe(band_power(store.url), labels, subjects, labelled, new)
        records = study.by_subject(task, new, is_correct, task=task, method=BAND_POWER)
        encoder = study.encoder("contrast", fold)[0]
        methods = {
            "From scratch": {"model": "montage-net"},
            "Fine-tuned": {"from_run": encoder},
            "Frozen": {"from_run": encoder, "freeze": True},
        }
        for method, options in methods.items():
            output = study.folder / "tuned"
            run = bidsdl.train(store, output, where=labelled, seed=pair, overwrite=True, progress=False, **options)
            with torch.no_grad():
                output = run.model()(torch.from_numpy(store.read(np.flatnonzero(new))))
            is_correct = np.array(run.classes)[output.argmax(1)] == labels[new]
            records += study.by_subject(task, new, is_correct, task=task, method=method)
        return records

    records = [
        record
        for task in study.stores
        for fold in range(N_FOLDS)
        for pair in range(N_PAIRS)
        for record in kept(study.folder / f"tuning-{task}-{fold}-{pair}.json", partial(work, task, fold, pair))
    ]
    print_methods(records, "From scratch")


def main():
    parts = {part.__name__: part for part in (caps, probes, tuning)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("eyes")
    parser.add_argument("arithmetic")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=parts, nargs="+", default=list(parts))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    study = Study({"eyes": arguments.eyes, "arithmetic": arguments.arithmetic}, arguments.folder)
    for part in arguments.part:
        parts[part](study)


if __name__ == "__main__":
    main()
