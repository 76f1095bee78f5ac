import gc
import os
import tarfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import bidsdl
from tests.support import seaweed
from tests.support.datasets import Bids, resting_dataset
from tests.support.stores import make_alpha_store

SHARED = Path(os.environ.get("BIDSDL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
"""Holds `eegmmi/` (nine subjects of PhysioNet's EEG Motor Movement/Imagery dataset, as BIDS), `hbn-sidecars.tar.gz`
(of OpenNeuro ds005505), `hed/` (event tables with known counts) and `asr/` (inputs and outputs of EEGLAB's ASR)."""

seaweed.isolate()
# Tests run side by side, and threads that wait for a core only slow each other down.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# glibc gives each large array back to the system, and getting its pages again costs a virtual machine dearly.
_MALLOC = ("mmap_max=0", f"trim_threshold={2**29}", f"top_pad={2**24}", "hugetlb=1")
os.environ.setdefault("GLIBC_TUNABLES", ":".join(f"glibc.malloc.{setting}" for setting in _MALLOC))
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector from searching everything that is imported, again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip(f"needs the real recordings, and {SHARED} is absent")
    return SHARED


@pytest.fixture(scope="session")
def eegmmi(shared):
    return shared / "eegmmi"


@pytest.fixture(scope="session")
def hbn_sidecars(shared, tmp_path_factory):
    root = tmp_path_factory.mktemp("hbn")
    with tarfile.open(shared / "hbn-sidecars.tar.gz") as archive:
        archive.extractall(root, filter="data")
    return root


@pytest.fixture(scope="session", autouse=True)
def servers(request, tmp_path_factory):
    """Launch the S3 servers that the chosen tests need, so that they get ready while other tests run."""
    servers = {
        "s3": seaweed.Seaweed(tmp_path_factory.mktemp("seaweed")),
        "other_s3": seaweed.Seaweed(tmp_path_factory.mktemp("seaweed"), key="other-key", secret="other-secret"),
    }
    with ExitStack() as stack:
        for name, server in servers.items():
            stack.callback(server.stop)
            if any(name in item.fixturenames for item in request.session.items):
                server.launch()
        yield servers


@pytest.fixture(scope="session")
def s3(servers):
    with servers["s3"] as server:
        seaweed.isolate(server.endpoint)
        yield server


@pytest.fixture
def other_s3(servers):
    """A second server, with keys of its own."""
    with servers["other_s3"] as server:
        yield server


@pytest.fixture
def ds(tmp_path):
    """An empty dataset, whose sidecar tags the values `open` and `closed`."""
    return Bids(tmp_path / "ds")


@pytest.fixture
def tagged(tmp_path):
    """A function that makes a one-recording dataset from its events and the HED of their values."""

    def make(events, hed, sidecar=None, version="8.3.0", **recording):
        dataset = Bids(tmp_path / "tagged", {"value": {"HED": hed}} | (sidecar or {}), HEDVersion=version)
        return dataset.add(events, **recording)

    return make


@pytest.fixture(scope="session")
def spans():
    """A function that calls `bidsdl.select` and returns the start and end of each segment."""

    def select(dataset, hed=None, **selection):
        table = bidsdl.select(dataset, hed=hed, **selection)
        return [(round(row.onset, 6), round(row.onset + row.duration, 6)) for row in table.itertuples()]

    return select


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="session")
def resting(tmp_path_factory):
    """Three subjects. Tests must not change it."""
    return resting_dataset(tmp_path_factory.mktemp("resting") / "ds")


@pytest.fixture(scope="session")
def alpha(tmp_path_factory):
    """A store of ten subjects, in which `closed` has 10 Hz on E1 and E2. Tests must not change it."""
    return make_alpha_store(tmp_path_factory.mktemp("alpha") / "store")


@pytest.fixture(scope="session")
def alpha_run(alpha, tmp_path_factory):
    return bidsdl.train(alpha, tmp_path_factory.mktemp("alpha") / "run", progress=False)
