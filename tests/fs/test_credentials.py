"""A job goes on, with direct reads, after its credentials are rotated or its bucket redirects it."""

import json
import pickle
import sys
from urllib.parse import parse_qs

import pytest

import bidsdl
from bidsdl.errors import StorageError
from bidsdl.fs.location import Location
from bidsdl.fs.s3_direct import DirectLocation
from tests.support.proxy import Reply
from tests.support.seaweed import ROTATED_KEYS, SECRET
from tests.support.stores import checked_rows

EXPIRED = Reply.s3_error(400, "ExpiredToken")
REVOKED = Reply.s3_error(403, "InvalidAccessKeyId")


def assume_role(request_body):
    """Answer as the token service does, with the web-identity token as the key."""
    (key,) = parse_qs(request_body)["WebIdentityToken"]
    return (
        "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>"
        f"<AccessKeyId>{key}</AccessKeyId><SecretAccessKey>{SECRET}</SecretAccessKey><SessionToken/>"
        "<Expiration>2999-01-01T00:00:00Z</Expiration></Credentials>"
        "<AssumedRoleUser><Arn>arn:aws:sts::123456789012:assumed-role/lab/job</Arn></AssumedRoleUser>"
        "</AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
    )


@pytest.fixture
def source(request, tmp_path, monkeypatch):
    """Make AWS's settings lead to one file. Return a function that writes a key into it."""
    file, kind = tmp_path / "keys", getattr(request, "param", "file")
    (tmp_path / "config").write_text(
        f"[default]\ncredential_process = {sys.executable} -S -c \"print(open('{file}').read())\"\n"
    )
    variables = {
        "file": {"AWS_SHARED_CREDENTIALS_FILE": file},
        "process": {"AWS_CONFIG_FILE": tmp_path / "config"},
        "web identity": {"AWS_WEB_IDENTITY_TOKEN_FILE": file, "AWS_ROLE_ARN": "arn:aws:iam::123456789012:role/lab"},
    }
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    for name, value in variables[kind].items():
        monkeypatch.setenv(name, str(value))

    def write(key):
        contents = {
            "file": f"[default]\naws_access_key_id = {key}\naws_secret_access_key = {SECRET}\n",
            "process": json.dumps({"Version": 1, "AccessKeyId": key, "SecretAccessKey": SECRET}),
            "web identity": key,
        }
        file.write_text(contents[kind])

    return write


def accept_only(proxy, key, refusal=EXPIRED):
    def fault(request):
        if request.method == "POST":
            return Reply(200, assume_role)
        return None if request.key == key else refusal

    proxy.fault = fault


def reads_directly(proxy, location):
    proxy.seen.clear()
    assert location.read("ready", 0, 3) == b"yes"
    return ["X-Amz-Signature" in request.path for request in proxy.seen if request.method == "GET"] == [True]


@pytest.mark.parametrize("refusal", [EXPIRED, REVOKED], ids=["expired", "revoked"])
@pytest.mark.parametrize("source", ["file", "process", "web identity"], indirect=True)
def test_reads_and_writes_follow_rotated_credentials(s3, proxy, source, clock, refusal):
    direct, run = DirectLocation(Location("s3://lab"), "ready"), Location(s3.url())
    for key in ROTATED_KEYS:
        source(key)
        accept_only(proxy, key, refusal)
        assert direct.read("ready", 0, 3) == b"yes"
        assert reads_directly(proxy, direct)
        assert run.size(key) is None
        run.write(key, b"weights")
    assert clock.pauses == []


@pytest.mark.parametrize("num_workers", [0, 1])
def test_a_stream_and_its_workers_follow_rotated_credentials(public_url, proxy, source, num_workers):
    source(ROTATED_KEYS[0])
    batches = bidsdl.loader(public_url, target="row", num_workers=num_workers)
    for key in ROTATED_KEYS:
        source(key)
        accept_only(proxy, key)
        assert sorted(checked_rows(batches)) == list(range(300))


def test_credentials_that_are_renewed_late_are_waited_for_but_not_for_ever(proxy, source, clock, tmp_path):
    source("first-key")
    location = Location("s3://lab")
    location.read("ready", 0, 3)

    def fault(request):
        if clock.time > 5:
            source("second-key")
        elif clock.time > 1:
            (tmp_path / "keys").write_text("[default]\naws_access_key_id = half")
        return None if request.key == "second-key" else EXPIRED

    proxy.fault = fault
    assert location.read("ready", 0, 3) == b"yes"
    accept_only(proxy, "third-key")
    with pytest.raises(StorageError, match="access is refused"):
        location.read("ready", 0, 3)
    assert clock.time < 40


def test_a_job_that_finds_no_credentials_at_first_uses_them_once_they_are_there(proxy, source):
    location = Location("s3://lab")
    with pytest.raises(StorageError, match="access is refused"):
        location.read("ready", 0, 3)
    source("first-key")
    assert location.read("ready", 0, 3) == b"yes"


def test_given_credentials_are_never_replaced_by_those_of_the_settings(proxy, source):
    source("second-key")
    accept_only(proxy, "second-key")
    with pytest.raises(StorageError, match="access is refused"):
        Location("s3://lab", {"key": "first-key", "secret": SECRET}).read("ready", 0, 3)


@pytest.mark.parametrize(
    "redirect",
    [
        Reply.s3_error(301, "PermanentRedirect", {"x-amz-bucket-region": "eu-west-2"}),
        Reply.s3_error(400, "AuthorizationHeaderMalformed", details="<Region>eu-west-2</Region>"),
    ],
    ids=["301", "400"],
)
def test_direct_reads_move_to_the_region_of_the_bucket(proxy, redirect):
    proxy.fault = lambda request: None if request.region == "eu-west-2" else redirect
    direct = DirectLocation(Location("s3://lab"), "ready")
    assert direct.read("ready", 0, 3) == b"yes"
    assert reads_directly(proxy, direct)
    assert reads_directly(proxy, pickle.loads(pickle.dumps(direct)))


def test_direct_reads_are_tried_less_and_less_while_they_are_redirected_and_then_return(proxy):
    proxy.fault = lambda request: "307" if "Signature" in request.path else None
    direct = DirectLocation(Location("s3://lab"), "ready")
    for _ in range(10):
        assert direct.read("ready", 0, 3) == b"yes"
    assert sum("Signature" in request.path for request in proxy.seen) == 3
    proxy.fault = lambda request: None
    assert [reads_directly(proxy, direct) for _ in range(20)][-5:] == [True] * 5
