"""Runs every `sh` and `python` block of the README and the manual, page by page, as a reader would."""

import contextlib
import re
import shlex
from pathlib import Path

import pytest

from bidsdl.cli import bids_app, main
from bidsdl.conversion import api
from bidsdl.conversion.executors.base import InProcess
from tests.support.commands import bidsdl_command
from tests.support.datasets import Bids, tsv

ROOT = Path(__file__).parents[2]
PROGRAMS = {"bidsdl": main, "bidsdl-app": bids_app.main}
HED = {
    "open": "Eyes-open",
    "closed": "Eyes-closed",
    "left": "Imagined-action, (To-left-of, Hand)",
    "right": "Imagined-action, (To-right-of, Hand)",
}


def blocks(path, languages=("sh", "python")):
    found = re.findall(r"^```(\w+)\n(.*?)^```", path.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def run_page(path, folder, dataset):
    (folder / "ds").symlink_to(dataset)
    for _, text in blocks(path, ["yaml"]):
        (folder / "mine.yaml").write_text(text, encoding="utf-8")
    names = {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for language, text in blocks(path):
            if language == "python":
                exec(compile(text, str(path), "exec"), names)
                continue
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                result = bidsdl_command(*arguments, program=PROGRAMS[program])
                assert result.returncode == 0, f"{line}\n{result.stderr}"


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
    # Workers take longer to start than these recordings take to convert. The README and `--jobs` still start them.
    usual = api._executor
    monkeypatch.setattr(
        api,
        "_executor",
        lambda scheduler, jobs, count: usual(scheduler, jobs, count) if jobs else contextlib.nullcontext(InProcess()),
    )
    run_page(page, tmp_path, dataset)
