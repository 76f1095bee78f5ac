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


def flipped(place):
    def flip(content):
        at = int(place * (len(content) - 1))
        return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]

    return flip


def test_a_sound_store_passes_on_disk_and_on_s3(store, s3):
    for url in (store, s3.upload(store)):
        result = bidsdl_command("verify", url)
        assert (result.returncode, "intact" in result.stdout) == (0, True)


def test_any_damage_to_any_object_is_named(store):
    damages = [
        flipped(0),
        flipped(0.5),
        flipped(1),
        lambda old: old[:-3],
        lambda old: old + b"!",
        lambda old: b"",
        None,
    ]
    for name in snapshot(store):
        content = (store / name).read_bytes()
        for damage in damages[: -1 if name == "bidsdl.json" else None]:
            (store / name).write_bytes(damage(content)) if damage else (store / name).unlink()
            (fault,) = bidsdl.verify(store, progress=False)
            assert f"{store}/{name} " in fault
        (store / name).write_bytes(content)


def test_a_manifest_that_was_edited_is_named(store):
    path = store / "bidsdl.json"
    path.write_text(path.read_text().replace('"sfreq": 128.0', '"sfreq": 120.0'))
    result = bidsdl_command("verify", store)
    assert (result.returncode, result.stdout) == (1, f"{path} does not match its checksum.\n")


def test_shards_that_changed_places_or_do_not_belong_are_named(store):
    first, second = sorted(path for path in store.rglob("*") if path.is_file() and path.stat().st_size > 10**5)
    stray = store / str(second.relative_to(store)).replace("1", "7")
    stray.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(first, stray)
    shutil.copy(first, second)
    assert [fault.split()[0] for fault in bidsdl.verify(store, progress=False)] == [str(second), str(stray)]


def test_a_label_in_a_tar_is_checked_against_the_index(resting, out):
    quick(resting, out, format="webdataset")
    path = out / "shards/shard-000000.tar"
    path.write_bytes(path.read_bytes().replace(b'"label":"open"', b'"label":"shut"', 1))
    assert bidsdl.verify(out, progress=False) == [f"{path} describes row 0 otherwise than the index does."]


def test_a_folder_that_is_no_store_is_refused(tmp_path):
    assert_refused(bidsdl_command("verify", tmp_path), tmp_path, "not a bidsdl store")
