import mne
import numpy as np
import pytest

from bidsdl.errors import BidsdlError
from bidsdl.montage import standard
from bidsdl.montage.lookup import find_channels
from tests.support.datasets import CAP, STUDY_CHANNELS, tsv
from tests.support.montages import channels_of, montage_of

BIOSEMI_SITES = {"Cz": "A1", "Fz": "C21", "Pz": "A19", "Oz": "A23", "Fpz": "C17", "C3": "D19", "C4": "B22", "T7": "D23"}
# `points @ AXES[name]` expresses RAS points in those axes.
AXES = {
    "RAS": np.eye(3),
    "ALS": np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    "LPS": np.diag([-1, -1, 1]),
    "ARS": np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
    "RSP": np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]),
}
HEAD = np.array([standard.standard_positions()[name] for name in CAP])
NUMBERED = [f"Ch{i}" for i in range(len(CAP))]


def layout(montage):
    return np.array(list(mne.channels.make_standard_montage(montage).get_positions()["ch_pos"].values()))


def banks(size):
    return [f"{'ABCDEFGH'[i // 32]}{i % 32 + 1}" for i in range(size)]


def add_positions(ds, names, points, system="CapTrak", extra_rows=(), **entries):
    rows = [(name, *xyz) for name, xyz in zip(names, points, strict=True)]
    ds.write("sub-01/eeg/sub-01_electrodes.tsv", tsv([*rows, *extra_rows], ["name", *"xyz"]))
    if system:
        ds.write("sub-01/eeg/sub-01_coordsystem.json", {"EEGCoordinateSystem": system} | entries)
    return ds


def names_at(sites, dataset):
    channels = channels_of(dataset)
    return [None if row is None else channels[row].name for row in find_channels(sites, channels)]


def degrees_between(first, second):
    return np.degrees(np.arccos(np.dot(first, second) / np.linalg.norm(first) / np.linalg.norm(second) * (1 - 1e-9)))


def test_the_egi_129_net_is_mapped_as_in_the_study(ds):
    channels = channels_of(ds.add(names=[*(f"E{i}" for i in range(1, 129)), "Cz"]))
    numbers = [22, 9, 33, 24, 11, 124, 122, 29, 6, 111, 45, 36, 104, 108, 42, 55, 93, 58, 52, 62, 92, 96, 70, 129]
    assert [row + 1 for row in find_channels(STUDY_CHANNELS, channels)] == numbers


def test_the_cap_is_identified_from_all_names_not_from_one(ds):
    egi = channels_of(ds.add(names=[f"E{i}" for i in range(1, 257)]))
    assert find_channels(["Fp1"], egi) != [21]
    biosemi = channels_of(ds.add(names=[f"{bank}{i}" for bank in "ABCD" for i in range(1, 33)]))
    assert [biosemi[row].name for row in find_channels(list(BIOSEMI_SITES), biosemi)] == list(BIOSEMI_SITES.values())
    assert not any(channel.site for channel in biosemi)


def test_an_ideal_sphere_in_electrodes_tsv_is_mapped_to_the_standard_head(ds):
    ideal = mne.channels.make_standard_montage("biosemi128").get_positions()["ch_pos"]
    rows = [(f"x{name}", *xyz) for name, xyz in ideal.items()]
    ds.add(names=[row[0] for row in rows]).write("sub-01/eeg/sub-01_electrodes.tsv", tsv(rows, ["name", *"xyz"]))
    ds.write("sub-01/eeg/sub-01_coordsystem.json", {"EEGCoordinateSystem": "CapTrak"})
    rows_found = find_channels(list(BIOSEMI_SITES), channels_of(ds))
    assert [list(ideal)[row] for row in rows_found] == list(BIOSEMI_SITES.values())


