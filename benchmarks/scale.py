"""Converts 200 and 2,000 small simulated subjects from S3 to S3, and counts the requests. Also times `--help`.

python -m benchmarks.scale
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import bidsdl
from benchmarks.measuring import measure
from bidsdl.fs.location import Location
from tests.support import seaweed
from tests.support.datasets import resting_dataset, tsv
from tests.support.proxy import Proxy


def upload(server, template, subjects):
    """Return the URL of a dataset whose subjects are copies of the template's one."""
    location = Location(server.url())
    names = [f"sub-{number:04d}" for number in range(subjects)]
    location.write(
        "participants.tsv", tsv([(name, "FM"[int(name[-1]) % 2]) for name in names], ("participant_id", "sex")).encode()
    )
    for path in template.glob("*.json"):
        location.write(path.name, path.read_bytes())
    files = {path.relative_to(template).as_posix(): path.read_bytes() for path in template.glob("sub-01/eeg/*")}
    objects = ((file.replace("sub-01", name), content) for name in names for file, content in files.items())
    list(location.concurrently(lambda pair: location.write(*pair), objects))
    return str(location)


def start_up():
    def once(*arguments):
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - began

    ours, bare = (
        statistics.median(once(*words) for _ in range(7)) for words in (["-m", "bidsdl", "--help"], ["-c", ""])
    )
    print(f"bidsdl --help: {ours:.2f} s; Python alone: {bare:.2f} s.")


def main(folder):
    start_up()
    template = resting_dataset(folder / "template", subjects=1, format="edf").root
    with seaweed.Seaweed(folder) as server:
        seaweed.isolate(server.endpoint)
        seconds = {}
        for subjects in (200, 2000):
            source, output = upload(server, template, subjects), server.url()
            first, again = (measure("convert", source, "--hed", "Eyes-closed", "-o", output, "--jobs", 2) for _ in "12")
            assert bidsdl.open_store(output).index["subject"].nunique() == subjects
            seconds[subjects] = first.seconds
            print(f"{subjects:,} subjects: {first.seconds:.1f} s, {first.main_megabytes:.0f} MB in the main process.")
            print(f"  A second run, with nothing to do: {again.seconds:.1f} s.")
        print(f"Ten times the subjects take {seconds[2000] / seconds[200]:.1f} times as long.")

        source = upload(server, template, 100)
        with Proxy(server.port) as proxy:
            options = {"endpoint_url": proxy.endpoint}
            bidsdl.convert(source, server.url(), hed="Eyes-closed", storage_options=options, progress=False)
        kinds = Counter("LIST" if "list-type" in seen.path else seen.method for seen in proxy.seen)
        print("Requests for each recording:", ", ".join(f"{kind} {count / 100:.1f}" for kind, count in kinds.items()))


if __name__ == "__main__":
    seaweed.isolate()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
