"""Headless Chromium, which records what a page asks for and complains of."""

import base64
import re
import shutil
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright

_QUIET = ("--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND")


def launch(playwright):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    return playwright.chromium.launch(executable_path=program, args=_QUIET)


@contextmanager
def opened(path):
    """Yield the page. On leaving, it must have had no error, no dialog, no request and no broken image."""
    faults = []
    with sync_playwright() as playwright:
        page = launch(playwright).new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(("data:", path.as_uri())) or faults.append(request))
        page.goto(path.as_uri())
        yield page
        assert page.evaluate("[...document.images].filter(image => !image.naturalWidth).map(i => i.alt)") == []
        assert page.locator("script").count() == 1
    assert faults == []


def column(page, table, name):
    return page.evaluate(
        """([id, name]) => {
            const table = document.getElementById(id);
            const place = [...table.rows[0].cells].findIndex(cell => cell.textContent === name);
            return [...table.tBodies[0].rows].map(row => row.cells[place].textContent);
        }""",
        [table, name],
    )


def sort_by(page, table, name):
    page.locator(f"#{table}").get_by_role("button", name=name).first.click()
    return column(page, table, name)


def figure_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page.read_text(encoding="utf-8"))
    return [" ".join(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]