@pytest.mark.parametrize(("system", "axes"), [("CTF", [[0, -1, 0], [1, 0, 0], [0, 0, 1]]), ("CapTrak", np.eye(3))])
def test_other_names_are_placed_by_their_coordinate_system_whatever_the_units(ds, system, axes):
    true = np.array([standard.standard_positions()[name] for name in CAP])
    unit = true / np.linalg.norm(true, axis=1, keepdims=True)
    names = [f"ch{i}" for i in range(len(CAP))]
    rows = [(name, *xyz) for name, xyz in zip(names, unit @ axes, strict=True)]
    ds.add(names=names).write("sub-01/eeg/sub-01_space-x_electrodes.tsv", tsv(rows, ["name", *"xyz"]))
    assert find_channels(["C3"], channels_of(ds)) == [None]
    ds.write("sub-01/eeg/sub-01_space-x_coordsystem.json", {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "mm"})
    np.testing.assert_allclose([channel.position for channel in channels_of(ds)], unit * 0.095, atol=1e-5)
    assert find_channels(STUDY_CHANNELS, channels_of(ds)) == list(range(24))


@pytest.mark.parametrize(
    ("system", "description", "axes"),
    [
        *((name, "", "ALS") for name in ("EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa")),
        *((name, "", "RAS") for name in ("NeuromagElektaMEGIN", "ChietiItab", "ScanRAS", "ACPC", "fsLR", "NIHPD")),
        *((name, "", "RAS") for name in ("IXI549Space", "OASIS30Atropos", "UNCInfant0V21", "MNI152NLin2009cAsym")),
        ("Other", "EEGLAB", "ALS"),
        ("Other", "RAS, as shown in EEGLAB", "RAS"),
        ("Other", "ALS, converted from CapTrak", "ALS"),
        ("Other", "LPS as in DICOM", "LPS"),
        ("Other", "X runs from the left to the right ear and Y through the nasion. Plotted in EEGLAB.", "RAS"),
        ("Other", "x: nose, y: left ear, z: up", "ALS"),
    ],
)
def test_the_axes_of_every_coordinate_system_are_known(ds, system, description, axes):
    # With so few electrodes the shape of the head is not consulted.
    add_positions(
        ds.add(names=NUMBERED[::3]), NUMBERED, HEAD @ AXES[axes], system, EEGCoordinateSystemDescription=description
    )
    assert names_at(["Fp1", "F8", "C4"], ds) == ["Ch0", "Ch6", "Ch12"]
    assert not montage_of(ds).notes


@pytest.mark.parametrize(
    "description", ["ARS", "LAS, as exported from EEGLAB", "Measured with a Polhemus", "Omni-directional digitizer"]
)
def test_left_handed_or_unnamed_axes_orient_no_cap(ds, description):
    add_positions(
        ds.add(names=NUMBERED), NUMBERED, HEAD @ AXES["ALS"], "Other", EEGCoordinateSystemDescription=description
    )
    assert {(bool(channel.position), channel.oriented) for channel in channels_of(ds)} == {(True, False)}


@pytest.mark.parametrize(("stated", "true"), [("RAS", "ALS"), ("ALS", "RAS")])
@pytest.mark.parametrize("montage", ["mgh70", "biosemi128", "easycap-M10", "GSN-HydroCel-129"])
def test_a_head_that_faces_sideways_is_turned(ds, montage, stated, true):
    points = layout(montage)
    if montage == "mgh70":
        points += np.random.default_rng(0).normal(0, 0.002, points.shape)
    names = [f"Ch{i}" for i in range(len(points))]
    right = montage_of(add_positions(ds.add(names=names), names, points @ AXES[true], true))
    turned = montage_of(add_positions(ds, names, points @ AXES[true], stated))
    assert not right.notes
    assert turned.channels == right.channels
    assert turned.notes == (f"its electrodes do not fit a head with the stated axes ({stated}), so {true} was used",)
    front = max(turned.channels, key=lambda channel: channel.position[1])
    assert points[names.index(front.name), 1] > 0.9 * points[:, 1].max()


def test_a_head_with_electrodes_on_its_nose_is_turned_round(ds):
    names = [f"x{name}" for name in banks(128)]
    add_positions(ds.add(names=names), names, layout("biosemi128") @ AXES["LPS"])
    assert names_at(list(BIOSEMI_SITES), ds) == [f"x{name}" for name in BIOSEMI_SITES.values()]


