import pytest

from bidsdl.montage.lookup import standard_channel
from bidsdl.montage.reference import RecordedReference, parse_reference
from tests.support.datasets import tsv
from tests.support.montages import montage_of

SITES = ["Fp1", "F3", "C3", "C4", "Cz", "O2"]
UNKNOWN = RecordedReference()
EARS = RecordedReference("linked", ("A1", "A2"))
MASTOIDS = RecordedReference("linked", ("M1", "M2"))


def at(site, channel=None):
    return RecordedReference("site", (site,), channel)


def parse(text, names=SITES):
    return parse_reference(text, {name: standard_channel(name) for name in names})


@pytest.mark.parametrize(
    ("expected", "texts"),
    [
        (at("FCz"), ["FCz", "placed on Fcz", "FCz (ground: AFz)", "FCz with the ground at Fpz", "FCz; EOG bipolar"]),
        (at("Cz", "Cz"), ["Cz", "vertex", "E129 (Cz)", "VREF"]),
        (at("M1"), ["M1", "Left Mastoid", "M1 (left mastoid)", "EEG: LM; ESG: over the spine, or the neck"]),
        (at("A2"), ["right ear", "Right earlobe"]),
        (EARS, ["linked ears", "Linked-ears (channels 63-64)", "A1 A2", "A1A2", "['A1', 'A2']", "earlobes"]),
        (MASTOIDS, ["mastoids", "average of the left- and right-mastoid", "(M1+M2)/2", "linked mastoid"]),
        (RecordedReference("average"), ["average", "Avg", "common average", "CAR", " ".join(SITES)]),
        (RecordedReference("bipolar"), ["bipolar", "Longitudinal bipolar (double banana)"]),
        (RecordedReference("mixed"), ["Contralateral mastoids (TP9, TP10)"]),
        (UNKNOWN, ["", "n/a", "common", "REF", "CMS/DRL", "CMS at POz", "nose", "Mastoid", "Left or right ear lobe"]),
        (UNKNOWN, ["between_Cz_and_CPz", "Cz, re-referenced to the average", "FCz, then linked mastoids", "Fz Cz"]),
    ],
)
def test_free_text_is_understood_or_else_unknown(expected, texts):
    assert {text: parse(text) for text in texts} == dict.fromkeys(texts, expected)


@pytest.mark.parametrize(("right", "left"), [("M2", "M1"), ("A2", "A1"), ("TP10", "TP9")])
def test_the_left_mastoid_is_the_partner_of_the_caps_right_one(right, left):
    assert parse("left mastoid", [*SITES, right]) == at(left)
    assert parse("left mastoid", [*SITES, right, left]).sites == ("M1",)


@pytest.mark.parametrize(
    ("pattern", "stated", "expected"),
    [
        ("EEG {}-A1A2", "n/a", EARS),
        ("{}-M1M2", "M1", MASTOIDS),
        ("EEG {}-LE", "n/a", EARS),
        ("{}-LE", "left ear", at("A1")),
        ("{}-AVG", "common", RecordedReference("average")),
        ("EEG {}-REF", "FCz", at("FCz")),
        ("{}-Pz", "Pz", at("Pz")),
    ],
)
def test_the_names_give_the_reference(ds, pattern, stated, expected):
    montage = montage_of(ds.add(names=[pattern.format(site) for site in SITES], EEGReference=stated))
    assert (montage.reference, montage.notes) == (expected, ())
    assert [channel.site for channel in montage.channels] == SITES


def test_the_names_outrank_the_sidecar_with_a_note(ds):
    montage = montage_of(ds.add(names=[f"{site}-A1A2" for site in SITES], EEGReference="FCz"))
    assert montage.reference == EARS
    assert montage.notes == ("its sidecar gives the reference as FCz; that of its channels (linked A1/A2) was used",)


def test_contralateral_mastoids_are_a_mixed_reference(ds):
    montage = montage_of(ds.add(names=["C3-M2", "C4-M1"], EEGReference="M1, M2"))
    assert montage.reference == RecordedReference("mixed", by_channel=(("C3-M2", "M2"), ("C4-M1", "M1")))


@pytest.mark.parametrize(
    ("column", "kind"),
    [(["F3", "C3", "P3", "P4", "Pz", "T6"], "bipolar"), (["M2"] * 3 + ["M1"] * 3, "mixed"), (["AFz"] * 6, "site")],
)
def test_the_column_gives_the_reference(ds, column, kind):
    rows = [(site, "EEG", reference) for site, reference in zip(SITES, column, strict=True)]
    ds.add().write("sub-01/eeg/sub-01_task-rest_channels.tsv", tsv(rows, ["name", "type", "reference"]))
    assert montage_of(ds).reference.kind == kind


def test_on_a_numbered_cap_the_reference_is_one_of_its_own_channels(ds):
    egi = [f"E{i}" for i in range(1, 258)]
    assert montage_of(ds.add(names=egi, EEGReference="Cz")).reference == at("Cz", "E257")
    assert montage_of(ds.add(names=egi[:-1], EEGReference="Cz")).reference == at("Cz")
    biosemi = [f"{bank}{i}" for bank in "ABCD" for i in range(1, 33)]
    assert montage_of(ds.add(names=biosemi, EEGReference="A1")).reference == RecordedReference("site", channel="A1")
