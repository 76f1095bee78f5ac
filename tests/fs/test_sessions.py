import pytest
from botocore.loaders import JSONFileLoader

from bidsdl.errors import StorageError
from bidsdl.fs.location import Location


def test_a_second_client_reuses_the_service_model_and_keeps_its_own_credentials(s3, monkeypatch):
    url = s3.url()
    Location(url, s3.options).write("a", b"first")
    monkeypatch.delattr(JSONFileLoader, "load_file")
    assert Location(url, s3.options).read("a", 0, 5) == b"first"
    with pytest.raises(StorageError, match="access is refused"):
        Location(url, s3.options | {"secret": "wrong"}).read("a", 0, 5)


def test_a_profile_supplies_its_credentials_and_an_unknown_profile_is_an_error(s3, tmp_path, monkeypatch):
    credentials = tmp_path / "credentials"
    credentials.write_text(
        f"[lab]\naws_access_key_id={s3.options['key']}\naws_secret_access_key={s3.options['secret']}\n"
    )
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(credentials))
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert Location("s3://lab", {"profile": "lab"}).read("ready", 0, 3) == b"yes"
    with pytest.raises(StorageError, match="misspelt"):
        Location("s3://lab", {"profile": "misspelt"}).read("ready", 0, 3)
