"""Headers that name other files, and files that hold another format. A URL gives the same result as a folder."""

import fsspec
import mne
import numpy as np
import pytest

from bidsdl.errors import BidsdlError
from tests.support.datasets import eeg
from tests.support.signal_files import (
    NAMES,
    add_sidecars,
    convert_unprocessed,
    joined,
    write_brainvision,
    write_edf,
    write_eeglab,
)

X, OTHER = eeg(8, names=NAMES), eeg(8, names=NAMES, seed=1)


@pytest.fixture(params=["folder", "url"])
def convert(request, ds, out, tmp_path):
    def run(**options):
        source = ds
        if request.param == "url":
            source = f"memory://{tmp_path.name}/ds"
            fsspec.filesystem("memory").put(f"{ds}/", f"/{tmp_path.name}/ds/", recursive=True)
        store, said = convert_unprocessed(source, out, where="task=rest", **options)
        return joined(store), said

    yield run
    if request.param == "url":
        fsspec.filesystem("memory").rm(f"/{tmp_path.name}", recursive=True)


@pytest.fixture(params=[".eeg", ".fdt"])
def write(request, ds):
    """A function that adds a recording whose header names a stem, and returns the path of its own data file."""

    def add(task, data, named):
        path = add_sidecars(ds, stem=f"sub-01_task-{task}")
        if request.param == ".eeg":
            write_brainvision(path, data, DataFile=f"{named}.eeg", MarkerFile=f"{named}.vmrk")
        else:
            write_eeglab(path, data, fdt=True, data=f"{named}.fdt")
        return path.with_suffix(request.param)

    return add


@pytest.mark.parametrize("named", ["C:\\study\\pilot7", "sub-01_task-other_eeg"])
def test_the_file_with_the_headers_own_name_wins(write, convert, named):
    write("other", OTHER, "sub-01_task-other_eeg")
    write("rest", X, named)
    samples, said = convert()
    np.testing.assert_allclose(samples, X, atol=1e-4)
    assert said.count("those with its own name were read") == 1


def test_a_data_file_that_was_not_renamed_is_found(write, convert):
    path = write("rest", X, "pilot7")
    path.rename(path.with_stem("pilot7"))
    np.testing.assert_allclose(convert()[0], X, atol=1e-4)


def test_overwriting_notices_a_change_in_a_data_file_that_was_not_renamed(write, convert):
    path = write("rest", X, "pilot7")
    path = path.rename(path.with_stem("pilot7"))
    convert()
    (2 * np.fromfile(path, "<f4")).tofile(path)
    np.testing.assert_allclose(convert(overwrite=True)[0], 2 * X, atol=1e-4)


@pytest.mark.parametrize("named", ["sub-01_task-other_eeg", "pilot7"])
def test_the_samples_of_another_recording_are_never_used(write, convert, named):
    path = write("other", OTHER, named)
    path.rename(path.with_stem(named))
    write("rest", X, named).unlink()
    with pytest.raises(BidsdlError, match=r"task-rest_eeg.... is missing.*belongs to sub-01_task-other_eeg"):
        convert()


def test_a_missing_data_file_is_not_called_corrupted(write, convert):
    write("rest", X, "pilot7").unlink()
    with pytest.raises(BidsdlError, match=r"is missing, and so is pilot7.*Fetch it first"):
        convert()


def test_the_markers_of_another_recording_do_not_stand_in_for_missing_ones(ds, convert):
    write_brainvision(add_sidecars(ds, stem="sub-01_task-other"), OTHER, markers=["Bad Interval,,1,512,0"])
    write_brainvision(add_sidecars(ds), X, MarkerFile="sub-01_task-other_eeg.vmrk").with_suffix(".vmrk").unlink()
    samples, said = convert()
    np.testing.assert_allclose(samples, X, atol=1e-4)
    assert "no .vmrk file of its own" in said


@pytest.mark.parametrize(
    ("holds", "extension"), [("EEGLAB", ".edf"), ("EDF", ".set"), ("BrainVision", ".set"), ("FIF", ".bdf")]
)
def test_the_content_outranks_the_extension(ds, convert, holds, extension):
    data = eeg(100, names=NAMES)
    path = add_sidecars(ds)
    if holds == "FIF":
        raw = mne.io.RawArray(data * 1e-6, mne.create_info(NAMES, 128, "eeg"), verbose="error")
        (written,) = raw.save(path.with_suffix(".fif"), verbose="error")
    else:
        writer = {"EEGLAB": write_eeglab, "EDF": write_edf, "BrainVision": write_brainvision}[holds]
        written = writer(path.with_suffix(".new"), data)
    written.rename(path.with_suffix(extension))
    samples, said = convert()
    np.testing.assert_allclose(samples, data, atol=0.01)
    assert f"{extension} file holds {holds}" in said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "placeholder.*Fetch it first"),
        (b"/annex/objects/MD5E-s1--0.edf\n", "placeholder.*Fetch it first"),
        (b"GDF 2.20" + bytes(600), "holds GDF, which is not supported"),
    ],
    ids=["lfs", "annex", "gdf"],
)
def test_a_file_that_holds_no_known_format_is_named_for_what_it_is(ds, convert, content, message):
    add_sidecars(ds).with_suffix(".edf").write_bytes(content)
    with pytest.raises(BidsdlError, match=message):
        convert()
