"""Stand-ins for what Windows does differently. Nothing here runs on Windows itself."""

from pathlib import Path, PureWindowsPath

import pytest
from fsspec.implementations.local import LocalFileSystem

from bidsdl.errors import StorageError
from bidsdl.fs.location import Location


class WindowsPath(PureWindowsPath):
    def expanduser(self):
        return self

    def absolute(self):
        assert self.is_absolute()
        return self


@pytest.mark.parametrize("folder", [r"C:\data\run", "C:/data/run", r"\\server\share\run"])
def test_listings_have_bare_names_although_fsspec_uses_forward_slashes(folder, tmp_path, monkeypatch):
    Location(tmp_path).write("run.json", b"{}")
    Location(tmp_path).write("sub-01/a.edf", b"0")
    root = PureWindowsPath(folder).as_posix()

    class WindowsDisk(LocalFileSystem):
        cachable = False

        @classmethod
        def _strip_protocol(cls, path):
            return path.replace("\\", "/")

        def info(self, path):
            entry = LocalFileSystem().info(self._strip_protocol(path).replace(root, str(tmp_path)))
            return entry | {"name": entry["name"].replace(str(tmp_path), root)}

        def ls(self, path, detail):
            return list(map(self.info, LocalFileSystem().ls(self._strip_protocol(path).replace(root, str(tmp_path)))))

    monkeypatch.setattr("bidsdl.fs.location.Path", WindowsPath)
    monkeypatch.setattr("fsspec.filesystem", lambda protocol: WindowsDisk())
    location = Location(folder)
    assert sorted(location.entries()) == ["run.json", "sub-01"]
    assert sorted(location.listing("")) == sorted(location.partial_listing(("sub-",))) == ["run.json", "sub-01/a.edf"]


@pytest.mark.parametrize("folder", ["C:\\", r"C:\data", "\\\\server\\share\\"])
def test_a_file_is_split_into_its_folder_and_its_name(folder, monkeypatch):
    monkeypatch.setattr("bidsdl.fs.location.Path", WindowsPath)
    location, name = Location.for_file(PureWindowsPath(folder, "report.html"))
    assert (str(location), name) == (folder, "report.html")


def test_a_file_that_another_process_has_open_is_replaced_once_it_is_closed(tmp_path, monkeypatch, clock):
    replace, closes_at = Path.replace, [2]

    def replace_unless_open(path, target):
        if clock.time < closes_at[0]:
            error = PermissionError(13, "The file is being used by another process")
            error.winerror = 32
            raise error
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    Location(tmp_path).write("metrics.tsv", b"new")
    closes_at[0] = 1000
    with pytest.raises(StorageError, match="Close any program that has the file open"):
        Location(tmp_path).write("metrics.tsv", b"newer")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("metrics.tsv", b"new")]
