import base64
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy.signal import welch

import bidsdl
from bidsdl.fs.location import Location
from bidsdl.store import writer
from bidsdl.store.api import get_reader
from bidsdl.store.details import iter_details
from bidsdl.store.manifest import StoreMetadata
from bidsdl.store.tables import DETAILS, INDEX, STATISTICS, read_table
from tests.support.browser import column, figure_texts, opened, sort_by
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import quick
from tests.support.datasets import CAP, FAST, Bids, eeg, resting_dataset
from tests.support.stores import make_store

SCRIPT = "<script>alert(1)</script>"


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_the_table_puts_failures_and_outliers_first_and_sorts(tmp_path, out):
    ds = resting_dataset(tmp_path / "ds", subjects=4)
    ds.add([(0, None, "open")], stem="sub-10_task-rest", data=20 * eeg(30))
    ds.path("03_task-rest_eeg.vhdr").write_text("nonsense")
    bidsdl.convert(ds, out, hed={"open": "Eyes-open", "closed": "Eyes-closed"}, jobs=0, progress=False)
    assert bidsdl_command("report", out, "-o", tmp_path / "report.html").returncode == 0
    with opened(tmp_path / "report.html") as page:
        assert column(page, "recordings", "Status")[:2] == ["failed", "outlier: amplitude"]
        assert column(page, "recordings", "Status")[-1] == "converted"
        assert "Cannot read sub-03" in column(page, "recordings", "Notes")[0]
        assert sort_by(page, "recordings", "Epochs") == ["0", "9", "9", "9", "12"]
        assert sort_by(page, "recordings", "Epochs") == ["12", "9", "9", "9", "0"]
        assert [name[4:6] for name in sort_by(page, "recordings", "Recording")] == ["01", "02", "03", "04", "10"]
        assert sort_by(page, "recordings", "µV RMS")[-1] == ""
        assert column(page, "labels", "all") == ["24", "15"]
        assert page.locator("img").count() == 9
        methods = page.locator(".methods").inner_text()
        for phrase in (
            "“Eyes-open”",
            "0.25 Hz",
            "128 Hz",
            "M1 and M2",
            "cutoff of 20",
            "39 epochs",
            "1 recording could",
        ):
            assert phrase in methods
        cited = sorted(set(re.findall(r"\(([A-Z][\w-]+) et al", methods)))
        assert [work.split(",")[0] for work in page.locator(".references li").all_inner_texts()] == cited


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_text_from_the_dataset_is_escaped(tmp_path, out):
    labels, subject = [SCRIPT, "_$\\frac$ 目\x01"], "<script>alert(2)"
    ds = Bids(tmp_path / "ds", Name=f"</title>{SCRIPT}", License='"><img src=x>')
    ds.add(
        [(0, None, labels[0]), (14, None, labels[1])],
        stem=f"sub-{subject}_task-rest",
        seconds=30,
        data=True,
        format="set",
    )
    bidsdl.report(quick(ds, out), tmp_path / "report.html")
    with opened(tmp_path / "report.html") as page:
        assert page.locator("h1").inner_text() == f"</title>{SCRIPT}"
        assert column(page, "labels", "Label") == labels
        assert column(page, "recordings", "Recording") == [f"sub-{subject}_task-rest_eeg"]
    assert sum(SCRIPT[:16] in text and "_$\\frac$ 目" in text for text in figure_texts(tmp_path / "report.html")) >= 3


def test_the_spectra_before_and_after_are_those_of_the_signal(ds, out):
    x = 5 * np.random.default_rng(0).standard_normal((len(CAP), 40 * 250)) + 30 * np.sin(
        np.arange(10_000) * 0.4 * np.pi
    )
    store = bidsdl.convert(ds.add(data=x, rate=250), out, **FAST)
    ((_, details),) = iter_details(read_table(get_reader(store).location, DETAILS, get_reader(store).manifest.details))
    before, after = np.array(details.observed.before), np.array(details.observed.after)
    np.testing.assert_allclose(before[2:], 10 * np.log10(welch(x, 250, nperseg=500)[1].mean(0))[3:141], atol=1.2)
    np.testing.assert_allclose(after[4:40], 10 * np.log10(welch(store.read(), 128)[1].mean((0, 1)))[5:41], atol=2)
    assert before[99] - after[99] > 60


