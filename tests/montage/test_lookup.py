import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsdl.montage.channel import Channel
from bidsdl.montage.lookup import find_channels, standard_channel


def near_cz(degrees, **fields):
    position = np.array(standard_channel("Cz").position)
    axis = np.cross(position, [1, 0, 0])
    rotation = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
    return Channel(f"X{degrees}", position=tuple(rotation.apply(position)), **fields)


@pytest.mark.parametrize(("degrees", "expected"), [([30, 7, 3], 2), ([30, 7], 1), ([30, 9], None)])
def test_the_nearest_electrode_replaces_a_site_only_within_eight_degrees(degrees, expected):
    assert find_channels(["Cz"], [near_cz(angle) for angle in degrees]) == [expected]


def test_an_electrode_with_unknown_axes_or_another_site_replaces_no_site():
    assert find_channels(["Cz"], [near_cz(1, oriented=False), near_cz(2, site="FCz")]) == [None]


def test_a_standard_name_means_the_site_unless_the_list_uses_the_caps_own_names():
    channels = [Channel("C3"), Channel("D19", site="C3"), Channel("VEOG", type="eog")]
    assert find_channels(["C3", "VEOG"], channels) == [1, 2]
    assert find_channels(["C3", "D19"], channels) == [0, 1]


def test_old_and_new_names_of_a_site_find_each_other():
    channels = [standard_channel("T3"), standard_channel("P8")]
    assert find_channels(["T6", "t7", "Oz"], channels) == [1, 0, None]


def test_a_cap_without_any_known_site_has_only_its_own_names():
    channels = [Channel("C3"), Channel("C4"), Channel("C7")]
    assert find_channels(["C4", "C3"], channels) == [1, 0]
    assert find_channels(["C4", "Cz"], channels) == [None, None]
