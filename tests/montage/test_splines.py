import mne
import numpy as np

from bidsdl.montage import splines
from bidsdl.montage.lookup import standard_channel
from tests.support.datasets import CAP, eeg

CHANNELS = [standard_channel(name) for name in CAP]
KERNEL = splines.kernel(splines.directions(CHANNELS), splines.directions(CHANNELS))


def weights(sources, targets):
    return splines.weights(KERNEL[np.ix_(sources, sources)], KERNEL[np.ix_(targets, sources)])


def test_interpolation_agrees_with_mne():
    data = eeg(1)
    raw = mne.io.RawArray(data.copy(), mne.create_info(CAP, 128, "eeg"), verbose="error")
    positions = {channel.name: channel.position for channel in CHANNELS}
    raw.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"), verbose="error")
    raw.info["bads"] = CAP[:3]
    expected = raw.interpolate_bads(origin=(0, 0, 0), verbose="error").get_data()[:3]
    np.testing.assert_allclose(weights(range(3, len(CAP)), range(3)) @ data[3:], expected, atol=1e-6)


def test_a_target_that_is_also_a_source_is_predicted_from_the_other_sources():
    sources = np.arange(20)
    matrix = splines.weights_from_others(KERNEL, sources, np.array([5, 25]))
    without_itself = weights(np.delete(sources, 5), [5])[0]
    np.testing.assert_allclose(matrix, [np.insert(without_itself, 5, 0), weights(sources, [25])[0]], atol=1e-8)
