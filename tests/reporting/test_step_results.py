"""A step gets its own metrics and sentences into the report, without any change to the reporting code."""

import html
import json
import re
from pathlib import Path
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
import pyarrow.parquet as pq
import pytest

import bidsdl
from bidsdl.core import plugins
from bidsdl.preprocess import Metric, Step
from bidsdl.preprocess.registry import STEPS
from bidsdl.reporting import store_page
from tests.support.conversions import quick
from tests.support.datasets import CAP, Bids, eeg

SPIKES = {"01": 1, "02": 2, "03": 40}


class CountSpikes(Step):
    above: float = 500

    reported_metrics: ClassVar = {
        "spikes": Metric("Spikes <n>", format=".0f", description="number of spikes", outlier_spread=1)
    }
    cited_works: ClassVar = {"Doe, 2020": "Doe, J. (2020). Spikes.", "Roe, 2021": "Roe, R. (2021). Not cited."}

    def apply(self, signal):
        return signal.with_(metrics={"spikes": (signal.data[0] > self.above).sum()}).with_(
            metrics={"undescribed": 0.25}
        )

    def methods_text(self):
        return f"Spikes <b>over</b> {self.above:g} µV were counted (Doe, 2020)."


@pytest.fixture
def install(monkeypatch):
    """Return a function that offers a class as the plug-in step `spikes`, or with None, uninstalls it."""

    def install(step, version="1.0"):
        entry = SimpleNamespace(load=lambda: step, dist=SimpleNamespace(name="lab-steps", version=version))
        monkeypatch.setattr(plugins, "offered", lambda kind: {"spikes": [entry]} if step and kind == "steps" else {})

    return install


@pytest.fixture(autouse=True)
def without_drawing(monkeypatch):
    """Rendering the figures takes most of a report's time, and these tests read only its text."""
    monkeypatch.setattr(store_page, "picture", lambda figure: None)


@pytest.fixture(scope="module")
def spiky(tmp_path_factory):
    dataset = Bids(tmp_path_factory.mktemp("spiky") / "ds")
    for subject, count in SPIKES.items():
        x = eeg(12)
        x[0, :count] = 1000  # These samples are trimmed off, so they do not change the epochs' amplitude.
        dataset.add([(0, None, "open")], stem=f"sub-{subject}_task-rest", data=x)
    return dataset


def convert(dataset, output, **options):
    return quick(dataset, output, set="spikes.above=400", skip=["baseline", "filter", "bad_channels", "asr"], **options)


def read_report(store, folder):
    """Return the methods paragraph, the references, and the table of recordings as a list of dicts."""
    page = Path(bidsdl.report(store, folder / "report.html")).read_text(encoding="utf-8")

    def texts(tag, source):
        return [html.unescape(text) for text in re.findall(f"<{tag}[^>]*>([^<]*)</", source)]

    table = page.split('<table id="recordings">')[1].split("</table>")[0]
    rows = [dict(zip(texts("button", table), texts("td", row), strict=True)) for row in table.split("<tr")[2:]]
    return texts('p class="methods"', page)[0], texts("li", page.split('class="references"')[1]), rows


@pytest.mark.parametrize("registered_as", ["bundled", "plug-in"])
def test_a_new_step_gets_its_metrics_and_sentences_into_the_report(
    spiky, out, tmp_path, install, monkeypatch, registered_as
):
    if registered_as == "plug-in":
        install(CountSpikes)
        convert(spiky, out)
    else:
        monkeypatch.setitem(STEPS, "spikes", CountSpikes)
        (tmp_path / "mine.yaml").write_text("steps:\n  spikes: {above: 400}\n  channels:\n  epochs:\n")
        quick(spiky, out, pipeline=tmp_path / "mine.yaml")

    details = pq.read_table(out / "details.parquet")["details"].to_pylist()
    assert [json.loads(text)["observed"]["metrics"] for text in details] == [
        {"spikes": count, "undescribed": 0.25} for count in SPIKES.values()
    ]
    methods, references, rows = read_report(out, tmp_path)
    assert (
        "Spikes <b>over</b> 400 µV were counted (Doe, 2020). "
        "The median number of spikes per recording was 2 (range 1 to 40)."
    ) in methods
    assert [work.split(",")[0] for work in references] == ["Doe", "Pernet"]
    assert {row["Recording"][4:6]: int(row["Spikes <n>"]) for row in rows} == SPIKES
    assert {row["undescribed"] for row in rows} == {"0.25"}
    assert [row["Status"] for row in rows] == ["outlier: Spikes <n>", "converted", "converted"]


@pytest.mark.parametrize(("step", "version"), [(None, None), (CountSpikes, "2.0")], ids=["absent", "other version"])
def test_without_its_plugin_a_store_reports_the_options_and_the_metrics(spiky, out, tmp_path, install, step, version):
    install(CountSpikes)
    convert(spiky, out)
    install(step, version)
    methods, _, rows = read_report(out, tmp_path)
    assert "The step “spikes” was applied (above = 400.0)." in methods
    assert "were counted" not in methods
    assert {row["Recording"][4:6]: int(row["spikes"]) for row in rows} == SPIKES


def test_metrics_are_kept_when_a_store_grows(spiky, out, tmp_path, install):
    install(CountSpikes)
    convert(spiky, out, participant_label=["01", "03"])
    convert(spiky, out)
    assert {row["Recording"][4:6]: int(row["Spikes <n>"]) for row in read_report(out, tmp_path)[2]} == SPIKES


def test_an_error_in_methods_text_is_a_warning(spiky, out, tmp_path, install):
    class Broken(CountSpikes):
        def methods_text(self):
            raise KeyError("oops")

    install(Broken)
    convert(spiky, out)
    with pytest.warns(bidsdl.BidsdlWarning, match="step spikes raised KeyError"):
        assert "The step “spikes” was applied" in read_report(out, tmp_path)[0]


