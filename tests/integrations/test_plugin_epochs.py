"""The EEGLAB plug-in with the real program: in plain Octave, and in EEGLAB if `EEGLAB_DIR` is set."""

import re

import numpy as np
import pytest
import scipy.io

import bidsdl
from tests.support.commands import bidsdl_command
from tests.support.datasets import resting_dataset
from tests.support.octave import ROOT, Octave, literal, needs_eeglab, needs_octave, needs_xvfb
from tests.support.stores import store_from_arrays

pytestmark = needs_octave

TUTORIAL = re.findall(
    r"^```matlab\n(.*?)^```", (ROOT / "docs/tutorials/eeglab.md").read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
)


@pytest.fixture
def octave(tmp_path):
    return Octave(tmp_path)


def test_the_tutorial_runs_as_far_as_it_needs_no_eeglab(octave, resting):
    (octave.folder / "ds").symlink_to(resting.root)
    code = "".join(block for block in TUTORIAL if "topoplot" not in block)
    labels, gain = octave.run(f"{code}save('-v6', 'X.mat', 'X'); result = {{Y, gain}};")
    store = bidsdl.open_store(octave.folder / "made")
    rows = store.index["split"] == "train"
    loaded = scipy.io.loadmat(octave.folder / "X.mat")["X"]
    np.testing.assert_array_equal(loaded[:, :, 0].transpose(2, 0, 1), store.read(rows), strict=True)
    assert labels == store.index["label"][rows].tolist()
    assert (store.classes, len(gain)) == (["Eyes-open", "Eyes-closed"], len(store.channels))


def test_octave_reads_text_outside_ascii_whole(octave):
    labels = ["geöffnet1", "geöffnet2", "開眼 😀", "é"]
    store = store_from_arrays(octave.folder / "s", np.ones((4, 2, 8)), {"subject": list("1122"), "label": labels})
    for name in ("x.set", "x.mat"):
        bidsdl.export(store, octave.folder / name)
    assert octave.run("EEG = load('x.set', '-mat'); load x.mat; result = {{EEG.event.type}, Y};") == [labels, labels]


@needs_eeglab
def test_eeglab_gets_the_epochs_of_the_command_line(octave):
    folder = octave.folder / "it's $(data)"
    dataset = resting_dataset(folder / "ds").root
    queries = ["geöffnet=Eyes-open", "closed=Eyes-closed && ~Eyes-open || Eyes-closed"]
    flags = ["--hed", queries[0], "--hed", queries[1], "--tmin", "-0.2", "--tmax", "3", "--jobs", "0"]
    assert bidsdl_command("convert", dataset, *flags, "-o", folder / "expected").returncode == 0
    result = octave.run_in_eeglab(f"""
        store = {literal(folder / "made")};
        converted = pop_bidsdl({literal(dataset)}, 'hed', {{{literal(queries[0])}, {literal(queries[1])}}}, ...
            'tmin', -0.2, 'tmax', 3, 'output', store);
        [first, loaded] = pop_loadbidsdl(store);
        confirm_recursive_rmdir(false); rmdir(store, 's');
        eval(converted); eval(loaded);
        result.repeats = isequaln(EEG, first);
        result.said = evalc('checked = eeg_checkset(EEG, ''eventconsistency'', ''chanloc'', ''epoch'');');
        result.unchanged = isequaln(checked, first);
        derived = convertlocs(EEG.chanlocs, 'cart2all');
        result.angles = [EEG.chanlocs.theta, EEG.chanlocs.radius; derived.theta, derived.radius];
        result.theta = [EEG.chanlocs(ismember({{EEG.chanlocs.labels}}, {{'C3', 'C4'}})).theta];
        result.events = {{{{EEG.event.type}}, {{EEG.event.subject}}, [EEG.event.age], ...
            [EEG.epoch.eventlatency], EEG.xmin}};
        pop_saveset(pop_select(EEG, 'trial', 2:EEG.trials), 'filename', 'saved.set', 'savemode', 'onefile');
        result.saved = isequal(getfield(pop_loadset('saved.set'), 'data'), EEG.data(:, :, 2:end));
        data = EEG.data; save('-v6', 'data.mat', 'data');
    """)
    expected = bidsdl.open_store(folder / "expected")
    data = scipy.io.loadmat(octave.folder / "data.mat")["data"]
    np.testing.assert_array_equal(data.transpose(2, 0, 1), expected.read(), strict=True)
    columns = [expected.index[name].tolist() for name in ("label", "subject", "age")]
    assert result["events"] == [*columns, [0] * len(expected), -0.2]
    assert [result[name] for name in ("repeats", "said", "unchanged", "saved")] == [True, "", True, True]
    np.testing.assert_allclose(*result["angles"], atol=1e-9)
    np.testing.assert_allclose(result["theta"], [-90, 90], atol=15)


@needs_eeglab
@needs_xvfb
def test_the_whole_tutorial_runs_in_eeglab(octave, resting):
    (octave.folder / "ds").symlink_to(resting.root)
    assert "O1" in octave.run_in_eeglab(
        "".join(TUTORIAL) + "result = strtrim(get(findobj(gca, 'type', 'text'), 'string'));", windows=True
    )


@needs_eeglab
@needs_xvfb
def test_the_menu_converts_the_studys_dataset_and_loads_the_store(octave, resting):
    octave.replace("press(control)", "callback = get(control, 'callback'); callback(control, []);")
    octave.replace(
        "waitfor(fig, varargin)",
        """global shown; c = guihandles(fig);
        if isfield(c, 'tags')
            shown.tags = get(c.tags, 'string');
            set(c.hed, 'string', 'Eyes-close'); press(c.convert); shown.error = get(c.message, 'string');
            set(c.tags, 'value', find(strcmp(shown.tags, 'Eyes-closed'))); press(c.tags);
            set(c.pipeline, 'value', find(strcmp(get(c.pipeline, 'string'), 'common')));
            press(c.preview); shown.preview = get(c.message, 'string');
            set(c.format, 'value', 2); set(c.output, 'string', 'made'); press(c.convert);
        elseif isempty(evalin('base', 'ALLEEG'))
            set(c.store, 'string', 'made'); set(c.split, 'value', 2);
            set(c.where, 'string', {'epoch>0', '', 'epoch<3'}); press(c.load);
        else
            press(c.cancel);
        end""",
    )
    shown, history, sizes = octave.run_in_eeglab(
        f"""global shown;
        entry = @(label) get(findobj('label', label), 'callback');
        STUDY.filepath = {literal(resting.root / "derivatives" / "eeglab")};
        eval(entry('Convert a BIDS dataset for deep learning'));
        STUDY = [];
        eval(entry('Load epochs from a store'));
        eval(entry('Load epochs from a store'));
        result = {{shown, fliplr(ALLCOM), [numel(ALLEEG), size(EEG.data)]}};""",
        windows=True,
    )
    assert sorted(shown["tags"]) == ["Eyes-closed", "Eyes-open", "Rest (inferred)"]
    assert "Did you mean Eyes-closed" in shown["error"][0]
    assert shown["preview"][0] == "Eyes-closed: up to 15 epochs, from 3 segments of 3 subjects"
    assert history[1:3] == [
        f"pop_bidsdl('{resting.root}', 'hed', {{'Eyes-closed'}}, 'pipeline', 'common', 'format', 'webdataset', "
        "'output', 'made');",
        "EEG = pop_loadbidsdl('made', 'split', 'train', 'where', {'epoch>0', 'epoch<3'});",
    ]
    assert sizes == [1, 19, 256, 2]
