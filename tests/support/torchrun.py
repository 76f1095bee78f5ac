"""`torchrun`, with its rendezvous on the loopback address alone: PORT, and then its own arguments.

It would listen on every interface, but shares a server that this process already has on its port.
"""

import contextlib
import os
import socket
import subprocess
import sys

import psutil


@contextlib.contextmanager
def torchrun(*arguments, module="bidsdl"):
    """Start a job with two ranks, and kill all of its processes on exit."""
    from tests.support.seaweed import free_ports  # The launcher does not need what this imports.

    launcher = [sys.executable, "-m", "tests.support.torchrun", str(free_ports(1)[0]), "--nproc-per-node=2"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    job = psutil.Popen([*launcher, "-m", module, *arguments], env=environment, text=True, **pipes)
    try:
        yield job
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in (*job.children(recursive=True), job):
                process.kill()
        job.communicate()


if __name__ == "__main__":
    from torch.distributed import TCPStore, run

    port = int(sys.argv[1])
    listener = socket.create_server(("127.0.0.1", port))
    server = TCPStore("127.0.0.1", port, is_master=True, multi_tenant=True, master_listen_fd=listener.detach())
    run.main(["--master-addr=127.0.0.1", f"--master-port={port}", *sys.argv[2:]])
