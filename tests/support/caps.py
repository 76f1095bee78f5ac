"""Small simulated stores on different caps, with an effect at a known place and frequency."""

import numpy as np

from bidsdl.montage import standard
from tests.support.stores import edit_manifest, store_from_arrays

TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
SPLITS = ("train", "train", "val", "test")


def positions_of(names):
    return np.array([standard.standard_positions()[standard.standard_site(name)] for name in names])


def cap_store(folder, names, sfreq=64, seconds=1, each=12, *, positions=None, effect=("O1", "O2"), hz=10, seed=0):
    """Four subjects with `each` epochs of noise. In the first half, labelled `closed`, a rhythm is on `effect`."""
    rng, times = np.random.default_rng(seed), np.arange(round(sfreq * seconds)) / sfreq
    subject, number = np.divmod(np.arange(4 * each), each)
    is_closed = number < each // 2
    size = is_closed * rng.uniform(20, 40, len(number))
    rhythm = size[:, None] * np.sin(2 * np.pi * (hz * times + rng.random((len(number), 1))))
    epochs = 10 * rng.standard_normal((len(number), len(names), len(times)))
    epochs += np.isin(names, effect)[:, None] * rhythm[:, None]
    columns = {
        "subject": [f"0{each}" for each in subject],
        "label": np.where(is_closed, "closed", "open").tolist(),
        "split": [SPLITS[each] for each in subject],
        "size": size,
        "segment": is_closed.astype(int),
        "onset": number * float(seconds),
    }
    positions = positions_of(names).tolist() if positions is None else positions
    channels = [{"name": name, "type": "eeg", "position": place} for name, place in zip(names, positions, strict=True)]
    url = store_from_arrays(folder, epochs, columns, sfreq=sfreq, source={"name": folder.name})
    edit_manifest(folder, channels=channels)
    return url
