import pytest

from tests.docs.stand_ins import clinical_dataset


@pytest.fixture(scope="session")
def ds004504(s3, tmp_path_factory):
    """Serve a simulated dataset as `openneuro:ds004504`, from our own server."""
    s3.fs.put(f"{clinical_dataset(tmp_path_factory.mktemp('clinical'))}/", "openneuro.org/ds004504/", recursive=True)
