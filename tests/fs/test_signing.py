"""Compares our presigned URLs with those of s3fs's client. Signing makes no request, so no address is contacted."""

import datetime

import pytest

from bidsdl.fs.location import Location
from bidsdl.fs.s3_signing import SIGNATURE_SECONDS, make_signer

SERVER, OTHER = "http://127.0.0.1:9", "https://localhost:8/"
FILE_CREDENTIALS = "aws_access_key_id = filed\naws_secret_access_key = filed-secret\n"
AMAZON = {"AWS_ENDPOINT_URL": None}
NO_CREDENTIALS = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}

SIMPLE = {
    "environment": {},
    "token": {"environment": {"AWS_SESSION_TOKEN": "a/b+c="}},
    "given credentials": {"options": {"key": "k", "secret": "s"}, "environment": {"AWS_SESSION_TOKEN": "not theirs"}},
    "given token": {"options": {"key": "k", "secret": "s", "token": "t"}},
    "public": {"options": {"anon": True}},
    "given endpoint": {"options": {"endpoint_url": OTHER}},
    "client's endpoint": {"options": {"client_kwargs": {"endpoint_url": OTHER, "region_name": "eu-west-2"}}},
    "service's endpoint": {"environment": {"AWS_ENDPOINT_URL_S3": OTHER}},
    "no region": {"environment": {"AWS_DEFAULT_REGION": None, "AWS_REGION": "eu-west-1"}},
    "a server's own region": {"environment": {"AWS_DEFAULT_REGION": "auto"}},
    "amazon": {"environment": AMAZON},
    "amazon, public": {"environment": AMAZON, "options": {"anon": True}},
    "amazon, another region": {"environment": AMAZON | {"AWS_DEFAULT_REGION": "ap-southeast-2"}},
    "default profile": {
        "environment": NO_CREDENTIALS | {"AWS_DEFAULT_REGION": None},
        "config": f"[default]\nregion = eu-north-1\n{FILE_CREDENTIALS}",
    },
    "a given profile beats the environment": {
        "options": {"profile": "lab"},
        "config": f"[profile lab]\n{FILE_CREDENTIALS}",
    },
    "the environment beats its profile": {
        "environment": {"AWS_PROFILE": "lab"},
        "config": f"[profile lab]\n{FILE_CREDENTIALS}",
    },
    "whole bucket": {"url": "s3://my-lab-2"},
    "odd folder": {"url": "s3://lab/Zoë's (new) store+1%20~#/a=b&c"},
}
NOT_SIMPLE = {
    "no credentials": {"environment": NO_CREDENTIALS},
    "expiring credentials": {"environment": {"AWS_CREDENTIAL_EXPIRATION": "2999-01-01T00:00:00Z"}},
    "a role": {
        "environment": NO_CREDENTIALS,
        "config": f"[default]\nrole_arn = arn\nsource_profile = default\n{FILE_CREDENTIALS}",
    },
    "client's credentials": {"options": {"client_kwargs": {"aws_access_key_id": "k", "aws_secret_access_key": "s"}}},
    "old signature": {"options": {"config_kwargs": {"signature_version": "s3"}}},
    "profile's endpoint": {"environment": AMAZON, "config": f"[default]\nendpoint_url = {SERVER}\n"},
    "addressing style": {"config": "[default]\ns3 =\n  addressing_style = virtual\n"},
    "ignored endpoint": {"environment": {"AWS_IGNORE_CONFIGURED_ENDPOINT_URLS": "true"}},
    "endpoint with a path": {"options": {"endpoint_url": f"{SERVER}/s3"}},
    "fips": {"environment": AMAZON | {"AWS_USE_FIPS_ENDPOINT": "true"}},
    "a region alias": {"environment": {"AWS_DEFAULT_REGION": "aws-global"}},
    "china": {"environment": AMAZON | {"AWS_DEFAULT_REGION": "cn-north-1"}},
    "government": {"environment": AMAZON | {"AWS_DEFAULT_REGION": "us-gov-west-1"}},
    "no tls": {"environment": AMAZON, "options": {"use_ssl": False}},
    "dotted bucket": {"environment": AMAZON, "url": "s3://openneuro.org/store"},
    "directory bucket": {"environment": AMAZON, "url": "s3://lab--use1-az4--x-s3/store"},
}


@pytest.fixture
def client(monkeypatch, tmp_path):
    moment = datetime.datetime(2026, 1, 2, 3, 4, 5)
    monkeypatch.setattr("botocore.auth.get_current_datetime", lambda: moment)

    def make(url="s3://lab/store", options=None, environment=None, config=""):
        (tmp_path / "config").write_text(config)
        defaults = {"AWS_ENDPOINT_URL": SERVER, "AWS_CONFIG_FILE": str(tmp_path / "config")}
        for name, value in (defaults | (environment or {})).items():
            monkeypatch.setenv(name, value or "")
            if value is None:
                monkeypatch.delenv(name)
        return Location(url, options)._client()

    return make


@pytest.mark.parametrize("case", SIMPLE)
def test_simple_settings_give_the_clients_url(client, case):
    filesystem, root = client(**SIMPLE[case])
    ours = make_signer(filesystem, root)("data.zarr/x/c/3/0/0")
    assert ours == filesystem.url(f"{root}/data.zarr/x/c/3/0/0", expires=SIGNATURE_SECONDS)


def test_a_redirect_gives_the_address_and_the_signature_of_the_buckets_region(client):
    url = make_signer(*client(environment=AMAZON), "eu-south-1")("a")
    assert url.startswith("https://lab.s3.eu-south-1.amazonaws.com/store/a?")
    assert "%2Feu-south-1%2Fs3" in url


@pytest.mark.parametrize("case", NOT_SIMPLE)
def test_other_settings_are_left_to_the_client(client, case):
    assert make_signer(*client(**NOT_SIMPLE[case])) is None