def test_a_head_that_lies_on_its_back_is_not_oriented(ds):
    add_positions(ds.add(names=NUMBERED), NUMBERED, HEAD @ AXES["RSP"])
    assert names_at(["Cz"], ds) == [None]
    assert "they were not used" in montage_of(ds).notes[0]


def test_a_cap_on_one_side_of_the_head_keeps_its_stated_axes(ds):
    points = layout("biosemi128")
    points = points[points[:, 0] < -0.02]
    names = [f"Ch{i}" for i in range(len(points))]
    montage = montage_of(add_positions(ds.add(names=names), names, points))
    assert not montage.notes
    assert all(channel.position[0] < 0 for channel in montage.channels)


@pytest.mark.parametrize("system", ["CapTrak", None])
@pytest.mark.parametrize("axes", ["ALS", "ARS", "RSP"])
def test_a_few_standard_names_outrank_the_stated_axes(ds, axes, system):
    names = [name if name in ("Fz", "Cz", "T7", "T8", "O1") else f"Ch{i}" for i, name in enumerate(CAP)]
    add_positions(ds.add(names=names), names, HEAD @ AXES[axes], system)
    assert names_at(["Fp1", "F8"], ds) == ["Ch0", "Ch6"]


def test_landmarks_give_the_axes(ds):
    landmarks = {"NAS": [-0.0, -0.09, -0.04], "LPA": [0.08, 0, -0.04], "RPA": [-0.08, 0, -0.04]}
    ds.add(names=NUMBERED)
    add_positions(ds, NUMBERED, HEAD @ AXES["LPS"], "Other", AnatomicalLandmarkCoordinates=landmarks)
    assert names_at(["Fp1", "F8"], ds) == ["Ch0", "Ch6"]
    add_positions(ds, NUMBERED, HEAD @ AXES["LPS"], "CapTrak", [(name, *xyz) for name, xyz in landmarks.items()])
    assert names_at(["Fp1", "F8"], ds) == ["Ch0", "Ch6"]


def test_of_several_spaces_the_one_with_known_axes_is_used(ds):
    ds.add(names=NUMBERED)
    for space, axes in (("CapTrak", "RAS"), ("Other", "LPS")):
        rows = [(name, *xyz) for name, xyz in zip(NUMBERED, HEAD @ AXES[axes], strict=True)]
        ds.write(f"sub-01/eeg/sub-01_space-{space}_electrodes.tsv", tsv(rows, ["name", *"xyz"]))
    assert names_at(["Fp1", "F8"], ds) == ["Ch0", "Ch6"]


def test_neither_the_origin_nor_a_stray_point_moves_the_others(ds):
    points = HEAD * 1000 + [128, 140, 90]
    points[-1] *= 1000
    add_positions(ds.add(names=NUMBERED), NUMBERED, points)
    assert names_at(CAP[:-1], ds) == NUMBERED[:-1]
    assert channels_of(ds)[-1].position is None


def test_electrodes_are_matched_with_channels_that_have_a_prefix(ds):
    ds.add(names=[f"Amp RDA_G{i:02}" for i in range(len(CAP))])
    add_positions(ds, [f"g{i}" for i in range(len(CAP))], HEAD)
    assert names_at(["Fp1", "C4"], ds) == ["Amp RDA_G00", "Amp RDA_G12"]


def test_positions_outrank_the_numbering_of_an_egi_net(ds):
    names = [f"E{i}" for i in range(1, 129)]
    add_positions(ds.add(names=names), names, layout("biosemi128"))
    assert names_at(list(BIOSEMI_SITES), ds) == [names[banks(128).index(name)] for name in BIOSEMI_SITES.values()]
    assert "numbered as on the EGI 128 cap" in montage_of(ds).notes[0]


def test_an_egi_net_is_the_same_with_its_own_positions_or_a_corrupted_table(ds):
    names = [f"E{i}" for i in range(1, 129)]
    by_names = montage_of(ds.add(names=names))
    assert montage_of(add_positions(ds, names, layout("GSN-HydroCel-128") @ AXES["ALS"])) == by_names
    assert montage_of(add_positions(ds, names, [("left", 1, 2)] * 128)) == by_names
    assert montage_of(add_positions(ds, names, layout("biosemi128") * 1e300)) == by_names


