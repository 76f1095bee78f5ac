"""Runs every `sh` and `python` block of the README and the manual, page by page, as a reader would."""

import pytest

from tests.support.datasets import Bids, tsv
from tests.support.manual import ROOT, blocks, convert_in_process, follow

HED = {
    "open": "Eyes-open",
    "closed": "Eyes-closed",
    "left": "Imagined-action, (To-left-of, Hand)",
    "right": "Imagined-action, (To-right-of, Hand)",
}


def run_page(path, folder, dataset):
    (folder / "ds").symlink_to(dataset)
    follow(path, folder)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    ds = Bids(tmp_path_factory.mktemp("manual") / "ds", {"trial_type": {"HED": HED}})
    events = [(1, 16, "open"), (17, 16, "closed"), (34, 4, "left"), (39, 4, "right")]
    subjects = [f"sub-{number:02d}" for number in range(1, 7)]
    for subject in subjects:
        columns = ("onset", "duration", "trial_type")
        ds.add(events, stem=f"{subject}_task-rest", columns=columns, seconds=45, rate=250, data=True)
    rows = [(subject, "FM"[number % 2], 8 + number) for number, subject in enumerate(subjects)]
    ds.write("participants.tsv", tsv(rows, ("participant_id", "sex", "age")))
    return ds.root


@pytest.fixture(scope="module")
def readme(dataset, s3, tmp_path_factory):
    """The folder in which the README was followed. The manual's pages use its store on S3."""
    s3.fs.put(f"{dataset}/", "s3://lab/ds/", recursive=True)
    folder = tmp_path_factory.mktemp("readme")
    run_page(ROOT / "README.md", folder, dataset)
    return folder


def test_the_readme_ends_with_a_store_a_report_and_a_run(readme, s3):
    assert s3.fs.exists("lab/rest/bidsdl.json")
    assert (readme / "report.html").is_file()
    assert (readme / "runs" / "eyes" / "model.safetensors").is_file()


@pytest.mark.parametrize(
    "page", [path for path in sorted(ROOT.glob("docs/*.md")) if blocks(path)], ids=lambda p: p.stem
)
@pytest.mark.usefixtures("readme")
def test_a_page_of_the_manual_runs(page, dataset, tmp_path, monkeypatch):
    convert_in_process(monkeypatch)
    run_page(page, tmp_path, dataset)
