"""Concurrent conversions into one store."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.conversion import lease
from bidsdl.fs.location import Location
from tests.support.conversions import QUICK_FLAGS, assert_same, quick, scratch, snapshot, start


@pytest.fixture(params=["disk", "s3"])
def url(request, out, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.1)
    return str(out) if request.param == "disk" else request.getfixturevalue("s3").url()


def test_a_second_conversion_is_told_to_wait(resting, url, monkeypatch):
    monkeypatch.setattr(lease, "MAX_MISSED_RENEWALS", 1000)
    with lease.hold_lease(Location(url)), pytest.raises(BidsdlError, match="Another conversion is writing"):
        quick(resting, url)
    assert snapshot(url) == {}


def test_the_lease_of_a_machine_that_has_died_expires(resting, url):
    Location(url).write(f"{lease.LEASES}/{'0' * 12}-1-{'0' * 32}", b"long ago")
    assert len(quick(resting, url)) == 27
    assert scratch(url) == []


def test_a_released_lease_cannot_write(url):
    with lease.hold_lease(Location(url)) as held:
        pass
    with pytest.raises(BidsdlError, match="no longer holds"):
        held.write("bidsdl.json", b"late")
    assert snapshot(url) == {}


def test_only_one_of_many_contenders_holds_the_lease_at_a_time(url, monkeypatch):
    monkeypatch.setattr(lease, "MAX_MISSED_RENEWALS", 1000)
    holders, together = [], threading.Barrier(6)

    def contend(_):
        together.wait()
        try:
            with lease.hold_lease(Location(url)):
                holders.append(1)
                time.sleep(0.05)
                return holders.pop() + len(holders)
        except BidsdlError:
            return 0

    with ThreadPoolExecutor(6) as pool:
        assert max(pool.map(contend, range(6))) == 1


def test_two_different_commands_at_once_leave_one_intact_store(resting, s3, tmp_path):
    url, cutoffs = s3.url(), (20, 30)
    flags = ("convert", resting, "-o", url, "--jobs", 0, *QUICK_FLAGS)
    processes = [start(*flags, "--set", f"filter.lowpass={cutoff}") for cutoff in cutoffs]
    errors = [process.communicate()[1] for process in processes]
    statuses = [process.returncode for process in processes]
    assert sorted(statuses) == [0, 2], errors
    assert_same(bidsdl.open_store(url), quick(resting, tmp_path, set=f"filter.lowpass={cutoffs[statuses.index(0)]}"))
    assert bidsdl.verify(url, progress=False) == []