def test_a_corrupted_table_is_an_error_for_a_cap_that_needs_it(ds):
    with pytest.raises(BidsdlError, match="is not a number"):
        channels_of(add_positions(ds.add(names=NUMBERED), NUMBERED, [("left", 1, 2)] * len(CAP)))


@pytest.mark.parametrize(
    ("names", "equipment", "expected"),
    [
        ([f"E{i}" for i in range(1, 129)], {"CapManufacturer": "EasyCap"}, "unknown (128)"),
        ([f"E{i}" for i in range(1, 129)], {"Manufacturer": "Brain Products"}, "EGI 128 (128)"),
        ([f"E{i}" for i in range(1, 65)], {}, "unknown (64)"),
        ([f"E{i}" for i in range(1, 65)], {"CapManufacturersModelName": "HydroCel GSN 64"}, "EGI 64 (64)"),
        ([*(f"E{i}" for i in range(1, 33)), "VREF"], {}, "EGI 32 (33)"),
        (banks(32), {}, "unknown (32)"),
        ([*banks(32), "EXG1"], {}, "BioSemi 32 (32)"),
        (banks(64), {}, "BioSemi 64 (64)"),
        (banks(256), {}, "BioSemi 256 (256)"),
    ],
)
def test_a_numbering_that_many_caps_share_needs_its_maker(ds, names, equipment, expected):
    assert montage_of(ds.add(names=names, **equipment)).name == expected


@pytest.mark.parametrize("size", [32, 64])
def test_the_sites_of_the_small_egi_nets_are_near_their_standard_positions(ds, size):
    channels = channels_of(ds.add(names=[f"E{i}" for i in range(1, size + 2)], Manufacturer="EGI"))
    errors = {c.site: degrees_between(c.position, standard.standard_positions()[c.site]) for c in channels if c.site}
    assert {"Fp1", "C3", "Cz", "O2", "M1", "M2"} < errors.keys()
    assert {site: error for site, error in errors.items() if error > 20} == {}


def test_on_a_biosemi_cap_a1_and_a2_are_not_ears(ds):
    ds.add(names=banks(64))
    assert names_at(["Fp1", "Oz", "Cz", "O2", "M1"], ds) == ["A1", "A29", "B16", "B32", None]
    assert names_at(["A1", "A2"], ds) == ["A1", "A2"]
    assert [channel.name for channel in channels_of(ds)] == banks(64)
    assert "taken for the BioSemi 64 cap" in montage_of(ds).notes[0]


def test_an_electrode_outside_the_standard_has_an_approximate_position_unless_the_table_has_its_own(ds):
    names = [*CAP, "CB1", "T2", "LM"]
    approximate = {c.name: c.approximate_position for c in channels_of(ds.add(names=names)) if not c.position}
    nearest = {"CB1": "I1", "T2": "FT10", "LM": "M1"}
    assert approximate == {name: standard.standard_positions()[site] for name, site in nearest.items()}

    # T2 and LM are both at the vertex, as EEGLAB leaves electrodes that it cannot look up.
    points = np.r_[HEAD, [standard.standard_positions()["PO9"]], [HEAD[CAP.index("Cz")]] * 2]
    cb1, t2, _ = channels_of(add_positions(ds, names, points @ AXES["ALS"], None))[-3:]
    assert degrees_between(cb1.position, standard.standard_positions()["PO9"]) < 3
    assert (t2.position, t2.approximate_position) == (None, approximate["T2"])


def test_standard_names_keep_their_sites_with_a_note_if_the_table_contradicts_them(ds):
    by_names = montage_of(ds.add())
    assert montage_of(add_positions(ds, CAP, HEAD @ AXES["ARS"])) == by_names
    shuffled = montage_of(add_positions(ds, CAP, np.random.default_rng(0).permutation(HEAD)))
    assert shuffled.channels == by_names.channels
    assert "far from their sites" in shuffled.notes[0]


def test_mastoids_that_are_named_in_words_are_found(ds):
    ds.add(names=[*CAP[:-2], "Left Mastoid", "RM"])
    assert names_at(["M1", "M2"], ds) == ["Left Mastoid", "RM"]