def test_the_report_of_2000_recordings_is_under_10_mb(resting, tmp_path, out):
    small = quick(
        resting,
        tmp_path / "small",
        set=["epochs.length=0.5", "epochs.trim=6.7", "channels.names=Fz,C3,C4,Pz", "asr.cutoff=1"],
        skip="bad_channels",
    )
    manifest, outcome = get_reader(small).manifest, get_reader(small).manifest.recordings[0]
    tables = {
        name: read_table(get_reader(small).location, name, table)
        for name, table in writer.stored_tables(manifest).items()
    }
    names = [f"sub-NDARAA{number:06d}_task-RestingState_eeg" for number in range(2000)]
    for name, each in ((INDEX, outcome.epochs), (STATISTICS, 4), (DETAILS, 1)):
        table = tables[name].take(np.tile(np.arange(each), 2000))
        tables[name] = table.set_column(table.column_names.index("recording"), "recording", [np.repeat(names, each)])
    index = tables[INDEX].set_column(0, "row", pa.array(np.arange(2000 * outcome.epochs)))
    tables[INDEX] = index.set_column(2, "subject", index["recording"])
    outcomes = [
        outcome.model_copy(update={"name": name, "bad_channels": dict.fromkeys(CAP[:12], "flat")}) for name in names
    ]
    fields = dict(manifest) | {"recordings": outcomes, "classes": {"label": manifest.classes["label"]}}
    contents = writer.plan_contents(StoreMetadata(**fields), tables)
    epochs = [epoch.tobytes() for epoch in small.read(range(outcome.epochs))] * 2000
    for name, content in (writer.pack_shard(contents.manifest, 0, contents.index, epochs), *contents.objects.items()):
        Location(out).write(name, content)

    bidsdl.report(out, tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 10e6
    assert any("Removed" in text for text in figure_texts(tmp_path / "report.html"))
    with opened(tmp_path / "report.html") as page:
        assert sort_by(page, "recordings", "Recording") == names


@pytest.mark.parametrize(
    "options",
    [
        {"pipeline": "erp", "tmin": -0.2, "tmax": 0.6, "set": "reject.max_amplitude=1000"},
        {"set": ["channels.names=Cz", "notch.frequencies=50", "epochs.overlap=1", "scale.factor=2"]},
        {"tmin": 0, "tmax": 0.008, "set": "reference.to=average"},
    ],
)
def test_any_store_has_a_report(resting, tmp_path, out, options):
    bidsdl.report(quick(resting, out, **options), tmp_path / "report.html")
    assert len(figure_texts(tmp_path / "report.html")) >= 4
    assert "{" not in re.search(r'class="methods">(.*)', (tmp_path / "report.html").read_text(encoding="utf-8"))[1]


def test_from_s3_to_s3(s3):
    url = make_store(s3.url())
    assert b"300" in s3.fs.cat_file(bidsdl.report(url, f"{url}/report.html"))


def test_only_a_report_is_replaced(tmp_path, out):
    make_store(out)
    assert [bidsdl_command("report", out, "-o", tmp_path / "a.html").returncode for _ in range(2)] == [0, 0]
    assert_refused(bidsdl_command("report", out, "-o", out / "bidsdl.json"), "is not a bidsdl report")
    assert_refused(bidsdl_command("report", out, "-o", tmp_path), tmp_path)
    assert_refused(bidsdl_command("report", tmp_path / "absent", "-o", tmp_path / "b.html"), tmp_path / "absent")


def test_sorting_the_index_in_place_changes_nothing_in_the_report(alpha, tmp_path):
    def figures(store, name):
        texts = figure_texts(Path(bidsdl.report(store, tmp_path / name)))
        paths = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', (tmp_path / name).read_text(encoding="utf-8"))
        return texts, [re.findall(rb' d="[^"]+"', base64.b64decode(image)) for image in paths]

    store = bidsdl.open_store(alpha)
    store.index.loc[:] = store.index.sort_values("label", ascending=False, ignore_index=True)
    assert store.index["label"].is_monotonic_decreasing
    assert figures(store, "sorted.html") == figures(alpha, "plain.html")
