"""Runs code in Octave, with the plug-in as its zip file has it, and optionally in the real EEGLAB."""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PLUGIN = ROOT / "integrations" / "eeglab"
EEGLAB = os.environ.get("EEGLAB_DIR") and Path(os.environ["EEGLAB_DIR"]).absolute()

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
needs_eeglab = pytest.mark.skipif(not EEGLAB, reason="needs EEGLAB: set EEGLAB_DIR to its folder")
needs_xvfb = pytest.mark.skipif(not shutil.which("Xvfb"), reason="needs Xvfb")


def literal(text):
    """Return Octave code for any text, without relying on the quoting that is being tested."""
    return f"char({list(str(text).encode())})"


class Octave:
    """A home and working folder for Octave. `bin` is first on its PATH, and has the real bidsdl to begin with."""

    def __init__(self, folder):
        self.folder, self.bin, self.temporary = folder, folder / "bin", folder / "it's $(tmp) & %PATH%"
        for each in (self.bin, self.temporary):
            each.mkdir(parents=True)
        self.write_program(self.bin / "bidsdl", f'exec "{sys.executable}" -m bidsdl "$@"')

    def write_program(self, path, script):
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n", encoding="utf-8")
        path.chmod(0o755)

    def replace(self, signature, body=""):
        """Put a function of our own in the place of one of Octave's."""
        name = signature.split("=")[-1].split("(")[0].strip()
        (self.folder / f"{name}.m").write_text(f"function {signature}\n{body}\nend\n", encoding="utf-8")

    def run(self, code, **environment):
        """Run code with the plug-in but no EEGLAB, and return its variable `result`."""
        return self._run(["octave-cli"], f"addpath({literal(PLUGIN)});\n{code}", environment)

    def run_in_eeglab(self, code, windows=False):
        """Run code in EEGLAB, with no network where the system allows that, and return its variable `result`."""
        subprocess.run(["make", "eeglab", f"DIST={self.bin}", f"PYTHON={sys.executable}"], cwd=ROOT, check=True)
        (archive,) = self.bin.glob("*.zip")
        with zipfile.ZipFile(archive) as plugin:
            plugin.extractall(self.folder / "plugins")  # EEGLAB also looks here, so its own folder stays as it is.
        (self.folder / "eeg_options.m").write_text("option_checkversion = 0;\n")
        start = f"addpath({literal(EEGLAB)}); eeglab {'' if windows else 'nogui'}; warning off;\n"
        if not windows:
            return self._run([*_without_network(), "octave-cli"], start + code, {})
        with _screen() as display:
            return self._run([*_without_network(), "octave", "--no-gui"], start + code, {"DISPLAY": display})

    def _run(self, program, code, environment):
        report = "file = fopen('result.json', 'w'); fwrite(file, jsonencode(result)); fclose(file);"
        (self.folder / "under_test.m").write_text(f"result = [];\n{code}\n{report}\n", encoding="utf-8")
        own = {
            "HOME": str(self.folder),
            "TMPDIR": str(self.temporary),
            "PATH": f"{self.bin}{os.pathsep}{os.defpath}",
            "PYTHONPATH": str(ROOT),
            "LC_ALL": "C.UTF-8",
        }
        done = subprocess.run(
            [*(shutil.which(word) or word for word in program), "--norc", "--no-history", "--quiet", "under_test.m"],
            cwd=self.folder,
            env=os.environ | own | environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=600,
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        self.printed = done.stdout
        return json.loads((self.folder / "result.json").read_bytes())


@functools.cache
def _without_network():
    command = ["unshare", "-rn"]
    works = shutil.which("unshare") and subprocess.run([*command, "true"], capture_output=True).returncode == 0
    return command if works else []


@contextlib.contextmanager
def _screen():
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1100x760x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield f":{server.stdout.readline().strip()}"
        finally:
            server.terminate()
