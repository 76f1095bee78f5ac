import json

import pytest

from tests.support.commands import assert_refused, bidsdl_command
from tests.support.stores import make_store


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_arguments_come_from_a_file_as_they_are(tmp_path, encoding):
    store = make_store(tmp_path / 'it\'s "$(é)" *', subjects=3)
    (tmp_path / "list").write_text(json.dumps(["info", store, "--json"], ensure_ascii=False), encoding)
    assert json.loads(bidsdl_command(f"@{tmp_path / 'list'}").stdout)["url"] == store


@pytest.mark.parametrize("content", [b"info x", b'"info"', b'["info", 3]', b'["info", "\xe9"]', b'["info", "\\u0000"]'])
def test_a_file_that_is_no_list_of_strings_is_an_error(tmp_path, content):
    (tmp_path / "list").write_bytes(content)
    assert_refused(bidsdl_command(f"@{tmp_path / 'list'}"), tmp_path / "list", "JSON list of strings")


def test_a_missing_file_is_an_error(tmp_path):
    assert_refused(bidsdl_command(f"@{tmp_path / 'list'}"), "Cannot read the arguments")