@pytest.mark.parametrize("metrics", [{"x": np.nan}, {"x": "3"}, {"x": [1]}, {1: 1}], ids=str)
def test_a_metric_that_cannot_be_stored_is_an_error_that_names_the_step(spiky, out, install, metrics):
    class Invalid(CountSpikes):
        def apply(self, signal):
            return signal.with_(metrics=metrics)

    install(Invalid)
    with pytest.raises(bidsdl.BidsdlError, match=r"step spikes set the metric .* finite number"):
        convert(spiky, out)


@pytest.mark.parametrize("options", [{"format": "d"}, {"outlier_spread": 0}], ids=str)
def test_an_invalid_metric_description_is_an_error(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Metric("Label", **options)


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_asr_changed_reaches_info_and_the_report_beside_a_plugins_metrics(ds, out, tmp_path, install):
    install(CountSpikes)
    x = eeg(40)
    x[:3, 3000:3128] += 800 * np.sin(np.arange(128))
    ds.add(data=x).add(stem="sub-02_task-rest", data=eeg(7))
    store = bidsdl.convert(ds, out, set=["spikes.above=400", "epochs.trim=0"], jobs=0, progress=False)
    changed, too_short = (recording["asr_changed"] for recording in bidsdl.info(store)["recordings"])
    assert 1 / 40 <= changed < 0.5
    assert too_short is None
    methods, _, rows = read_report(store, tmp_path)
    assert {row["ASR changed"] for row in rows} == {f"{changed:.1%}", ""}
    assert f"was {changed:.1%} (range {changed:.1%} to {changed:.1%}). ASR could not run on 1 recording." in methods


def test_the_methods_text_states_every_bundled_step(ds, out, tmp_path):
    settings = {
        "scale.factor": 2,
        "notch.frequencies": "50,60",
        "channels.names": "Cz,Pz,O2",
        "reference.to": "average",
    }
    settings |= {"reject.max_amplitude": 900, "reject.min_amplitude": 1, "bad_channels.min_correlation": 0}
    ds.add(
        [(5, None, "open")], data=eeg(12), channels=[(name, "EEG", "bad" if name == "Pz" else "good") for name in CAP]
    )
    store = bidsdl.convert(ds, out, hed="Eyes-open", pipeline="erp", set=settings, jobs=0, progress=False)
    methods, references, _ = read_report(store, tmp_path)
    assert (
        "Values were multiplied by 2. Each channel's mean was subtracted. The continuous signal was high-pass filtered "
        "at 0.1 Hz and low-pass filtered at 30 Hz, with MNE-Python's zero-phase FIR design (Gramfort et al., 2013). "
        "The signal was resampled to 250 Hz. A notch filter was applied at 50 and 60 Hz. "
        "Channels counted as bad if they were marked as bad or were flat for over 5 s. The median "
        "number of bad channels per recording was 1 (range 1 to 1). The signal was re-referenced to the average of the "
        "good channels. The channels Cz, Pz and O2 were kept. Bad or absent channels were interpolated by spherical "
        "splines (Perrin et al., 1989). Epochs ran from -0.2 to 0.8 s after each event, and their mean from -0.2 to "
        "0 s was subtracted. Epochs with a peak-to-peak amplitude over 900 µV or under 1 µV were rejected."
    ) in methods
    assert [work.split(",")[0] for work in references] == ["Gramfort", "Pernet", "Perrin", "Robbins"]


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_the_methods_text_claims_nothing_that_did_not_run(ds, out, tmp_path):
    ds.add(data=eeg(7)[:4], names=["Fp1-F7", "F7-T7", "T7-P7", "P7-O1"])
    settings = {"filter.lowpass": 100, "notch.frequencies": "50,100", "epochs.trim": 0}
    store = bidsdl.convert(ds, out, pipeline="own-channels", set=settings, jobs=0, progress=False)
    methods, references, _ = read_report(store, tmp_path)
    assert (
        "high-pass filtered at 0.25 Hz, with MNE-Python's zero-phase FIR design (Gramfort et al., 2013). The signal "
        "kept its sampling rate of 128 Hz. A notch filter was applied at 50 Hz. Channels counted as bad if they were "
        "marked as bad or were flat for over 5 s. The median number of bad channels per recording was 0 (range 0 to "
        "0). The signal was not re-referenced. Artifact subspace reconstruction could not run on any recording."
    ) in methods
    assert [work.split(",")[0] for work in references] == ["Gramfort", "Pernet"]


def test_the_methods_text_counts_the_recordings_in_which_a_low_pass_ran(ds, out, tmp_path):
    ds.add(data=eeg(12)).add(stem="sub-02_task-rest", data=eeg(12, rate=256), rate=256)
    methods, _, _ = read_report(quick(ds, out, label="task", set="filter.lowpass=100"), tmp_path)
    assert "low-pass filtered at 100 Hz (in the 1 recording with a high enough sampling rate)" in methods


def test_a_bug_in_a_step_names_its_line_and_keeps_its_traceback_if_strict(spiky, out, install):
    class Buggy(CountSpikes):
        def apply(self, signal):
            return {}["oops"]

    install(Buggy)
    with pytest.raises(bidsdl.BidsdlError, match=r"KeyError: 'oops' \(test_step_results.py, line \d+\). strict=True"):
        convert(spiky, out)
    with pytest.raises(bidsdl.BidsdlError, match=r'(?s)sub-01.*in apply\s+return \{\}\["oops"\]') as raised:
        convert(spiky, out, strict=True)
    assert isinstance(raised.value.__cause__, KeyError)
