"""Writes the tutorials' notebook from its page, and their pictures from simulated data: `make tutorials`."""

import contextlib
import re
import tempfile
from pathlib import Path

import jupytext
import nbformat
from playwright.sync_api import sync_playwright

import bidsdl
from tests.docs.stand_ins import clinical_dataset, lab_dataset
from tests.support.browser import launch
from tests.support.manual import ROOT, follow

TUTORIALS = ROOT / "docs" / "tutorials"
IMAGES = ROOT / "docs" / "images"
NOTEBOOK = TUTORIALS / "public-dataset.ipynb"
_NOTEBOOK_STYLE = """<!DOCTYPE html><meta charset="utf-8"><style>
body {width: 760px} table {font: 14px sans-serif; border-collapse: collapse; width: 100%; margin-bottom: 12px}
th, td, caption {padding: 5px 9px}
th {white-space: nowrap} tr:nth-child(odd) {background: #f5f5f5}</style>"""


def make_notebook():
    """The notebook shows its own output, so it leaves out the pictures and what the page says about them."""
    text = NOTEBOOK.with_suffix(".md").read_text(encoding="utf-8")
    text = re.sub(r"^(!\[|The pictures show|This page is also).*\n+", "\n", text, flags=re.MULTILINE)
    notebook = jupytext.reads(re.sub(r"\n{3,}", "\n\n", text), "md")
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return notebook


def run_tutorials(folder):
    """Follow the pages, with a local folder in place of the accession number."""
    lab_dataset(folder / "my-study")
    clinical_dataset(folder / "ds004504")
    for name in ("own-dataset", "pooling", "public-dataset"):
        text = (TUTORIALS / f"{name}.md").read_text(encoding="utf-8")
        (folder / "page.md").write_text(text.replace("openneuro:", ""), encoding="utf-8")
        follow(folder / "page.md", folder)
    for name, thing in {
        "store": bidsdl.open_store("alzheimer.bidsdl"),
        "run": bidsdl.open_run("alzheimer-run"),
    }.items():
        html = thing._repr_html_().replace(f"{folder}/", "")
        (folder / f"{name}-summary.html").write_text(_NOTEBOOK_STYLE + html, encoding="utf-8")


def take_pictures(folder):
    pictures = {
        "store-summary": ("store-summary.html", "body"),
        "run-summary": ("run-summary.html", "body"),
        "cleaning": ("eyes.html", "#cleaning ~ figure img"),
        "embeddings": ("encoder.html", "#embeddings ~ figure img"),
    }
    with sync_playwright() as playwright:
        page = launch(playwright).new_page(viewport={"width": 1000, "height": 800})
        for name, (file, selector) in pictures.items():
            page.goto((folder / file).as_uri())
            page.locator(selector).first.screenshot(path=IMAGES / f"{name}.png")
        page.goto((folder / "eyes.html").as_uri())
        page.evaluate("f => {document.body.innerHTML = document.body.innerHTML.replaceAll(f, '')}", f"{folder}/")
        page.screenshot(path=IMAGES / "report.png")


if __name__ == "__main__":
    nbformat.write(make_notebook(), NOTEBOOK)
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        run_tutorials(Path(temporary))
        take_pictures(Path(temporary))
