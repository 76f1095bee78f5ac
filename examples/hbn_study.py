"""The study of Truong, Milham, Makeig and Delorme (2021): sex from resting EEG in the Healthy Brain Network.

    python examples/hbn_study.py DATASET s3://lab/hbn

It selects closed eyes, takes as many girls as boys, converts, trains four networks and prints their scores. Run it
again to resume. Both places may be paths or URLs.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import bidsdl

MODELS = ("r-scnn", "r-vgg", "s-scnn", "s-vgg")
TURNS = ("train", "test", "val", "train", "train", "val", "train", "train", "val", "train")
MIN_SUBJECTS = 100


def subjects_of(dataset, sex):
    segments = bidsdl.select(dataset, hed="Eyes-closed", where={"task": "RestingState", "sex": sex})
    return sorted(set(segments.query("epochs > 0")["subject"]))


def balanced_splits(dataset):
    """Deal pairs of a girl and a boy to the splits, 60/30/10. Those who are left without a partner stay out."""
    pairs = zip(subjects_of(dataset, "F"), subjects_of(dataset, "M"), strict=False)
    return {subject: split for pair, split in zip(pairs, itertools.cycle(TURNS)) for subject in pair}


def convert(dataset, output, splits):
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "splits.tsv")
        table.write_text("subject\tsplit\n" + "".join(f"{subject}\t{split}\n" for subject, split in splits.items()))
        where = {"task": "RestingState", "subject": list(splits)}
        return bidsdl.convert(dataset, output, hed="Eyes-closed", where=where, splits=table)


def print_table(results):
    print(f"{'':14}{'per epoch':>12}{'per subject':>13}")
    for result in results:
        print(f"{result['model']:14}{result['accuracy']:12.1%}{result['per_subject']['accuracy']:13.1%}")
    for name, baseline in result["baselines"].items():
        print(f"{name:14}{baseline['accuracy']:12.1%}{result['per_subject']['baselines'][name]['accuracy']:13.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("output")
    parser.add_argument("--epochs", type=int, help="passes; by default the study's 70")
    arguments = parser.parse_args()

    splits = balanced_splits(arguments.dataset)
    store = convert(arguments.dataset, f"{arguments.output}/store", splits)
    scored = "test" if "test" in splits.values() else "train"
    results = []
    for model in MODELS:
        run = bidsdl.train(store, f"{arguments.output}/{model}", model=model, target="sex", epochs=arguments.epochs)
        results.append(bidsdl.evaluate(run, split=scored))

    print(f"{len(store):,} epochs of {len(splits)} subjects. Accuracy for sex in the {scored} split:")
    print_table(results)
    if len(splits) < MIN_SUBJECTS or "simulated" in str(bidsdl.info(store)["source"]["name"]).lower():
        print("With so few subjects, or with simulated signals, these scores mean nothing.")


if __name__ == "__main__":
    main()
