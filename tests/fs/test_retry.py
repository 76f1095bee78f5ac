"""Throttling is outlasted for minutes, and a dead server is not waited for."""

import time
from email.utils import formatdate

import pytest

import bidsdl
from bidsdl.conversion.lease import hold_lease
from bidsdl.errors import BidsdlError, StorageError
from bidsdl.fs.location import Location
from tests.support.conversions import assert_same, quick
from tests.support.proxy import Reply
from tests.support.seaweed import free_ports
from tests.support.stores import checked_rows

SLOW_DOWN = Reply.s3_error(503, "SlowDown")
TOO_MANY = Reply(429)


def throttle(proxy, clock, seconds, reply=TOO_MANY, applies=lambda request: True):
    """Refuse requests for a time that starts with the first one to which `applies`."""
    ends = []

    def fault(request):
        if not ends and applies(request):
            ends.append(clock.time + seconds)
        return reply if ends and clock.time < ends[0] else None

    proxy.fault = fault


@pytest.mark.parametrize("reply", [SLOW_DOWN, TOO_MANY, Reply(503, headers={"Retry-After": "30"})])
def test_opening_and_streaming_outlast_two_minutes_of_throttling(public_url, proxy, clock, caplog, reply):
    throttle(proxy, clock, 120, reply)
    batches = bidsdl.loader(public_url, target="row")
    throttle(proxy, clock, 120, reply)
    assert sorted(checked_rows(batches)) == list(range(300))
    assert clock.time >= 240
    assert 2 <= caplog.text.count("Still trying, for up to 600 s (BIDSDL_RETRY_SECONDS") <= 6


@pytest.mark.parametrize("when", ["02_task-rest_eeg.eeg", "index.parquet"])
def test_a_conversion_outlasts_throttling(resting, s3, proxy, clock, out, when):
    source = s3.upload(resting)
    throttle(proxy, clock, 300, applies=lambda request: when in request.path)
    assert_same(quick(source, s3.url()), quick(resting, out))
    assert clock.time >= 300


@pytest.mark.parametrize(("method", "reply"), [("PUT", TOO_MANY), ("HEAD", Reply(503))])
def test_a_checkpoint_outlasts_throttling(s3, proxy, clock, method, reply):
    run = Location(s3.url())
    throttle(proxy, clock, 300, reply, lambda request: request.method == method)
    run.write("checkpoint.safetensors", b"weights")
    assert run.size("checkpoint.safetensors") == 7
    assert clock.time >= 300


@pytest.mark.parametrize("scheme", ["s3", "http"])
def test_retry_after_is_obeyed_as_seconds_or_as_a_date(public_url, proxy, clock, scheme):
    replies = [Reply(429, headers={"Retry-After": text}) for text in ("45", formatdate(time.time() + 500), "soon")]
    proxy.fault = lambda request: replies.pop(0) if replies else None
    url = public_url if scheme == "s3" else public_url.replace("s3:/", proxy.endpoint)
    assert Location(url).read("bidsdl.json", 0, 1) == b"{"
    assert clock.pauses == [45, pytest.approx(500, abs=60), pytest.approx(0, abs=1)]


@pytest.mark.parametrize(
    ("environment", "config", "attempts", "seconds", "setting"),
    [
        ({}, "", None, 600, "BIDSDL_RETRY_SECONDS"),
        ({"AWS_MAX_ATTEMPTS": "120"}, "max_attempts = 3", 120, None, "AWS_MAX_ATTEMPTS"),
        ({}, "max_attempts = 3", 3, None, "max_attempts in the AWS configuration file"),
        ({"BIDSDL_RETRY_SECONDS": "40", "AWS_MAX_ATTEMPTS": "2"}, "", None, 40, "BIDSDL_RETRY_SECONDS"),
    ],
)
def test_the_user_sets_the_limit(proxy, clock, monkeypatch, tmp_path, environment, config, attempts, seconds, setting):
    (tmp_path / "config").write_text(f"[default]\n{config}\n")
    for name, value in (environment | {"AWS_CONFIG_FILE": str(tmp_path / "config")}).items():
        monkeypatch.setenv(name, value)
    proxy.fault = lambda request: TOO_MANY
    with pytest.raises(StorageError, match=f"s3://lab/ready.*still throttling.*raising {setting}"):
        Location("s3://lab").read("ready", 0, 3)
    assert len(proxy.seen) == attempts if attempts else clock.time == pytest.approx(seconds)


def test_an_invalid_limit_is_an_error(proxy, clock, monkeypatch):
    monkeypatch.setenv("BIDSDL_RETRY_SECONDS", "5min")
    proxy.fault = lambda request: TOO_MANY
    with pytest.raises(BidsdlError, match="BIDSDL_RETRY_SECONDS must be a number"):
        Location("s3://lab").read("ready", 0, 3)


def test_a_wrong_address_fails_soon_whatever_the_limit(clock, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1000")
    with pytest.raises(StorageError, match=r"10 attempts failed.*the address is right"):
        bidsdl.open_store("s3://lab/a", storage_options={"endpoint_url": f"http://127.0.0.1:{free_ports(1)[0]}"})
    assert clock.time < 20


def test_an_outage_ends_a_job_soon_unless_the_user_has_raised_the_limit(proxy, clock, monkeypatch):
    location = Location("s3://lab")
    location.read("ready", 0, 3)
    throttle(proxy, clock, 120, "503")
    with pytest.raises(StorageError, match="10 attempts failed"):
        location.read("ready", 0, 3)
    assert clock.time < 20
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "100")
    assert location.read("ready", 0, 3) == b"yes"


def test_ctrl_c_does_not_wait_for_a_throttled_server_to_release_the_lease(s3, proxy, clock):
    def convert():
        with hold_lease(Location(s3.url())):
            proxy.fault = lambda request: TOO_MANY
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        convert()
    assert 0 < clock.time < 5
