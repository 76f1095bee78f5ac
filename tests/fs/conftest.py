import math
import threading

import pytest

from tests.support.proxy import Proxy
from tests.support.stores import make_sharded_store


class Clock:
    """The time as the retries see it. A pause takes no real time, and the pauses of several threads overlap."""

    def __init__(self):
        self.time, self.pauses = 0.0, []
        self._thread = threading.local()

    def now(self):
        self._thread.time = self.time
        return self.time

    def sleep(self, seconds):
        self.pauses.append(seconds)
        self.time = max(self.time, self._thread.time + seconds)
        return False


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr("bidsdl.fs.retry._now", clock.now)
    monkeypatch.setattr("bidsdl.fs.retry._sleep", clock.sleep)
    monkeypatch.setattr("bidsdl.fs.retry._last_notice", -math.inf)
    return clock


@pytest.fixture
def proxy(s3, monkeypatch):
    with Proxy(s3.port) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        yield proxy


@pytest.fixture(scope="session")
def public_url(s3):
    return make_sharded_store(s3.url("public"))
