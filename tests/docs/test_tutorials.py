"""Follows the tutorials on simulated datasets. The bucket `openneuro.org` is one of our own server, on loopback."""

import re

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import bidsdl
from tests.docs.remake_tutorials import NOTEBOOK, TUTORIALS, make_notebook
from tests.docs.stand_ins import lab_dataset
from tests.support.html import table_rows
from tests.support.manual import convert_in_process, follow

pytestmark = pytest.mark.usefixtures("ds004504")


def test_the_notebook_has_the_text_and_code_of_its_page():
    cells = [[(cell.cell_type, cell.source) for cell in each.cells] for each in (make_notebook(), read_notebook())]
    assert cells[0] == cells[1], "Run `make tutorials`."


def read_notebook():
    return nbformat.read(NOTEBOOK, as_version=4)


def test_the_notebook_goes_from_an_accession_number_to_a_trained_model(tmp_path):
    notebook = NotebookClient(read_notebook(), resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}).get("text/html") for cell in notebook.cells for output in cell.get("outputs", ())]
    store, run = (table_rows(html) for html in shown if html and "<caption" in html)
    assert store["Labels"] == ["A 75, C 75"]
    assert run["test"][-1] == "150 epochs of 10 subjects"
    assert (tmp_path / "run.html").is_file()


def test_a_dataset_of_codes_is_tagged_and_then_pooled_for_pretraining(tmp_path, monkeypatch):
    convert_in_process(monkeypatch)
    lab_dataset(tmp_path / "my-study")
    printed = follow(TUTORIALS / "own-dataset.md", tmp_path)
    assert bidsdl.info(tmp_path / "eyes")["labels"] == {"open": 42, "closed": 42}
    # The page shows part of the output, without the last columns of `select`.
    shown = re.findall(r"^```text\n(.*?)^```", (TUTORIALS / "own-dataset.md").read_text("utf-8"), re.M | re.S)
    assert [
        line for line in "".join(shown).splitlines() if " ".join(line.split()) not in " ".join(printed.split())
    ] == []

    follow(TUTORIALS / "pooling.md", tmp_path)
    assert len(pd.read_table(tmp_path / "clinic.tsv")) == len(bidsdl.open_store(tmp_path / "clinic"))
