from datetime import UTC, datetime

import mne
import numpy as np
import pytest

import bidsdl
from bidsdl.errors import BidsdlError
from tests.support.datasets import CAP, eeg, tsv
from tests.support.signal_files import NAMES, add_sidecars, convert_unprocessed, joined

X = eeg(8, names=NAMES)


def make_raw(data=X, names=NAMES, rate=128, **options):
    return mne.io.RawArray(data * 1e-6, mne.create_info(names, rate, "eeg"), verbose="error", **options)


@pytest.mark.parametrize("date", [None, datetime(2020, 1, 1, tzinfo=UTC)])
@pytest.mark.parametrize("extension", [".fif", ".fif.gz"])
def test_times_count_from_the_first_stored_sample_and_no_projector_is_applied(ds, out, extension, date):
    raw = make_raw(first_samp=1000).set_meas_date(date).set_annotations(mne.Annotations([2.5], [1], ["BAD_move"]))
    raw.set_eeg_reference(projection=True, verbose="error")
    raw.save(add_sidecars(ds, units="uV").with_suffix(extension), verbose="error")
    store, said = convert_unprocessed(ds, out)
    assert (store.index["onset"].tolist(), said) == ([0, 4, 6], "")
    np.testing.assert_allclose(joined(store), np.delete(X, slice(256, 512), 1), atol=1e-4)


@pytest.mark.parametrize(("status", "bad"), [(None, ["C3"]), ("good", [])])
def test_bad_channels_of_the_file_count_unless_the_table_says_good(ds, out, status, bad):
    raw = make_raw(eeg(8), CAP)
    raw.info["bads"] = ["C3"]
    raw.save(add_sidecars(ds, names=CAP).with_suffix(".fif"), verbose="error")
    ds.path("channels.tsv").write_text(tsv([(name, "EEG", status) for name in CAP], ("name", "type", "status")))
    store, said = convert_unprocessed(ds, out, skip=["asr", "reference", "filter"])
    assert list(bidsdl.info(store)["recordings"][0]["bad_channels"]) == bad
    assert ("lists C3 as bad" in said) == (status == "good")


def test_the_trials_of_saved_epochs_are_apart(ds, out):
    trials = X[:, :768].reshape(6, 2, 384).transpose(1, 0, 2)
    epochs = mne.EpochsArray(trials * 1e-6, mne.create_info(NAMES, 128, "eeg"), verbose="error")
    epochs.save(add_sidecars(ds).with_suffix(".fif"), verbose="error")
    np.testing.assert_allclose(convert_unprocessed(ds, out)[0].read(), trials[:, :, :256], atol=1e-4)


class TestSplitFiles:
    data = eeg(48, 2048, NAMES)

    def save(self, ds, naming, name="sub-01_task-rest_eeg.fif"):
        path = add_sidecars(ds, rate=2048).with_name(name)
        parts = make_raw(self.data, rate=2048).save(path, split_size="2MB", split_naming=naming, verbose="error")
        assert len(parts) == 3
        return parts

    @pytest.mark.parametrize("naming", ["bids", "neuromag"])
    @pytest.mark.parametrize("first_name", ["sub-01_task-rest_eeg.fif", "sub-01_task-old_eeg.fif"])
    def test_they_are_one_recording_even_after_renaming(self, ds, out, naming, first_name):
        for part in self.save(ds, naming, first_name):
            part.rename(part.with_name(part.name.replace("old", "rest")))
        np.testing.assert_allclose(joined(convert_unprocessed(ds, out)[0]), self.data, atol=1e-4)

    def test_a_missing_part_is_an_error(self, ds, out):
        self.save(ds, "bids")[-1].unlink()
        with pytest.raises(BidsdlError, match=r"the part after \S*split-02_eeg.fif is missing"):
            convert_unprocessed(ds, out)

    def test_a_part_with_another_name_is_not_followed(self, ds, out):
        first, *_ = self.save(ds, "neuromag", "old_eeg.fif")
        first.rename(first.with_name("sub-01_task-rest_eeg.fif"))
        with pytest.raises(BidsdlError, match="does not have this recording's name"):
            convert_unprocessed(ds, out)
