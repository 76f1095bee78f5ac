import pytest

from bidsdl.montage.names import find_sites, is_bipolar

SITES = ["Fp1", "F3", "C3", "T7", "O2"]


@pytest.mark.parametrize(
    "pattern",
    [
        "EEG {}-A1A2",
        "{}-LE",
        "{}-AVG",
        "{}-(M1+M2)",
        "{}:M2",
        "{}A2",
        "{} - Cz",
        "PSG_{}",
        "EEG.{}",
        "Amp 2_{}",
        "'{}'",
    ],
)
def test_a_site_is_found_behind_a_prefix_or_a_reference(pattern):
    names = [pattern.format(site) for site in SITES]
    assert find_sites(names) == dict(zip(names, SITES, strict=True))
    assert not is_bipolar(names)


@pytest.mark.parametrize(
    "names",
    [
        ["FP1-F7", "F7-T3", "T3-T5", "T8-P8-0", "T8-P8-1"],
        ["EEG Fpz-Cz", "EEG Pz-Oz"],
        ["Fp1F3", "F3_C3", "C3/P3", "T1:T3"],
        ["C3-Fz", "Cz-Fz", "C4-Fz", "C3-C4"],
        ["Ch1-Ch2", "Ch2-Ch3"],
    ],
)
def test_bipolar_derivations_have_no_sites(names):
    assert is_bipolar(names)
    assert find_sites(names) == {}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([f"C{i}" for i in range(1, 9)], {}),
        (["A1", "A2", "A3"], {}),
        ([f"Box_A{i}" for i in range(1, 9)], {}),
        (["X1-A2", "X2-A2"], {}),
        (["Cz", "C3", "C21", "C101", "C34"], {"Cz": "Cz", "C3": "C3"}),
        (["AF3", "CQ_AF3", "Alpha_O1", "Beta_O1", "C3'"], {"AF3": "AF3"}),
        (["Cz-0", "Cz-1", "Pz"], {"Cz-0": "Cz", "Pz": "Pz"}),
    ],
)
def test_a_name_denotes_a_site_only_if_the_other_names_allow_it(names, expected):
    assert find_sites(names) == expected
