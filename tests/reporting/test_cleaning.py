"""What the report of a store says about cleaning and dropping."""

import html
import re

import numpy as np
import pytest

import bidsdl
from bidsdl.reporting.cleaning import CleaningSummary, RecordingQuality
from bidsdl.store.api import get_reader
from bidsdl.store.details import iter_details
from bidsdl.store.tables import DETAILS, read_table
from tests.support.browser import figure_texts
from tests.support.conversions import quick
from tests.support.datasets import CAP, eeg, tsv

pytestmark = pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
EVENTS = [(0, 30, "open"), (30, 30, "closed")]
REJECT = {"set": "reject.max_amplitude=500"}


def with_bursts(epochs, seed=0):
    """Each label has 12 epochs. A burst lies in the middle of each of these."""
    x = eeg(60, seed=seed)
    for epoch in epochs:
        start = (3 + 2 * epoch + 6 * (epoch >= 12)) * 128 + 96
        x[:3, start : start + 64] += 900 * np.sin(np.arange(64))
    return x


def qualities(store):
    reader = get_reader(store)
    table = read_table(reader.location, DETAILS, reader.manifest.details)
    return {name: details.observed.quality for name, details in iter_details(table)}


def summary(store):
    measured = {
        name: RecordingQuality.from_stored(quality, len(quality.peak_amplitudes), len(store.channels))
        for name, quality in qualities(store).items()
    }
    return CleaningSummary(get_reader(store), measured)


def test_the_excerpt_is_the_same_stretch_before_and_after(ds, tmp_path):
    ds.add(EVENTS, data=with_bursts([4]))
    plain, store = quick(ds, tmp_path / "plain"), quick(ds, tmp_path / "cleaned", skip="bad_channels")
    (quality,) = qualities(store).values()
    assert (quality.excerpt.onset, quality.excerpt.sfreq, quality.excerpt.channels) == (11, 128, CAP[:3])
    for shown, source in zip(quality.excerpt.arrays(), (plain, store), strict=True):
        x = source.read([4])[0, :3]
        np.testing.assert_allclose(shown, x, atol=np.abs(x).max() / 250)
    removed = np.sqrt(np.square(plain.read() - store.read()).mean((0, 2)))
    np.testing.assert_allclose(quality.removed, removed, rtol=1e-3)


def test_the_page_shows_what_was_removed_and_warns_of_a_difference_between_labels(ds, tmp_path, out):
    for subject in (1, 2):
        ds.add(EVENTS, stem=f"sub-{subject}_task-rest", data=with_bursts(range(0, 12, 2), subject))
    page = tmp_path / "report.html"
    bidsdl.report(quick(ds, out, skip="bad_channels"), page)
    (notice,) = re.findall(r'class="notice">(.*)</p>', html.unescape(page.read_text(encoding="utf-8")))
    assert re.match(r"Cleaning changed \d\d% of the signal where the label is “open”, but \d% .* “closed”", notice)
    texts = figure_texts(page)
    assert any(all(word in text for word in ("Before", "After", "Removed", "sub-1", "Fp1")) for text in texts)
    assert any("Removed (µV RMS)" in text for text in texts)


@pytest.mark.parametrize(
    ("bursts", "is_uneven"), [(range(8), True), ([*range(4), *range(12, 16)], False), ([0], False)]
)
def test_only_a_large_difference_in_dropping_gets_a_warning(ds, out, bursts, is_uneven):
    cleaning = summary(quick(ds.add(EVENTS, data=with_bursts(bursts)), out, **REJECT))
    expected = ["67% of the epochs were dropped where the label is “open”, but 0% where it is “closed”"] * is_uneven
    assert [notice.split(".")[0] for notice in cleaning.notices()] == expected


def test_bad_segments_and_recordings_without_any_epoch_left_count_as_dropped(ds, tmp_path, out):
    ds.add([*EVENTS, (33, 5.5, "BAD_move")], data=with_bursts([]))
    ds.add(EVENTS[:1], stem="sub-02_task-rest", data=with_bursts(range(12)))
    ds.add(EVENTS[1:], stem="sub-03_task-rest", data=with_bursts([]))
    store = quick(ds, out, **REJECT)
    cleaning = summary(store)
    assert cleaning.by_recording["dropped"].tolist() == [3 / 24, 1, 0]
    rows = {row[0].text: row[2].text for row in cleaning.labels_table(10).rows}
    assert rows == {"open": "50.0%", "closed": "12.5%"}
    bidsdl.report(store, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"<td>(sub-\d+)\S*</td><td>outlier: Dropped", text) == ["sub-02"]


def test_a_difference_between_classes_of_subjects_gets_a_warning(ds, out):
    people = [(f"sub-{n}", "FM"[n < 3], "ab"[n % 2]) for n in range(6)]
    ds.write("participants.tsv", tsv(people, ("participant_id", "sex", "site")))
    for n in range(6):
        ds.add(EVENTS, stem=f"sub-{n}_task-rest", data=with_bursts(range(0, 24, 2) if n < 3 else [], n))
    (notice,) = summary(quick(ds, out, **REJECT)).notices()
    assert notice.startswith("50% of the epochs were dropped where sex is “M”, but 0% where it is “F”")
