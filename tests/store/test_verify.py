import shutil

import pytest

import bidsdl
from bidsdl.store import writer
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.conversions import quick, snapshot


@pytest.fixture(params=["zarr", "webdataset"])
def store(request, resting, out, monkeypatch):
    monkeypatch.setattr(writer, "SHARD_BYTES", 16 * 24 * 256 * 4)
    quick(resting, out, format=request.param)
    return out


def flipped(fraction):
    """Return a function that flips one bit, this fraction of the way through its input."""

    def flip(content):
        at = int(fraction * (len(content) - 1))
        return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]

    return flip


def test_an_intact_store_passes_on_disk_and_on_s3(store, s3):
    for url in (store, s3.upload(store)):
        result = bidsdl_command("verify", url)
        assert (result.returncode, "intact" in result.stdout) == (0, True)


def test_any_corruption_of_any_object_is_reported(store):
    corruptions = [
        flipped(0),
        flipped(0.5),
        flipped(1),
        lambda old: old[:-3],
        lambda old: old + b"!",
        lambda old: b"",
        None,  # Delete the object. Without its manifest, though, a folder is not a store at all.
    ]
    for name in snapshot(store):
        content = (store / name).read_bytes()
        for corrupt in corruptions[: -1 if name == "bidsdl.json" else None]:
            if corrupt:
                (store / name).write_bytes(corrupt(content))
            else:
                (store / name).unlink()
            (problem,) = bidsdl.verify(store, progress=False)
            assert f"{store}/{name} " in problem
        (store / name).write_bytes(content)


def test_an_edited_manifest_is_reported(store):
    path = store / "bidsdl.json"
    path.write_text(path.read_text().replace('"sfreq": 128.0', '"sfreq": 120.0'))
    result = bidsdl_command("verify", store)
    assert (result.returncode, result.stdout) == (1, f"{path} does not match its checksum.\n")


def test_misplaced_and_stray_shards_are_reported(store):
    first, second = sorted(path for path in store.rglob("*") if path.is_file() and path.stat().st_size > 10**5)
    stray = store / str(second.relative_to(store)).replace("1", "7")
    stray.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(first, stray)
    shutil.copy(first, second)
    assert [problem.split()[0] for problem in bidsdl.verify(store, progress=False)] == [str(second), str(stray)]


def test_a_label_in_a_tar_is_checked_against_the_index(resting, out):
    quick(resting, out, format="webdataset")
    path = out / "shards/shard-000000.tar"
    path.write_bytes(path.read_bytes().replace(b'"label":"open"', b'"label":"shut"', 1))
    assert bidsdl.verify(out, progress=False) == [f"{path} disagrees with the index about row 0."]


def test_a_folder_without_a_store_is_an_error(tmp_path):
    assert_refused(bidsdl_command("verify", tmp_path), tmp_path, "not a bidsdl store")
