"""A real S3 server, SeaweedFS, on the loopback address."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import psutil
import s3fs

KEY, SECRET = "testing", "testing-secret"
ROTATED_KEYS = ("first-key", "second-key", "third-key")
"""The owner may use these too, with the same secret."""
PUBLIC_BUCKET = "public"
PUBLIC_BUCKETS = (PUBLIC_BUCKET, "openneuro.org")
"""Anyone may read these. The second stands in for OpenNeuro's, which no test reaches."""
NOWHERE = "http://127.0.0.1:9"
_OTHER_SERVICES = ("-s3.port.iceberg", "-s3.port.lance")
"""The versions that have these start them on fixed ports, unless they are turned off."""


def isolate(endpoint=NOWHERE):
    """Point every S3 client at the loopback address with dummy keys, so that none looks for either elsewhere."""
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3", "AWS_MAX_ATTEMPTS", "BIDSDL_RETRY_SECONDS"):
        os.environ.pop(name, None)
    os.environ.update(
        AWS_ENDPOINT_URL=endpoint,
        AWS_ACCESS_KEY_ID=KEY,
        AWS_SECRET_ACCESS_KEY=SECRET,
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        NO_PROXY="127.0.0.1",
    )


def free_ports(count):
    """Each is left in TIME_WAIT, in which a server may bind it, but the system offers it to no one else."""
    ports = []
    for _ in range(count):
        with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
            server.accept()[0].close()
            ports.append(server.getsockname()[1])
    return ports


class Seaweed:
    def __init__(self, folder, key=KEY, secret=SECRET):
        self.folder = Path(folder)
        services = [f"{name}.port{kind}" for name in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
        self._ports = dict(zip(services, free_ports(len(services)), strict=True))
        self.port = self._ports["s3.port"]
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.options = {"endpoint_url": self.endpoint, "key": key, "secret": secret}
        self.fs = s3fs.S3FileSystem(**self.options, use_listings_cache=False, skip_instance_cache=True)
        self._process = None

    def launch(self):
        """Start the process without waiting for it. Version 4.18 holds up writes for its first 15 seconds."""
        owner = {"accessKey": self.options["key"], "secretKey": self.options["secret"]}
        credentials = [owner, *(owner | {"accessKey": key} for key in ROTATED_KEYS)]
        identities = [
            {"name": "owner", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]},
            {
                "name": "anonymous",
                "actions": [f"{verb}:{name}" for verb in ("Read", "List") for name in PUBLIC_BUCKETS],
            },
        ]
        (self.folder / "identities.json").write_text(json.dumps({"identities": identities}))
        weed = shutil.which("weed", path=Path(sys.executable).parent) or "weed"
        usage = subprocess.run([weed, "server", "-h"], capture_output=True, text=True).stderr
        command = [
            weed,
            *("server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"),
            *("-master.peers=none", "-master.electionTimeout=500ms", "-master.heartbeatInterval=50ms"),
            *("-master.volumeSizeLimitMB=512", "-volume.max=256", "-volume.minFreeSpace=0"),
            *("-s3", "-s3.config=identities.json"),
            *(f"{flag}=0" for flag in _OTHER_SERVICES if flag in usage),
            *(f"-{name}={port}" for name, port in self._ports.items()),
        ]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        with (self.folder / "log").open("w") as log:
            self._process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, env=environment)

    def __enter__(self):
        if not self._process:
            self.launch()
        try:
            self._wait()
            assert self._listening() == {"127.0.0.1"}
        except BaseException:
            self.stop()
            raise
        return self

    def _wait(self):
        deadline = time.monotonic() + 120
        while True:
            try:
                socket.create_connection(("127.0.0.1", self.port)).close()
                for bucket in ("lab", *PUBLIC_BUCKETS):
                    if not self.fs.exists(bucket):
                        self.fs.mkdir(bucket)
                self.fs.pipe_file("lab/ready", b"yes" * 1000)
                return
            except OSError:
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError((self.folder / "log").read_text()[-2000:]) from None
                time.sleep(0.2)

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        if not self._process:
            return
        self._process.kill()
        self._process.wait()
        self._process = None
        for port in self._ports.values():
            for leftover in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                leftover.unlink(missing_ok=True)

    def _listening(self):
        """Return the IP addresses on which the server listens."""
        connections = psutil.Process(self._process.pid).net_connections("inet")
        return {each.laddr.ip for each in connections if not each.raddr}

    def url(self, bucket="lab"):
        """Return the URL of a folder that nothing uses yet."""
        return f"s3://{bucket}/{uuid.uuid4().hex}"

    def upload(self, folder, bucket="lab"):
        url = self.url(bucket)
        self.fs.put(f"{folder}/", f"{url}/", recursive=True)
        return url
